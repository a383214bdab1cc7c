"""The score along one coordinate, from its five points."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxctw.base import jackknife
from jaxctw.base.jackknife import TINY
from jaxctw.base.tracing import einsum
from jaxctw.counting import tuning
from jaxctw.counting.regression.line_fit import fit_line
from jaxctw.counting.scores.polynomial import POINTS, cubic_weights, span, truncation_bias
from jaxctw.counting.scores.shape import shape_of
from jaxctw.counting.scores.tables import Reference, contrast, linked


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

    The precise fit is a line through the tables of CTW's tree, at the main run's five points and
    then any of the pilot's. The safe fit is a cubic through the `extended` tree's at the five.
    """
    offsets = pruned.offsets[:POINTS]
    tested = _for_tests(reference, extended)
    shape = shape_of(pruned.tables[:, :POINTS], offsets, tested)
    values = linked(pruned.tables, reference, shape.linear)
    line = fit_line(values, pruned.visits, pruned.offsets, reference, shape.linear)
    terms = contrast(cubic_weights(offsets), linked(extended.tables, reference, shape.linear))
    cubic = jnp.stack([terms[0], terms[1] * _fifth_order(tested.whiten(terms), offsets)])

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


def _fifth_order(terms: Float[Array, "4 replicates cells"], offsets: Array) -> Array:
    """The factor that makes up for the fifth-order term, which the cubic's slope takes in.

    In the usual curves it flattens the slope, by an amount that goes as the cubic term's square.
    Next to a bound the fourth-order term matters more, and has no such rule.
    """
    _, slope, _, third = terms
    ratio = (slope * third).sum(1) / ((slope * slope).sum(1) + TINY)
    centred = abs(span(offsets)[0]) < 0.01
    missed = tuning.FIFTH_ORDER / 4 * jnp.minimum(ratio**2, tuning.LARGEST_CUBIC**2)
    return 1 + (centred * missed)[:, None, None]


def _for_tests(reference: Reference, points: Points) -> Reference:
    """The same law, with less weight on contexts in which some point saw almost only one symbol.

    KT's half count biases their tables, unseen by the jackknife, and that would pass for a curve.
    """
    others = (points.visits * (1 - points.tables[0].max(-1))).min(0)
    weights = others**2 / (others**2 + tuning.STARVED**2) + 1e-4
    return reference._replace(occupancy=reference.occupancy * weights[None, :, None])
