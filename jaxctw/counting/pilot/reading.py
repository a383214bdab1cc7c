"""What one round of the pilot shows about each coordinate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxctw.base import jackknife
from jaxctw.base.jackknife import Norm
from jaxctw.base.tracing import as_float
from jaxctw.counting import tuning
from jaxctw.counting.scores import cells
from jaxctw.counting.scores.selection import weigh_splits
from jaxctw.counting.scores.shape import shape_of
from jaxctw.counting.scores.tables import contrast, reference_law
from jaxctw.counting.tallies.histograms import Histograms
from jaxctw.counting.tallies.schedule import Schedule
from jaxctw.runtime.compiling import light_jit
from jaxctw.steps.stencil import POINTS, SECANTS, Stencil, span


class Reading(NamedTuple):
    """The response to a step along each coordinate.

    Attributes:
        step: the step that was tried.
        offsets: of the five points, in steps.
        valid: whether the simulator returned symbols at all five.
        unresolved: as in `Round`.
        seen: whether the step had a clear effect.
        effects: the squared changes of `log T` at the outer and at the inner pair of points.
        amplitude: the size of that change in the cells where it acts.
        cubic: the cubic term relative to the linear one, over half the points' width.
        relative_noise: of the information from this round's cubic fit.
    """

    step: Float[Array, " d"]
    offsets: Float[Array, "d 5"]
    valid: Bool[Array, " d"]
    unresolved: Float[Array, " d"]
    seen: Bool[Array, " d"]
    effects: Norm
    amplitude: Float[Array, " d"]
    cubic: Float[Array, " d"]
    relative_noise: Float[Array, " d"]

    @classmethod
    def blank(cls, trial: Stencil) -> "Reading":
        """Before any round."""
        zeros, no = 0 * trial.steps, trial.steps < 0
        effects = Norm(*3 * [0 * trial.offsets[:, :2]])
        return cls(trial.steps, trial.offsets, no, zeros, no, effects, zeros, zeros, zeros)

    def amplitude_room(self) -> Float[Array, " d"]:
        """By what factor the step could change before its furthest point's effect is too large."""
        centre, half_width = span(self.offsets)
        furthest = 1 + jnp.abs(centre) / jnp.maximum(half_width, 1e-6)
        deeper = 1 + tuning.UNRESOLVED_EFFECT * self.unresolved
        return tuning.LARGEST_CHANGE / (furthest * deeper * self.amplitude + 1e-6)

    def headroom(self) -> Float[Array, " d"]:
        """The same for its effect or its cubic term. It never shrinks a step more than fivefold."""
        curve_room = jnp.sqrt(tuning.LARGEST_CUBIC / (self.cubic + 1e-6))
        factor = jnp.maximum(jnp.minimum(self.amplitude_room(), curve_room), 0.2)
        return jnp.where(self.valid, jnp.where(self.seen, factor, 1), 0.25)


class Round(NamedTuple):
    """A round's counts, on the most visited contexts of each coordinate's tree.

    The `pooled` counts are those of a context's node, and those `at_theta` are its own.
    `share` is the part of all symbols that those contexts hold. `unresolved` is the share that
    lies in long runs, over which an effect can build up where only the main run's tree will see it.
    """

    pooled: Int[Array, "d 5 G contexts A"]
    at_theta: Int[Array, "d G contexts A"]
    valid: Bool[Array, " d"]
    share: Float[Array, ""]
    unresolved: Float[Array, " d"]


@light_jit(static_argnums=(1, 2))
def condense(counts: Histograms, schedule: Schedule, shallow: bool) -> Round:
    """Select each coordinate's tree. This is the only part of a round that grows with the depth.

    `shallow` says that the main run's tree is deeper than the pilot's.
    """
    counted = counts.finish(schedule)
    tree, d = counted.tree, len(counted.invalid) // POINTS

    def select(totals: Array) -> Array:
        kept = weigh_splits(tree, tree.node_counts(totals.swapaxes(0, 1))).likely
        return tree.pruned(kept)[tree.leaves]

    totals = counted.totals.reshape(d, POINTS, *counted.totals.shape[1:])
    stands, visits = jax.vmap(select)(totals), as_float(totals[:, 0].sum(-1))
    repeats = (totals[:, 0].max(-1) / (visits + 1)) ** tuning.LONG_RUN
    unresolved = shallow * jnp.max(visits * repeats, 1) / (visits.sum(1) + 1)
    size = min(len(tree.leaves), tuning.PILOT_CONTEXTS)
    groups, _, pools = cells.merged(counted.groups, stands, size)
    valid = ~counted.invalid.reshape(d, POINTS).any(1)
    share = as_float(groups.sum()) / as_float(counted.totals.sum())
    groups = groups.reshape(d, POINTS, *groups.shape[1:])
    pooled = jax.vmap(cells.pooled)(groups, pools)
    return Round(pooled, groups[:, 0], valid, share, unresolved)


def read(counted: Round, steps: Array, offsets: Float[Array, "d 5"]) -> Reading:
    """Measure each coordinate's effect, curve and noise."""
    occurs = cells.occurring(counted.pooled)
    tables = jax.vmap(cells.replicate_tables, (0, None))(counted.pooled, occurs)
    reference = reference_law(counted.at_theta, tables[:, :, 0])

    def one_axis(tables: Array, offsets: Array) -> tuple:
        changes = reference.whiten(contrast(SECANTS, jnp.log(tables)))
        effects = jax.vmap(jackknife.squared_norm)(changes)
        shape = shape_of(tables, offsets, reference)
        seen = effects.significance().max() > tuning.SEEN
        amplitude = reference.amplitude(changes[0, 0])
        noise = shape.relative_noise * jnp.sqrt(counted.share)
        return seen, effects, amplitude, shape.cautious_cubic, noise

    measured = jax.vmap(one_axis)(tables, offsets)
    return Reading(steps, offsets, counted.valid, counted.unresolved, *measured)
