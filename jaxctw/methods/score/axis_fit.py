"""The score along one coordinate, from its five points."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxctw.base import tuning
from jaxctw.base.tracing import einsum
from jaxctw.scores.polynomial import POINTS, cubic_weights, span, truncation_bias
from jaxctw.scores.shape import shape_of
from jaxctw.scores.tables import Reference, contrast, linked
from jaxctw.stats import jackknife
from jaxctw.stats.jackknife import TINY
from jaxctw.stats.matrices import best_linear_weights


class AxisFit(NamedTuple):
    """The score along a coordinate, per step.

    Attributes:
        slopes: replicates of the score in the chosen link, from the blend and from the safe fit.
        shifts: the same fits' corrections to `log T(θ)`.
        linear: whether the link is the linear one.
        truncation: the relative bias in the information from terms past the cubic.
    """

    slopes: Float[Array, "2 replicates contexts A"]
    shifts: Float[Array, "2 replicates contexts A"]
    linear: Bool[Array, ""]
    truncation: Float[Array, ""]


def fit_axis(
    reference: Reference, pruned: Array, extended: Array, offsets: Float[Array, " 5"]
) -> AxisFit:
    """Blend a precise fit with a safe one, which takes over as the data contradict the first.

    The precise fit is a line through the tables `pruned` of CTW's tree. The safe fit is a cubic
    through the tables `extended` of a deeper tree.
    """
    shape = shape_of(pruned, offsets, reference)
    values = linked(pruned, reference, shape.linear)
    line = contrast(_line_weights(reference.whiten(values), offsets), values)
    cubic = contrast(cubic_weights(offsets)[:2], linked(extended, reference, shape.linear))

    gap = reference.whiten(cubic[1] - line[1])
    along = einsum("rc,c->r", gap, reference.whiten(line[1, 0]))
    surprises = (
        jnp.abs(along[0]) / (jnp.linalg.norm(jackknife.deviations(along)) + TINY),
        jackknife.squared_norm(gap).significance(),
        shape.quadratic.significance(),
    )
    surprise = jnp.maximum(jnp.stack(surprises).max(), tuning.CURVE_EVIDENCE)
    share = -jnp.expm1((tuning.CURVE_EVIDENCE**2 - surprise**2) / tuning.HANDOVER)
    shifts, slopes = jnp.stack([line + share * (cubic - line), cubic], axis=1)
    return AxisFit(slopes, shifts, shape.linear, truncation_bias(*span(offsets), shape.cubic))


def _line_weights(whitened: Float[Array, "replicates 5 cells"], offsets: Array) -> Array:
    """Weights for the intercept and slope that suit the points' measured noise and coupling."""
    rows = jackknife.deviations(whitened)
    covariance = einsum("gpc,gqc->pq", rows, rows)
    covariance /= jnp.trace(covariance) + TINY
    # The ridge is on the scale of differences between points, which shared keys make small.
    differences = (jnp.trace(covariance) - covariance.sum() / POINTS) / (POINTS - 1)
    ridge = jnp.maximum(differences, 0) * 4 / len(rows) + 1e-4
    basis = jnp.vander(offsets, 2, increasing=True)
    return best_linear_weights(basis, covariance + ridge * np.eye(POINTS))
