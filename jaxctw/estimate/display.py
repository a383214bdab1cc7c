"""Estimates as text and as HTML."""

import html
import math
import textwrap
from collections.abc import Callable, Sequence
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
        values, intervals = _tables(estimate, text_table)
        lines += [values, _INTERVALS, intervals]
    return "\n".join([*lines, *map(paragraph, _notes(estimate))])


def as_html(estimate: Any) -> str:
    """Write an estimate as HTML, for a notebook."""
    if not _is_concrete(estimate):
        return f"<pre>{html.escape(as_text(estimate))}</pre>"
    parts = [html_tags("p", [_heading(estimate)])]
    if not estimate.status.ndim:
        values, intervals = _tables(estimate, _html_table)
        parts += [values, html_tags("p", [_INTERVALS]), intervals]
    return f"<div>{''.join(parts)}{html_tags('p', _notes(estimate))}</div>"


def on_host(estimate: Any) -> Any:
    """Convert an estimate to NumPy's float64, in which no product of entries overflows."""
    return jax.tree.map(lambda x: np.asarray(x, float if x.dtype.kind == "f" else None), estimate)


def aligned_rows(rows: Sequence[Sequence[str]]) -> str:
    """A table of text, with each column set to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)


def paragraph(text: str) -> str:
    """Wrap a text to the printout's width, and indent its later lines."""
    return textwrap.fill(text, _WIDTH, subsequent_indent="  ")


def flags_of(status: Any) -> Status:
    """Collect the flags that are set in any member of a stack."""
    return Status(int(np.bitwise_or.reduce(np.asarray(status), None)))


def flag_names(status: Any) -> str:
    """List the names of the flags that are set in any member."""
    return ", ".join(str(flag.name) for flag in flags_of(status))


def text_table(names: Sequence[str], cells: Sequence[Sequence[str]]) -> str:
    """A square table with the parameters' names along both sides."""
    rows = [["", *names]] + [[name, *row] for name, row in zip(names, cells, strict=True)]
    return aligned_rows(rows)


def plus_minus(value: float, error: float, digits: int = 2) -> str:
    """Write `value ± error`, to so many of the error's digits."""
    if not (math.isfinite(value) and math.isfinite(error) and error > 0):
        return f"{value:.4g} ± {error:.2g}"
    first, last = _digits(max(abs(value), error), error, digits)
    if _is_plain(first, last):
        return f"{value:.{max(-last, 0)}f} ± {error:.{max(-last, 0)}f}"
    return f"({value / 10**first:.{first - last}f} ± {error / 10**first:.{first - last}f})e{first}"


def _digits(size: float, error: float, digits: int = 2) -> tuple[int, int]:
    """Return the powers of ten of a number's first digit, and of its error's last."""
    return math.floor(math.log10(size)), math.floor(math.log10(error)) - digits + 1


def _is_plain(first: int, last: int) -> bool:
    """Whether those digits read well with no exponent."""
    return last >= -7 and first <= 5


def _is_concrete(estimate: Any) -> bool:
    arrays = (estimate.matrix, estimate.stderr, estimate.status)
    if not all(isinstance(x, jax.Array | np.ndarray | np.generic) for x in arrays):
        return False
    return not is_traced(arrays) and estimate.status.dtype.kind == "i"


def quantity(estimate: Any) -> str:
    """What an estimate is of, in words."""
    return "information per run" if estimate.per == "run" else "information rate"


def _heading(estimate: Any) -> str:
    """Write the first line of an estimate's printout: its quantity, its method and its size."""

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


def _tables(estimate: Any, layout: Callable[..., str]) -> tuple[str, str]:
    """Lay out one table of the values with their errors, and one of the intervals."""

    def table(cell: Callable[[float, float], str], first: Any, second: Any) -> str:
        rows = zip(first.tolist(), second.tolist(), strict=True)
        return layout(estimate.names, [list(map(cell, *row)) for row in rows])

    return table(plus_minus, estimate.matrix, estimate.stderr), table(
        _between, *estimate.interval()
    )


def _between(lower: float, upper: float) -> str:
    """Format an interval as `[lower, upper]`, to the second digit of its half width."""
    size, half = max(abs(lower), abs(upper)), (upper - lower) / 2
    if not (math.isfinite(half) and half > 0):
        return f"[{lower:.4g}, {upper:.4g}]"
    first, last = _digits(size, half)
    form = f".{max(-last, 0)}f" if _is_plain(first, last) else f".{first - last}e"
    return f"[{lower:{form}}, {upper:{form}}]"


def _html_table(names: Sequence[str], cells: Sequence[Sequence[str]]) -> str:
    rows = [html_tags("th", ["", *names])] + [
        html_tags("th", [name]) + html_tags("td", row)
        for name, row in zip(names, cells, strict=True)
    ]
    return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"


def _notes(estimate: Any) -> list[str]:
    """List an estimate's own notes, and then each of its flags in words."""
    flags = flags_of(estimate.status)
    if not estimate.status.ndim and Status.NOT_STATIONARY in flags:
        notes = [_explained(estimate, Status.NOT_STATIONARY)]
        if others := flag_names(int(flags & ~Status.NOT_STATIONARY)):
            notes.append(f"Also flagged, perhaps only for that reason: {others}.")
    else:
        notes = [_explained(estimate, flag) for flag in flags] or ["No flags."]
    return [*estimate.notes, *notes]


def _explained(estimate: Any, flag: Status) -> str:
    """Explain one flag. For a stack, also say how many of the estimates have it."""
    status = np.asarray(estimate.status)
    if status.ndim:
        count = np.count_nonzero(status & int(flag))
        return f"{flag.name} ({count} of {status.size}): {flag.explain()[0]}"
    if flag is Status.NEAR_SINGULAR:
        precise = on_host(estimate)
        cause = why_singular(precise.matrix, precise.names, precise)
        return f"{flag.name}: One direction's information cannot be told from zero. {cause}"
    return f"{flag.name}: {flag.explain()[0]}"


def html_tags(tag: str, texts: Sequence[str]) -> str:
    """Put each text, escaped, in an HTML element of its own."""
    return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)
