"""Adjust the cloud, by what a rough score shows on each round that it has not yet seen.

A long step has little noise, and a short one little bias, so each is scaled until the two balance.
The directions also turn until their scores are uncorrelated, since a weak combination of the
parameters is otherwise hardly moved along.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxctw.base.jackknife import TINY
from jaxctw.base.tracing import einsum
from jaxctw.learned.cloud import RADII, Arms, Cloud
from jaxctw.learned.fitting import eigh, solved
from jaxctw.learned.moments import Sample, relevance, unit_scale
from jaxctw.learned.memory import P

_RIDGE = 0.05  # the least for a rough score, since its slopes rest on a few rounds
_BALANCE = P.get('bal', 3.5)  # the bias at the whole step, over the noise: near the least squared error
_MOST_BIAS = P.get('most', 0.25)  # at the whole step; extrapolation leaves about its square
_BOLD, _GENTLE = 3, 1.3  # the most that a step changes in a round, before and while it is measured
_RETREAT = 0.5  # of a step at which the simulator fails


class Signs(NamedTuple):
    """Running means for each direction. All go as the square of its step.

    Attributes:
        effect: the information in a step.
        stretch: the square of the change in the logarithm of the features' variance.
        curvature: the change in the mean score's slope from the half step to the whole one.
    """

    effect: Float[Array, " d"]
    stretch: Float[Array, " d"]
    curvature: Float[Array, " d"]


class Steering(NamedTuple):
    """The cloud, its limits, and running means of what the rounds so far have shown.

    Attributes:
        cloud: for the next round.
        reach: how far each parameter may be moved, in the cloud's units.
        free: whether a parameter is far enough from its bounds to be turned.
        allowed: the factor by which a step may still grow, since the simulator failed there.
        worth: how many rounds each direction's means are worth, after its step has changed.
        slopes: of the features' means and log variances.
        covariance: of the features.
        information: in the steps.
        signs: of the steps' effect and bias.
        doubts: their variances.
    """

    cloud: Cloud
    reach: Float[Array, " d"]
    free: Bool[Array, " d"]
    allowed: Float[Array, " d"]
    worth: Float[Array, " d"]
    slopes: Float[Array, "2 m d"]
    covariance: Float[Array, "m m"]
    information: Float[Array, "d d"]
    signs: Signs
    doubts: Signs


def start_steering(cloud: Cloud, reach: Array, free: Array, m: int) -> Steering:
    """Before any round, for `m` features. `reach` is in the parameters' own units."""
    d, zero = len(reach), jnp.zeros_like(reach)
    sums = (jnp.zeros(shape, zero.dtype) for shape in [(2, m, d), (m, m), (d, d)])
    signs = Signs(zero, zero, zero)
    return Steering(cloud, reach / cloud.units, free, zero + jnp.inf, zero, *sums, signs, signs)


def bias_of(stretch: Array, one_sided: Array) -> Array:
    """The relative bias of the information at a whole step, if the response is exponential."""
    return jnp.where(one_sided, jnp.sqrt(stretch) / 2, P.get('kap', 0.6) * stretch)


def observed(state: Steering, arms: list[Arms], sample: Sample, rounds: Array) -> Steering:
    """Add a round to the running means. `rounds` have been added before it."""
    covariance = state.covariance + (sample.covariances[0] - state.covariance) / (rounds + 1)
    scale, cloud = unit_scale(jnp.diag(covariance))[:, None], state.cloud
    ridge = _RIDGE + len(scale) / (len(cloud.sides) * arms[0].count * (rounds + 1))
    unit = covariance * scale * scale.T + ridge * jnp.eye(len(scale), dtype=scale.dtype)
    weights = scale * solved(unit, scale * state.slopes[0])

    # Products of the earlier rounds with this one are free of the square of either's noise.
    information = einsum("mk,ml->kl", weights, sample.slopes[0])
    terms = relevance(scale * state.slopes[0]) * state.slopes[1] * sample.slopes[2]
    slopes, noises = [], []
    for radius, (means, centred, count) in zip(RADII, arms, strict=True):
        changes = einsum("mk,mbkp->bkp", weights, centred[:, :, 0] - centred[:, :, 1])
        span = radius * cloud.spans
        slopes.append(jnp.sum(weights * (means[:, 0] - means[:, 1]), 0) / span)
        noises.append(jnp.sum(changes**2, (0, 2)) / (count * (count - 1) * span**2))
    signs = Signs(jnp.diag(information), terms.sum(0), slopes[1] - slopes[0])
    doubts = Signs(sum(noises) / 4, jnp.sum(terms**2, 0), sum(noises))

    gain, late = 1 / (state.worth + 1), 1 / jnp.maximum(state.worth, 1)
    information = (information + information.T) / 2 - state.information
    return state._replace(
        worth=state.worth + 1,
        slopes=state.slopes + gain[None, None] * (sample.slopes[::2] - state.slopes),
        covariance=covariance,
        information=state.information + jnp.sqrt(jnp.outer(late, late)) * information,
        signs=Signs(*(x + late * (y - x) for x, y in zip(state.signs, signs, strict=True))),
        doubts=Signs(
            *((1 - late) ** 2 * x + late**2 * y for x, y in zip(state.doubts, doubts, strict=True))
        ),
    )


def wanted_change(
    state: Steering, arms: list[Arms], rounds: Array, most_effect: float, is_bold: Array
) -> Float[Array, "d d"]:
    """The next directions, as combinations of the present ones.

    `rounds` will be measured in all. `most_effect` limits the information in a step.
    """
    signs, doubts, cloud = state.signs, Signs(*map(jnp.sqrt, state.doubts)), state.cloud
    effect = jnp.maximum(signs.effect, 0) + doubts.effect + TINY
    curvature = jnp.maximum(jnp.abs(signs.curvature) - 2 * doubts.curvature, 0) / effect
    bias = jnp.maximum(bias_of(signs.stretch.clip(0), cloud.sides != 0), 3 * curvature)

    # How far apart the paths of a pair end up sets the noise. Where that goes as the step's square
    # the simulator is smooth, and a shorter step costs nothing.
    scale = unit_scale(jnp.diag(state.covariance)) ** 2
    apart = [
        einsum("m,mbkp->k", scale, (x.centred[:, :, 0] - x.centred[:, :, 1]) ** 2) / (x.count - 1)
        for x in arms
    ]
    jumpy = jnp.clip(1 - jnp.log2((apart[1] + TINY) / (apart[0] + TINY)) / 2, P.get('jmin', 0.1), 1)
    scatter = sum(x.count * y for x, y in zip(arms, apart, strict=True))
    scatter /= jnp.sum(scale * jnp.diag(state.covariance)) + TINY
    spans = cloud.spans * sum(x.count * radius for x, radius in zip(arms, RADII, strict=True))
    noise = 2 * jnp.sqrt(scatter / (effect * rounds)) / spans

    aim = jnp.minimum(_BALANCE * noise * jnp.sqrt(jumpy), _MOST_BIAS)
    factors = jnp.minimum(jnp.cbrt(aim / (bias + TINY)), jnp.sqrt(most_effect / effect))
    limit = jnp.where(is_bold, _BOLD, _GENTLE)
    factors = jnp.clip(factors, 1 / limit, jnp.sqrt(limit) * jnp.where(is_bold, 1.3, 1))
    return _turning(state, effect + 2 * doubts.effect, limit) * factors[None]


def _turning(state: Steering, effect: Array, limit: Array) -> Float[Array, "d d"]:
    """The combinations nearest to the free directions that are uncorrelated, with their effects."""
    free, identity = state.free & jnp.isinf(state.allowed).all(), jnp.eye(len(effect))
    turned = jnp.outer(free, free) & (identity == 0)
    root = jnp.sqrt(effect)
    values, vectors = eigh(jnp.where(turned, state.information / jnp.outer(root, root), identity))
    whitening = einsum("ik,k,jk->ij", vectors, values.clip(limit**-2, limit**2) ** -0.5, vectors)
    return jnp.where(jnp.outer(free, free), whitening * root[None] / root[:, None], identity)


def changed(state: Steering, change: Array, failed: Bool[Array, " d"], theta: Array) -> Steering:
    """With new directions, as far as they are feasible. Those that `failed` retreat instead."""
    allowed, old = jnp.where(failed, _RETREAT, state.allowed), state.cloud.directions
    change = jnp.where(failed.any() | ~jnp.isfinite(change).all(), jnp.eye(len(old)), change)
    change *= jnp.minimum(1, allowed / jnp.diag(change))[None]
    directions = _feasible(einsum("ik,kl->il", old, change), state, theta)
    change = solved(einsum("ik,il->kl", old, old), einsum("ik,il->kl", old, directions))

    squares = change**2
    information = einsum("ki,kl,lj->ij", change, state.information, change)
    signs = Signs(jnp.diag(information), *(x * jnp.diag(squares) for x in state.signs[1:]))
    doubts = Signs(*(einsum("k,kl->l", jnp.sqrt(x), squares) ** 2 for x in state.doubts))
    return state._replace(
        cloud=state.cloud._replace(directions=directions),
        allowed=allowed / jnp.diag(change),
        worth=state.worth * jnp.minimum(jnp.diag(squares), 1 / squares.sum(0)),
        slopes=einsum("cmk,kl->cml", state.slopes, change),
        information=information,
        signs=signs,
        doubts=doubts,
    )


def _feasible(directions: Array, state: Steering, theta: Array) -> Array:
    """Long enough for θ's precision, within reach, and on a grid that θ plus half of it keeps."""
    grid = (2 * jnp.spacing(jnp.abs(theta)) / state.cloud.units)[:, None] + TINY
    directions /= jnp.minimum(1, (jnp.abs(directions) / grid).max(0) / 128)[None]
    directions /= jnp.maximum(1, (jnp.abs(directions) / state.reach[:, None]).max(0))[None]
    coarse = jnp.abs(directions) < 2**20 * grid
    return jnp.where(coarse, jnp.trunc(directions / grid) * grid, directions)
