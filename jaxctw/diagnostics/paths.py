"""What can be wrong with a simulator's paths: they fail, ignore their keys, or lose their noise."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxctw.base.status import Status, flag_if
from jaxctw.base.tracing import as_float, kept_sum

_ALIKE = 0.98  # the share of steps at which paths that ignore their keys agree, at the least
_STEADY = 0.005  # of the binomial variance: counts that vary less than this do not use their keys
_RESOLVED = 3.4  # rounding units between two readings, on average; that loses 1% of the information


def invalid_flag(valid: Bool[Array, " paths"], alphabet_size: int) -> Int[Array, ""]:
    """Flag the estimate if any path failed, since leaving those out would bias the rest."""
    return flag_if(~valid.all(), Status.INVALID_SYMBOLS if alphabet_size else Status.NOT_FINITE)


def variation_flags(paths: Float[Array, "C time paths"], is_experiment: bool) -> Int[Array, ""]:
    """Flag independent paths at θ that never change, or that are copies of one another.

    The runs of an experiment may rightly agree at most of their steps.
    """
    paths = jnp.nan_to_num(paths, nan=jnp.inf)
    if is_experiment:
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
