"""The summary of a replication study."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxctw.base.checks import data_frame
from jaxctw.base.types import Numbers
from jaxctw.decisions.truth import read_truth
from jaxctw.estimate.result import Estimate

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
        chosen = list(np.ndindex(shape)) if entries or math.prod(shape) == 1 else []
        chosen = [x for x in chosen if self._names is None or x[0] <= x[1]]
        rows = np.arange(points).repeat(max(len(chosen), 1))
        grid = self._columns or ({"point": range(points)} if self.failed.ndim else {})
        own: dict[str, Any] = {}
        if entries and self._names is not None:
            own["row"], own["column"] = np.array(self._names)[points * chosen].T
        elif entries:
            own["entry"] = points * chosen
        own["replications"] = np.full(len(rows), self.replications)
        own |= {name: getattr(self, name).ravel()[rows] for name in ("flagged", "failed")}
        own |= {name: figure.ravel()[rows] for name, figure in self._overall.items()}
        places = [int(np.ravel_multi_index(x, shape)) if shape else 0 for x in chosen]
        for name in (x for x in _OF_ENTRIES if chosen and x in self.stderr):
            for label, figure in (name, getattr(self, name)), (f"{name}_stderr", self.stderr[name]):
                own[label] = figure.reshape(points, -1)[:, places].ravel()
        named = {f"grid_{k}" if k in own else k: [x[int(i)] for i in rows] for k, x in grid.items()}
        return data_frame(named | own)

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
    finite = np.isfinite(values).all(entries, keepdims=True)

    def mean(x: np.ndarray, lost: int = 0) -> np.ndarray:
        count = finite.sum(axis) - lost
        return np.where(finite, x, 0).sum(axis) / np.where(count > 0, count, np.nan)

    def with_error(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        variance = mean((x - np.expand_dims(mean(x), axis)) ** 2, lost=1)
        return mean(x), np.sqrt(variance / np.maximum(finite.sum(axis), 1))

    def root(squares: np.ndarray, lost: int = 0) -> tuple[np.ndarray, np.ndarray]:
        value = np.sqrt(mean(squares, lost))
        return value, with_error(squares)[1] / (2 * np.where(value > 0, value, np.inf))

    figures, failed = {"mean": with_error(values)}, (~finite).sum((axis, *entries))
    figures["spread"] = root((values - np.expand_dims(figures["mean"][0], axis)) ** 2, lost=1)
    overall = {}
    if truth is not None:
        shapes = failed.shape, values.shape[values.ndim - len(entries) :]
        exact = np.expand_dims(read_truth(truth, *shapes, estimate), axis)
        squared, size = (values - exact) ** 2, (exact**2).sum(entries, keepdims=True)
        relative = np.sqrt(squared.sum(entries, keepdims=True) / np.where(size > 0, size, np.nan))
        overall["relative_error"] = np.reshape(with_error(relative), (2, *failed.shape))
        figures |= {"bias": with_error(values - exact), "rmse": root(squared)}
        figures["relative_error"] = tuple(overall["relative_error"])
        if estimate is not None:
            lower, upper = map(np.asarray, estimate.interval(level))
            is_covered = (lower <= exact) & (exact <= upper)
            figures["coverage"] = with_error(is_covered)
            shares = is_covered.mean(entries, keepdims=True)  # a run's entries fail together
            overall["coverage"] = np.reshape(with_error(shares), (2, *failed.shape))
    return Summary(
        replications=values.shape[axis],
        flagged=0 * failed if estimate is None else np.count_nonzero(estimate.status, axis=axis),
        failed=failed,
        monte_carlo_error=figures["mean"][1],
        stderr={name: error for name, (_, error) in figures.items()},
        _overall={
            k + end: x
            for k, pair in overall.items()
            for end, x in zip(("", "_stderr"), pair, strict=True)
        },
        _columns=estimate._columns if estimate is not None and (axis, leading) == (1, 2) else None,
        _names=None if estimate is None else estimate.names,
        **{name: value for name, (value, _) in figures.items()},  # type: ignore[arg-type]
    )
