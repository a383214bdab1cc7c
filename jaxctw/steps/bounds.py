"""Steps that the bounds allow, and that floating-point arithmetic resolves."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxctw.steps.problem import Region

_RESOLVED = 512  # units of θ's last place in the shortest step, so rounding moves a point by 0.2%


def feasible_steps(region: Region, wanted: Float[Array, " d"]) -> Float[Array, " d"]:
    """Shorten steps to the bounds. Keep both sides if that costs less than half the step."""
    below, above = region.room()
    near, far = jnp.minimum(below, above), jnp.maximum(below, above)
    steps = jnp.minimum(wanted, far)
    return jnp.where(near >= steps / 2, jnp.minimum(steps, near), steps)


def usable_steps(region: Region, wanted: Float[Array, " d"]) -> Float[Array, " d"]:
    """Feasible steps near those `wanted`, and long enough for θ's precision."""
    resolved = _RESOLVED * jnp.finfo(wanted.dtype).eps * jnp.abs(region.theta)
    return feasible_steps(region, rounded(jnp.maximum(wanted, resolved)))


def rounded(steps: Array) -> Array:
    """Keep five bits, so that rounding, which varies with the batch, seldom changes a step."""
    return jax.lax.reduce_precision(steps, jnp.finfo(steps.dtype).nexp, mantissa_bits=4)
