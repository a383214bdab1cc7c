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
from jaxctw.estimate.directions import why_singular

_WIDTH = 88
_INTERVALS = "95% intervals"


def as_text(estimate: Any) -> str:
    """A heading, the tables of values ± errors and of intervals, and each flag in words."""
    if not _is_concrete(estimate):
        return f"Estimate(matrix={estimate.matrix!r}, names={estimate.names})"
    lines = [_heading(estimate)]
    if not estimate.status.ndim:
        tables = (text_table(estimate.names, cells(estimate)) for cells in (_cells, _intervals))
        lines.append(f"\n{_INTERVALS}\n".join(tables))
    notes = list(map(paragraph, _notes(estimate)))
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


def on_host(estimate: Any) -> Any:
    """With NumPy's float64 arrays, in which no product of entries overflows."""
    return jax.tree.map(lambda x: np.asarray(x, float if x.dtype.kind == "f" else None), estimate)


def aligned_rows(rows: Sequence[Sequence[str]]) -> str:
    """A table of text, with each column set to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)


def paragraph(text: str) -> str:
    """Wrapped, with its later lines set in."""
    return textwrap.fill(text, _WIDTH, subsequent_indent="  ")


def flag_names(status: Any) -> str:
    """Those that are set in any member."""
    return ", ".join(
        str(x.name) for x in Status(int(np.bitwise_or.reduce(np.asarray(status), None)))
    )


def text_table(names: Sequence[str], cells: Sequence[Sequence[str]]) -> str:
    """A square table with the parameters' names along both sides."""
    rows = [["", *names]] + [[name, *row] for name, row in zip(names, cells, strict=True)]
    return aligned_rows(rows)


def plus_minus(value: float, error: float) -> str:
    """`value ± error`, to the error's second digit."""
    if not (math.isfinite(value) and math.isfinite(error) and error > 0):
        return f"{value:.4g} ± {error:.2g}"
    last = math.floor(math.log10(error)) - 1
    first = math.floor(math.log10(max(abs(value), error)))
    if last >= -7 and first <= 5:
        return f"{value:.{max(-last, 0)}f} ± {error:.{max(-last, 0)}f}"
    return f"({value / 10**first:.{first - last}f} ± {error / 10**first:.{first - last}f})e{first}"


def _is_concrete(estimate: Any) -> bool:
    arrays = (estimate.matrix, estimate.stderr, estimate.status)
    if not all(isinstance(x, jax.Array | np.ndarray | np.generic) for x in arrays):
        return False
    return not is_traced(arrays) and estimate.status.dtype.kind == "i"


def quantity(estimate: Any) -> str:
    """What an estimate is of, in words."""
    return "information per run" if estimate.per == "run" else "information rate"


def _heading(estimate: Any) -> str:
    def listed(value: Any, form: str = "") -> str:
        values = dict.fromkeys(value if isinstance(value, tuple) else [value])
        return " or ".join(format(x, form) for x in values if x is not None)

    method = listed(estimate.method)
    depth = listed(estimate.depth)
    size = listed(estimate.symbols, ",")
    setting = (
        f"{method}, depth {depth}, {size} symbols" if depth else f"{method}, {size} {estimate.per}s"
    )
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
            wide = on_host(estimate)
            note = f"{flag.name}: One direction's information cannot be told from zero. "
            note += why_singular(wide.matrix, wide.names, wide)
        notes.append(note)
    return [*estimate.notes, *(notes or ["No flags."])]


def _tags(tag: str, texts: Sequence[str]) -> str:
    return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)
