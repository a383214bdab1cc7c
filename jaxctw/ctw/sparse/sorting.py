"""A stable sort of long keys, made of sorts of single arrays."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, UInt32

from jaxctw.base.tracing import carry_like


def take(values: Array, indices: Array) -> Array:
    """`values[..., indices]`, for indices that are not negative."""
    return values.at[..., indices].get(mode="clip", wrap_negative_indices=False)


def sort_order(words: UInt32[Array, "words rows"], widths: Sequence[int]) -> Int[Array, " rows"]:
    """The stable order of keys whose word `i`, most significant first, has `widths[i]` bits.

    XLA's CPU sorts one array several times faster than a key with a payload. So each pass of
    this radix sort packs a digit and the row's position into one word.
    """
    rows = words.shape[1]
    position_bits = max(rows - 1, 1).bit_length()
    digits = np.array(
        [
            (word, shift)
            for word in reversed(range(len(widths)))
            for shift in range(0, widths[word], 32 - position_bits)
        ],
        np.uint32,
    )

    def order_by(digit: Array) -> Array:
        packed = digit << position_bits | jnp.arange(rows, dtype=jnp.uint32)
        return (jax.lax.sort(packed, is_stable=False) & (2**position_bits - 1)).astype(jnp.int32)

    def refine(order: Array, digit: Array) -> tuple[Array, None]:
        return take(order, order_by(take(words[digit[0]], order) >> digit[1])), None

    order = order_by(words[-1])
    if len(digits) == 1:
        return order
    return jax.lax.scan(refine, carry_like(order, words), jnp.asarray(digits[1:]))[0]
