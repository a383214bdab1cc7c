"""Simulate a batch of paths, and see what is wrong with them."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxctw.base.compiling import optimized_jit
from jaxctw.base.status import Status, flag_if
from jaxctw.ctw.symbols import is_symbol
from jaxctw.design.problem import Problem
from jaxctw.methods.learned.plan import Batch

_ALIKE = 0.98  # the share of steps at which paths that ignore their keys agree, at the least


@optimized_jit(static_argnums=4)
def simulate(
    problem: Problem, key: Array, streams: ArrayLike, offsets: ArrayLike, batch: Batch
) -> tuple[Array, Bool[Array, " paths"]]:
    """Paths `(channels, time, paths)` at `θ + offsets`, and which are valid. The rest are zeroed.

    Paths of one stream share their random numbers.
    """
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, streams)
    paths = jax.vmap(lambda k, point: problem.simulator.path(k, point, batch.length), out_axes=2)(
        keys, problem.move(jnp.asarray(offsets))
    )
    paths = paths[batch.burn_in :].swapaxes(0, 1)
    size = problem.simulator.alphabet_size
    valid = (is_symbol(paths, size) if size else jnp.isfinite(paths)).all((0, 1))
    return jnp.where(valid[None, None, :], paths, jnp.zeros((), paths.dtype)), valid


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
