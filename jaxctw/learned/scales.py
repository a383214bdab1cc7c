"""The first rounds, which bracket each parameter's scale by the feature that shows it best."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxctw.base.jackknife import Norm
from jaxctw.base.tracing import einsum
from jaxctw.learned.cloud import Cloud, along_axes, arms_of
from jaxctw.steps.problem import Region
from jaxctw.steps.search import Response, Search, cautious_steps, next_search, start_search

ROUNDS = 6
_SEEN = 5  # standard errors, for one of a thousand features
_LEAST_VARIANCE = 0.03  # of a feature, per time step: one that never varies at θ is not exact
_PAST_SEARCH = 1.2  # times a step that was found, to which it may always grow


class Scales(NamedTuple):
    """The state between rounds.

    Attributes:
        search: for the steps.
        harmless: the longest radius whose effect was not too large.
        mean: of each feature at θ.
        deviation: of each feature at θ.
    """

    search: Search
    harmless: Float[Array, " d"]
    mean: Float[Array, " m"]
    deviation: Float[Array, " m"]


def start_scales(region: Region, m: int) -> Scales:
    """Before any round, for `m` features."""
    search, zeros = start_search(region), jnp.zeros(m, region.theta.dtype)
    return Scales(search, jnp.zeros_like(search.steps), zeros, zeros + 1)


def with_reference(state: Scales, features: Array, counted: Array, steps: int) -> Scales:
    """From a round at θ. Each block of features is a sum over so many `steps`."""
    weights = counted / (counted.sum() * features.shape[2])
    mean = einsum("mbn,b->m", features, weights)
    variance = einsum("mbn,b->m", (features - mean[:, None, None]) ** 2, weights)
    return state._replace(mean=mean, deviation=jnp.sqrt(variance + _LEAST_VARIANCE * steps))


def searched(
    state: Scales,
    region: Region,
    cloud: Cloud,
    features: Array,
    counted: Array,
    valid: Bool[Array, " d"],
    is_last: Array,
    aim: float,
    steps: int,
) -> Scales:
    """Learn from a round. `aim` is the effect wanted, in deviations of a block of `steps`."""
    limit = 4 * max(aim, 0.5)  # beyond it the scale is logarithmic, so that no outlier is an effect
    normal = (features - state.mean[:, None, None]) / state.deviation[:, None, None]
    arms = arms_of(limit * jnp.arcsinh(normal / limit), counted, region.d)[::-1]
    means = jnp.stack([x.means for x in arms], 3)
    noise = jnp.stack([(2 * x.count) ** -0.5 for x in arms])[None]
    odd = jnp.abs(means[:, 0] - means[:, 1]) / 2
    effects = jnp.take_along_axis(odd, (odd / noise[None]).max(2, keepdims=True).argmax(0)[None], 0)
    # A step that is far too long may change a feature in the same way on both sides.
    even = jnp.abs(means.mean(1)).max(0) - 2 * _SEEN * noise
    effects = jnp.maximum(effects[0], even)
    seen, largest = jnp.any(effects > _SEEN * noise, 1), effects.max(1) + 1e-6

    radius = cloud.units * cloud.spans / 2
    # A response can explode, so it is no sign that a step which was tried before is too long.
    least = jnp.where(state.harmless < radius, state.harmless / radius, 0)
    room = jnp.maximum(jnp.maximum(aim, 1.5 * _SEEN * noise.max()) / largest, least)
    harmless = jnp.maximum(state.harmless, jnp.where(valid & (room >= 1), radius, 0))
    ones = jnp.ones_like(effects)
    response = Response(radius, valid, seen, Norm(effects**2 / steps, noise**2 / steps * ones, ones), room)
    floor, factors = noise.min() / steps**0.5, jnp.minimum(aim / largest, 1)
    search = next_search(region, state.search, response, floor, is_last, factors)
    return state._replace(search=search, harmless=harmless)


def found_cloud(state: Scales, region: Region, clocked: bool) -> tuple[Cloud, Array, Array]:
    """The cloud to steer from; how far each parameter may be moved; and whether it may be turned."""
    steps, size = cautious_steps(region, state.search), jnp.abs(region.theta)
    # A step stays short of zero, where a scale or a rate ends, unless the search has passed it.
    furthest = 0.9 * jnp.where(size > 0, size, 1)
    if clocked:  # a large parameter is often a logarithm, and its effect compounds in time
        furthest = jnp.minimum(furthest, jnp.maximum(size / 4, 0.9))
    furthest = jnp.minimum(jnp.maximum(furthest, _PAST_SEARCH * steps), state.search.ceiling)
    cloud, reach = along_axes(region, jnp.minimum(steps, furthest))
    return cloud, jnp.minimum(reach, furthest), jnp.minimum(*region.room()) > 2 * steps
