"""Whether runs are independent draws. Simulated and stored runs pass this check.

Two things show that they are not: more repeats than chance explains, and a likeness between each
run and the next. Runs are float arrays `(n, steps, channels)`, in which NaN is a gap.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
import scipy.stats
from jaxtyping import Array, UInt32

_UNLIKELY = 12  # minus the log of the chance of a false alarm, in one table
_MOST_REPEATS = 64  # of one run, past which too few runs share a count to judge by
_FEW_REPEATS = 0.05  # of the runs; they narrow the intervals by half as much
_MOST_TILT = 4  # times as likely as at the other points, that a run may be at its own
_COMPARED_RUNS, _COMPARED_READINGS = 20_000, 64  # these show a correlation of 0.05 between runs
_GOLDEN = np.uint32(0x9E3779B9)
_MIXERS = np.uint32(0x85EBCA6B), np.uint32(0xC2B2AE35)  # those of Appleby's MurmurHash3

_CAUSES_OF_REPEATS = (
    "Copies would pass for evidence. They come from a seed that is drawn from few values, from "
    "workers that share a seed, from a file that was read twice, or from failed runs that were "
    "filled with zeros. Give every run its own seed, and leave out duplicates and fillers."
)


class RunsAtPoint(NamedTuple):
    """Runs at one value of θ, and how they compare with others.

    Attributes:
        name: what a message calls them.
        runs: the readings, in the order in which they were made.
        numbers: one for each run, which is equal for equal runs.
        nearby: such numbers for runs at other values of θ nearby.
        strata: equal for runs that have the same design. None if the order of the runs means
            nothing, as when they were sorted.
    """

    name: str
    runs: np.ndarray
    numbers: np.ndarray
    nearby: np.ndarray
    strata: np.ndarray | None


def dependence(sample: RunsAtPoint) -> str | None:
    """What shows that the runs are not independent, and the usual causes; or None."""
    return _copies(sample) or _repeats_only_here(sample) or _consecutive(sample)


def numbered(tables: list[np.ndarray]) -> list[np.ndarray]:
    """A number for each run of each table, which is equal for equal runs."""
    rows = np.concatenate([runs.reshape(len(runs), -1) for runs in tables])
    rows = np.ascontiguousarray(np.nan_to_num(rows, nan=np.inf) + 0.0)  # -0.0 becomes 0.0
    numbers = np.unique(rows.view(f"V{rows[0].nbytes}"), return_inverse=True)[1].ravel()
    return np.split(numbers, np.cumsum([len(runs) for runs in tables[:-1]]))


def digests(paths: Array) -> UInt32[Array, " paths"]:
    """Hash each of the paths `(channels, steps, paths)` on a device. A hash is never 0."""
    if jnp.issubdtype(paths.dtype, jnp.floating):
        wide = paths.astype(jnp.promote_types(paths.dtype, np.float32))
        paths = jax.lax.bitcast_convert_type(wide, f"u{wide.dtype.itemsize}")
    if paths.dtype.itemsize > 4:
        paths ^= paths >> 32
    words = jax.lax.collapse(paths.astype(np.uint32), 0, 2)
    words += _GOLDEN * jnp.arange(len(words), dtype=np.uint32)[:, None]
    for multiplier in _MIXERS:
        words = (words ^ (words >> 16)) * multiplier
    return jnp.maximum((words ^ (words >> 16)).sum(0, dtype=np.uint32), 1)


def _copies(sample: RunsAtPoint) -> str | None:
    """Look for runs that were each written several times.

    If runs are drawn independently, the number `N(k)` of those that occur `k` times makes
    `k! N(k)` log-convex, and the counts have no common factor. Copies break one or the other.
    """
    times, k = np.unique(sample.numbers, return_counts=True)[1], np.arange(2, _MOST_REPEATS)
    found = np.bincount(times, minlength=_MOST_REPEATS + 1)
    low, high = ((np.sqrt(found) + margin).clip(0) ** 2 for margin in (-2, 2))
    is_peak = k * low[k] ** 2 > (k + 1) * high[k - 1] * high[k + 1]
    peaks = k[is_peak & (k * found[k] > _FEW_REPEATS * times.sum())]
    factor = int(np.gcd.reduce(times))
    if not len(peaks) and len(np.unique(times)) * np.log(factor) <= _UNLIKELY:
        return None
    return (
        f"In {sample.name}, runs repeat {peaks[0] if len(peaks) else factor} times each, more "
        f"often than chance explains: {len(times):,} of {times.sum():,} are distinct. "
        + _CAUSES_OF_REPEATS
    )


def _repeats_only_here(sample: RunsAtPoint) -> str | None:
    """Look for runs that repeat at this θ, and never occur nearby.

    A run that repeats by chance, as counts do, has a probability of its own, and keeps some of it
    when θ moves a little. Among `n` runs here and `m` nearby, a pair that agrees is then about
    `n / 2m` times as often both here as one here and one there.
    """
    distinct, times = np.unique(sample.numbers, return_counts=True)
    is_shared = np.isin(distinct, sample.nearby)
    only_here, shared = int(np.sum(times[~is_shared] - 1)), int(times[is_shared].sum())
    odds = _MOST_TILT * len(sample.numbers) / (2 * max(len(sample.nearby), 1))
    if not only_here:
        return None
    chance = scipy.special.bdtrc(only_here - 1, only_here + shared, odds / (1 + odds))
    if chance > np.exp(-_UNLIKELY):
        return None
    return (
        f"In {sample.name}, {only_here:,} runs of {times.sum():,} are identical to another, "
        "and never occur at a nearby theta, so chance does not explain the repeats. "
        + _CAUSES_OF_REPEATS
    )


def _consecutive(sample: RunsAtPoint) -> str | None:
    """A rank correlation from run to run: of a reading, or of the end with the next start.

    How often a run occurs counts as one more reading, which shows a block of equal runs.
    """
    if sample.strata is None or len(sample.runs) < 2:
        return None
    runs, strata = sample.runs[-_COMPARED_RUNS:], sample.strata[-_COMPARED_RUNS:]
    count, steps, channels = runs.shape
    kept = np.unique(np.linspace(0, steps - 1, max(_COMPARED_READINGS // channels, 2)).astype(int))
    _, inverse, times = np.unique(sample.numbers, return_inverse=True, return_counts=True)
    repeats = np.broadcast_to(times[inverse][-count:, None, None], (count, 1, channels))
    readings = np.nan_to_num(runs[:, kept], nan=np.inf)
    ranks = scipy.stats.rankdata(np.hstack([readings, repeats]), axis=0)
    strata = np.unique(strata, return_inverse=True)[1]
    sums, sizes = np.zeros((strata.max() + 1, *ranks.shape[1:])), np.bincount(strata)
    np.add.at(sums, strata, ranks)
    centred = ranks - (sums / sizes[:, None, None])[strata]

    earlier, later = centred[:-1], centred[1:]
    same_reading = (earlier * later).reshape(count - 1, -1)
    end_to_start = (earlier[:, -2, :, None] * later[:, 0, None, :]).reshape(count - 1, -1)
    products = np.hstack([same_reading, end_to_start])
    # Against their own size, so that a rare event which happens twice running counts only once.
    scores = products.sum(0) / np.sqrt(np.sum(products**2, 0) + 1e-9)
    # Only a likeness counts. Taking out the means of small strata leaves a negative correlation.
    if scores.max() < -scipy.special.ndtri(np.exp(-_UNLIKELY) / len(scores)):
        return None
    return (
        f"In {sample.name}, consecutive runs are correlated, by {scores.max():.0f} standard "
        "errors, so they are not independent draws. The usual causes are a model that is not reset "
        "between runs, a block of failed runs that were filled with zeros, and a table in long "
        "format, which pivot would mend. If the runs are independent, and were only put in some "
        "order, shuffle them."
    )
