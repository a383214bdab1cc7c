"""The flags that the methods which count contexts share."""

import jax.numpy as jnp
import scipy.special
from jaxtyping import Array, Bool, Int

from jaxctw.base.status import Status, flag_if
from jaxctw.base.tracing import as_float
from jaxctw.counting import tuning
from jaxctw.counting.scores.cells import Groups
from jaxctw.counting.tallies.histograms import Tally
from jaxctw.ctw.kt import frequencies
from jaxctw.ctw.levels import depth_of, shorten


def sampling_flags(counted: Tally, path_sets: int) -> Int[Array, ""]:
    """Flags about the simulator's paths, which came in `path_sets` independent sets."""
    invalid = counted.invalid.any()
    return (
        flag_if(invalid, Status.INVALID_SYMBOLS)
        | flag_if(paths_alike(counted.groups, path_sets) & ~invalid, Status.KEY_IGNORED)
        | flag_if(_starts_differ(counted), Status.NOT_STATIONARY)
    )


def depth_flag(change: Array, information: Array, stderr: Array) -> Int[Array, ""]:
    """Whether unheld memory changes some information by more than its error, or by much of it."""
    share = jnp.maximum(tuning.DEPTH_SHARE * information, stderr / 2)
    limit = jnp.minimum(tuning.DEPTH_ERRORS * stderr, share)
    return flag_if(jnp.any(change > limit + 1e-9), Status.DEPTH_TOO_SMALL)


def paths_alike(groups: Groups, path_sets: int) -> Array | bool:
    """Whether the sets' counts vary far less than chance would make them.

    They are identical if the key is ignored, and nearly so if it only sets the first state.
    """
    if path_sets == 1:
        return False
    counts = groups.reshape(len(groups), path_sets, -1, *groups.shape[2:]).sum(2)
    observed = jnp.sum(as_float(counts - counts[:, :1]) ** 2) / (2 * path_sets)
    expected = jnp.sum(as_float(counts[:, 0]) * (1 - frequencies(counts[:, 0])))
    return observed <= (tuning.ALIKE if path_sets >= 8 else 0) * expected


def _starts_differ(counted: Tally) -> Bool[Array, ""]:
    """Compare how often each symbol pair occurs early in the paths with its overall share."""
    groups, moves, early = as_float(counted.groups).sum(0), counted.tree.moves, counted.early
    if moves is None:
        groups = shorten(groups, depth_of(early))
    else:
        newest = jnp.zeros(groups.shape[1], int).at[moves].max(jnp.arange(len(moves)) % len(early))
        groups = jnp.zeros((len(groups), *early.shape)).at[:, newest].add(groups)
    total, early = groups.sum(0), as_float(early)
    share = early.sum() / total.sum()
    variance = jnp.maximum(len(groups) * groups.var(0, ddof=1), total) * share * (1 - share)
    limit = -scipy.special.stdtrit(len(groups) - 1, tuning.FALSE_ALARMS / (2 * total.size))
    return jnp.any(jnp.abs(early - share * total) > limit * jnp.sqrt(variance) + 2)
