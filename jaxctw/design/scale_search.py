"""Find the scale of a parameter that may be many orders of magnitude from 1.

The effect of a step `r` on the tables is modelled as `E min(r / K, 1)`: it grows up to a knee
`K`, past which a larger step is of no use. A posterior over `(K, E)` is kept on a grid, and each
round tries its median. With heavy tails in the prior, the search widens geometrically while
nothing is seen, then bisects.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctw.stats.jackknife import Norm

# The grids are float32: JAX 0.10 mistypes a lasting float64 constant when x64 is switched.
_DECADES = np.linspace(-8, 8, 129, dtype=np.float32)[:, None]  # around the first guess
_EFFECTS = np.geomspace(0.004, 1.0, 13, dtype=np.float32)[None, :]
_PRIOR_WIDTH = 0.6  # decades
_MODEL_ERROR = 0.25

Belief = Float[Array, "knees effects"]


def first_guess(theta: Array) -> Array:
    """A gentle step: it keeps the sign of θ, and is at most 1/2 unless θ is too large for that."""
    size = jnp.abs(theta)
    return jnp.where(size > 1e-12, jnp.maximum(jnp.minimum(size, 1) / 2, size * 1e-3), 0.5)


def prior(theta: Array) -> Belief:
    """The knee is likely near 1 or near |θ|, and the effect is likely large."""
    knees = _knees(theta)
    centres = (1.0, jnp.where(jnp.abs(theta) > 1e-12, jnp.abs(theta), 1))
    density = sum(1 / (1 + (jnp.log10(knees / c) / _PRIOR_WIDTH) ** 2) for c in centres)
    return jnp.log(density) + np.log(_EFFECTS)


def observe(
    belief: Belief, theta: Array, radius: Array, effect: Norm, seen: Array, floor: float
) -> Belief:
    """Update with the squared effect measured at `radius`. `floor` is the least noise to assume.

    An effect that is not clearly `seen` is only an upper bound. With shared keys it may rest on
    a handful of symbols, which say nothing reliable about its size.
    """
    predicted = _EFFECTS * jnp.minimum(radius / _knees(theta), 1)
    noise = effect.noise / jnp.sqrt(effect.dof) + floor**2
    variance = noise + (_MODEL_ERROR * predicted) ** 2
    gap = predicted - jnp.minimum(jnp.sqrt(effect.excess()), _EFFECTS.max())
    miss = jnp.where(seen, gap, jnp.maximum(gap, 0)) ** 2 / variance
    return belief - 0.5 * jnp.log(variance) - 4 * jnp.log1p(miss / 7)  # Student's t


def cap(belief: Belief, theta: Array, largest: Array) -> Belief:
    """Update with the knowledge that the knee is not much above `largest`."""
    return belief - 12 * jnp.clip(jnp.log(_knees(theta) / largest), 0, 2)


def propose(belief: Belief, theta: Array) -> Array:
    """The posterior median of the knee."""
    mass = jnp.cumsum(jnp.exp(belief - belief.max()).sum(1))
    return _knees(theta)[jnp.argmax(mass >= mass[-1] / 2), 0]


def _knees(theta: Array) -> Array:
    return first_guess(theta) * 10.0**_DECADES
