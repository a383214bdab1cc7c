"""Sums over stretches of the time axis.

They are written out term by term. XLA makes one pass of that, where a product would first transpose
its operands, and a reduction inside a user's `jit` would be open to its faulty fusions.
"""

import functools
import operator

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxctw.base.tracing import einsum
from jaxctw.runtime.workarounds import stored

_MOST_TERMS = 32  # that are written out; more would be slow to compile


def block_sums(values: Float[Array, "k time paths"], width: int) -> Float[Array, "k n paths"]:
    """Over each `width` steps. The last stretch may be shorter."""
    stretches = _in_stretches(values, width)
    if width > _MOST_TERMS:
        return einsum("knwp,w->knp", stretches, jnp.ones(width, values.dtype))
    return functools.reduce(operator.add, jnp.unstack(stretches, axis=2))


def block_products(
    first: Float[Array, "j time paths"], second: Float[Array, "k time paths"], width: int
) -> Float[Array, "j*k n paths"]:
    """The same sums, of the products of every row of `first` with every row of `second`."""
    left, right = (_in_stretches(stored(x), width) for x in (first, second))
    terms = map(operator.mul, jnp.unstack(left[:, None], axis=3), jnp.unstack(right[None], axis=3))
    return functools.reduce(operator.add, terms).reshape(-1, left.shape[1], left.shape[3])


def _in_stretches(values: Float[Array, "k time paths"], width: int) -> Float[Array, "k n w paths"]:
    values = jnp.pad(values, ((0, 0), (0, -values.shape[1] % width), (0, 0)))
    return values.reshape(len(values), values.shape[1] // width, width, values.shape[2])
