"""The summary of a replication study."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxctw.base.types import Numbers
from jaxctw.decisions.truth import read_truth
from jaxctw.estimate.result import Estimate
from jaxctw.estimate.stacks import frame_with_grid

_OF_ENTRIES = "mean", "spread", "bias", "rmse", "coverage"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """Statistics over replications. A study over a grid keeps its leading axis of points.

    Attributes:
        replications: how many runs there were, at each point.
        flagged: runs whose status is not 0. They count in the statistics unless they failed.
        failed: runs that are not finite, or are masked. They are left out of the statistics.
        mean: of each entry.
        spread: the sample standard deviation of each entry.
        monte_carlo_error: the standard error of `mean`.
        bias: `mean - truth`. This and the fields below are None without a truth.
        rmse: the root mean squared error of each entry.
        relative_error: the mean of `‖run - truth‖ / ‖truth‖`, in Frobenius norm.
        coverage: the share of runs whose interval holds the truth. None for plain arrays.
        stderr: the standard error of each of those figures, by its name.
    """

    replications: int
    flagged: np.ndarray
    failed: np.ndarray
    mean: np.ndarray
    spread: np.ndarray
    monte_carlo_error: np.ndarray
    bias: np.ndarray | None = None
    rmse: np.ndarray | None = None
    relative_error: np.ndarray | None = None
    coverage: np.ndarray | None = None
    stderr: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    _overall: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    _columns: Mapping[str, Sequence[Any]] | None = None
    _names: tuple[str, ...] | None = None

    def to_dict(self) -> dict[str, Any]:
        """The fields that are set, as lists and numbers. The errors are `rmse_stderr` and so on."""
        fields = {k: x for k, x in vars(self).items() if k[0] != "_" and k != "stderr"}
        fields |= {f"{name}_stderr": error for name, error in self.stderr.items()}
        return {name: np.asarray(x).tolist() for name, x in fields.items() if x is not None}

    def to_frame(self, *, entries: bool = False) -> Any:
        """A pandas data frame with a row for each grid point, which starts with the grid's columns.

        Each figure is followed by its standard error. `coverage` is the mean over the entries. The
        figures of single entries are there too if a result has only one, or with `entries`, which
        gives a row for each entry of each point.
        """
        points, shape = self.failed.size, self.mean.shape[self.failed.ndim :]
        shown = list(np.ndindex(shape)) if entries or math.prod(shape) == 1 else []
        if self._names is not None:
            shown = [(row, column) for row, column in shown if row <= column]
        point_of_row = np.arange(points).repeat(max(len(shown), 1))

        own: dict[str, Any] = {}
        if entries and self._names is not None:
            own["row"], own["column"] = np.array(self._names)[points * shown].T
        elif entries:
            own["entry"] = points * shown
        own["replications"] = np.full(len(point_of_row), self.replications)
        per_point = {"flagged": self.flagged, "failed": self.failed} | self._overall
        own |= {name: figure.ravel()[point_of_row] for name, figure in per_point.items()}
        if shown:
            own |= self._of_entries(
                [int(np.ravel_multi_index(x, shape)) if shape else 0 for x in shown]
            )

        grid = self._columns or ({"point": range(points)} if self.failed.ndim else {})
        columns = {name: [values[int(i)] for i in point_of_row] for name, values in grid.items()}
        return frame_with_grid(columns, own)

    def _of_entries(self, places: list[int]) -> dict[str, np.ndarray]:
        """The figures of the entries at these flat places, point after point."""
        figures: dict[str, np.ndarray] = {}
        for name in _OF_ENTRIES:
            if name in self.stderr:
                figures |= {name: getattr(self, name), f"{name}_stderr": self.stderr[name]}
        return {k: x.reshape(self.failed.size, -1)[:, places].ravel() for k, x in figures.items()}

    def __repr__(self) -> str:
        def shown(value: Any, margin: int) -> str:
            return np.array2string(np.asarray(value), precision=4, prefix=" " * margin)

        fields = {k: x for k, x in self.to_dict().items() if not k.endswith("_stderr")}
        if "relative_error" in self.stderr:
            fields["its stderr"] = self.stderr["relative_error"]
            fields["coverage"] = fields.pop("coverage", None)
        margin = max(map(len, fields)) + 2
        return "\n".join(
            k.ljust(margin) + shown(x, margin) for k, x in fields.items() if x is not None
        )


def summarize(
    results: Estimate | Numbers,
    truth: Estimate | Numbers | None = None,
    *,
    level: float = 0.95,
    axis: int | None = None,
) -> Summary:
    """Summarize what `replicate` returned.

    Args:
        results: stacked estimates, or one stacked array. A masked result counts as failed.
        truth: the exact value: shaped like one result, or with a leading axis of grid points, or
            for an array one number for each point. A data frame has a row for each point, and is
            matched to a grid of estimates by the columns that the two share.
        level: of the intervals whose coverage is measured.
        axis: the axis of replications. By default the last leading axis of estimates, and axis 0
            of an array: pass 1 for an array from a grid.

    Example:
        >>> import jaxctw
        >>> summary = jaxctw.summarize([1.0, 2.0, 3.0], truth=2.5)
        >>> float(summary.mean), float(summary.spread), float(summary.bias)
        (2.0, 1.0, -0.5)
    """
    estimate = results if isinstance(results, Estimate) else None
    if estimate is None and not isinstance(results, np.ndarray | jax.Array | list):
        raise TypeError(
            f"results is a {type(results).__name__}. Summarize one array or estimate of it."
        )
    values = np.ma.asarray(estimate.matrix if estimate else results, np.float64).filled(np.nan)
    leading = values.ndim if estimate is None else estimate.status.ndim
    if axis is None:
        axis = 0 if estimate is None else leading - 1
    if not 0 <= axis < leading:
        raise ValueError(
            f"results has no axis {axis} of replications. Pass what replicate returned."
        )
    entries = tuple(range(axis + 1 if estimate is None else leading, values.ndim))
    runs = _Runs(axis, finite=np.isfinite(values).all(entries, keepdims=True))
    failed = (~runs.finite).sum((axis, *entries))

    figures = {
        "mean": runs.mean(values),
        "spread": runs.root_mean_square(runs.centred(values), lost=1),
    }
    overall: dict[str, _Figure] = {}
    if truth is not None:
        entry_shape = values.shape[values.ndim - len(entries) :]
        exact = np.expand_dims(read_truth(truth, failed.shape, entry_shape, estimate), axis)
        errors = values - exact
        figures |= {"bias": runs.mean(errors), "rmse": runs.root_mean_square(errors)}
        distance, size = (np.sqrt(np.sum(x**2, entries, keepdims=True)) for x in (errors, exact))
        relative = distance / np.where(size > 0, size, np.nan)
        figures["relative_error"] = runs.mean(relative).reshaped(failed.shape)
        overall["relative_error"] = figures["relative_error"]
        if estimate is not None:
            lower, upper = map(np.asarray, estimate.interval(level))
            is_covered = (lower <= exact) & (exact <= upper)
            figures["coverage"] = runs.mean(is_covered)
            shares = is_covered.mean(entries, keepdims=True)  # a run's entries fail together
            overall["coverage"] = runs.mean(shares).reshaped(failed.shape)

    overall_columns: dict[str, np.ndarray] = {}
    for name, figure in overall.items():
        overall_columns |= {name: figure.value, f"{name}_stderr": figure.stderr}
    return Summary(
        replications=values.shape[axis],
        flagged=0 * failed if estimate is None else np.count_nonzero(estimate.status, axis=axis),
        failed=failed,
        monte_carlo_error=figures["mean"].stderr,
        stderr={name: figure.stderr for name, figure in figures.items()},
        _overall=overall_columns,
        _columns=estimate._columns if estimate is not None and (axis, leading) == (1, 2) else None,
        _names=None if estimate is None else estimate.names,
        **{name: figure.value for name, figure in figures.items()},  # type: ignore[arg-type]
    )


class _Figure(NamedTuple):
    """A statistic over replications, and its standard error."""

    value: np.ndarray
    stderr: np.ndarray

    def reshaped(self, shape: tuple[int, ...]) -> _Figure:
        return _Figure(*np.reshape(self, (2, *shape)))


class _Runs(NamedTuple):
    """Statistics over the `axis` of replications, of those that are `finite`."""

    axis: int
    finite: Any

    def mean(self, values: np.ndarray) -> _Figure:
        variance = self._average(self.centred(values) ** 2, lost=1)
        count = np.maximum(self.finite.sum(self.axis), 1)
        return _Figure(self._average(values), np.sqrt(variance / count))

    def root_mean_square(self, values: np.ndarray, lost: int = 0) -> _Figure:
        """With so many degrees of freedom `lost`. Its error is by the delta method."""
        root = np.sqrt(self._average(values**2, lost))
        return _Figure(root, self.mean(values**2).stderr / (2 * np.where(root > 0, root, np.inf)))

    def centred(self, values: np.ndarray) -> np.ndarray:
        return values - np.expand_dims(self._average(values), self.axis)

    def _average(self, values: np.ndarray, lost: int = 0) -> np.ndarray:
        count = self.finite.sum(self.axis) - lost
        return np.where(self.finite, values, 0).sum(self.axis) / np.where(count > 0, count, np.nan)
