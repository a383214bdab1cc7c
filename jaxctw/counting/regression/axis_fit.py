"""The score along one coordinate, from its five points."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxctw.base import jackknife
from jaxctw.base.jackknife import TINY
from jaxctw.base.tracing import einsum
from jaxctw.counting import tuning
from jaxctw.counting.regression.line_fit import fit_line
from jaxctw.counting.scores.polynomial import cubic_weights, truncation_bias
from jaxctw.counting.scores.shape import shape_of
from jaxctw.counting.scores.tables import Reference, contrast, linked
from jaxctw.steps.stencil import span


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


class Points(NamedTuple):
    """Replicates of the tables at some points along a coordinate, θ first."""

    tables: Float[Array, "replicates points contexts A"]
    visits: Float[Array, "points contexts"]
    offsets: Float[Array, " points"]


def fit_axis(reference: Reference, pruned: Points, extended: Points) -> AxisFit:
    """Blend a precise fit with a safe one, which takes over as the data contradict the first.

    The precise fit is a line through the tables of CTW's tree. The safe fit is a cubic through
    those of the `extended` tree.
    """
    offsets = pruned.offsets
    tested = _for_tests(reference, extended)
    shape = shape_of(pruned.tables, offsets, tested)
    values = linked(pruned.tables, reference, shape.linear)
    line = fit_line(values, pruned.visits, pruned.offsets, reference, shape.linear)
    cubic = contrast(cubic_weights(offsets)[:2], linked(extended.tables, reference, shape.linear))

    gap = tested.whiten(cubic[1] - line[1])
    along = einsum("rc,c->r", gap, tested.whiten(line[1, 0]))
    surprises = (
        jnp.abs(along[0]) / (jnp.linalg.norm(jackknife.deviations(along)) + TINY),
        jackknife.squared_norm(gap).significance(),
        shape.quadratic.significance(),
    )
    surprise = jnp.maximum(jnp.stack(surprises).max(), tuning.CURVE_EVIDENCE)
    share = -jnp.expm1((tuning.CURVE_EVIDENCE**2 - surprise**2) / tuning.HANDOVER)
    shifts, slopes = jnp.stack([line + share * (cubic - line), cubic], axis=1)
    return AxisFit(slopes, shifts, shape.linear, truncation_bias(*span(offsets), shape.cubic))


def _for_tests(reference: Reference, points: Points) -> Reference:
    """The same law, with less weight on contexts in which some point saw almost only one symbol.

    KT's half count biases their tables, unseen by the jackknife, and that would pass for a curve.
    """
    others = (points.visits * (1 - points.tables[0].max(-1))).min(0)
    weights = others**2 / (others**2 + tuning.STARVED**2) + 1e-4
    return reference._replace(occupancy=reference.occupancy * weights[None, :, None])
