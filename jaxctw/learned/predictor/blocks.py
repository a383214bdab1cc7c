"""Cut the time axis into stretches of equal width. The last is padded with zeros."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxctw.base.tracing import einsum


def in_stretches(values: Float[Array, "k time paths"], width: int) -> Float[Array, "k n t paths"]:
    """With `width` steps on the third axis."""
    values = jnp.pad(values, ((0, 0), (0, -values.shape[1] % width), (0, 0)))
    return values.reshape(len(values), values.shape[1] // width, width, values.shape[2])


def block_sums(values: Float[Array, "k time paths"], width: int) -> Float[Array, "k n paths"]:
    """A product, since inside a user's `jit` nothing guards a sum from XLA's faulty fusions."""
    if width == 1:
        return values
    return einsum("kbwp,w->kbp", in_stretches(values, width), jnp.ones(width, values.dtype))
