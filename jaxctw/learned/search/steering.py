"""The later rounds of the search, which scale and turn the steps by what a rough score shows.

A long step has little noise, and a short one little bias, so each is scaled until the two balance.
The directions also turn until their scores are uncorrelated, since a weak combination
of the parameters is otherwise hardly moved along.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxctw.base.jackknife import TINY
from jaxctw.base.tracing import as_float, carry_like, einsum
from jaxctw.learned.by_design.score import Concentration
from jaxctw.learned.layout import Layout
from jaxctw.learned.linear import solved
from jaxctw.learned.search.perturbations import AtRadius, Perturbations, pair_radii
from jaxctw.learned.solve.bound import PER_EXTENT, expected_bias
from jaxctw.learned.solve.moments import relevance, unit_scale
from jaxctw.learned.solve.shrinkage import in_terms_of

_RIDGE = 0.02  # the least for a rough score, on features of unit variance
_BALANCE = 1.8  # the bias to expect at the whole step, over the noise: near the least squared error
_MOST_BIAS = 0.5  # to aim at, however large the noise
_LEAST_SCATTER = 0.25  # of the pairs: a step so short that none differs is not free of noise
_EVIDENCE = 5  # variances of its noise that a change of variance must pass; rare events give 2 to 4
_LEAST_LEFT = 0.01  # of a direction's effect; what turning leaves of it below this is mostly noise

MOST_CHANGE = 3
"""The factor by which a step may change in one round."""


class Readings(NamedTuple):
    """Running means of what the rounds have shown, per step along the present directions.

    Attributes:
        rounds: how many each direction's means are worth, after its step has changed.
        slopes: the slopes of the features' means.
        noise: the part of the information in those slopes that is their own noise.
        variance_slopes: the slopes of the features' log variances.
        variance_noise: the variance of each of those.
        covariance: the covariance of the features.
        samples: how many samples the covariance rests on.
    """

    rounds: Float[Array, " d"]
    slopes: Float[Array, "m d"]
    noise: Float[Array, " d"]
    variance_slopes: Float[Array, "m d"]
    variance_noise: Float[Array, "m d"]
    covariance: Float[Array, "m m"]
    samples: Float[Array, ""]


class RoughScore(NamedTuple):
    """What the readings say of the steps.

    Attributes:
        information: the information in the steps.
        doubt: the standard error of its diagonal.
        variance_change: the square of the change that each makes in the features' log variance.
        slope_noise: the variance of the slope of a standardized feature, in one round.
    """

    information: Float[Array, "d d"]
    doubt: Float[Array, " d"]
    variance_change: Float[Array, " d"]
    slope_noise: Float[Array, " d"]


def no_readings(covariance: Array, samples: Array, d: int) -> Readings:
    """Return the readings before any round, with the features' covariance in `samples` at θ."""
    zeros = jnp.zeros((len(covariance), d), covariance.dtype)
    return Readings(zeros[0], zeros, zeros[0], zeros, zeros, covariance, samples)


def along(readings: Readings, change: Float[Array, "d d"]) -> Readings:
    """Express the readings along directions that are these combinations of the present ones."""
    squares = change**2
    return readings._replace(
        rounds=readings.rounds * jnp.minimum(jnp.diag(squares), 1 / squares.sum(0)),
        slopes=einsum("mk,kl->ml", readings.slopes, change),
        noise=einsum("k,kl->l", readings.noise, squares),
        variance_slopes=einsum("mk,kl->ml", readings.variance_slopes, change),
        variance_noise=einsum("mk,kl->ml", readings.variance_noise, squares),
    )


def with_round(
    old: Readings, radii: list[AtRadius], counted: Array, points: Perturbations
) -> tuple[Readings, RoughScore]:
    """Add a round to the running means."""
    centred = jnp.concatenate([at.centred for at in radii], 4)
    means = jnp.concatenate([at.means[..., None].repeat(at.centred.shape[4], 3) for at in radii], 3)
    features = centred + means[:, None] * counted[None, :, None, None, None]
    d, pairs = centred.shape[3:]

    # The two ends of a pair may be nearly the same, so they count as one sample.
    samples = d * sum(at.size - 1 for at in radii)
    products = einsum("ibekp,jbekp->ij", centred, centred) / 2
    covariance = (old.samples * old.covariance + products) / (old.samples + samples)
    scale = unit_scale(jnp.diag(covariance))
    precision, freedom = _precision(covariance, scale, old.samples + samples)

    slopes, residuals = _slope_and_residuals(features, counted, points)
    noise = einsum("ibkp,ij,jbkp->k", residuals, precision, residuals)
    # Against the round's own variance along each direction, so that no outlier is a large change.
    variances = jnp.sum(centred**2, (1, 2, 4)) / (2 * pairs * counted.sum())
    usual = variances + 0.1 / scale[:, None] ** 2
    squares = centred**2 / usual[:, None, None, :, None]
    variance_slopes, variance_residuals = _slope_and_residuals(squares, counted, points)

    gain = 1 / (old.rounds + 1)
    kept, new = (1 - gain)[None], gain[None]
    readings = Readings(
        rounds=old.rounds + 1,
        slopes=kept * old.slopes + new * slopes,
        noise=(1 - gain) ** 2 * old.noise + gain**2 * noise,
        variance_slopes=kept * old.variance_slopes + new * variance_slopes,
        variance_noise=kept**2 * old.variance_noise
        + new**2 * jnp.sum(variance_residuals**2, (1, 3)),
        covariance=covariance,
        samples=old.samples + samples,
    )
    distance = points.spans * counted.sum() * float(pair_radii(pairs).sum())
    slope_noise = noise / freedom + _LEAST_SCATTER / distance**2
    return readings, _rough_score(readings, precision, scale, freedom, slope_noise)


def rough_precision(readings: Readings) -> Float[Array, "m m"]:
    """Compute the inverse of the features' covariance, under the rough score's ridge."""
    scale = unit_scale(jnp.diag(readings.covariance))
    return _precision(readings.covariance, scale, readings.samples)[0]


def wanted_change(
    score: RoughScore,
    points: Perturbations,
    scales: Float[Array, " d"],
    can_turn: Bool[Array, " d"],
    rounds: Array,
    concentration: Concentration,
    layout: Layout,
) -> Float[Array, "d d"]:
    """Compute the next directions, as combinations of the present ones.

    They turn until their scores are uncorrelated. Each is scaled by `(wanted bias / bias)^(1/3)`,
    where the wanted bias is a multiple of the relative noise that the measured `rounds` will leave.
    `scales` are those over which the response to each parameter may curve.
    """
    effect = jnp.diag(score.information).clip(0) + score.doubt / 2 + TINY
    relative_noise = 2 * jnp.sqrt(concentration.noise * score.slope_noise / (effect * rounds))
    wanted_bias = jnp.minimum(_BALANCE * relative_noise, _MOST_BIAS)
    extent = extent_of(points, scales)
    own_effect, one_sided = concentration.effect * effect, points.sides != 0
    bias = expected_bias(score.variance_change, jnp.diag(extent), own_effect, one_sided, layout)
    factors = jnp.cbrt(wanted_bias / bias)  # as if the noise went as the inverse of the step
    factors = factors.clip(1 / MOST_CHANGE, MOST_CHANGE)
    return _turning(score, extent, can_turn, layout) * factors[None]


def extent_of(points: Perturbations, scales: Float[Array, " d"]) -> Float[Array, "d d"]:
    """The products of the steps with one another, each over the parameters' scales."""
    relative = points.directions / scales[:, None]
    return einsum("ik,il->kl", relative, relative)


def _precision(covariance: Array, scale: Array, samples: Array) -> tuple[Array, Array]:
    """The inverse of the covariance under a ridge, and the degrees of freedom that it has."""
    unit, identity = jnp.outer(scale, scale), jnp.eye(len(scale), dtype=scale.dtype)
    ridge = _RIDGE + len(scale) / (2 * samples)
    inverse = solved(covariance * unit + ridge * identity, identity)
    return inverse * unit, len(scale) - ridge * jnp.trace(inverse) + TINY


def _slope_and_residuals(
    values: Float[Array, "m blocks 2 d pairs"], counted: Array, points: Perturbations
) -> tuple[Float[Array, "m d"], Float[Array, "m blocks d pairs"]]:
    """Compute each slope as the sum of the pairs' differences over the sum of their distances.

    The residuals are scaled so that their squares sum to the slope's variance.
    """
    radii = as_float(pair_radii(values.shape[4]))
    distances = einsum("b,k,p->bkp", counted, points.spans, radii)[None]
    total, count = distances.sum((1, 3)), counted.sum() * len(radii)
    differences = values[:, :, 0] - values[:, :, 1]
    slope = differences.sum((1, 3)) / total
    residuals = differences - distances * slope[:, None, :, None]
    return slope, residuals / total[:, None, :, None] * jnp.sqrt(count / (count - 1))


def _rough_score(
    readings: Readings, precision: Array, scale: Array, freedom: Array, slope_noise: Array
) -> RoughScore:
    """Compute the information `Jᵀ S⁻¹ J` in the steps, less the part that is the slopes' noise.

    With `ν` for that part and `f` for the degrees of freedom, a diagonal entry `I` has the standard
    error `sqrt((2 ν² + 4 I ν) / f)`.
    """
    slopes, noise = readings.slopes, readings.noise
    information = einsum("ik,ij,jl->kl", slopes, precision, slopes) - jnp.diag(noise)
    doubt = jnp.sqrt((2 * noise**2 + 4 * jnp.diag(information).clip(0) * noise) / freedom)
    squares = readings.variance_slopes**2 - _EVIDENCE * readings.variance_noise
    variance_change = jnp.sum(relevance(scale[:, None] * slopes) * squares, 0).clip(0)
    return RoughScore(information, doubt, variance_change, slope_noise)


def _turning(score: RoughScore, extent: Array, can_turn: Array, layout: Layout) -> Array:
    """Combine the directions so that their scores are uncorrelated, and none has more bias.

    This is Gram-Schmidt's process, from the direction with the most effect for its extent down. The
    strongest stays as it is, and a weak combination gets a direction of its own. The parameters'
    scales then limit that step alone, and do not hold back the strong ones.
    """
    effect = jnp.diag(score.information).clip(0) + 3 * score.doubt + TINY
    identity = jnp.eye(len(effect), dtype=effect.dtype)
    information = jnp.where(identity, effect[None], score.information)
    products = information * jnp.where(identity, 1, jnp.outer(can_turn, can_turn))

    def clear_of_strongest(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        change, is_open = carry
        now = in_terms_of(change, products)
        strength = jnp.diag(now) / (jnp.diag(in_terms_of(change, extent)) + TINY)
        pivot = jnp.argmax(jnp.where(is_open, strength, -jnp.inf))
        is_open = is_open.at[pivot].set(False)
        overlap = is_open * now[pivot] / jnp.maximum(now[pivot, pivot], _LEAST_LEFT * effect[pivot])
        return change - jnp.outer(change[:, pivot], overlap), is_open

    start = carry_like((identity, can_turn), products, extent)
    change, _ = jax.lax.fori_loop(0, len(effect) - 1, clear_of_strongest, start)

    per_effect = jnp.sqrt(expected_bias(score.variance_change, 0, effect, False, layout) / effect)
    bias = information * jnp.outer(per_effect, per_effect) + PER_EXTENT * extent
    growth = jnp.diag(in_terms_of(change, bias)) / jnp.diag(bias)
    return change * jax.lax.rsqrt(jnp.maximum(growth, 1))[None]
