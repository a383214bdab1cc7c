"""The flags that the methods which count contexts share."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxctw.base.status import Status, flag_if
from jaxctw.base.tracing import as_float
from jaxctw.counting import tuning
from jaxctw.counting.tallies.histograms import Tally
from jaxctw.ctw.levels import depth_of, shorten
from jaxctw.diagnostics.clock import clock_flags
from jaxctw.diagnostics.paths import counts_alike, start_differs


def sampling_flags(counted: Tally, path_sets: int) -> Int[Array, ""]:
    """Flags about the simulator's paths, which came in `path_sets` independent sets."""
    invalid = counted.invalid.any()
    return (
        flag_if(invalid, Status.INVALID_SYMBOLS)
        | flag_if(counts_alike(counted.groups, path_sets) & ~invalid, Status.KEY_IGNORED)
        | flag_if(_starts_differ(counted), Status.NOT_STATIONARY)
        | clock_flags(*counted.profiles)
    )


def depth_flag(change: Array, information: Array, stderr: Array) -> Int[Array, ""]:
    """Whether unheld memory changes some information by more than its error, or by much of it."""
    share = jnp.maximum(tuning.DEPTH_SHARE * information, stderr / 2)
    limit = jnp.minimum(tuning.DEPTH_ERRORS * stderr, share)
    return flag_if(jnp.any(change > limit + 1e-9), Status.DEPTH_TOO_SMALL)


def _starts_differ(counted: Tally) -> Bool[Array, ""]:
    """Compare how often each symbol pair occurs early in the paths with its overall share."""
    groups, moves, early = as_float(counted.groups).sum(0), counted.tree.moves, counted.early
    if moves is None:
        groups = shorten(groups, depth_of(early))
    else:
        newest = jnp.zeros(groups.shape[1], int).at[moves].max(jnp.arange(len(moves)) % len(early))
        groups = jnp.zeros((len(groups), *early.shape)).at[:, newest].add(groups)
    return start_differs(as_float(early).ravel(), groups.reshape(len(groups), -1))
