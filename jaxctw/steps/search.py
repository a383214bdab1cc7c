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
_GRID_POSITIONS = np.linspace(0, 1, 129, dtype=np.float32)[None, :]
_GRID_EFFECTS = np.geomspace(0.004, 1.0, 9, dtype=np.float32)[:, None]
_GRID_MARGIN = 8  # decades that the grid reaches past both hints
_PRIOR_WIDTH = 0.6  # decades around a hint, of a Cauchy law
_MODEL_ERROR = 0.25  # relative; a real effect saturates gradually
_MOST_GROWTH = 8  # of a step in one round, near the parameter's own size

FAINT_EFFECT = 0.15
"""Under this effect and `_FAINT_SIGNIFICANCE`, a plateau cannot be told from a slope."""
_FAINT_SIGNIFICANCE = 6
_FAINT_GROWTH = 4  # of a step whose effect is that faint


class Posterior(NamedTuple):
    """A log posterior, up to a constant, and the saturation steps of its grid."""

    log_mass: Float[Array, "effects steps"]
    saturation_steps: Float[Array, "1 steps"]


class ScaleSearch(NamedTuple):
    """The state between rounds.

    Attributes:
        steps: the steps to try next.
        max_valid_step: the longest step at which the simulator may be valid.
        max_untested_step: the longest that may be tried, until the parameter shows a clear effect.
        posterior: the posterior of each parameter's scale.
        has_seen_effect: whether each parameter has shown an effect in any round.
    """

    steps: Float[Array, " d"]
    max_valid_step: Float[Array, " d"]
    max_untested_step: Float[Array, " d"]
    posterior: Posterior
    has_seen_effect: Bool[Array, " d"]


class Response(NamedTuple):
    """What a round's steps did to the output, however a method measures that.

    Attributes:
        radius: half the distance between the outermost points.
        valid: whether the simulator ran at all of them.
        has_effect: whether the step had a clear one.
        effects: the squared effect at the radius and at half of it, in standard deviations.
        max_growth: the factor by which the step could grow before its effect is too large for the
            method.
    """

    radius: Float[Array, " d"]
    valid: Bool[Array, " d"]
    has_effect: Bool[Array, " d"]
    effects: Norm
    max_growth: Float[Array, " d"]


def start_search(region: Region) -> ScaleSearch:
    """Return the state of the search before its first round."""
    steps = usable_steps(region, _first_guess(region.theta))
    return ScaleSearch(
        steps=steps,
        max_valid_step=jnp.full_like(steps, jnp.inf),
        max_untested_step=jnp.full_like(steps, region.max_untested_step),
        posterior=jax.vmap(_prior)(region.theta),
        has_seen_effect=steps < 0,
    )


def next_search(
    region: Region,
    search: ScaleSearch,
    response: Response,
    least_effect: Any,
    is_last: Any,
    final_factors: Array,
) -> ScaleSearch:
    """Learn from a round, and choose the next one's steps.

    Args:
        region: θ and its bounds.
        search: the state before the round.
        response: what the round's steps did to the output.
        least_effect: the smallest effect that the round could show.
        is_last: whether the search ends here.
        final_factors: the factors by which the method then wants to change the steps that had a
            clear effect.
    """
    theta, steps = region.theta, search.steps
    has_effect = response.has_effect & response.valid
    has_seen_effect = search.has_seen_effect | has_effect
    update = jax.vmap(_updated, (0, 0, 0, None))
    posterior = update(search.posterior, response, steps, least_effect)
    wanted = jnp.where(is_last & has_effect, steps * final_factors, jax.vmap(_median)(posterior))

    # A small effect that is barely measured cannot be told from a plateau, so keep going up,
    # unless it is small only because it is rare.
    at_radius = Norm(*(part[:, 0] for part in response.effects))
    is_certain = at_radius.significance() > _FAINT_SIGNIFICANCE
    is_faint = (at_radius.observed < FAINT_EFFECT**2) & ~is_certain & response.valid
    further = steps * jnp.minimum(response.max_growth, _FAINT_GROWTH)
    wanted = jnp.where(is_faint, jnp.maximum(wanted, further), wanted)
    wanted = jnp.minimum(wanted, _longest_next_step(theta, steps, has_effect))

    # A search that has seen nothing has wandered far. What follows it looks near θ again.
    wanted = jnp.where(is_last & ~has_seen_effect, _FAINT_GROWTH * _first_guess(theta), wanted)

    max_untested_step = jnp.where(has_effect & is_certain, jnp.inf, search.max_untested_step)
    max_valid_step = jnp.where(response.valid, search.max_valid_step, steps / 2)
    allowed = jnp.minimum(wanted, jnp.minimum(max_valid_step, max_untested_step))
    return ScaleSearch(
        usable_steps(region, allowed), max_valid_step, max_untested_step, posterior, has_seen_effect
    )


def saturation_steps(search: ScaleSearch) -> Float[Array, " d"]:
    """The steps past which a longer one is of no use. They are infinite where nothing was seen."""
    return jnp.where(search.has_seen_effect, jax.vmap(_median)(search.posterior), jnp.inf)


def _prior(theta: Array) -> Posterior:
    """Make the prior: the saturation step is likely near |θ| or 1, and the effect likely large."""
    own_decade = jnp.log10(_own_size(theta))
    lowest = jnp.minimum(own_decade, 0) - _GRID_MARGIN
    decades = lowest + (jnp.abs(own_decade) + 2 * _GRID_MARGIN) * _GRID_POSITIONS
    density = sum(1 / (1 + ((decades - hint) / _PRIOR_WIDTH) ** 2) for hint in (own_decade, 0))
    return Posterior(jnp.log(density) + np.log(_GRID_EFFECTS), jnp.exp(decades * math.log(10)))


def _updated(posterior: Posterior, response: Response, step: Array, least_effect: Any) -> Posterior:
    """One coordinate's posterior, after a round."""
    grid, radii = posterior.saturation_steps, response.radius * np.array([1, 0.5], np.float32)
    at_each_radius = jax.vmap(_log_likelihood, (None, 0, 0, None, None))
    likelihoods = at_each_radius(grid, radii, response.effects, response.has_effect, least_effect)
    evidence = jnp.where(response.valid, likelihoods.sum(0), 0)

    # A step that is too long for the method, or at which the simulator fails, is of no use either.
    longest = jnp.where(response.has_effect, response.radius * response.max_growth, jnp.inf)
    longest = jnp.where(response.valid, longest, step / 2)
    penalty = -12 * jnp.clip(jnp.log(grid / longest), 0, 2)
    return posterior._replace(log_mass=posterior.log_mass + evidence + penalty)


def _log_likelihood(
    saturation_steps: Array, radius: Array, effect: Norm, is_clear: Array, least_noise: float
) -> Array:
    """Compute, on the grid, the log likelihood of the effect that was measured at `radius`.

    An effect that is not clear is only an upper bound. With shared keys it may rest on a handful of
    symbols, which say nothing reliable about its size.
    """
    predicted = _GRID_EFFECTS * jnp.minimum(radius / saturation_steps, 1)
    measured = jnp.minimum(jnp.sqrt(effect.excess()), _GRID_EFFECTS.max())
    noise = effect.noise / jnp.sqrt(effect.dof) + least_noise**2
    variance = noise + (_MODEL_ERROR * predicted) ** 2
    gap = jnp.where(is_clear, predicted - measured, jnp.maximum(predicted - measured, 0))
    # Student's t with 7 degrees of freedom, as from 8 groups.
    return -0.5 * jnp.log(variance) - 4 * jnp.log(1 + gap**2 / variance / 7)


def _median(posterior: Posterior) -> Array:
    """Compute the posterior median of the saturation step."""
    mass = jnp.cumsum(jnp.exp(posterior.log_mass - posterior.log_mass.max()).sum(0))
    return posterior.saturation_steps[0, jnp.argmax(mass >= mass[-1] / 2)]


def _first_guess(theta: Array) -> Array:
    """A gentle step: it keeps the sign of θ, and is at most 1/2 unless θ is too large for that."""
    size = _own_size(theta)
    return jnp.maximum(jnp.minimum(size, 1) / 2, size * 1e-3)


def _longest_next_step(theta: Array, step: Array, has_effect: Array) -> Array:
    """Compute the longest step that the next round may try.

    Steps climb to 32 times |θ|. Only if that shows nothing is a small θ taken for a zero, and they
    go on to 32. Past that they need an effect, unless θ is zero and gives no hint.
    """
    size = jnp.abs(theta)
    near_own_size = jnp.clip(_MOST_GROWTH * step, 4 * size, 32 * size)
    without_effect = jnp.where(step < 16 * size, near_own_size, 32 * jnp.maximum(size, 1))
    longest = jnp.maximum(without_effect, has_effect * _MOST_GROWTH * step)
    return jnp.where(_is_zero(theta), jnp.inf, longest)


def _is_zero(theta: Array) -> Array:
    """Whether the information of a parameter of this size would overflow."""
    return jnp.abs(theta) < 10 * jnp.finfo(theta.dtype).tiny ** 0.5


def _own_size(theta: Array) -> Array:
    return jnp.where(_is_zero(theta), 1, jnp.abs(theta))
