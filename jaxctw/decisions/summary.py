"""The summary of a replication study."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxctw.base.checks import real_array
from jaxctw.base.types import Numbers
from jaxctw.estimate.result import Estimate


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """Statistics over replications. A study over a grid keeps its leading axis of points.

    Attributes:
        replications: how many runs there were, at each point.
        flagged: runs whose status is not 0. They count in the statistics unless they failed.
        failed: runs that are not finite. They are left out of the statistics.
        mean: of each entry.
        spread: the sample standard deviation of each entry.
        monte_carlo_error: the standard error of `mean`.
        bias: `mean - truth`. This and the fields below are None without a truth.
        rmse: the root mean squared error of each entry.
        relative_error: the mean of `‖run - truth‖ / ‖truth‖`, in Frobenius norm.
        coverage: the share of runs whose interval holds the truth. None for plain arrays.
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

    def to_dict(self) -> dict[str, Any]:
        """The fields that are set, as plain lists and numbers."""
        return {k: np.asarray(v).tolist() for k, v in vars(self).items() if v is not None}

    def __repr__(self) -> str:
        margin = max(map(len, vars(self))) + 2
        return "\n".join(
            name.ljust(margin)
            + np.array2string(np.asarray(value), precision=4, prefix=" " * margin)
            for name, value in self.to_dict().items()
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
        results: stacked estimates, or one stacked array.
        truth: the exact value: shaped like one result, or with a leading axis of grid points.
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
    values = np.asarray(results, np.float64)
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

    average, failed = mean(values), (~finite).sum((axis, *entries))
    spread = np.sqrt(mean((values - np.expand_dims(average, axis)) ** 2, lost=1))
    flagged = 0 * failed if estimate is None else np.count_nonzero(estimate.status, axis=axis)
    error = spread / np.sqrt(np.maximum(finite.sum(axis), 1))
    summary = Summary(values.shape[axis], flagged, failed, average, spread, error)
    if truth is None:
        return summary

    exact = np.expand_dims(_truth(truth, average.shape, len(entries)), axis)
    squared = (values - exact) ** 2
    size = (exact**2).sum(entries, keepdims=True)
    relative = np.sqrt(squared.sum(entries, keepdims=True) / np.where(size > 0, size, np.nan))
    coverage = None
    if estimate is not None:
        lower, upper = map(np.asarray, estimate.interval(level))
        coverage = mean((lower <= exact) & (exact <= upper))
    return dataclasses.replace(
        summary,
        bias=average - exact.squeeze(axis),
        rmse=np.sqrt(mean(squared)),
        relative_error=mean(relative).reshape(failed.shape),
        coverage=coverage,
    )


def _truth(truth: Any, shape: tuple[int, ...], entry_axes: int) -> np.ndarray:
    exact, single = real_array(truth, "truth"), shape[len(shape) - entry_axes :]
    for allowed in (shape, single):
        if exact.squeeze().shape == np.empty(allowed).squeeze().shape:
            return np.broadcast_to(exact.reshape(allowed), shape)
    raise ValueError(f"truth has shape {exact.shape}. Pass an array of shape {shape} or {single}.")
