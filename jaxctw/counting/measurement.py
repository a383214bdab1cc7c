"""What one stage of the pilot shows: each coordinate's effect, its curve, and its noise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxctw.base import jackknife
from jaxctw.base.jackknife import Norm
from jaxctw.base.tracing import as_float
from jaxctw.counting import cells, tuning
from jaxctw.counting.curves import nonlinearity_of
from jaxctw.counting.selection import weigh_splits
from jaxctw.counting.tables import contrast, reference_law
from jaxctw.ctw.candidates import CandidateTree
from jaxctw.steps.stencil import OFFSETS, SECANTS, Stencil, lines_through_theta, span


class StageCounts(NamedTuple):
    """A stage's counts, on the most visited contexts of each coordinate's tree.

    Attributes:
        pooled: the counts of each context's node in the pruned tree.
        at_theta: each context's own.
        valid: whether the simulator returned symbols at all five points.
        share: the share of all symbols that those contexts hold.
        long_run_share: the share of the symbols that lie in runs too long for this tree. An effect
            can build up over those, where only the main run's tree will see it.
    """

    pooled: Int[Array, "d 5 G contexts A"]
    at_theta: Int[Array, "G contexts A"]
    valid: Bool[Array, " d"]
    share: Float[Array, ""]
    long_run_share: Float[Array, ""]


class Measurement(NamedTuple):
    """The response to a step along each coordinate.

    Attributes:
        step: the step that was tried.
        offsets: the offsets of the five points, in steps.
        valid: whether the simulator ran at every point of each coordinate.
        long_run_share: the share of the symbols that lie in runs too long for the pilot's tree.
        has_effect: whether the step had a clear one.
        effects: the squared changes of `log T` at the outer and at the inner pair of points.
        amplitude: the size of that change in the cells where it acts.
        cubic: the cubic term relative to the linear one, over half the points' width.
        relative_noise: the relative noise of the information from this stage's cubic fit.
    """

    step: Float[Array, " d"]
    offsets: Float[Array, "d 5"]
    valid: Bool[Array, " d"]
    long_run_share: Float[Array, ""]
    has_effect: Bool[Array, " d"]
    effects: Norm
    amplitude: Float[Array, " d"]
    cubic: Float[Array, " d"]
    relative_noise: Float[Array, " d"]

    @classmethod
    def blank(cls, points: Stencil) -> "Measurement":
        """Return the measurement that stands in before the first stage."""
        zeros, no = jnp.zeros_like(points.steps), jnp.zeros_like(points.steps, bool)
        effects = Norm(*(jnp.zeros_like(points.offsets[:, :2]) for _ in Norm._fields))
        return cls(points.steps, points.offsets, no, zeros[0], no, effects, zeros, zeros, zeros)

    def max_growth_by_amplitude(self) -> Float[Array, " d"]:
        """Compute the factor by which each step may grow before its effect is too large."""
        centre, half_width = span(self.offsets)
        furthest = 1 + jnp.abs(centre) / jnp.maximum(half_width, 1e-6)
        in_long_runs = 1 + tuning.LONG_RUN_EFFECT * self.long_run_share
        return tuning.LARGEST_CHANGE / (furthest * in_long_runs * self.amplitude + 1e-6)

    def max_growth(self) -> Float[Array, " d"]:
        """Compute the factor by which each step may grow, given its effect and its cubic term.

        A step never shrinks more than fivefold.
        """
        by_curve = jnp.sqrt(tuning.LARGEST_CUBIC / (self.cubic + 1e-6))
        factor = jnp.maximum(jnp.minimum(self.max_growth_by_amplitude(), by_curve), 0.2)
        return jnp.where(self.valid, jnp.where(self.has_effect, factor, 1), 0.25)


def select_contexts(
    tree: CandidateTree, counts: Array, valid: Array, is_shallow: bool
) -> StageCounts:
    """Prune each coordinate's tree. This is the only part of a stage that grows with the depth."""

    def pruned(totals: Array) -> Array:
        kept = weigh_splits(tree, tree.node_counts(totals.swapaxes(0, 1))).likely
        return tree.pruned(kept)[tree.leaves]

    lines, totals = lines_through_theta(len(counts) // len(OFFSETS)), counts.sum(1)
    node_of_leaf = jax.vmap(pruned)(totals[lines])
    groups, pools = cells.most_visited(counts, node_of_leaf, tuning.PILOT_CONTEXTS)

    visits = as_float(totals[0].sum(-1))
    chance_of_long_run = (totals[0].max(-1) / (visits + 1)) ** tuning.LONG_RUN
    return StageCounts(
        pooled=jax.vmap(cells.pooled)(groups[lines], pools),
        at_theta=groups[0],
        valid=valid[lines].all(1),
        share=as_float(groups.sum()) / as_float(totals.sum()),
        long_run_share=is_shallow * jnp.max(visits * chance_of_long_run) / (visits.sum() + 1),
    )


def measure(counts: StageCounts, steps: Array, offsets: Float[Array, "d 5"]) -> Measurement:
    """Measure each coordinate's effect, curve and noise, from the counts of a pilot's stage."""
    occurs = cells.occurring(counts.pooled)
    tables = jax.vmap(cells.replicate_tables, (0, None))(counts.pooled, occurs)
    reference = reference_law(counts.at_theta, tables[:, :, 0])

    def along_axis(tables: Array, offsets: Array, step: Array, valid: Array) -> Measurement:
        changes = reference.whiten(contrast(SECANTS, jnp.log(tables)))
        effects = jax.vmap(jackknife.squared_norm)(changes)
        curve = nonlinearity_of(tables, offsets, reference)
        return Measurement(
            step=step,
            offsets=offsets,
            valid=valid,
            long_run_share=counts.long_run_share,
            has_effect=effects.significance().max() > tuning.CLEAR_EFFECT,
            effects=effects,
            amplitude=reference.amplitude(changes[0, 0]),
            cubic=curve.cautious_cubic,
            relative_noise=curve.relative_noise * jnp.sqrt(counts.share),
        )

    measured = jax.vmap(along_axis)(tables, offsets, steps, counts.valid)
    return measured._replace(long_run_share=counts.long_run_share)
