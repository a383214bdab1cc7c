"""Adjust the cloud, by what a rough score shows on each round that it has not yet seen.

A long step has little noise, and a short one little bias, so each is scaled until the two balance.
An experiment's directions also turn until their scores are uncorrelated, since a weak combination
of the parameters is otherwise hardly moved along.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxctw.base.jackknife import TINY
from jaxctw.base.tracing import einsum
from jaxctw.learned.bound import OF_SCALE, expected_bias
from jaxctw.learned.cloud import RADII, Arms, Cloud, along_axes
from jaxctw.learned.fitting import eigh, solved
from jaxctw.learned.moments import Sample, relevance, unit_scale
from jaxctw.learned.terms import Shape
from jaxctw.steps.problem import Region

_RIDGE = 0.05  # the least for a rough score, since its slopes rest on a few rounds
_BALANCE = 1.8  # the bias to expect at the whole step, over the noise: near the least squared error
_MOST_BIAS = 0.5  # to aim at, however large the noise
_BOLD, _GENTLE = 2.5, 1.2  # the most that a step changes in a round: before and while measuring
# Variances, in a round. A step so short that no pair differs must not pass for one with no noise.
_LEAST_APART = 0.25
_RETREAT = 0.5  # of a step at which the simulator fails


class Steering(NamedTuple):
    """The cloud, its limits, and running means of what the rounds so far have shown.

    Attributes:
        cloud: for the next round.
        scale: over which the response to each parameter may curve, in the cloud's units.
        reach: how far each may be moved, in the same units.
        free: whether it is far enough from its bounds to be turned.
        allowed: the factor by which a step may still grow, since the simulator failed there.
        worth: how many rounds each direction's means are worth, after its step has changed.
        slopes: of the features' means and log variances.
        covariance: of the features.
        information: in the steps.
        doubt: the standard error of its diagonal.
        stretch: the square of the change that a step makes in the log variance of the features.
    """

    cloud: Cloud
    scale: Float[Array, " d"]
    reach: Float[Array, " d"]
    free: Bool[Array, " d"]
    allowed: Float[Array, " d"]
    worth: Float[Array, " d"]
    slopes: Float[Array, "2 m d"]
    covariance: Float[Array, "m m"]
    information: Float[Array, "d d"]
    doubt: Float[Array, " d"]
    stretch: Float[Array, " d"]

    @property
    def extent(self) -> Float[Array, "d d"]:
        """The products of the steps with one another, each over the parameters' scales."""
        relative = self.cloud.directions / self.scale[:, None]
        return einsum("ik,il->kl", relative, relative)


def start_steering(cloud: Cloud, m: int) -> Steering:
    """Before any round, for `m` features, and with no limit yet."""
    d, zero = len(cloud.sides), jnp.zeros_like(cloud.sides)
    sums: list[Any] = [jnp.zeros(shape, zero.dtype) for shape in [(2, m, d), (m, m), (d, d), d, d]]
    far = zero + jnp.inf
    return Steering(cloud, far, far, zero < 0, far, zero, *sums)


def placed(state: Steering, region: Region, steps: Array, scale: Array, reach: Array) -> Steering:
    """With these steps along the axes, and these limits in the parameters' own units."""
    cloud, room = along_axes(region, steps)
    reach, free = jnp.minimum(reach, room) / cloud.units, jnp.minimum(*region.room()) > 2 * steps
    return state._replace(cloud=cloud, scale=scale / cloud.units, reach=reach, free=free)


def observed(state: Steering, arms: list[Arms], sample: Sample, rounds: Array) -> Steering:
    """Add a round to the running means. `rounds` have been added before it."""
    covariance = state.covariance + (sample.covariances[0] - state.covariance) / (rounds + 1)
    scale = unit_scale(jnp.diag(covariance))[:, None]
    ridge = _RIDGE + len(scale) / (len(state.worth) * arms[0].size * (rounds + 1))
    unit = covariance * scale * scale.T + ridge * jnp.eye(len(scale), dtype=scale.dtype)
    weights = scale * solved(unit, scale * state.slopes[0])

    # Products of the earlier rounds with this one are free of the square of either's noise.
    information = einsum("mk,ml->kl", weights, sample.slopes[0])
    stretch = jnp.sum(relevance(scale * state.slopes[0]) * state.slopes[1] * sample.slopes[2], 0)
    changes = [einsum("mk,mbkp->bkp", weights, _differences(x)) for x in arms]
    noise = _slope_variance([jnp.sum(x**2, (0, 2)) for x in changes], arms, state.cloud)

    gain, late = 1 / (state.worth + 1), 1 / jnp.maximum(state.worth, 1)
    information = (information + information.T) / 2 - state.information
    return state._replace(
        worth=state.worth + 1,
        slopes=state.slopes + gain[None, None] * (sample.slopes[::2] - state.slopes),
        covariance=covariance,
        information=state.information + jnp.sqrt(jnp.outer(late, late)) * information,
        doubt=jnp.sqrt(((1 - late) * state.doubt) ** 2 + late**2 * noise),
        stretch=state.stretch + late * (stretch - state.stretch),
    )


def wanted_change(
    state: Steering, arms: list[Arms], rounds: Array, shape: Shape, is_bold: Array
) -> Float[Array, "d d"]:
    """The next directions, as combinations of the present ones.

    `rounds` will be measured in all.
    """
    variances, cloud = jnp.diag(state.covariance), state.cloud
    effect = jnp.diag(state.information).clip(0) + state.doubt + TINY
    # How far apart the features of a pair end up sets the noise of a slope.
    shares = unit_scale(variances) ** 2
    shares /= jnp.sum(shares * variances) + TINY
    apart = [einsum("m,mbkp->k", shares, _differences(x) ** 2) + _LEAST_APART for x in arms]
    noise = 2 * jnp.sqrt(_slope_variance(apart, arms, cloud) / (effect * rounds))

    aim = jnp.minimum(_BALANCE * noise, _MOST_BIAS)
    bias = expected_bias(state.stretch, jnp.diag(state.extent), effect, cloud.sides != 0, shape)
    factors = jnp.cbrt(aim / bias)  # as if the noise went as the inverse of the step
    limit = jnp.where(is_bold, _BOLD, _GENTLE)
    # A round of a process has few blocks to turn by, and turning gains nothing there.
    turning = jnp.eye(len(effect))
    if shape.clocked:
        turning = _turning(state, effect + 2 * state.doubt, shape, limit)
    return turning * jnp.clip(factors, 1 / limit, limit)[None]


def _differences(arms: Arms) -> Float[Array, "m blocks d pairs"]:
    return arms.centred[:, :, 0] - arms.centred[:, :, 1]


def _slope_variance(squares: list[Array], arms: list[Arms], cloud: Cloud) -> Float[Array, " d"]:
    """In one round, from the sums of the squared differences within the pairs at each radius."""
    scatter = sum(x * arm.size / (arm.size - 1) for x, arm in zip(squares, arms, strict=True))
    return scatter / (cloud.spans * (arms[0].size * RADII[0] + arms[1].size * RADII[1])) ** 2


def _turning(state: Steering, effect: Array, shape: Shape, limit: Array) -> Float[Array, "d d"]:
    """The combinations nearest to the free directions that are orthogonal in a metric of bias.

    Where the effects set the bias, their scores become uncorrelated. Where the parameters' scales
    do, they stay near the axes, or the limit on a weak combination would hold back a strong one.
    """
    free, identity = state.free & jnp.isinf(state.allowed).all(), jnp.eye(len(effect))
    own = jnp.sqrt(expected_bias(state.stretch, 0, effect, False, shape) / effect)
    metric = jnp.where(identity, effect[None], state.information) * jnp.outer(own, own)
    metric += OF_SCALE * state.extent
    both, root = jnp.outer(free, free), jnp.sqrt(jnp.diag(metric))
    values, vectors = eigh(jnp.where(both, metric / jnp.outer(root, root), identity))
    whitening = einsum("ik,k,jk->ij", vectors, values.clip(limit**-2, limit**2) ** -0.5, vectors)
    return jnp.where(both, whitening * root[None] / root[:, None], identity)


def changed(state: Steering, change: Array, failed: Bool[Array, " d"], theta: Array) -> Steering:
    """With new directions, as far as they are feasible. Those that `failed` retreat instead."""
    allowed, old = jnp.where(failed, _RETREAT, state.allowed), state.cloud.directions
    change = jnp.where(failed.any() | ~jnp.isfinite(change).all(), jnp.eye(len(old)), change)
    change *= jnp.minimum(1, allowed / jnp.diag(change))[None]
    directions = _feasible(einsum("ik,kl->il", old, change), state, theta)
    return turned(state._replace(allowed=allowed), directions)


def turned(state: Steering, directions: Array) -> Steering:
    """With these directions, and the running means carried over to them."""
    change = einsum("ki,il->kl", state.cloud.inverse, directions)
    squares = change**2
    return state._replace(
        cloud=state.cloud._replace(directions=directions),
        allowed=state.allowed / jnp.diag(change),
        worth=state.worth * jnp.minimum(jnp.diag(squares), 1 / squares.sum(0)),
        slopes=einsum("cmk,kl->cml", state.slopes, change),
        information=einsum("ki,kl,lj->ij", change, state.information, change),
        doubt=einsum("k,kl->l", state.doubt, squares),
        stretch=state.stretch * jnp.diag(squares),
    )


def _feasible(directions: Array, state: Steering, theta: Array) -> Array:
    """Long enough for θ's precision, within reach, and on a grid that θ plus half of it keeps."""
    grid = (2 * jnp.spacing(jnp.abs(theta)) / state.cloud.units)[:, None] + TINY
    directions /= jnp.minimum(1, (jnp.abs(directions) / grid).max(0) / 128)[None]
    directions /= jnp.maximum(1, (jnp.abs(directions) / state.reach[:, None]).max(0))[None]
    coarse = jnp.abs(directions) < 2**20 * grid
    return jnp.where(coarse, jnp.trunc(directions / grid) * grid, directions)
