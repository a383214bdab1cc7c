"""The first rounds, which bracket each parameter's scale by the feature that shows it best."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxctw.base.jackknife import Norm
from jaxctw.base.tracing import einsum
from jaxctw.learned.cloud import Cloud, arms_of
from jaxctw.learned.terms import Shape
from jaxctw.steps.problem import Region, usable_steps
from jaxctw.steps.search import (
    FAINT_EFFECT,
    Response,
    Search,
    next_search,
    saturation_steps,
    start_search,
)

ROUNDS = 6
# The effect of a step on one feature, in standard deviations of a run and of a time step.
_AIM = {True: 0.6, False: 0.125}
_STRONG = 1.2  # times that, which a parameter of a hidden state seldom reaches at any step
_SHORT_OF_KNEE = 3  # a response is still about straight this far below its knee
_SEEN = 5  # standard errors, for one of a thousand features
_LEAST_VARIANCE = 0.03  # of a feature, per time step: one that never varies at θ is not exact
_LOPSIDED = 0.3  # a response's even part over its odd one; an exponential reaches it at 0.6
_PAST_SCALE, _SHORT_OF_ZERO = 1.4, 0.9  # of each, the furthest that a noisy parameter is moved
_SATURATED = 0.75  # of a response, that half the step gives; a straight one gives 0.5


class Scales(NamedTuple):
    """The state between rounds.

    Attributes:
        search: for the steps.
        harmless: the longest radius whose effect was not too large.
        symmetric: the longest whose effect was clear, and about the same on both sides.
        straight: the longest whose effect was also in proportion.
        strong: whether some effect was larger than was wanted, so that its knee is well known.
        mean: of each feature at θ.
        deviation: of each feature at θ.
    """

    search: Search
    harmless: Float[Array, " d"]
    symmetric: Float[Array, " d"]
    straight: Float[Array, " d"]
    strong: Bool[Array, " d"]
    mean: Float[Array, " m"]
    deviation: Float[Array, " m"]


def start_scales(region: Region, m: int) -> Scales:
    """Before any round, for `m` features."""
    search, zeros = start_search(region), jnp.zeros(m, region.theta.dtype)
    none = jnp.zeros_like(search.steps)
    return Scales(search, none, none, none, search.has_seen_effect, zeros, zeros + 1)


def with_reference(state: Scales, features: Array, counted: Array, shape: Shape) -> Scales:
    """From a round at θ."""
    weights = counted / (counted.sum() * features.shape[2])
    mean = einsum("mbn,b->m", features, weights)
    variance = einsum("mbn,b->m", (features - mean[:, None, None]) ** 2, weights)
    return state._replace(mean=mean, deviation=jnp.sqrt(variance + _LEAST_VARIANCE * shape.block))


def searched(
    state: Scales,
    region: Region,
    cloud: Cloud,
    features: Array,
    counted: Array,
    valid: Bool[Array, " d"],
    is_last: Array,
    shape: Shape,
) -> Scales:
    """Learn from a round. Effects are in standard deviations of a block, or of a whole run."""
    aim = _AIM[shape.clocked] * shape.unit**0.5
    limit = 4 * max(aim, 0.5)  # beyond it the scale is logarithmic, so that no outlier is an effect
    normal = (features - state.mean[:, None, None]) / state.deviation[:, None, None]
    arms = arms_of(limit * jnp.arcsinh(normal / limit), counted, region.d)[::-1]
    means = jnp.stack([x.means for x in arms], 3)
    noise = jnp.stack([(2 * x.size) ** -0.5 for x in arms])[None]
    parts = jnp.abs(jnp.stack([means[:, 0] - means[:, 1], means[:, 0] + means[:, 1]])) / 2
    best = (parts[0] / noise[None]).max(2, keepdims=True).argmax(0)
    odd, even = jnp.take_along_axis(parts, best[None, None], 1)[:, 0]
    is_symmetric = valid & (odd[:, 0] > _SEEN * noise[:, 0]) & (even[:, 0] < _LOPSIDED * odd[:, 0])
    # A step that is far too long may change a feature in the same way on both sides.
    effects = jnp.maximum(odd, parts[1].max(0) - 2 * _SEEN * noise)
    seen, largest = jnp.any(effects > _SEEN * noise, 1), effects.max(1) + 1e-6

    is_straight = odd[:, 1] + 2 * noise[:, 1] < _SATURATED * odd[:, 0]
    radius = cloud.units * cloud.spans / 2
    # A response can explode, so it is no sign that a step which was tried before is too long.
    least = jnp.where(state.harmless < radius, state.harmless / radius, 0)
    room = jnp.maximum(jnp.maximum(aim, 1.5 * _SEEN * noise.max()) / largest, least)
    harmless = jnp.maximum(state.harmless, jnp.where(valid & (room >= 1), radius, 0))
    # The search wants effects per time step, in units in which one that cannot be seen is faint.
    steps = jnp.maximum(shape.block, (_SEEN * noise.max() / FAINT_EFFECT) ** 2)
    ones = jnp.ones_like(effects)
    sizes = Norm(effects**2 / steps, noise**2 / steps * ones, ones)
    response = Response(radius, valid, seen, sizes, room)
    floor, factors = noise.min() / steps**0.5, jnp.minimum(aim / largest, 1)
    search = next_search(region, state.search, response, floor, is_last, factors)
    symmetric = jnp.maximum(state.symmetric, is_symmetric * radius)
    # An effect far past the one that is wanted is compressed, and so can seem straight.
    straight = jnp.maximum(
        state.straight, is_symmetric * is_straight * radius * jnp.minimum(4 * room, 1)
    )
    strong = state.strong | (valid & seen & (largest > _STRONG * aim))
    return Scales(search, harmless, symmetric, straight, strong, state.mean, state.deviation)


def found_scales(state: Scales, region: Region) -> tuple[Array, Array, Array]:
    """For each parameter: a step to steer from, the scale over which its response may curve, and
    the furthest that it may be moved.

    Unless the search shows more, a parameter may be a rate, which ends at zero, or a logarithm.
    """
    size, search = jnp.abs(region.theta), state.search
    to_zero = jnp.where((size == 0) | (state.symmetric > size), jnp.inf, size)
    usual = jnp.minimum(to_zero, jnp.maximum(size / 4, 1))
    knee = saturation_steps(search)
    seen = jnp.maximum(state.straight, jnp.where(state.strong, knee / _SHORT_OF_KNEE, 0))
    scale = jnp.maximum(jnp.minimum(usual, knee), seen)
    reach = jnp.minimum(
        jnp.minimum(_PAST_SCALE * scale, _SHORT_OF_ZERO * to_zero), search.max_valid_step
    )
    reach = jnp.minimum(reach, search.max_untested_step)
    steps = jnp.minimum(search.steps, jnp.minimum(scale / 2, reach))
    return usable_steps(region, steps), scale, reach
