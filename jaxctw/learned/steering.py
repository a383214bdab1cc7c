"""Adjust the steps during training, by what the learned score shows on paths it has not yet seen.

Training wants long steps, whose effect is easy to learn, and evaluation wants short ones, over
which the mean score is nearly straight. So the steps grow until their curvature can be measured,
and are then scaled back by its power law.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxctw.base.tracing import as_float, einsum
from jaxctw.learned.cloud import RADII, Region
from jaxctw.learned.moments import window_widths
from jaxctw.learned.plan import CHUNK, Plan

# Limits on a step. With the exact score, extrapolation was right to 5% on the development cases up
# to about this stretch and this curvature, and 12% to 30% off at twice them.
_EFFECT = 0.3  # `step sqrt(I)`; past it, the noise of the slope no longer matters
_STRETCH = 1.5  # the change in the logarithm of a score's variance
_CURVATURE = 0.22  # in training
# The stronger the effect, the less need for a long step. This limit on their product took the
# neuron case's worst Cramér-Rao variance in three runs from 2.2 to 1.6 times the truth.
_EFFECT_BY_STRETCH = 0.11
_BALANCE = 0.55  # in evaluation, times the root of the noise: near the least squared error
_GROWTH, _SHRINKAGE = 1.75, 0.1  # in a round; an overshoot costs far more than a slow approach
_RETREAT = 0.5  # of a step at which the simulator fails
_AMPLE = 30  # standard errors in a round; a step with this effect need not change θ's sign
_AMPLY_PRECISE = 0.02  # relative noise; below it that of `S` dominates, and a step can be shorter
_UNKNOWN = 1e4  # a variance


class Steering(NamedTuple):
    """What the rounds so far have shown about each coordinate.

    Attributes:
        curvature: the relative change of the mean score's slope, from inner to outer radius.
        variance: of that.
        ceiling: the longest step that may be taken.
        shares: of the evaluation's pairs.
    """

    curvature: Float[Array, " d"]
    variance: Float[Array, " d"]
    ceiling: Float[Array, " d"]
    shares: Float[Array, " d"]


class Reading(NamedTuple):
    """What one round showed.

    Attributes:
        effect: `step sqrt(I)`, as far as the score has been learned.
        stretch: the largest change in the logarithm of any score's variance, over one step. It is
            precise even where the effect is too weak to show a curvature.
        curvature: as in `Steering`.
        variance: of that.
    """

    effect: Float[Array, " d"]
    stretch: Float[Array, " d"]
    curvature: Float[Array, " d"]
    variance: Float[Array, " d"]


def start_steering(ceiling: Array) -> Steering:
    """Before any reading."""
    zeros = jnp.zeros_like(ceiling)
    return Steering(zeros, zeros + _UNKNOWN, ceiling, zeros + 1 / len(zeros))


def read(scores: Float[Array, "chunks d paths"], arms: Array, region: Region) -> Reading:
    """Stretches of a path count as independent, since an arm has few pairs in one round."""
    d, width = scores.shape[1], window_widths(len(scores))[0]
    blocks = scores[: len(scores) // width * width].reshape(-1, width, *scores.shape[1:]).mean(1)
    member = as_float(arms[None, :] == np.arange(2 * d)[:, None]).reshape(d, 2, -1)
    pairs = member.sum(2)
    spans = 2 * RADII[None, :] / (1 + jnp.abs(region.sides))[:, None]
    changes = (blocks[..., ::2] - blocks[..., 1::2]) / CHUNK
    mean, square = (einsum("krp,kp->kr", member, x.mean(0)) / pairs for x in (changes, changes**2))
    slopes, noise = (
        mean / spans,
        jnp.maximum(square - mean**2, 0) / (pairs * len(blocks) * spans**2),
    )
    # A slope that noise hides must not make noise look like curvature.
    size = jnp.abs(slopes[:, 0]) + jnp.sqrt(noise[:, 0]) + 1e-15
    variance = jnp.where(noise.sum(1) > 0, noise.sum(1) / size**2, _UNKNOWN)

    spreads = jnp.var(scores, 0).reshape(d, -1, 2)
    ends = jnp.log(einsum("kp,lpe->kle", member[:, 1], spreads) + 1e-30)
    stretch = jnp.abs(ends[..., 0] - ends[..., 1]).max(1) / spans[:, 1]
    effect = jnp.sqrt(jnp.abs(slopes).mean(1))
    return Reading(effect, stretch, (slopes[:, 1] - slopes[:, 0]) / size, variance)


def steer(
    steering: Steering, reading: Reading, region: Region, theta: Array, last: Array, plan: Plan
) -> tuple[Steering, Float[Array, " d"]]:
    """Pool the reading with the earlier ones, and give the factors for the steps."""
    gain = steering.variance / (steering.variance + reading.variance)
    curvature = steering.curvature + gain * (reading.curvature - steering.curvature)
    variance = gain * reading.variance

    # Extrapolation leaves a bias of about the curvature squared, which should match the noise.
    noise = 2 * jnp.sqrt(reading.variance / plan.evaluation_rounds)
    wanted = jnp.where(last, jnp.minimum(_BALANCE * jnp.sqrt(noise), _CURVATURE), _CURVATURE)
    seen = jnp.maximum(jnp.abs(curvature) - jnp.where(last, 0, jnp.sqrt(variance) / 2), 1e-6)
    straight = jnp.where(region.sides == 0, jnp.sqrt(wanted / seen), wanted / seen / 2)
    ample = _AMPLE * (len(theta) / plan.main.steps) ** 0.5
    same_sign = jnp.where(theta == 0, jnp.inf, 0.9 * jnp.abs(theta))
    limits = [
        straight,
        _EFFECT / (reading.effect + 1e-6),
        _STRETCH / (reading.stretch + 1e-6),
        jnp.sqrt(_EFFECT_BY_STRETCH / (reading.effect * reading.stretch + 1e-12)),
        jnp.maximum(same_sign / region.steps, ample / (reading.effect + 1e-6)),
        jnp.minimum(
            jnp.where(last, jnp.clip(noise / _AMPLY_PRECISE, 0.5, 1), _GROWTH),
            steering.ceiling / region.steps,
        ),
    ]
    factors = _coarse(jnp.maximum(jnp.nan_to_num(jnp.stack(limits).min(0), nan=1), _SHRINKAGE))

    # The power law is only a guide, and least so from far out, where a response saturates.
    growth = factors ** jnp.where(region.sides == 0, 2, 1)
    variance = growth**2 * (variance + (curvature * jnp.log(growth) / 2) ** 2)
    # Noisier coordinates get more pairs, as in Neyman allocation, but never under half their part.
    # Precise ones get equal numbers, so that they share all their keys.
    need = _coarse(jnp.clip(jnp.nan_to_num(noise / factors), 1.5 * _AMPLY_PRECISE, 1))
    shares = (1 / len(need) + need / need.sum()) / 2
    pooled = Steering(growth * curvature, jnp.minimum(variance, _UNKNOWN), steering.ceiling, shares)
    return pooled, factors


def retreat(
    steering: Steering, region: Region, valid: Bool[Array, " paths"], arms: Array
) -> tuple[Steering, Float[Array, " d"]]:
    """Shorten for good the steps at which the simulator failed."""
    along = arms.repeat(2)[None, :] // 2 == np.arange(len(region.steps))[:, None]
    failed = jnp.any(along & ~valid[None, :], 1)
    factors = jnp.where(failed, as_float(_RETREAT), 1)
    ceiling = jnp.where(failed, region.steps * factors, steering.ceiling)
    return steering._replace(ceiling=ceiling), factors


def _coarse(factors: Array) -> Array:
    """Round down to three bits, so that rounding, which varies with the batch, seldom matters."""
    mantissa, exponent = jnp.frexp(factors)
    return jnp.ldexp(jnp.floor(8 * mantissa) / 8, exponent)
