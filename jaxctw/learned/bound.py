"""From the features' moments to the matrix, its errors and its flags.

For any function `s` of a path, let `J` be the slope of its mean in θ, and `S` its covariance. Then
`Jᵀ S⁻¹ J ≤ I` (Godambe), with a gap of second order in the error of `s`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxctw.base import jackknife
from jaxctw.base.errors import Errors, standard_error
from jaxctw.base.jackknife import TINY
from jaxctw.base.matrices import clip_eigenvalues
from jaxctw.base.status import Status, flag_if
from jaxctw.base.tracing import einsum
from jaxctw.estimate.assembly import Result
from jaxctw.learned import moments, support
from jaxctw.learned.fit import Fit
from jaxctw.learned.last_layer import best_layer, whitening
from jaxctw.learned.moments import Moments, solve
from jaxctw.learned.steering import limits_of
from jaxctw.runtime.workarounds import unbatched_on_cpu

# What is still unlearned is taken to be the score's drift in the second half of training, less what
# the last layer made up, but at least this share of that. It is known to about its own size.
_OF_GAIN, _DRIFT_DOUBT = 0.25, 0.8
# A covariance that rose with its window may go on rising. Allowing for this share of the rise took
# the coverage on 16 processes from 91% to 95%, at a budget of 1e7.
_RISE_DOUBT = 0.5
_ONE_SIDED_DOUBT = 4  # times as much bias is left by extrapolating from one side
_BEND_AT_LIMIT = 0.3  # the squared stretch to assume at the largest effect, even if none shows
_CURVED = 0.25  # a relative correction past which the extrapolation is not trusted
_UNSURE = 0.25  # a rate's Cramér-Rao deviations, or any direction of an experiment, may be so off
_WORST_NOISE = 1.4  # a random symmetric matrix's norm is 1 to 2 times the root of its mean square
_UNHELD = 0.005  # of a residual's variance
# Of a score's variance, between a path's first and last thirds. A random walk gives 1.3, and the
# predictor's own slow units gave up to 0.26 on a stationary AR(12).
_TREND, _TREND_ERRORS = 0.5, 5


class Layout(NamedTuple):
    """The arms, in coordinates in which each step has length 1.

    Attributes:
        positions: of the arms.
        slopes: the arms' weights in the slopes: with the least noise, and with the least bias.
        one_sided: whether a coordinate's bias goes as its step, and not as its square.
        inverse: from offsets in the result's units to these coordinates.
    """

    positions: Float[Array, "arms d"]
    slopes: Float[Array, "2 d arms"]
    one_sided: Bool[Array, " d"]
    inverse: Float[Array, "d d"]


class Estimator(NamedTuple):
    """`(features - centre) @ to_steps` estimates the offset, in steps, of a path near θ."""

    centre: Float[Array, " m"]
    to_steps: Float[Array, "m d"]


def bound(fit: Fit, layout: Layout, clocked: bool) -> tuple[Result, Estimator]:
    """The information per step of a process, or per run of a `clocked` experiment."""
    means, d = jax.tree.map(jackknife.leave_one_out, fit.moments).per_path(), len(layout.inverse)
    expected, clip = _expected_bias(means, layout, clocked), unbatched_on_cpu(clip_eigenvalues)
    layer, gain, doubted = best_layer(means, layout.slopes, expected, fit.waves, clocked)
    unclipped, safe = layer.matrices[0]
    sampling, safe_sampling = jackknife.deviations(layer.matrices).swapaxes(0, 1)
    matrix = clip(unclipped)

    slopes = einsum("ka,al->lk", layout.slopes[0], means.mean[0, :, :d])
    weights = solve(means.covariance[0, 0, :d, :d], slopes)
    drift = einsum("ik,ij,jl->kl", weights, fit.drift, weights)
    unlearned = clip(drift - (1 + _OF_GAIN) * gain) + _OF_GAIN * clip(gain) + doubted

    # A step leaves about the square of the bias that was corrected, or all of it if none could be.
    curvature = jnp.diagonal(layer.curvature, axis1=1, axis2=2)
    curvature /= (2 * jnp.diag(matrix) + TINY)[None]
    seen = jnp.abs(curvature[0]) - 2 * standard_error(jackknife.deviations(curvature))
    uncorrected = jnp.all(layout.slopes[0] == layout.slopes[1], 1)
    bias = jnp.where(uncorrected, expected, seen.clip(0, 1))
    left = jnp.maximum(bias, expected) ** 2 * jnp.where(layout.one_sided, _ONE_SIDED_DOUBT, 1)
    stretch = jnp.diag(jnp.where(uncorrected, expected, left))[:, :, None] * matrix[None]
    stretch += stretch.mT
    doubts = _DRIFT_DOUBT * unlearned[None], _RISE_DOUBT * layer.rise[:1]
    errors = Errors(
        jnp.concatenate([sampling, stretch, unlearned[None]]),
        safe - matrix + unlearned,
        jnp.concatenate([safe_sampling, stretch, *doubts]),
        moments.GROUPS,
    )
    if clocked:
        trusted = unbatched_on_cpu(_worst_error)(matrix, sampling, errors.correction) < _UNSURE
    else:
        trusted = _is_sure(matrix, errors, layout) & (fit.unheld < _UNHELD)
    moves = support.edge_moves(fit.outside, layout.positions)
    status = (
        flag_if(jnp.any(bias > _CURVED), Status.STEP_BIAS)
        | flag_if(~trusted, Status.UNLEARNED)
        | flag_if(moves, Status.SUPPORT_MOVES)
        | flag_if(not clocked and _has_trend(means, d), Status.NOT_STATIONARY)
    )

    def in_units(matrices: Array) -> Array:
        return einsum("ki,rkl,lj->rij", layout.inverse, matrices, layout.inverse)

    matrix, unclipped = in_units(jnp.stack([matrix, unclipped]))
    to_steps = unbatched_on_cpu(jnp.linalg.solve)(layer.slope.T, layer.weights.T).T
    result = Result(matrix, unclipped, errors.map(in_units), status)
    return result, Estimator(means.centre[0], to_steps)


def _expected_bias(means: Moments, layout: Layout, clocked: bool) -> Float[Array, " d"]:
    """Of each slope, if it bends as the scores' variances do, which is measured far better.

    The factors are those of an exponential response, at the arms of the cloud.
    """
    logs = jnp.log(means.spread[0, :, : len(layout.inverse)] + TINY)
    stretch = jnp.abs(einsum("ka,al->kl", layout.slopes[0], logs - logs[:1])).max(1)
    effects = jnp.abs(einsum("ka,ak->k", layout.slopes[0], means.mean[0, :, : len(stretch)]))
    bend = stretch**2 + _BEND_AT_LIMIT * effects / limits_of(clocked).effect ** 2
    return jnp.where(layout.one_sided, jnp.sqrt(bend) / 3, bend / 10)


def _is_sure(matrix: Array, errors: Errors, layout: Layout) -> Array:
    """Whether every Cramér-Rao deviation is. NaN, from training that failed, does not pass."""
    combinations = solve(matrix, unbatched_on_cpu(jnp.linalg.inv)(layout.inverse).T)

    def along(rows: Array) -> Array:
        return einsum("ki,rkl,li->ri", combinations, rows, combinations)

    size = along(matrix[None])
    less, more = errors.map(lambda rows: along(rows) / size).margins(0.95, axis=0)
    return jnp.all((1 - less >= (1 - _UNSURE) ** 2) & (1 + more <= (1 + _UNSURE) ** 2))


def _worst_error(matrix: Array, sampling: Array, correction: Array) -> Array:
    """About the largest relative error in any direction, which grows with the parameters."""
    white = whitening(matrix)[0]
    noise, bias = (einsum("ik,...ij,jl->...kl", white, x, white) for x in (sampling, correction))
    variance, bias = jnp.linalg.eigvalsh(jnp.stack([einsum("rij,rjk->ik", noise, noise), bias]))
    return _WORST_NOISE * jnp.sqrt(variance[-1]) + jnp.abs(bias).max()


def _has_trend(means: Moments, d: int) -> Array:
    trend = means.trend[:, :d]
    noise = _TREND_ERRORS * standard_error(jackknife.deviations(trend))
    return jnp.any(jnp.abs(trend[0]) > jnp.maximum(_TREND * means.spread[0, 0, :d], noise))
