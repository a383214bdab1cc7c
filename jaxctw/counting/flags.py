"""The flags that both methods raise from their counts."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxctw.base.status import Status, flag_if
from jaxctw.base.tracing import as_float, einsum
from jaxctw.counting import tuning
from jaxctw.counting.histograms import Counts
from jaxctw.ctw.levels import count_limit, depth_of, shorten
from jaxctw.diagnostics.paths import counts_alike
from jaxctw.diagnostics.stationarity import clock_flags, start_differs

_FALSE_ALARMS = 0.004  # of the test of the start, so that all flags together stay under 5%


def path_flags(counts: Counts, path_sets: int) -> Int[Array, ""]:
    """Flags about the simulator's paths, which came in `path_sets` independent sets."""
    invalid = counts.invalid.any()
    at_theta = as_float(counts.groups[0].sum((1, 2))).sum()  # a precision can outgrow the plan
    return (
        flag_if(invalid, Status.INVALID_SYMBOLS)
        | flag_if(counts_alike(counts.groups, path_sets) & ~invalid, Status.KEY_IGNORED)
        | flag_if(_pairs_differ_at_start(counts), Status.NOT_STATIONARY)
        | clock_flags(*counts.clock_sums)
        | flag_if(at_theta > float(count_limit()), Status.COUNT_OVERFLOW)
    )


def depth_flag(change: Array, information: Array, stderr: Array) -> Int[Array, ""]:
    """Whether missed memory changes some information by more than its error, or by much of it."""
    share = jnp.maximum(tuning.DEPTH_SHARE * information, stderr / 2)
    limit = jnp.minimum(tuning.DEPTH_ERRORS * stderr, share)
    return flag_if(jnp.any(change > limit + 1e-9), Status.DEPTH_TOO_SMALL)


def _pairs_differ_at_start(counts: Counts) -> Bool[Array, ""]:
    """Compare how often each symbol pair occurs early in the paths with its overall share."""
    moves, early = counts.tree.moves, as_float(counts.early)
    groups = as_float(counts.groups).sum(0)  # all points together could overflow an integer
    if moves is None:
        pairs = shorten(groups, depth_of(early))
    else:  # a product, since a GPU is slow to scatter floats into few cells (jax issue 38806)
        symbols = jnp.arange(len(moves), dtype=jnp.int32) % len(early)
        newest_of_leaf = jnp.zeros(groups.shape[1], jnp.int32).at[moves].max(symbols)
        pairs = einsum("gla,ln->gna", groups, jax.nn.one_hot(newest_of_leaf, len(early)))
    pairs = pairs.reshape(len(pairs), -1)
    return start_differs(early.ravel(), early.sum(), pairs, pairs.sum(1), _FALSE_ALARMS)
