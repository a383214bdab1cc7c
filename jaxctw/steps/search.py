"""Find the scale of a parameter that may be many orders of magnitude from 1.

The effect of a step `r` on the tables is modelled as `E min(r / K, 1)`: it grows up to a knee
`K`, past which a larger step is of no use. A posterior over `(K, E)` is kept on a grid, and each
round tries its median. With heavy tails in the prior, the search widens geometrically while
nothing is seen, then bisects. The parameter's own size is the first hint, and 1 the second.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctw.base.jackknife import Norm

# The grids are float32: JAX 0.10 mistypes a lasting float64 constant when x64 is switched.
_POSITIONS = np.linspace(0, 1, 129, dtype=np.float32)[None, :]
_EFFECTS = np.geomspace(0.004, 1.0, 9, dtype=np.float32)[:, None]
_DECADES = 8  # that the grid reaches past both hints
_PRIOR_WIDTH = 0.6  # decades around a hint, of a Cauchy law
_MODEL_ERROR = 0.25  # relative; a real effect rounds off its knee
_LEAP = 8  # the most that a step grows in a round, near the parameter's own size


class Belief(NamedTuple):
    """A log posterior, up to a constant, and the knees of its grid."""

    log_mass: Float[Array, "effects knees"]
    knees: Float[Array, "1 knees"]


def first_guess(theta: Array) -> Array:
    """A gentle step: it keeps the sign of θ, and is at most 1/2 unless θ is too large for that."""
    size = _own_size(theta)
    return jnp.maximum(jnp.minimum(size, 1) / 2, size * 1e-3)


def furthest(theta: Array, step: Array, seen: Array) -> Array:
    """The longest step to try after `step`.

    Steps climb to 32 times |θ|. Only if that shows nothing is a small θ taken for a zero, and
    they go on to 32. Past that they need an effect, unless θ is zero and gives no hint.
    """
    size = jnp.abs(theta)
    top = 32 * jnp.maximum(size, 1)
    unseen = jnp.where(step < 16 * size, jnp.clip(_LEAP * step, 4 * size, 32 * size), top)
    return jnp.where(_is_zero(theta), jnp.inf, jnp.maximum(unseen, seen * _LEAP * step))


def prior(theta: Array) -> Belief:
    """The knee is likely near |θ| or near 1, and the effect is likely large."""
    own = jnp.log10(_own_size(theta))
    decades = jnp.minimum(own, 0) - _DECADES + (jnp.abs(own) + 2 * _DECADES) * _POSITIONS
    density = sum(1 / (1 + ((decades - hint) / _PRIOR_WIDTH) ** 2) for hint in (own, 0))
    return Belief(jnp.log(density) + np.log(_EFFECTS), jnp.exp(decades * math.log(10)))


def log_likelihood(knees: Array, radius: Array, effect: Norm, seen: Array, floor: float) -> Array:
    """Of the squared effect measured at `radius`. `floor` is the least noise to assume.

    An effect that is not clearly `seen` is only an upper bound. With shared keys it may rest on
    a handful of symbols, which say nothing reliable about its size.
    """
    predicted = _EFFECTS * jnp.minimum(radius / knees, 1)
    noise = effect.noise / jnp.sqrt(effect.dof) + floor**2
    variance = noise + (_MODEL_ERROR * predicted) ** 2
    gap = predicted - jnp.minimum(jnp.sqrt(effect.excess()), _EFFECTS.max())
    miss = jnp.where(seen, gap, jnp.maximum(gap, 0)) ** 2 / variance
    return -0.5 * jnp.log(variance) - 4 * jnp.log(1 + miss / 7)  # Student's t, as from 8 groups


def log_cap(knees: Array, largest: Array) -> Array:
    """The log likelihood of a knee that is known to be not much above `largest`."""
    return -12 * jnp.clip(jnp.log(knees / largest), 0, 2)


def propose(belief: Belief) -> Array:
    """The posterior median of the knee."""
    mass = jnp.cumsum(jnp.exp(belief.log_mass - belief.log_mass.max()).sum(0))
    return belief.knees[0, jnp.argmax(mass >= mass[-1] / 2)]


def _is_zero(theta: Array) -> Array:
    """Whether the information of a parameter of this size would overflow."""
    return jnp.abs(theta) < 10 * jnp.finfo(theta.dtype).tiny ** 0.5


def _own_size(theta: Array) -> Array:
    return jnp.where(_is_zero(theta), 1, jnp.abs(theta))
