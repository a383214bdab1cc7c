"""Whole paths near θ, for code that reads them and does not just count."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from jaxctw.data.symbols import is_symbol
from jaxctw.runtime.compiling import optimized_jit
from jaxctw.steps.problem import Problem


@dataclasses.dataclass(frozen=True)
class Batch:
    """Paths that are simulated together.

    Attributes:
        paths: how many there are.
        length: of one simulator call.
        burn_in: steps that are dropped unread.
    """

    paths: int
    length: int
    burn_in: int

    @property
    def steps(self) -> int:
        """All that are simulated."""
        return self.paths * self.length


@optimized_jit(static_argnums=4, quick=True)
def simulate(
    problem: Problem, key: Array, streams: ArrayLike, offsets: ArrayLike, batch: Batch
) -> tuple[Array, Bool[Array, " paths"]]:
    """Paths `(channels, time, paths)` at `θ + offsets`, and which are valid. The rest are zeroed.

    Paths of one stream share their random numbers.
    """
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.asarray(streams).astype(jnp.uint32))
    paths = jax.vmap(lambda k, point: problem.simulator.path(k, point, batch.length), out_axes=2)(
        keys, problem.move(jnp.asarray(offsets))
    )
    paths = paths[batch.burn_in :].swapaxes(0, 1)
    size = problem.simulator.alphabet_size
    is_number = jnp.isfinite(paths) if problem.simulator.missing is None else ~jnp.isinf(paths)
    valid = (is_symbol(paths, size) if size else is_number).all((0, 1))
    return jnp.where(valid[None, None, :], paths, jnp.zeros((), paths.dtype)), valid
