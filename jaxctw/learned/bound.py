"""From the score's moments to the matrix, its errors and its flags, in units of the steps."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxctw.base import jackknife
from jaxctw.base.errors import Errors, standard_error
from jaxctw.base.matrices import clip_eigenvalues
from jaxctw.base.status import Status, flag_if
from jaxctw.base.tracing import einsum
from jaxctw.estimate.assembly import Result
from jaxctw.learned import moments as sums
from jaxctw.learned.moments import Moments, solve
from jaxctw.runtime.workarounds import unbatched_on_cpu

# What is still unlearned is taken to be the score's drift in the second half of training. These
# standard errors bring the coverage on the development cases to about 95%.
_DRIFT_DOUBT = 0.8  # of that drift
_FLOOR = 0.025  # of the information in every direction, for what the predictor's form never holds
_LEFT_BY_EXTRAPOLATION = (0.5, 0.8)  # of its correction: for centred points, and next to a bound
_CURVED = 0.2  # a relative correction past which the extrapolation is not trusted
_IMPROVING = 0.2  # of a diagonal entry
_UNSURE = 0.25  # of a Cramér-Rao standard deviation, at the ends of its 95% interval
_TREND = 0.25  # of the information, between a path's first and last thirds


def drift(final: Array, halfway: Array) -> Float[Array, "d d"]:
    """The covariance of the part of the final chunk scores that the halfway ones do not explain."""
    both, d = jnp.concatenate([final, halfway], axis=1), final.shape[1]
    joint = sums.moving_square(both - both.mean(0)[None], sums.window_widths(len(both))[0]).mean(0)
    return joint[:d, :d] - einsum("ik,il->kl", joint[d:, :d], solve(joint[d:, d:], joint[d:, :d]))


def bound(moments: Moments, drifted: Array, one_sided: Array, chunks: int) -> Result:
    """`Jᵀ S⁻¹ J`, with `J` extrapolated to radius 0, and the bias of its squared noise removed."""
    replicates = jax.tree.map(jackknife.leave_one_out, moments)
    inner, outer = sums.sensitivities(replicates)
    # A difference's bias goes as the radius squared, or as the radius if it is one-sided.
    slopes = inner + (inner - outer) / jnp.where(one_sided, 1, 3)[None, :, None]
    short, long = sums.long_run_covariances(replicates, chunks)
    covariance = (short + long) / 2  # the one has less noise, and the other less bias

    def godambe(slopes: Array) -> tuple[Array, Array]:
        weights = jax.vmap(solve)(covariance, slopes.mT)
        matrices = einsum("rki,ril->rkl", slopes, weights)
        return (matrices + matrices.mT) / 2, weights[0]

    (matrices, weights), (plain, _) = godambe(slopes), godambe(inner)
    unclipped = matrices[0] - jackknife.bias(matrices)
    matrix = unbatched_on_cpu(clip_eigenvalues)(unclipped)

    sampling, correction = jackknife.deviations(matrices), matrices - plain
    left = jnp.where(one_sided.any(), *_LEFT_BY_EXTRAPOLATION[::-1]) * correction[0]
    unlearned = einsum("ik,ij,jl->kl", weights, drifted, weights)[None]
    window = einsum("ik,ij,jl->kl", weights, (long[0] - short[0]) / 2, weights)
    known = jnp.concatenate(
        [sampling, left[None], window[None], _FLOOR * unbatched_on_cpu(_in_every_direction)(matrix)]
    )
    errors = Errors(
        jnp.concatenate([known, unlearned]),
        unlearned[0],
        jnp.concatenate([known, _DRIFT_DOUBT * unlearned]),
        sums.GROUPS,
    )
    diagonal = jnp.diag(matrix)
    noise = jnp.diag(standard_error(jackknife.deviations(correction)))
    curved = jnp.abs(jnp.diag(correction[0])) > _CURVED * diagonal + 2 * noise
    status = (
        flag_if(curved.any(), Status.STEP_BIAS)
        | flag_if(_untrusted(matrix, errors), Status.UNLEARNED)
        | _trend_flag(replicates, covariance[0])
    )
    return Result(matrix, unclipped, errors, status)


def _in_every_direction(matrix: Float[Array, "d d"]) -> Float[Array, "d*d d d"]:
    """Deviations that give `uᵀ matrix u` a standard error of its own size, for every `u`."""
    values, vectors = jnp.linalg.eigh(matrix)
    root = einsum("ik,k,jk->ij", vectors, jnp.sqrt(jnp.maximum(values, 0)), vectors)
    rows = jax.lax.collapse(root[:, None, :, None] * root[None, :, None, :], 0, 2)
    return (rows + rows.mT) / 2


def _untrusted(matrix: Array, errors: Errors) -> Array:
    """Each test is written so that NaN, from training that failed, does not pass it."""
    learnt = jnp.diag(errors.correction) <= _IMPROVING * jnp.diag(matrix)
    inverse = solve(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))
    relative = errors.map(
        lambda rows: einsum("ik,rij,jk->rk", inverse, rows, inverse) / jnp.diag(inverse)[None]
    )
    less, more = relative.margins(0.95, axis=0)
    sure = (1 - less >= (1 - _UNSURE) ** 2) & (1 + more <= (1 + _UNSURE) ** 2)
    return ~jnp.all(learnt & sure)


def _trend_flag(replicates: Moments, covariance: Array) -> Int[Array, ""]:
    trend = replicates.trend / replicates.paths[:, None]
    noise = standard_error(jackknife.deviations(trend))
    material = jnp.abs(trend[0]) > jnp.maximum(_TREND * jnp.diag(covariance), 5 * noise)
    return flag_if(material.any(), Status.NOT_STATIONARY)
