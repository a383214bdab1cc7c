"""What can be wrong with a simulator's paths: they fail, ignore their keys, or start oddly."""

import jax.numpy as jnp
import scipy.special
from jaxtyping import Array, Bool, Float, Int

from jaxctw.base.status import Status, flag_if
from jaxctw.base.tracing import as_float, kept_sum

_ALIKE = 0.98  # the share of steps at which paths that ignore their keys agree, at the least
_STEADY = 0.005  # of the binomial variance: counts that vary less than this do not use their keys
_FALSE_ALARMS = 0.004  # of the test of the start, so that all flags together stay under 5%
_FEW = 2  # events, which are never evidence however rare they are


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


def counts_alike(groups: Int[Array, "points G contexts A"], path_sets: int) -> Array | bool:
    """Whether the sets' counts vary far less than chance would make them.

    They are identical if the key is ignored, and nearly so if it only sets the first state.
    """
    if path_sets == 1:
        return False
    counts = groups.reshape(len(groups), path_sets, -1, *groups.shape[2:]).sum(2)
    observed = jnp.sum(as_float(counts - counts[:, :1]) ** 2) / (2 * path_sets)
    first = as_float(counts[:, 0])
    expected = jnp.sum(first * (1 - first / jnp.maximum(kept_sum(first, -1), 1)))
    return observed <= (_STEADY if path_sets >= 8 else 0) * expected


def start_differs(early: Float[Array, " cells"], groups: Float[Array, "G cells"]) -> Array:
    """Whether something is counted `early` in the paths more or less often than its share.

    `groups` counts the whole of the same paths, in independent groups.
    """
    total = groups.sum(0)
    share = early.sum() / total.sum()
    variance = jnp.maximum(len(groups) * groups.var(0, ddof=1), total) * share * (1 - share)
    limit = -scipy.special.stdtrit(len(groups) - 1, _FALSE_ALARMS / (2 * total.size))
    return jnp.any(jnp.abs(early - share * total) > limit * jnp.sqrt(variance) + _FEW)
