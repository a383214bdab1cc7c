"""From the score's moments to the matrix, its errors and its flags, in units of the steps."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxctw.base.status import Status, flag_if
from jaxctw.base.tracing import einsum, unbatched_on_cpu
from jaxctw.estimate.assembly import Result
from jaxctw.methods.learned import moments as sums
from jaxctw.methods.learned.moments import Moments, solve
from jaxctw.recovery.objective import clip_eigenvalues
from jaxctw.stats import jackknife
from jaxctw.stats.errors import Errors, standard_error

# What is still unlearned is taken to be the score's drift in the second half of training, and a
# share of the matrix that the predictor's form never holds. Each has a standard error of this
# share of its size. On the development cases these centre the intervals, and give 94% coverage.
_NEVER_LEARNED = 0.015
_DRIFT_DOUBT, _NEVER_DOUBT = 0.6, 1.3
_LEFT_BY_EXTRAPOLATION = (0.3, 0.6)  # of its correction: for centred points, and next to a bound
_CURVED = 0.2  # a relative correction past which the extrapolation is not trusted
_IMPROVING = 0.2  # of a diagonal entry
_UNSURE = 0.25  # of a Cramér-Rao standard deviation, at the ends of its 95% interval
_TREND = 0.25  # of the information, between a path's first and last thirds


def drift(final: Array, halfway: Array) -> Float[Array, "d d"]:
    """The covariance of the part of the final chunk scores that the halfway ones do not explain."""
    both, d = jnp.concatenate([final, halfway], axis=1), final.shape[1]
    joint = sums.moving_square(both - both.mean(0)[None]).mean(0)
    return joint[:d, :d] - einsum("ik,il->kl", joint[d:, :d], solve(joint[d:, d:], joint[d:, :d]))


def bound(moments: Moments, drifted: Array, one_sided: Array, chunks: int) -> Result:
    """`Jᵀ S⁻¹ J`, with `J` extrapolated to radius 0, and the bias of its squared noise removed."""
    replicates = jax.tree.map(jackknife.leave_one_out, moments)
    inner, outer = sums.sensitivities(replicates)
    # A difference's bias goes as the radius squared, or as the radius if it is one-sided.
    slopes = inner + (inner - outer) / jnp.where(one_sided, 1, 3)[None, :, None]
    covariance = sums.long_run_covariance(replicates, chunks)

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
    own = jnp.eye(len(matrix), dtype=matrix.dtype)
    never = _NEVER_LEARNED * (own[:, :, None] + own[:, None, :]) / 2 * matrix[None]  # by parameter
    known = jnp.concatenate([sampling, left[None]])
    errors = Errors(
        jnp.concatenate([known, unlearned, never]),
        unlearned[0] + never.sum(0),
        jnp.concatenate([known, _DRIFT_DOUBT * unlearned, _NEVER_DOUBT * never]),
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
