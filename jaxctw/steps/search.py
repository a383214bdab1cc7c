"""Find the scale of a parameter that may be many orders of magnitude from 1.

The effect of a step `r` on the output is modelled as `E min(r / K, 1)`: it grows up to the
saturation step `K`, past which a larger one is of no use. A posterior over `(K, E)` is kept on a
grid, and each round tries its median. With heavy tails in the prior, the search widens
geometrically while nothing is seen, then bisects. The parameter's own size is the first hint, and 1
the second.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxctw.base.jackknife import Norm
from jaxctw.steps.problem import Region, usable_steps

# The grids are float32: JAX 0.10 mistypes a lasting float64 constant when x64 is switched.
_POSITIONS = np.linspace(0, 1, 129, dtype=np.float32)[None, :]
_EFFECTS = np.geomspace(0.004, 1.0, 9, dtype=np.float32)[:, None]
_DECADES = 8  # that the grid reaches past both hints
_PRIOR_WIDTH = 0.6  # decades around a hint, of a Cauchy law
_MODEL_ERROR = 0.25  # relative; a real effect saturates gradually
_LEAP = 8  # the most that a step grows in a round, near the parameter's own size
FAINT_EFFECT, _FAINT_SCORE = 0.15, 6  # under both, a plateau cannot be told from a slope
_FAINT_LEAP = 4  # the growth of a step whose effect is that faint


class Belief(NamedTuple):
    """A log posterior, up to a constant, and the saturation steps of its grid."""

    log_mass: Float[Array, "effects steps"]
    saturation_steps: Float[Array, "1 steps"]


class Search(NamedTuple):
    """The state between rounds.

    Attributes:
        steps: to try next.
        max_valid_step: the longest step at which the simulator may be valid.
        max_untested_step: the longest that may be tried, until the parameter shows a clear effect.
        belief: about each parameter's scale.
        informed: whether any round has seen an effect.
    """

    steps: Float[Array, " d"]
    max_valid_step: Float[Array, " d"]
    max_untested_step: Float[Array, " d"]
    belief: Belief
    informed: Bool[Array, " d"]


class Response(NamedTuple):
    """What a round's steps did to the output, however a method measures that.

    Attributes:
        radius: half the distance between the outermost points.
        valid: whether the simulator ran at all of them.
        seen: whether the step had a clear effect.
        effects: its squared size at the radius and at half of it, in standard deviations.
        room: by what factor the step could change before that is too large for the method.
    """

    radius: Float[Array, " d"]
    valid: Bool[Array, " d"]
    seen: Bool[Array, " d"]
    effects: Norm
    room: Float[Array, " d"]


def start_search(region: Region) -> Search:
    """Before the first round."""
    steps = usable_steps(region, _first_guess(region.theta))
    return Search(
        steps=steps,
        max_valid_step=jnp.full_like(steps, jnp.inf),
        max_untested_step=jnp.full_like(steps, region.max_untested_step),
        belief=jax.vmap(_prior)(region.theta),
        informed=steps < 0,
    )


def next_search(
    region: Region, search: Search, response: Response, floor: Any, settled: Any, factors: Array
) -> Search:
    """Learn from a round, and choose the next one's steps.

    Args:
        region: θ and its bounds.
        search: the state before the round.
        response: to its steps.
        floor: the smallest effect that the round could show.
        settled: whether the search ends here.
        factors: by which the method then wants to change the steps that had a clear effect.
    """
    theta, steps, seen = region.theta, search.steps, response.seen & response.valid
    belief = jax.vmap(_updated, (0, 0, 0, None))(search.belief, response, steps, floor)
    wanted = jnp.where(settled & seen, steps * factors, jax.vmap(_propose)(belief))

    # A small effect that is barely measured cannot be told from a plateau, so keep going up,
    # unless it is small only because it is rare.
    outer = Norm(*(part[:, 0] for part in response.effects))
    faint = (outer.observed < FAINT_EFFECT**2) & (outer.significance() < _FAINT_SCORE)
    further = steps * jnp.minimum(response.room, _FAINT_LEAP)
    wanted = jnp.where(faint & response.valid, jnp.maximum(wanted, further), wanted)
    wanted = jnp.minimum(wanted, _furthest(theta, steps, seen))

    # A search that has seen nothing has wandered far. What follows it looks near θ again.
    informed = search.informed | seen
    wanted = jnp.where(settled & ~informed, _FAINT_LEAP * _first_guess(theta), wanted)

    is_tested = seen & (outer.significance() > _FAINT_SCORE)
    max_untested_step = jnp.where(is_tested, jnp.inf, search.max_untested_step)
    max_valid_step = jnp.where(response.valid, search.max_valid_step, steps / 2)
    allowed = jnp.minimum(wanted, jnp.minimum(max_valid_step, max_untested_step))
    return Search(
        usable_steps(region, allowed), max_valid_step, max_untested_step, belief, informed
    )


def _updated(belief: Belief, response: Response, step: Array, floor: Any) -> Belief:
    """One coordinate's belief about its scale, after a round."""
    radii = response.radius * np.array([1, 0.5], np.float32)
    likelihoods = jax.vmap(_log_likelihood, (None, 0, 0, None, None))(
        belief.saturation_steps, radii, response.effects, response.seen, floor
    )
    largest = jnp.where(response.seen, response.radius * response.room, jnp.inf)
    cap = _log_cap(belief.saturation_steps, jnp.where(response.valid, largest, step / 2))
    evidence = jnp.where(response.valid, likelihoods.sum(0), 0)
    return belief._replace(log_mass=belief.log_mass + evidence + cap)


def _first_guess(theta: Array) -> Array:
    """A gentle step: it keeps the sign of θ, and is at most 1/2 unless θ is too large for that."""
    size = _own_size(theta)
    return jnp.maximum(jnp.minimum(size, 1) / 2, size * 1e-3)


def _furthest(theta: Array, step: Array, seen: Array) -> Array:
    """The longest step to try after `step`.

    Steps climb to 32 times |θ|. Only if that shows nothing is a small θ taken for a zero, and
    they go on to 32. Past that they need an effect, unless θ is zero and gives no hint.
    """
    size = jnp.abs(theta)
    top = 32 * jnp.maximum(size, 1)
    unseen = jnp.where(step < 16 * size, jnp.clip(_LEAP * step, 4 * size, 32 * size), top)
    return jnp.where(_is_zero(theta), jnp.inf, jnp.maximum(unseen, seen * _LEAP * step))


def _prior(theta: Array) -> Belief:
    """The saturation step is likely near |θ| or near 1, and the effect is likely large."""
    own = jnp.log10(_own_size(theta))
    decades = jnp.minimum(own, 0) - _DECADES + (jnp.abs(own) + 2 * _DECADES) * _POSITIONS
    density = sum(1 / (1 + ((decades - hint) / _PRIOR_WIDTH) ** 2) for hint in (own, 0))
    return Belief(jnp.log(density) + np.log(_EFFECTS), jnp.exp(decades * math.log(10)))


def _log_likelihood(
    saturation_steps: Array, radius: Array, effect: Norm, seen: Array, floor: float
) -> Array:
    """Of the squared effect measured at `radius`. `floor` is the least noise to assume.

    An effect that is not clearly `seen` is only an upper bound. With shared keys it may rest on
    a handful of symbols, which say nothing reliable about its size.
    """
    predicted = _EFFECTS * jnp.minimum(radius / saturation_steps, 1)
    noise = effect.noise / jnp.sqrt(effect.dof) + floor**2
    variance = noise + (_MODEL_ERROR * predicted) ** 2
    gap = predicted - jnp.minimum(jnp.sqrt(effect.excess()), _EFFECTS.max())
    miss = jnp.where(seen, gap, jnp.maximum(gap, 0)) ** 2 / variance
    return -0.5 * jnp.log(variance) - 4 * jnp.log(1 + miss / 7)  # Student's t, as from 8 groups


def _log_cap(saturation_steps: Array, largest: Array) -> Array:
    """The log likelihood of saturation steps, if the true one is not much above `largest`."""
    return -12 * jnp.clip(jnp.log(saturation_steps / largest), 0, 2)


def _propose(belief: Belief) -> Array:
    """The posterior median of the saturation step."""
    mass = jnp.cumsum(jnp.exp(belief.log_mass - belief.log_mass.max()).sum(0))
    return belief.saturation_steps[0, jnp.argmax(mass >= mass[-1] / 2)]


def _is_zero(theta: Array) -> Array:
    """Whether the information of a parameter of this size would overflow."""
    return jnp.abs(theta) < 10 * jnp.finfo(theta.dtype).tiny ** 0.5


def _own_size(theta: Array) -> Array:
    return jnp.where(_is_zero(theta), 1, jnp.abs(theta))


def saturation_steps(search: Search) -> Float[Array, " d"]:
    """The steps past which a longer one is of no use. They are infinite where nothing was seen."""
    return jnp.where(search.informed, jax.vmap(_propose)(search.belief), jnp.inf)
