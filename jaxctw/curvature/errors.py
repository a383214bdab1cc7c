"""Run the paper's algorithms on each jackknife replicate, and measure their two biases.

A KL rate squares the noise of the tables, which biases it upward. A finite difference has a bias
that grows with the step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctw.base import jackknife
from jaxctw.base.errors import Errors, standard_error
from jaxctw.base.status import Status, flag_if
from jaxctw.base.tracing import as_float, einsum
from jaxctw.counting import tuning
from jaxctw.counting.cells import Groups, map_within_memory
from jaxctw.counting.flags import depth_flag
from jaxctw.counting.tables import contrast, mean_square
from jaxctw.ctw.rates import Model
from jaxctw.curvature import algorithms
from jaxctw.curvature.algorithms import Scheme
from jaxctw.estimate.assembly import Result
from jaxctw.recovery.recover import Recovery
from jaxctw.steps.stencil import lines_through_theta


class Replicates(NamedTuple):
    """Jackknife replicates of means over the contexts at θ, for each of `m` directions.

    Attributes:
        curvature: the curvature with the frozen entropy term.
        slope: the mean square of the linear term of `log T`.
        quadratic: the mean square of the quadratic term of `log T`.
        excess: what the sequential entropy term takes off every curvature.
    """

    curvature: Float[Array, "replicates m"]
    slope: Float[Array, "replicates m"]
    quadratic: Float[Array, "replicates m"]
    excess: Float[Array, " replicates"]

    @classmethod
    def zeros(cls, groups: int, directions: int) -> "Replicates":
        """Return replicates of zero, to which sums can be added."""
        zeros = jnp.zeros((groups + 1, directions))
        return cls(zeros, zeros, zeros, zeros[:, 0])


def taylor_weights(scheme: Scheme) -> np.ndarray:
    """Compute the weights of a line's points in the linear and quadratic terms of a polynomial.

    The polynomial passes through θ and those points.
    """
    offsets = np.array([0, *scheme.multiples])
    terms = np.linalg.inv(np.vander(offsets, increasing=True))[1:3]
    return np.pad(terms, ((0, 2 - len(terms)), (0, 0)))


def noise_gain(scheme: Scheme) -> float:
    """A curvature's standard error over its value, times `ε sqrt(n I)`."""
    signed = np.array(scheme.weights) * scheme.multiples
    return float(np.sqrt(np.sum(signed**2) + signed.sum() ** 2))


def replicates_of(groups: Groups, scheme: Scheme, model: Model, entropy: str) -> Replicates:
    """Compute each direction's curvature from all the groups, and then without each in turn.

    CTW weighs its trees once, on all the counts, and every replicate keeps those weights.
    """
    totals = groups.sum(1)
    odds = model._weigh(totals)
    others = len(scheme.multiples)
    lines = lines_through_theta((len(groups) - 1) // others, others)

    def without(left_out: Array) -> Array:
        counts = totals - left_out
        scorers = model._predict(counts, odds)
        curvatures = algorithms.curvatures(algorithms.kl_rates(counts, scorers), scheme)
        visits = as_float(counts[0].sum(-1, keepdims=True))
        occupancy = visits / jnp.maximum(visits.sum(), 1)
        taylor_terms = contrast(taylor_weights(scheme), jnp.log(scorers)[lines])
        squares = mean_square(taylor_terms, occupancy[None, None], scorers[None, :1])
        return jnp.vstack([curvatures, squares])

    left_out = jnp.pad(jnp.moveaxis(groups, 1, 0), ((1, 0), (0, 0), (0, 0), (0, 0)))
    curvature, slope, quadratic = map_within_memory(without, left_out, left_out.size).swapaxes(0, 1)
    excess = as_float(0)
    if entropy == "sequential":
        scorer = model._predict(totals[0], odds[0])
        excess = sum(scheme.weights) * algorithms.sequential_excess(totals[0], scorer, model)
    return Replicates(curvature, slope, quadratic, jnp.full(len(curvature), excess))


def result_of(
    recovery: Recovery, scheme: Scheme, directions: Array, found: Replicates, depth_change: Array
) -> Result:
    """The paper's matrix, with errors and flags.

    The errors are those of the fit without its PSD constraint, which would hide them. The interval
    is centred where the bias of squared noise is gone, and widened by the step's.
    """
    curvatures = found.curvature - found.excess[0]
    covariance = _covariance(curvatures, recovery.weighting)
    fit = algorithms.recovered(directions, curvatures[0], recovery, covariance)
    noise_bias, step_bias = _biases(found, scheme)
    stderr = standard_error(jackknife.deviations(curvatures))

    def exceeds(bias: Array, errors: float) -> Array:
        return jnp.linalg.norm(bias) > errors * jnp.linalg.norm(stderr)

    is_biased, is_upward = exceeds(noise_bias, tuning.NOISE_BIAS_ERRORS), noise_bias.sum() > 0
    status = (
        flag_if(~fit.converged, Status.NOT_CONVERGED)
        | flag_if(exceeds(step_bias, tuning.BIAS_ERRORS), Status.STEP_BIAS)
        | flag_if(is_biased & is_upward, Status.BIASED_HIGH)
        | flag_if(is_biased & ~is_upward, Status.BIASED_LOW)
        | depth_flag(depth_change, curvatures[0], stderr)
    )

    def unconstrained(v: Array) -> Array:
        return algorithms.recovered(directions, v, recovery, covariance).unconstrained

    matrices = jax.vmap(unconstrained)(jnp.vstack([curvatures, curvatures[0] - noise_bias]))
    replicates, debiased = matrices[:-1], matrices[-1]
    deviations = jackknife.deviations(replicates)
    widening = jnp.sqrt(1 + jnp.sum(step_bias**2) / (jnp.sum(stderr**2) + jackknife.TINY))
    errors = Errors(deviations, debiased - replicates[0], widening * deviations, len(deviations))
    return Result(fit.matrix, fit.unconstrained, errors, status)


def _biases(found: Replicates, scheme: Scheme) -> tuple[Array, Array]:
    """Estimate the curvatures' bias from noise and the entropy term, and the size of the step's.

    The squared slope of `log T` estimates the same information with another finite-difference
    bias, so their gap shows the step's. A central scheme also shows the quadratic term, from which
    the cubic follows as in `curves.truncation_bias`.
    """
    replicates = jnp.stack([found.curvature, found.slope, found.quadratic], axis=1)
    curvature_noise, _, quadratic_noise = noise = jackknife.bias(replicates)
    curvature, slope, quadratic = replicates[0] - noise
    step_bias = jnp.abs(curvature - slope)
    if scheme.order == 2:
        step_bias = jnp.maximum(step_bias, 8 / 3 * (quadratic - 2 * quadratic_noise))
    return curvature_noise - found.excess[0], step_bias


def _covariance(replicates: Float[Array, "replicates m"], weighting: str | None) -> Array | None:
    """Estimate the curvatures' covariance for a weighted recovery, scaled to a mean weight of 1.

        C = (1 - s) Σ_g r_g r_gᵀ + s diag(v),    s = m / (m + G)

    The `r_g` are the jackknife's deviations, and `v` their variances. The `G` groups may be fewer
    than the `m` directions, so the covariance is shrunk toward its diagonal, and that toward its
    mean.
    """
    if weighting is None:
        return None
    rows = jackknife.deviations(replicates)
    groups, m = rows.shape
    rows /= jnp.linalg.norm(rows) + jackknife.TINY
    variances = jnp.sum(rows**2, 0) + 1 / (m * groups**2)
    scale = jnp.mean(1 / variances)
    if weighting == "diagonal":
        return scale * variances
    shrink = m / (m + groups)
    return scale * ((1 - shrink) * einsum("gi,gj->ij", rows, rows) + shrink * jnp.diag(variances))
