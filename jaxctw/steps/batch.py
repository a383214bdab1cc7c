"""Whole paths near θ, for code that reads them and does not just count."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from jaxctw.data.symbols import is_symbol
from jaxctw.runtime.compiling import optimized_jit
from jaxctw.runtime.memory import paths_at_once
from jaxctw.steps.problem import Problem


@dataclasses.dataclass(frozen=True)
class Batch:
    """Paths that are simulated together.

    Attributes:
        paths: how many there are.
        length: of one simulator call.
        burn_in: steps at the start that no estimate reads.
        keeps_start: whether those are returned all the same.
    """

    paths: int
    length: int
    burn_in: int
    keeps_start: bool = False

    @property
    def steps(self) -> int:
        """All that are simulated."""
        return self.paths * self.length


def simulate(
    problem: Problem, key: Array, streams: ArrayLike, offsets: ArrayLike, batch: Batch
) -> tuple[Array, Bool[Array, " paths"]]:
    """Paths `(channels, time, paths)` at `θ + offsets`, and which are valid. The rest are zeroed.

    Paths of one stream share their random numbers. One program serves every budget.
    """
    return _simulate(dataclasses.replace(problem, budget=0), key, streams, offsets, batch)


@optimized_jit(static_argnums=4, quick=True)
def _simulate(
    problem: Problem, key: Array, streams: ArrayLike, offsets: ArrayLike, batch: Batch
) -> tuple[Array, Bool[Array, " paths"]]:
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.asarray(streams).astype(jnp.uint32))
    simulator, points = problem.simulator, problem.move(jnp.asarray(offsets))

    def path(arguments: tuple[Array, Array]) -> Array:
        return simulator.path(*arguments, batch.length)

    most = paths_at_once(simulator.path_bytes(key, points, batch.length))
    if most < batch.paths:
        paths = jax.lax.map(path, (keys, points), batch_size=most).T
    else:
        paths = jax.vmap(path, out_axes=2)((keys, points)).swapaxes(0, 1)
    read, size = paths[:, batch.burn_in :], simulator.alphabet_size
    is_number = jnp.isfinite(read) if simulator.missing is None else ~jnp.isinf(read)
    valid = (is_symbol(read, size) if size else is_number).all((0, 1))
    paths = paths if batch.keeps_start else read
    return jnp.where(valid[None, None, :], paths, jnp.zeros((), paths.dtype)), valid
