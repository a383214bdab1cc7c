"""A study's results and its truth as plain arrays, from which its tables and plots are made."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxctw.base.point_labels import Columns, columns_of, told_apart
from jaxctw.decisions.information import Unusable, entry_position
from jaxctw.estimate.result import Estimate
from jaxctw.summary.joining import grid_of, joined_columns, studies_in
from jaxctw.summary.truth import read_truth

_AT_ONCE = 2**12  # estimates whose intervals are computed together, so that they fit in the cache


class Claims(NamedTuple):
    """The standard error and the ends of the interval that each estimate reports."""

    stderr: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


@dataclasses.dataclass(frozen=True)
class Runs:
    """The results of a study, in float64, with one axis of points and one of replications.

    Attributes:
        values: `(points, replications, *entries)`. A run that failed, or was not made, is all NaN.
        status: the flags of each run, `(points, replications)`.
        counts: how many runs were made at each point.
        points: the shape that the points had in the results. It is `()` without a grid.
        columns: the labels of the points.
        claims: the errors that the runs report, shaped like `values`. Only estimates have them.
        names: the names of the parameters, while the entries are those of a symmetric matrix.
        truth: the exact values `(points, *entries)`, if they are known.
    """

    values: np.ndarray
    status: np.ndarray
    counts: np.ndarray
    points: tuple[int, ...]
    columns: Columns
    claims: Claims | None = None
    names: tuple[str, ...] | None = None
    truth: np.ndarray | None = None

    @functools.cached_property
    def is_finite(self) -> np.ndarray:
        """Whether each run gave a result, `(points, replications)`."""
        return _is_finite(self.values)

    def at_entry(self, entry: Any) -> Runs:
        """Keep one entry of each matrix. Its row and column are given by index or by name."""
        if self.names is None or self.claims is None:
            raise ValueError("entry= picks an entry of estimates. Index a plain array yourself.")
        at = (..., *entry_position(self.names, entry))
        return dataclasses.replace(
            self,
            values=self.values[at],
            claims=Claims(*(x[at] for x in self.claims)),
            names=None,
            truth=None if self.truth is None else self.truth[at],
        )

    def mapped(self, quantity: Callable[[np.ndarray], Any]) -> Runs:
        """Replace each result, and the truth, by a function of it."""
        found = {}
        for place in zip(*np.nonzero(self.is_finite), strict=True):
            with contextlib.suppress(Unusable):  # a singular matrix then counts as a failed run
                found[place] = _numbers(quantity(self.values[place]))
        truth = (
            None if self.truth is None else np.array([_numbers(quantity(x)) for x in self.truth])
        )
        example = next(iter(found.values()), np.nan if truth is None else truth[0])
        values = np.full(self.status.shape + np.shape(example), np.nan)
        for place, value in found.items():
            values[place] = value
        return dataclasses.replace(
            self, values=_blanked(values, _is_finite(values)), claims=None, names=None, truth=truth
        )


def read_runs(
    results: Any,
    truth: Any = None,
    *,
    level: float = 0.95,
    axis: int | None = None,
    over: Any = None,
    entry: Any = None,
) -> Runs:
    """Read an array, a study of estimates, or several studies, as `summarize` takes them."""
    if axis is None and (studies := studies_in(results)):
        runs = _joined([_of_estimates(x, level, None) for x in studies], joined_columns(results))
    elif isinstance(results, Estimate):
        runs = _of_estimates(results, level, axis)
    else:
        runs = _of_array(results, int(over is not None) if axis is None else axis)
    if over is not None:
        runs = dataclasses.replace(runs, columns=_labels(over, runs.points))
    if truth is not None:
        entries = runs.values.shape[2:]
        takes_numbers = runs.names is None or entry is not None
        exact = read_truth(truth, runs.points, entries, runs.names, runs.columns, takes_numbers)
        runs = dataclasses.replace(runs, truth=exact.reshape(-1, *entries))
    return runs if entry is None else runs.at_entry(entry)


def _of_array(results: Any, axis: int) -> Runs:
    """Read plain numbers as the runs of a study, with the replications along `axis`."""
    if not isinstance(results, np.ndarray | jax.Array | list):
        raise TypeError(
            f"results is a {type(results).__name__}. Summarize one array or estimate of it."
        )
    values = np.ma.asarray(results, np.float64).filled(np.nan)
    _check_axis(axis, values.ndim)
    points = values.shape[:axis]
    values = values.reshape(math.prod(points), *values.shape[axis:])
    status, counts = np.zeros(values.shape[:2], int), np.full(len(values), values.shape[1])
    return Runs(_blanked(values, _is_finite(values)), status, counts, points, _numbered(points))


def _of_estimates(study: Estimate, level: float, axis: int | None) -> Runs:
    """Read stacked estimates as the runs of a study, with their errors and intervals."""
    leading = study.status.shape or (1,)  # one estimate is a point with one replication
    axis = len(leading) - 1 if axis is None else axis
    _check_axis(axis, len(leading))
    points = leading[:axis] + leading[axis + 1 :]

    def arranged(array: Any, dtype: Any = np.float64) -> np.ndarray:
        entries = array.shape[study.status.ndim :]
        rows = np.moveaxis(np.asarray(array, dtype).reshape(leading + entries), axis, len(points))
        return rows.reshape(math.prod(points), leading[axis], *entries)

    values = arranged(study.matrix)
    is_finite = _is_finite(values)
    errors = study.stderr, *_intervals(study, level)
    return Runs(
        values=_blanked(values, is_finite),
        status=arranged(study.status, int),
        counts=np.full(len(values), leading[axis]),
        points=points,
        columns=grid_of(study) if (axis, len(leading)) == (1, 2) else _numbered(points),
        claims=Claims(*(_blanked(arranged(x), is_finite) for x in errors)),
        names=study.names,
    )


def _intervals(study: Estimate, level: float) -> Any:
    """Compute the lower and the upper ends of all the intervals, a few points at a time."""
    if study.status.size <= _AT_ONCE:
        return study.interval(level)
    step = max(_AT_ONCE // study.status[0].size, 1)
    pieces = [study[k : k + step].interval(level) for k in range(0, len(study), step)]
    return np.concatenate(pieces, 1)


def _joined(parts: list[Runs], columns: Columns) -> Runs:
    """Put the points of several studies in a row, and pad those with fewer replications."""
    most = max(part.status.shape[1] for part in parts)

    def in_a_row(arrays: Any, absent: float = np.nan) -> np.ndarray:
        def padded(x: np.ndarray) -> np.ndarray:
            widths = [(0, 0), (0, most - x.shape[1])] + [(0, 0)] * (x.ndim - 2)
            return np.pad(x, widths, constant_values=absent)

        return np.concatenate(list(map(padded, arrays)))

    counts = np.concatenate([part.counts for part in parts])
    return Runs(
        values=in_a_row(part.values for part in parts),
        status=in_a_row((part.status for part in parts), 0),
        counts=counts,
        points=counts.shape,
        columns=columns,
        claims=Claims(*map(in_a_row, zip(*(part.claims or () for part in parts), strict=True))),
        names=parts[0].names,
    )


def _labels(over: Any, points: tuple[int, ...]) -> Columns:
    columns = columns_of(over)
    sizes = {(len(x),) if isinstance(x, list) else None for x in columns.values()}
    if sizes != {points}:
        raise ValueError(
            f"over must have a row for each point of the results, whose points have the shape "
            f"{points}. Pass the grid that replicate was given."
        )
    return told_apart(columns)


def _numbered(points: tuple[int, ...]) -> Columns:
    return {"point": list(range(math.prod(points)))} if points else {}


def _check_axis(axis: int, leading: int) -> None:
    if not 0 <= axis < leading:
        raise ValueError(
            f"results has no axis {axis} of replications. Pass what replicate returned."
        )


def _is_finite(values: np.ndarray) -> np.ndarray:
    return np.isfinite(values).all(tuple(range(2, values.ndim)))


def _blanked(values: np.ndarray, is_finite: np.ndarray) -> np.ndarray:
    """Set every entry of a failed run to NaN."""
    return np.where(is_finite.reshape(is_finite.shape + (1,) * (values.ndim - 2)), values, np.nan)


def _numbers(value: Any) -> np.ndarray:
    try:
        return np.asarray(value, np.float64)
    except (TypeError, ValueError):
        raise TypeError(
            f"quantity returned a {type(value).__name__}. Return a number, or one array."
        ) from None
