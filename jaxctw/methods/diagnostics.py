"""The flags that the methods which count contexts share."""

import jax.numpy as jnp
import scipy.special
from jaxtyping import Array, Bool, Int

from jaxctw.base.status import Status, flag_if
from jaxctw.base.tracing import as_float
from jaxctw.ctw.kt import frequencies
from jaxctw.ctw.levels import depth_of, shorten
from jaxctw.sampling.tally import Tally

BIAS_ERRORS = 2  # standard errors, past which a bias is flagged

_ALIKE = 0.005  # of the variance of independent counts
_DEPTH_ERRORS = 1.5
_FALSE_ALARMS = 0.004  # of the stationarity test


def sampling_flags(counted: Tally, bundles: int) -> Int[Array, ""]:
    """Flags about the simulator's paths, which came in `bundles` independent bundles."""
    invalid = counted.invalid.any()
    return (
        flag_if(invalid, Status.INVALID_SYMBOLS)
        | flag_if(paths_alike(counted.groups, bundles) & ~invalid, Status.KEY_IGNORED)
        | flag_if(_starts_differ(counted), Status.NOT_STATIONARY)
    )


def depth_flag(change: Array, stderr: Array) -> Int[Array, ""]:
    """Whether longer contexts change some information by more than its error."""
    return flag_if(jnp.any(change > _DEPTH_ERRORS * stderr + 1e-9), Status.DEPTH_TOO_SMALL)


def paths_alike(groups: Int[Array, "K G S contexts A"], bundles: int) -> Array | bool:
    """Whether the bundles' counts vary far less than chance would make them.

    They are identical if the key is ignored, and nearly so if it only sets the first state.
    """
    if bundles == 1:
        return False
    counts = groups.reshape(len(groups), bundles, -1, *groups.shape[2:]).sum(2)
    observed = jnp.sum(as_float(counts - counts[:, :1]) ** 2) / (2 * bundles)
    expected = jnp.sum(as_float(counts[:, 0]) * (1 - frequencies(counts[:, 0])))
    return observed <= (_ALIKE if bundles >= 8 else 0) * expected


def _starts_differ(counted: Tally) -> Bool[Array, ""]:
    """Compare how often each symbol pair occurs early in the paths with its overall share."""
    groups = as_float(shorten(counted.groups, depth_of(counted.early))).sum((0, 2))
    total, early = groups.sum(0), as_float(counted.early)
    share = early.sum() / total.sum()
    variance = jnp.maximum(len(groups) * groups.var(0, ddof=1), total) * share * (1 - share)
    limit = -scipy.special.stdtrit(len(groups) - 1, _FALSE_ALARMS / (2 * total.size))
    return jnp.any(jnp.abs(early - share * total) > limit * jnp.sqrt(variance) + 2)
