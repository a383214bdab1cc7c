"""The score along each coordinate from its five points, and the matrix from the scores."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxctw.base import jackknife
from jaxctw.base.corrections import share_to_use
from jaxctw.base.errors import Errors, standard_error
from jaxctw.base.jackknife import TINY
from jaxctw.base.matrices import best_linear_weights, clip_eigenvalues
from jaxctw.base.status import Status, flag_if
from jaxctw.base.tracing import einsum
from jaxctw.counting import tuning
from jaxctw.counting.curves import Nonlinearity, cubic_weights, nonlinearity_of, truncation_bias
from jaxctw.counting.flags import depth_flag
from jaxctw.counting.tables import ReferenceLaw, contrast, linked
from jaxctw.estimate.assembly import Result
from jaxctw.runtime.workarounds import unbatched_on_cpu
from jaxctw.steps.stencil import span


class AxisFit(NamedTuple):
    """The score along a coordinate, per step.

    Attributes:
        slopes: replicates of the score in the chosen link, from the blend and from the cubic.
        shifts: those two fits' corrections to `log T(θ)`.
        linear: whether the link is the linear one.
        truncation: the relative bias in the information from terms past the cubic.
    """

    slopes: Float[Array, "2 replicates contexts A"]
    shifts: Float[Array, "2 replicates contexts A"]
    linear: Bool[Array, ""]
    truncation: Float[Array, ""]


def fit_axis(
    tables: Float[Array, "replicates 5 contexts A"],
    offsets: Float[Array, " 5"],
    reference: ReferenceLaw,
) -> AxisFit:
    """Blend a precise line with a cubic, which has less bias and takes over if the line misfits.

    The line is generalized least squares, under the covariance that shared keys give the points.
    Each fit has an intercept and a slope, for every cell and every jackknife replicate.
    """
    curve = nonlinearity_of(tables, offsets, reference)
    values = linked(tables, reference, curve.linear)
    coupling = _coupling(jackknife.deviations(reference.whiten(values)))
    line_weights = unbatched_on_cpu(best_linear_weights)(jnp.vander(offsets, 2, True), coupling)
    both_weights = jnp.vstack([line_weights, cubic_weights(offsets)[:2]])
    line, cubic = jnp.split(contrast(both_weights, values), 2)

    share = _share_of_cubic(line[1], cubic[1], curve, reference)
    shifts, slopes = jnp.stack([line + share * (cubic - line), cubic], axis=1)
    return AxisFit(slopes, shifts, curve.linear, truncation_bias(*span(offsets), curve.cubic))


def _share_of_cubic(
    line: Array, cubic: Array, curve: Nonlinearity, reference: ReferenceLaw
) -> Array:
    """Compute the cubic's share in the blend, from the strongest evidence `z` against the line.

    share = 1 - exp(-max(z² - z₀², 0) / h)
    """
    gap = reference.whiten(cubic - line)
    gap_along_score = einsum("rc,c->r", gap, reference.whiten(line[0]))
    noise_along_score = jnp.linalg.norm(jackknife.deviations(gap_along_score))
    normal_scores = [
        jnp.abs(gap_along_score[0]) / (noise_along_score + TINY),
        jackknife.squared_norm(gap).significance(),
        curve.quadratic.significance(),
    ]
    evidence = jnp.maximum(jnp.stack(normal_scores).max(), tuning.CURVE_EVIDENCE)
    return -jnp.expm1((tuning.CURVE_EVIDENCE**2 - evidence**2) / tuning.HANDOVER)


def _coupling(rows: Float[Array, "G points cells"]) -> Float[Array, "points points"]:
    """The points' covariance, which shared keys cause, with a ridge on their differences' scale."""
    points = rows.shape[1]
    covariance = einsum("gpc,gqc->pq", rows, rows)
    covariance /= jnp.trace(covariance) + TINY
    differences = (jnp.trace(covariance) - covariance.sum() / points) / (points - 1)
    return covariance + (jnp.maximum(differences, 0) * 4 / len(rows) + 1e-4) * np.eye(points)


class Matrices(NamedTuple):
    """Jackknife replicates of the information, each a mean over contexts.

    Attributes:
        blended: the replicates from the scores that have the least error.
        cubic: the replicates from the scores that have the least bias.
        truncation: the bias that those still have on the diagonal.
    """

    blended: Float[Array, "replicates d d"]
    cubic: Float[Array, "replicates d d"]
    truncation: Float[Array, "replicates d"]

    @classmethod
    def zeros(cls, groups: int, d: int) -> "Matrices":
        """Return replicates of zero, to which sums can be added."""
        matrices = jnp.zeros((groups + 1, d, d))
        return cls(matrices, matrices, matrices[:, 0])

    @classmethod
    def of(cls, both: Float[Array, "2 replicates d d"], relative_truncation: Array) -> "Matrices":
        """Gather the replicates of the two fits, with the bias as a share of the diagonal."""
        blended, cubic = both
        diagonal = jnp.diagonal(blended, axis1=1, axis2=2)
        return cls(blended, cubic, relative_truncation[None] * diagonal)


def from_matrices(
    found: Matrices, depth_change: Float[Array, " d"], tolerated: float = 0
) -> Result:
    """Remove the bias of squared noise, and widen the errors by each score's relative bias.

    That comes from terms past the cubic, and from memory that the tree does not hold. A step's bias
    up to the `tolerated` share of an entry raises no flag, however small the noise is.

    A curve that is too slight to see still biases the blend. Its gap to the cubic measures that
    bias with much noise, so only a share of the gap enters the error and the interval's centre.
    """
    both = jnp.stack([found.blended, found.cubic], axis=1)
    both = (both + both.mT) / 2
    unclipped, cubic = both[0] - jackknife.bias(both)
    sampling, cubic_sampling = jackknife.deviations(both).swapaxes(0, 1)
    matrix = unbatched_on_cpu(clip_eigenvalues)(unclipped)
    diagonal = jnp.diag(matrix)

    truncation = found.truncation[0] / (jnp.diag(found.blended[0]) + TINY)
    missed = jnp.minimum(depth_change / (diagonal + TINY), 1)
    bias = _bias_deviations(matrix, jnp.hypot(tuning.TRUNCATION * truncation, missed))
    gap, gap_sampling = cubic - unclipped, cubic_sampling - sampling
    gap_noise = jnp.sum(gap_sampling**2, 0)
    expected = tuning.EXPECTED_GAP * jnp.sqrt(gap_noise)
    share = share_to_use(gap**2, gap_noise, expected, tuning.GAP_EVIDENCE)
    errors = Errors(
        deviations=jnp.concatenate([sampling, bias, (share * gap)[None]]),
        correction=unclipped + share * gap - matrix,
        safe_deviations=jnp.concatenate([sampling + jnp.sqrt(share)[None] * gap_sampling, bias]),
        groups=len(sampling),
    )

    noise = jnp.diag(standard_error(cubic_sampling))
    is_biased = (truncation * diagonal > tuning.BIAS_ERRORS * noise) & (truncation > tolerated)
    status = flag_if(is_biased.any(), Status.STEP_BIAS) | depth_flag(depth_change, diagonal, noise)
    return Result(matrix, unclipped, errors, status)


def _bias_deviations(matrix: Array, relative_bias: Float[Array, " d"]) -> Float[Array, "d d d"]:
    """Compute how the matrix would move if each score's information had this bias.

    A score's bias need not lie along it, so even an entry near zero can take it in full:
    `δI[k, l] = ±bias[k] sqrt(I[k, k] I[l, l]) / 2`, in row and column `k`.
    """
    norms = jnp.sqrt(jnp.maximum(jnp.diag(matrix), 0))
    largest = jnp.copysign(jnp.outer(norms, norms), matrix)
    rows = jnp.diag(relative_bias)[:, :, None] * largest[None, :, :] / 2
    return rows + rows.mT
