"""Adjust the cloud in the first rounds, by what the learned score shows on paths it has not seen.

Training wants long steps, whose effect is easy to learn, and measuring wants short ones, over
which the mean score is nearly straight. So the steps grow until their curvature shows, and are
then scaled back by its power law. An experiment's directions also turn until their scores are
uncorrelated, since a weak direction is otherwise hardly moved along.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxctw.base.jackknife import TINY
from jaxctw.base.tracing import einsum
from jaxctw.learned.cloud import Cloud, pair_ends, radius_sets, set_arms
from jaxctw.learned.predictor.encoding import Encoded
from jaxctw.learned.schedule import STEERED, Schedule
from jaxctw.runtime.workarounds import unbatched_on_cpu
from jaxctw.steps.problem import Problem


class Limits(NamedTuple):
    """On a step.

    Attributes:
        effect: `step sqrt(I)`. Past it, the noise of the slope no longer matters.
        stretch: the change in the logarithm of a score's variance.
        product: of those two. The stronger the effect, the less need there is for a long step.
    """

    effect: float
    stretch: float
    product: float


# With the exact score, extrapolation was right to 5% on the development cases up to about these
# limits and this curvature, and 12% to 30% off at twice them.
_PER_STEP = Limits(0.3, 1.5, 0.11)
_PER_RUN = Limits(1.2, 1.2, 1.0)
_CURVATURE = 0.22
_BALANCE = 0.55  # the final curvature, over the root of the noise: near the least squared error
_AMPLY_PRECISE = 0.02  # relative noise; below it that of `S` dominates, and a step can be shorter
_SMOOTH = 0.15  # of a step along which the simulator is smooth, where a short one adds no noise
_GROWTH, _SHRINKAGE = 1.75, 0.1  # in a round; an overshoot costs far more than a slow approach
_RETREAT = 0.5  # of a step at which the simulator fails
_LOPSIDED = 3  # a step is cut by up to this factor before all its points go to one side
_TURNING = 0.05  # is added to the scores' correlation matrix, so that its noise turns nothing far
_NEARLY_FOUR = 2.9  # times the squared distance of a pair's paths, at twice the step
_FAR = 16  # a squared distance past which one reading counts for no more
_SATURATED = 1.25  # what a difference of two variances over their mean tends to, per step
_UNKNOWN = 1e4  # a variance


class Steering(NamedTuple):
    """The cloud, and what the rounds so far have shown about each direction.

    Attributes:
        cloud: for the next round.
        reach: how far each parameter may be moved, in the cloud's units.
        free: whether a parameter is far enough from its bounds to be turned.
        allowed: the factor by which a step may still grow, since the simulator failed there.
        curvature: the relative change of the mean score's slope, from inner to outer radius.
        variance: of that.
    """

    cloud: Cloud
    reach: Float[Array, " d"]
    free: Bool[Array, " d"]
    allowed: Float[Array, " d"]
    curvature: Float[Array, " d"]
    variance: Float[Array, " d"]


class _Reading(NamedTuple):
    """What one round showed. The first four are as above, and the last is of the scores at θ."""

    effect: Float[Array, " d"]
    stretch: Float[Array, " d"]
    curvature: Float[Array, " d"]
    variance: Float[Array, " d"]
    covariance: Float[Array, "d d"]


def limits_of(clocked: bool) -> Limits:
    """Per run of an experiment, or per step of a process."""
    return _PER_RUN if clocked else _PER_STEP


def start_steering(problem: Problem, steps: Array, ceiling: Array, fixed: bool) -> Steering:
    """Along the axes. Unless the steps are `fixed`, they are fitted to the bounds."""
    below, above = (steps, steps) if fixed else problem.room()
    near, far = jnp.minimum(below, above), jnp.maximum(below, above)
    both = _LOPSIDED * near >= jnp.minimum(steps, far)
    sides = jnp.where(both, 0, jnp.where(above > below, 1, -1)).astype(steps.dtype)
    reach = jnp.minimum(jnp.where(both, near, far), ceiling)
    cloud = Cloud(jnp.minimum(steps, reach), jnp.eye(problem.d, dtype=steps.dtype), sides)
    free, zeros = near > 2 * steps, jnp.zeros_like(steps)
    return Steering(cloud, reach / cloud.units, free, zeros + jnp.inf, zeros, zeros + _UNKNOWN)


def steer(
    steering: Steering,
    scores: Float[Array, "d blocks paths"],
    sizes: Float[Array, " blocks"],
    failed: Bool[Array, " d"],
    smooth: Bool[Array, " d"],
    theta: Array,
    index: Array,
    schedule: Schedule,
) -> tuple[Steering, Float[Array, "d d"]]:
    """The next round's cloud, and the map from its `z` to this round's.

    `smooth` is set only in the last round of training.
    """
    cloud, last = steering.cloud, index == schedule.trained - 1
    reading, limits = _read(scores, sizes, cloud, schedule), limits_of(schedule.clocked)
    gain = (index > 0) * steering.variance / (steering.variance + reading.variance)
    curvature = steering.curvature + gain * (reading.curvature - steering.curvature)
    variance = (1 - gain) * steering.variance

    # Extrapolation leaves a bias of about the curvature squared, which should match the noise.
    noise = 2 * jnp.sqrt(reading.variance / (schedule.rounds - schedule.trained))
    wanted = jnp.where(last, jnp.minimum(_BALANCE * jnp.sqrt(noise), _CURVATURE), _CURVATURE)
    seen = jnp.maximum(jnp.abs(curvature) - jnp.sqrt(variance), 1e-6)
    each = [
        jnp.where(cloud.sides == 0, jnp.sqrt(wanted / seen), wanted / seen / 2),
        limits.effect / (reading.effect + TINY),
        limits.stretch / (reading.stretch + TINY),
        jnp.sqrt(limits.product / (reading.effect * reading.stretch + TINY)),
        jnp.where(last, jnp.clip(noise / _AMPLY_PRECISE, 0.5, 1), _GROWTH + 0 * noise),
    ]
    factors = jnp.maximum(jnp.nan_to_num(jnp.stack(each).min(0), nan=1), _SHRINKAGE)
    factors *= jnp.where(smooth, _SMOOTH, 1)
    allowed = jnp.where(failed, _RETREAT, steering.allowed)
    factors = jnp.minimum(jnp.where(failed.any() | (index == 0), 1, factors), allowed)

    change = jnp.diag(_coarse(factors))
    if schedule.clocked:
        free = steering.free & (index > 0) & (index < STEERED - 1) & jnp.isinf(allowed).all()
        turned = unbatched_on_cpu(_uncorrelated)(reading.covariance, free)
        # The new steps end on the ellipsoid whose axes are the old ones, each times its factor.
        change = turned / jnp.linalg.norm(turned / jnp.diag(change)[:, None], axis=0)[None]
    directions = _feasible(einsum("ik,kl->il", cloud.directions, change), steering, theta)
    change = einsum("ki,il->kl", cloud.inverse, directions)

    # The power law is only a guide, and least so from far out, where a response saturates.
    growth = jnp.abs(jnp.diag(change)) ** jnp.where(cloud.sides == 0, 2, 1)
    turning = 1 - jnp.diag(change) ** 2 / jnp.sum(change**2, 0)
    variance = growth**2 * (variance + (curvature * jnp.log(growth) / 2) ** 2) + turning
    state = steering._replace(
        cloud=cloud._replace(directions=directions),
        allowed=allowed / jnp.diag(change),
        curvature=growth * curvature,
        variance=jnp.minimum(variance, _UNKNOWN),
    )
    return state, change


def is_smooth(encoded: Encoded, lattice: Bool[Array, " C"], d: int) -> Bool[Array, " d"]:
    """Whether the two paths of a pair stay close at every step. A reading on a `lattice` jumps.

    Their squared distance then goes as the step's square. If the simulator jumps, it goes as the
    step itself, or not at all.
    """
    first, second = pair_ends(encoded.values, d)
    jumps = jnp.not_equal(*pair_ends(encoded.classes, d)).any(0)
    jumps |= jnp.any((first != second) & lattice[:, None, None, None], 0)
    squares = jnp.minimum((first - second) ** 2, _FAR).sum((0, 2))
    sets = radius_sets(d, encoded.values.shape[2])
    inner, outer = einsum("rs,ks->rk", sets / sets.sum(1, keepdims=True), squares)
    return ~jumps.any((1, 2)) & (outer > _NEARLY_FOUR * inner)


def _read(blocks: Array, sizes: Array, cloud: Cloud, schedule: Schedule) -> _Reading:
    """The blocks of a path count as independent, since an arm has few pairs in one round."""
    d, unit = len(blocks), sizes.sum()
    arms, sizes = set_arms(d, schedule.paths), sizes / unit
    sets = radius_sets(d, schedule.paths)
    mean_of = sets / sets.sum(1, keepdims=True)
    first, second = pair_ends(blocks, d)

    changes = jnp.diagonal(first - second).transpose(2, 0, 1)
    totals, squares = (einsum("rs,ks->kr", mean_of, x.sum(1)) for x in (changes, changes**2))
    noise = jnp.maximum(squares - totals**2 * jnp.sum(sizes**2), 0) / sets.sum(1)[None]
    slopes, noise = totals / cloud.spans / unit, noise / (cloud.spans * unit) ** 2
    # A slope that noise hides must not make noise look like curvature.
    size = jnp.abs(slopes[:, 0]) + jnp.sqrt(noise[:, 0]) + TINY**0.5
    variance = jnp.where(noise.sum(1) > 0, noise.sum(1) / size**2, _UNKNOWN)

    # Each score's variance at one end of the pairs, less that at the other, and less its noise.
    spans = einsum("rs,kr->ks", sets, cloud.spans)
    rises, both = first**2 - second**2, first**2 + second**2
    whole = einsum("ks,lks->kl", spans**2, both.sum(2)) / 2 + TINY
    stretch = einsum("ks,lks->kl", spans, rises.sum(2)) / whole
    scatter = einsum("ks,lks->kl", spans**2, ((rises / whole.T[:, :, None, None]) ** 2).sum(2))
    stretch = jnp.sqrt(jnp.maximum(stretch**2 - scatter, 0).max(1))
    stretch = _SATURATED * jnp.arctanh(jnp.minimum(stretch / _SATURATED, 0.98))

    at_theta = blocks[:, :, np.flatnonzero(arms == 0)]
    at_theta -= at_theta.mean(2, keepdims=True)
    covariance = einsum("ktp,ltp->kl", at_theta, at_theta)
    effect = jnp.sqrt(jnp.abs(slopes).mean(1))
    return _Reading(effect, stretch, (slopes[:, 1] - slopes[:, 0]) / size, variance, covariance)


def _uncorrelated(covariance: Array, free: Array) -> Array:
    """The combinations nearest to the `free` directions whose scores are uncorrelated."""
    scale = (jnp.diag(covariance) + TINY) ** -0.5
    identity = jnp.eye(len(free), dtype=covariance.dtype)
    correlation = jnp.where(jnp.outer(free, free), covariance * jnp.outer(scale, scale), identity)
    values, vectors = jnp.linalg.eigh(jnp.nan_to_num(correlation))
    root = einsum("ik,k,jk->ij", vectors, (values.clip(0) + _TURNING) ** -0.5, vectors)
    return jnp.where(jnp.outer(free, free), root * scale[:, None] / scale[None, :], identity)


def _feasible(directions: Array, steering: Steering, theta: Array) -> Array:
    """Long enough for θ's precision, within reach, and on a grid that θ plus half of it keeps."""
    grid = (2 * jnp.spacing(jnp.abs(theta)) / steering.cloud.units)[:, None] + TINY
    directions /= jnp.minimum(1, (jnp.abs(directions) / grid).max(0) / 128)[None]
    directions /= jnp.maximum(1, (jnp.abs(directions) / steering.reach[:, None]).max(0))[None]
    coarse = jnp.abs(directions) < 2**20 * grid
    return jnp.where(coarse, jnp.trunc(directions / grid) * grid, directions)


def _coarse(factors: Array) -> Array:
    """Round down to three bits, so that rounding, which varies with the batch, seldom matters."""
    mantissa, exponent = jnp.frexp(factors)
    return jnp.ldexp(jnp.floor(8 * mantissa) / 8, exponent)
