"""Helpers for code that runs both eagerly and under JAX's transformations."""

from collections.abc import Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array

T = TypeVar("T")


def is_traced(tree: Any) -> bool:
    """Whether any leaf has no concrete value."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staged() -> bool:
    """Whether operations are being recorded to run later: in `jit`, even a new array is traced."""
    return is_traced(_new_array())


@jax.jit
def _new_array() -> Array:
    """Make an empty array by a jitted call, which is the cheapest that JAX has."""
    return jax.lax.iota(int, 0)


def is_plain_call(arguments: Any) -> bool:
    """Whether no JAX transformation is at work."""
    return not (is_traced(arguments) or is_staged())


def inner_jaxprs(equation: Any) -> Iterator[Any]:
    """The bodies and branches of one operation of a jaxpr."""
    for value in equation.params.values():
        for item in value if isinstance(value, tuple) else (value,):
            if hasattr(item, "eqns"):
                yield getattr(item, "jaxpr", item)


def all_equations(jaxpr: Any) -> Iterator[Any]:
    """Yield a jaxpr's operations, with those of its loops and branches."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_jaxprs(equation):
            yield from all_equations(inner)


def float_dtype() -> np.dtype:
    """float32, or float64 where the user has enabled x64."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def as_float(value: Any) -> Array:
    """Convert a value to a JAX array of the working precision."""
    return jnp.asarray(value, dtype=float_dtype())


@jax.jit
def nan_unless(valid: Any, value: Any) -> Array:
    """Return `value`, or NaN where it is not valid.

    Outside `jit`, `debug_nans` would see the constant.
    """
    return jnp.where(valid, value, jnp.nan)


def einsum(subscripts: str, *operands: Any) -> Array:
    """Compute `jnp.einsum` at full precision, since accelerators default to TF32 or bfloat16."""
    return jnp.einsum(subscripts, *operands, precision=jax.lax.Precision.HIGHEST)


def namespace(*values: Any) -> Any:
    """NumPy, which keeps double precision on the host; or `jax.numpy` if a value is traced."""
    return jnp if is_traced(values) else np


def product(subscripts: str, *operands: Any) -> Any:
    """Compute an `einsum` with NumPy or with JAX, as the operands require."""
    if is_traced(operands):
        return einsum(subscripts, *operands)
    return np.einsum(subscripts, *operands, optimize=len(operands) > 2)


def kept_sum(values: Array, axis: int) -> Array:
    """Sum floats along an axis that is kept, for a sum that is broadcast back over `values`.

    jaxlib 0.10.2 hands that pattern to YNNPACK on a CPU, and some shapes then come out wrong.
    The same sum, spelled in a way that it does not recognize, stays with XLA.
    """
    axis %= values.ndim
    zero = np.zeros((), values.dtype)
    total = jax.lax.reduce(values, zero, lambda a, b: jnp.where(b == 0, a, a + b), (axis,))
    return jnp.expand_dims(total, axis)


@custom_vmap
def any_member(condition: Array) -> Array:
    """Test whether any member of a `vmap` has the condition, so that `cond` runs one branch."""
    return condition


@any_member.def_vmap
def _any_in_batch(size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return any_member(condition.any()), False


def is_on_mesh() -> bool:
    """Whether this is inside `shard_map`."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def carry_like(initial: T, *inputs: Any) -> T:
    """Return `initial` unchanged, but as a function of `inputs`.

    Under `shard_map` a loop's carry must vary over the same mesh axes on entry as on exit.
    A constant varies over none, so it borrows the axes of the values that the loop reads.
    """
    if not is_on_mesh():
        return jax.tree.map(jnp.asarray, initial)
    either = jnp.zeros((), bool)
    for leaf in jax.tree.leaves(inputs):
        is_key = jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        either |= jnp.any((jax.random.key_data(leaf) if is_key else leaf).ravel()[:1] == 0)
    either = any_member(either)  # or `vmap` would batch the whole carry
    return jax.tree.map(lambda leaf: jax.lax.select(either, leaf, leaf), initial)
