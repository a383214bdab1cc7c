"""The table of a study's measures: as a data frame, as text and as HTML."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from jaxctw.base.point_labels import Columns, label_texts
from jaxctw.base.status import Status
from jaxctw.estimate.display import aligned_rows, html_tags, paragraph, plus_minus
from jaxctw.estimate.stacks import frame_with_grid, with_grid
from jaxctw.summary.measures import Figure

_HEADINGS = {
    "mean": "mean",
    "bias": "bias",
    "relative_bias": "relative bias, %",
    "spread": "spread",
    "mean_stderr": "mean stderr",
    "rmse": "RMSE",
    "relative_error": "relative error, %",
    "error_ratio": "error ratio",
    "coverage": "coverage, %",
    "interval_width": "interval width",
}
_PRINTED = 100  # rows
_ROUNDING = 1e-13  # of a figure; a smaller error is that of the arithmetic, as for equal runs
_WHOLE = (
    "Each row is of a whole result. Its sizes are root mean squares over the entries, and its "
    "relative bias is the signed part along the truth. to_frame(entries=True) has each entry."
)


def column_name(measure: str) -> str:
    """Return a measure's name in a data frame, where `mean_stderr` is the error of `mean`."""
    return "reported_stderr" if measure == "mean_stderr" else measure


class _Rows(NamedTuple):
    """The rows of a table: the point that each belongs to, its entry's labels, and its measures."""

    points: np.ndarray
    entries: Columns
    figures: dict[str, Figure]


@dataclasses.dataclass(frozen=True)
class Table:
    """The measures of a study, with one leading axis of points.

    Attributes:
        columns: the labels of the points.
        names: the names of the parameters, if the entries are those of a symmetric matrix.
        counts: the numbers of the replications, the flagged and the failed runs, at each point.
        flags: how many runs have each flag, at each point.
        of_entries: the measures of each entry.
        of_whole: the measures of a whole result.
        of_points: the measures that only a whole result has.
        captions: sentences that say what was measured.
    """

    columns: Columns
    names: tuple[str, ...] | None
    counts: dict[str, np.ndarray]
    flags: dict[str, np.ndarray]
    of_entries: dict[str, Figure]
    of_whole: dict[str, Figure]
    of_points: dict[str, Figure]
    captions: list[str]

    def as_frame(self, entries: bool, formatted: bool) -> Any:
        """Return the table as a pandas data frame."""
        rows = self._rows(entries)
        if formatted:
            return frame_with_grid(self._labels(rows.points), self._cells(rows))
        own: dict[str, Any] = dict(rows.entries)
        own |= {name: count[rows.points] for name, count in self.counts.items()}
        for name, (value, error) in rows.figures.items():
            own |= {column_name(name): value, f"{column_name(name)}_stderr": error}
        own |= {name: count[rows.points] for name, count in self.flags.items()}
        return frame_with_grid(_at(self.columns, rows.points), own)

    def as_text(self) -> str:
        """Return the table as aligned text, with its notes beneath it."""
        rows, notes = self._printed()
        lines = [line.rstrip() for line in aligned_rows(rows).splitlines()]
        return "\n".join([*lines, *map(paragraph, notes)])

    def as_html(self) -> str:
        """Return the same as `as_text`, for a notebook. The classes keep MathJax off the labels."""
        (heading, *rows), notes = self._printed()
        body = "".join(f"<tr>{html_tags('td', row)}</tr>" for row in rows)
        head = f"<thead><tr>{html_tags('th', heading)}</tr></thead>"
        table = f'<table style="white-space: nowrap">{head}<tbody>{body}</tbody></table>'
        return f'<div class="tex2jax_ignore mathjax_ignore">{table}{html_tags("p", notes)}</div>'

    @property
    def _entry_shape(self) -> tuple[int, ...]:
        return self.of_entries["mean"].value.shape[1:]

    def _rows(self, entries: bool) -> _Rows:
        """Arrange the figures in a row for each point, or for each entry of each point."""
        count = len(self.counts["failed"])
        if not entries:
            return _Rows(np.arange(count), {}, _in_order(self.of_whole | self.of_points))
        places = list(np.ndindex(self._entry_shape))
        shown = [k for k, x in enumerate(places) if self.names is None or x[0] <= x[1]]
        labels: Columns = {"entry": [places[k] for k in shown] * count}
        if self.names is not None:
            sides = np.array(self.names)[labels["entry"]].T
            labels = {"row": sides[0].tolist(), "column": sides[1].tolist()}
        points = np.arange(count).repeat(len(shown))
        figures = {
            name: Figure(*(x.reshape(count, -1)[:, shown].ravel() for x in figure))
            for name, figure in self.of_entries.items()
        }
        figures |= {name: Figure(*(x[points] for x in y)) for name, y in self.of_points.items()}
        return _Rows(points, labels, _in_order(figures))

    def _labels(self, points: np.ndarray) -> Columns:
        return _at({name: label_texts(x) for name, x in self.columns.items()}, points)

    def _cells(self, rows: _Rows) -> Columns:
        """Write the measures as text, and the counts if they tell anything."""
        cells: Columns = {name: label_texts(x) for name, x in rows.entries.items()}
        for name, figure in rows.figures.items():
            cells[_HEADINGS[name]] = [_cell(name, *pair) for pair in zip(*figure, strict=True)]
        counts = {}
        if np.ptp(self.counts["replications"]):
            counts["replications"] = list(map(str, self.counts["replications"]))
        if self.counts["failed"].any():
            counts["failed"] = list(map(str, self.counts["failed"]))
        if self.flags:
            counts["flags"] = [
                ", ".join(f"{name} {n}" for name, n in zip(self.flags, found, strict=True) if n)
                for found in zip(*self.flags.values(), strict=True)
            ]
        return cells | _at(counts, rows.points)

    def _printed(self) -> tuple[list[list[str]], list[str]]:
        """Return the heading and the rows that are printed, and the notes beneath them.

        Without a grid, a result with several entries has a row for each.
        """
        has_entries = math.prod(self._entry_shape) > 1
        notes = list(self.captions)
        if has_entries and not self.columns:
            rows = self._rows(entries=True)
            own = {name: x for name, x in rows.figures.items() if name not in self.of_points}
            cells = self._cells(rows._replace(figures=own))
            cells.pop("flags", None)  # they are the same in each row, and the notes count them
            for name, (value, error) in self.of_points.items():
                notes.append(f"Whole result's {_HEADINGS[name]}: {_cell(name, *value, *error)}.")
        else:
            rows = self._rows(entries=False)
            cells = with_grid(self._labels(rows.points), self._cells(rows))
            notes += [_WHOLE] * has_entries
        if len(rows.points) > _PRINTED:
            notes.insert(0, f"And {len(rows.points) - _PRINTED:,} more rows, which to_frame() has.")
        runs = self.counts["replications"].sum()
        for name, count in self.flags.items():
            notes.append(f"{name} ({count.sum():,} of {runs:,}): {Status[name].explain()[0]}")
        body = zip(*(column[:_PRINTED] for column in cells.values()), strict=True)
        return [list(cells), *map(list, body)], notes


def _cell(measure: str, value: float, error: float) -> str:
    """Write a figure to its error's first digit, or to the second if the first is a 1 or a 2.

    A Monte Carlo error is itself good to about a tenth, so further digits would be noise.
    """
    if _HEADINGS[measure].endswith("%"):
        value, error = 100 * value, 100 * error
    if math.isnan(value) or math.isnan(error):
        return "" if math.isnan(value) else f"{value:.4g}"
    error *= error > _ROUNDING * abs(value)
    return plus_minus(value, error, digits=2 if f"{error:e}"[0] in "12" else 1)


def _in_order(figures: dict[str, Figure]) -> dict[str, Figure]:
    return {name: figures[name] for name in _HEADINGS if name in figures}


def _at(columns: Columns, points: np.ndarray) -> Columns:
    return {name: [column[point] for point in points] for name, column in columns.items()}
