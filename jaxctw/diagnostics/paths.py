"""What can be wrong with a simulator's paths: they fail, ignore their keys, or start oddly."""

import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Bool, Float, Int

from jaxctw.base.status import Status, flag_if
from jaxctw.base.tracing import as_float, kept_sum

_ALIKE = 0.98  # the share of steps at which paths that ignore their keys agree, at the least
_STEADY = 0.005  # of the binomial variance: counts that vary less than this do not use their keys
_FALSE_ALARMS = 0.004  # of the test of the start, so that all flags together stay under 5%
_FEW = 2  # events, which are never evidence however rare they are
_RESOLVED = 3.4  # rounding units between two readings, on average; that loses 1% of the information

_QUANTILES = (0.1, 0.5, 0.9)
_SIGNIFICANT = 4.5  # standard errors, for one of about fifty comparisons
_FIRST_WINDOW = 16


def invalid_flag(valid: Bool[Array, " paths"], alphabet_size: int) -> Int[Array, ""]:
    """Leaving out the paths that failed would bias the rest, so one is enough to stop."""
    return flag_if(~valid.all(), Status.INVALID_SYMBOLS if alphabet_size else Status.NOT_FINITE)


def variation_flags(paths: Float[Array, "C time paths"], clocked: bool) -> Int[Array, ""]:
    """Whether independent paths at θ never change, or are copies of one another.

    The runs of an experiment are `clocked`, and may rightly agree at most of their steps.
    """
    paths = jnp.nan_to_num(paths, nan=jnp.inf)
    if clocked:
        return flag_if(jnp.all(paths == paths[:, :, :1]), Status.KEY_IGNORED)
    constant = jnp.all(paths[:, 1:] == paths[:, :-1])
    # Rare events make paths agree too, so only the steps at which the first one changes count.
    changes = paths[:, 1:, :1] != paths[:, :-1, :1]
    copied = jnp.sum(
        changes & (paths[:, 1:, 1:] == paths[:, 1:, :1]) & (paths[:, :-1, 1:] == paths[:, :-1, :1])
    )
    alike = copied > _ALIKE * changes.sum() * (paths.shape[2] - 1)
    return flag_if(constant, Status.CONSTANT_OUTPUT) | flag_if(alike, Status.KEY_IGNORED)


def rounding_flag(paths: Array) -> Int[Array, ""]:
    """Whether independent paths `(channels, time, paths)` differ by only a few rounding units.

    Half precision is taken to be the instrument's own, and so part of what is observed.
    """
    if paths.dtype not in (np.float32, np.float64):
        return jnp.int32(0)
    first, second = paths[:, :, :-1], paths[:, :, 1:]
    differs = jnp.isfinite(first) & jnp.isfinite(second) & (first != second)
    unit = jnp.spacing(jnp.where(differs, jnp.maximum(abs(first), abs(second)), 1))
    units = jnp.where(differs, jnp.minimum(abs(first - second) / unit, 100 * _RESOLVED), 0)
    is_blurred = units.sum((1, 2)) < _RESOLVED * differs.sum((1, 2))
    return flag_if(is_blurred.any(), Status.NOISE_ROUNDED)


def counts_alike(groups: Int[Array, "points G contexts A"], path_sets: int) -> Array | bool:
    """Whether the sets' counts vary far less than chance would make them.

    They are identical if the key is ignored, and nearly so if it only sets the first state.
    """
    if path_sets == 1:
        return False
    counts = groups.reshape(len(groups), path_sets, -1, *groups.shape[2:]).sum(2)
    first, sizes = as_float(counts[:, 0]), as_float(counts.sum((2, 3), keepdims=True)).clip(1)
    gaps = as_float(counts - counts[:, :1]) - (sizes - sizes[:, :1]) / sizes[:, :1] * first[:, None]
    observed = jnp.sum(gaps**2) / (2 * path_sets)
    expected = jnp.sum(first * (1 - first / jnp.maximum(kept_sum(first, -1), 1)))
    return observed <= (_STEADY if path_sets >= 8 else 0) * expected


def start_differs(early: Float[Array, " cells"], groups: Float[Array, "G cells"]) -> Array:
    """Whether something is counted `early` in the paths more or less often than its share.

    `groups` counts the whole of the same paths, in independent groups.
    """
    total = groups.sum(0)
    share = early.sum() / total.sum()
    gaps = groups - jnp.outer(groups.sum(1) / total.sum(), total)  # the groups may differ in size
    variance = jnp.maximum(len(groups) * gaps.var(0, ddof=1), total) * share * (1 - share)
    limit = -scipy.special.stdtrit(len(groups) - 1, _FALSE_ALARMS / (2 * total.size))
    return jnp.any(jnp.abs(early - share * total) > limit * jnp.sqrt(variance) + _FEW)


def transient_length(paths: np.ndarray) -> int:
    """The end of the last of the windows 0-16, 16-32, 32-64... that is unlike the paths' ends."""
    marks = _indicators(paths)
    length, count = marks.shape[1:]
    late, last = marks[:, length // 2 :], 0
    start, stop = 0, _FIRST_WINDOW
    while stop <= length // 2:
        width = stop - start
        blocks = late[:, : late.shape[1] // width * width].reshape(len(late), -1, width, count)
        means = blocks.mean(2).reshape(len(late), -1)
        # One event in the window must not look like a change, however rare events are.
        variance = means.var(1, ddof=1) * (1 / count + 1 / means.shape[1]) + (width * count) ** -2
        gap = marks[:, start:stop].mean((1, 2)) - means.mean(1)
        if np.any(gap**2 > _SIGNIFICANT**2 * variance):
            last = stop
        start, stop = stop, 2 * stop
    return last


def correlation_time(paths: np.ndarray) -> float:
    """The longest integrated autocorrelation time, by means over eighths of a path."""
    marks = _indicators(paths)
    width = marks.shape[1] // 8
    means = marks[:, -8 * width :].reshape(len(marks), 8, width, -1).mean(2)
    return float(np.max(width * means.var((1, 2)) / (marks.var((1, 2)) + 1e-12)) / 2)


def _indicators(paths: np.ndarray) -> np.ndarray:
    """Whether each value, and each change, is past a quantile: bounded, and free of units."""
    values = paths.astype(float)
    finite = values[np.isfinite(values)]
    values[np.isnan(values)] = np.median(finite) if finite.size else 0  # a missing reading
    series = np.concatenate([values[:, 1:], np.abs(np.diff(values, axis=1))])
    levels = np.quantile(series, _QUANTILES, axis=(1, 2), keepdims=True)
    marks = np.concatenate([series[None] > levels, series[None] < levels[-1:]])
    return marks.reshape(-1, *series.shape[1:]).astype(np.float32)
