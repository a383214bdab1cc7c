"""Estimates as text and as HTML."""

import html
import math
import textwrap
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxctw.base.status import Status
from jaxctw.base.tracing import is_traced

_WIDTH = 88
_INTERVALS = "95% intervals"
_NEGLIGIBLE = 0.05  # a parameter's share in a direction


def as_text(estimate: Any) -> str:
    """A heading, the tables of values ± errors and of intervals, and each flag in words."""
    if not _is_concrete(estimate):
        return f"Estimate(matrix={estimate.matrix!r}, names={estimate.names})"
    lines = [_heading(estimate)]
    if not estimate.status.ndim:
        tables = (text_table(estimate.names, cells(estimate)) for cells in (_cells, _intervals))
        lines.append(f"\n{_INTERVALS}\n".join(tables))
    notes = [textwrap.fill(note, _WIDTH, subsequent_indent="  ") for note in _notes(estimate)]
    return "\n".join(lines + notes)


def as_html(estimate: Any) -> str:
    """The same as `as_text`, for a notebook."""
    if not _is_concrete(estimate):
        return f"<pre>{html.escape(as_text(estimate))}</pre>"
    table = ""
    if not estimate.status.ndim:
        tables = (_html_table(estimate.names, cells(estimate)) for cells in (_cells, _intervals))
        table = _tags("p", [_INTERVALS]).join(tables)
    return f"<div>{_tags('p', [_heading(estimate)])}{table}{_tags('p', _notes(estimate))}</div>"


def text_table(names: Sequence[str], cells: Sequence[Sequence[str]]) -> str:
    """A square table with the parameters' names along both sides."""
    rows = [["", *names]] + [[name, *row] for name, row in zip(names, cells, strict=True)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)


def plus_minus(value: float, error: float) -> str:
    """`value ± error`, to the error's second digit."""
    if not (math.isfinite(value) and math.isfinite(error) and error > 0):
        return f"{value:.4g} ± {error:.2g}"
    last = math.floor(math.log10(error)) - 1
    first = math.floor(math.log10(max(abs(value), error)))
    if last >= -7 and first <= 5:
        return f"{value:.{max(-last, 0)}f} ± {error:.{max(-last, 0)}f}"
    return f"({value / 10**first:.{first - last}f} ± {error / 10**first:.{first - last}f})e{first}"


def weakest_direction(matrix: Any, stderr: Any, names: Sequence[str]) -> str:
    """In words, the combination of parameters that has the least information."""
    matrix = np.asarray(matrix, np.float64)
    diagonal = matrix.diagonal()
    clarity = diagonal - 3 * np.asarray(stderr).diagonal()
    if (clarity <= 0).any():
        return " and ".join(name for name, c in zip(names, clarity, strict=True) if c <= 0)
    scale = diagonal**-0.5
    return combination(np.linalg.eigh(matrix * np.outer(scale, scale))[1][:, 0], scale, names)


def combination(shares: np.ndarray, scale: np.ndarray, names: Sequence[str]) -> str:
    """The unit direction along `shares * scale`, in words, without its negligible shares."""
    direction = np.where(np.abs(shares) > _NEGLIGIBLE * np.abs(shares).max(), shares * scale, 0)
    direction /= np.linalg.norm(direction) * np.sign(direction[np.flatnonzero(direction)[0]])
    terms = [f"{c:+.2g}·{name}" for c, name in zip(direction, names, strict=True) if c]
    return " ".join(terms).removeprefix("+").removeprefix("1·")


def _is_concrete(estimate: Any) -> bool:
    arrays = (estimate.matrix, estimate.stderr, estimate.status)
    if not all(isinstance(x, jax.Array | np.ndarray | np.generic) for x in arrays):
        return False
    return not is_traced(arrays) and estimate.status.dtype.kind == "i"


def quantity(estimate: Any) -> str:
    """What an estimate is of, in words."""
    return "information per run" if estimate.per == "run" else "information rate"


def _heading(estimate: Any) -> str:
    setting = f"{estimate.method}, depth {estimate.depth}, {estimate.symbols:,} symbols"
    if estimate.depth is None:
        setting = f"{estimate.method}, {estimate.symbols:,} {estimate.per}s"
    if estimate.status.ndim:
        count = " x ".join(map(str, estimate.status.shape))
        return f"{count} estimates of the Fisher {quantity(estimate)} ({setting} each)"
    return f"Fisher {quantity(estimate)} ± standard error ({setting})"


def _cells(estimate: Any) -> list[list[str]]:
    rows = zip(estimate.matrix.tolist(), estimate.stderr.tolist(), strict=True)
    return [list(map(plus_minus, values, errors)) for values, errors in rows]


def _intervals(estimate: Any) -> list[list[str]]:
    lower, upper = (side.tolist() for side in estimate.interval())
    return [list(map(_between, *row)) for row in zip(lower, upper, strict=True)]


def _between(lower: float, upper: float) -> str:
    """`[lower, upper]`, to the second digit of their half width."""
    size, half = max(abs(lower), abs(upper)), (upper - lower) / 2
    if not (math.isfinite(half) and half > 0):
        return f"[{lower:.4g}, {upper:.4g}]"
    last, first = math.floor(math.log10(half)) - 1, math.floor(math.log10(size))
    form = f".{max(-last, 0)}f" if last >= -7 and first <= 5 else f".{first - last}e"
    return f"[{lower:{form}}, {upper:{form}}]"


def _html_table(names: Sequence[str], cells: Sequence[Sequence[str]]) -> str:
    rows = [_tags("th", ["", *names])] + [
        _tags("th", [name]) + _tags("td", row) for name, row in zip(names, cells, strict=True)
    ]
    return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"


def _notes(estimate: Any) -> list[str]:
    status, notes = np.asarray(estimate.status), []
    if not status.ndim and (flags := Status(int(status))) & Status.NOT_STATIONARY:
        notes.append(f"NOT_STATIONARY: {Status.NOT_STATIONARY.explain()[0]}")
        if others := ", ".join(str(flag.name) for flag in flags & ~Status.NOT_STATIONARY):
            notes.append(f"Also flagged, perhaps only for that reason: {others}.")
        return [*estimate.notes, *notes]
    for flag in Status:
        if not (count := np.count_nonzero(status & int(flag))):
            continue
        share = f" ({count} of {status.size})" if status.ndim else ""
        note = f"{flag.name}{share}: {flag.explain()[0]}"
        if flag is Status.NEAR_SINGULAR and not status.ndim:
            direction = weakest_direction(estimate.matrix, estimate.stderr, estimate.names)
            note += f" The direction is {direction}."
        notes.append(note)
    return [*estimate.notes, *(notes or ["No flags."])]


def _tags(tag: str, texts: Sequence[str]) -> str:
    return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)
