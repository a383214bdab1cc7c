"""Ways around what XLA does badly on a CPU."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jaxtyping import Array

from jaxctw.runtime.devices import on_cpu

T = TypeVar("T")


def stored(values: Array) -> Array:
    """`values`, computed once and written to memory, in place of being fused into every use.

    On a CPU, jaxlib 0.10 fuses through `optimization_barrier`. It never fuses through a scatter,
    and adding zero to the first entry, twice so that it stays a scatter, costs next to nothing.
    """
    if not on_cpu() or not values.size:
        return jax.lax.optimization_barrier(values)
    first = values.at[(np.zeros(2, np.int32),) * values.ndim]
    return first.add(np.zeros((), values.dtype), mode="promise_in_bounds")


def column_maxima(values: Array) -> Array:
    """`values.max(0)`. On a CPU, XLA's windowed reduction of bytes took an eighth of a study."""
    if not on_cpu():
        return values.max(0)
    return jax.lax.scan(lambda most, row: (jnp.maximum(most, row), None), values[0], values)[0]


def unbatched_on_cpu(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, but on a CPU `vmap` loops over it. It is not differentiable in reverse mode.

    jaxlib spreads a large batch of LAPACK calls over XLA's thread pool, and waits for them on a
    thread of that pool. When every thread does so at once, as with one device per core, they hang.
    """
    return sequential_vmap(function) if on_cpu() else function


@functools.cache
def load_lapack() -> None:
    """JAX 0.7 loads LAPACK only when it lowers a call to it.

    A trace that another process exported is lowered already, and crashes if nothing has done so.
    """
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((1, 1), np.float32))
