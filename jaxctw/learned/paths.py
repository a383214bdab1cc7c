"""What is wrong with a batch of paths."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxctw.base.status import Status, flag_if

_ALIKE = 0.98  # the share of steps at which paths that ignore their keys agree, at the least


def invalid_flag(valid: Bool[Array, " paths"], alphabet_size: int) -> Int[Array, ""]:
    """Leaving out the paths that failed would bias the rest, so one is enough to stop."""
    return flag_if(~valid.all(), Status.INVALID_SYMBOLS if alphabet_size else Status.NOT_FINITE)


def variation_flags(paths: Float[Array, "C time paths"]) -> Int[Array, ""]:
    """Whether independent paths at θ never change, or are copies of one another."""
    constant = jnp.all(paths[:, 1:] == paths[:, :-1])
    # Rare events make paths agree too, so only the steps at which the first one changes count.
    changes = paths[:, 1:, :1] != paths[:, :-1, :1]
    copied = jnp.sum(
        changes & (paths[:, 1:, 1:] == paths[:, 1:, :1]) & (paths[:, :-1, 1:] == paths[:, :-1, :1])
    )
    alike = copied > _ALIKE * changes.sum() * (paths.shape[2] - 1)
    return flag_if(constant, Status.CONSTANT_OUTPUT) | flag_if(alike, Status.KEY_IGNORED)
