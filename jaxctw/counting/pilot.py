"""The small share of a budget that is spent to choose the steps.

It has stages, each at one set of steps. Short stages search for each parameter's scale. Two long
ones then measure the effect, the nonlinearity and the noise near that scale, from which each method
sets its own step.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxctw.base import jackknife
from jaxctw.base.jackknife import Norm
from jaxctw.base.tracing import as_float
from jaxctw.counting import cells, tuning
from jaxctw.counting.curves import BALANCE_POWER, nonlinearity_of, truncation_bias
from jaxctw.counting.schedule import Contexts, Schedule, make_schedule
from jaxctw.counting.selection import weigh_splits
from jaxctw.counting.tables import contrast, reference_law
from jaxctw.ctw.candidates import CandidateTree, full_tree
from jaxctw.ctw.levels import count_dtype, deepest_within
from jaxctw.steps.batch import Batch, Request
from jaxctw.steps.budget import PILOT_SHARE, pilot_size
from jaxctw.steps.method import Rounds
from jaxctw.steps.problem import Problem, Region
from jaxctw.steps.search import Response, Search, next_search, start_search
from jaxctw.steps.stencil import (
    OFFSETS,
    SECANTS,
    Stencil,
    at_each,
    lines_through_theta,
    point_count,
    span,
    stencil,
)

_OVERRUN = 1.5  # times its share that a pilot may take, before it has fewer stages
_APPROACH = 0.3, 3  # the least and the greatest factor from the search's step to a long stage's


class Measurement(NamedTuple):
    """The response to a step along each coordinate.

    Attributes:
        step: the step that was tried.
        offsets: of the five points, in steps.
        valid: whether the simulator returned symbols at all five.
        unresolved: as in `StageCounts`.
        seen: whether the step had a clear effect.
        effects: the squared changes of `log T` at the outer and at the inner pair of points.
        amplitude: the size of that change in the cells where it acts.
        cubic: the cubic term relative to the linear one, over half the points' width.
        relative_noise: of the information from this stage's cubic fit.
    """

    step: Float[Array, " d"]
    offsets: Float[Array, "d 5"]
    valid: Bool[Array, " d"]
    unresolved: Float[Array, ""]
    seen: Bool[Array, " d"]
    effects: Norm
    amplitude: Float[Array, " d"]
    cubic: Float[Array, " d"]
    relative_noise: Float[Array, " d"]

    @classmethod
    def blank(cls, trial: Stencil) -> "Measurement":
        """Before any stage."""
        zeros, no = 0 * trial.steps, trial.steps < 0
        effects = Norm(*3 * [0 * trial.offsets[:, :2]])
        return cls(trial.steps, trial.offsets, no, zeros[0], no, effects, zeros, zeros, zeros)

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


class StageCounts(NamedTuple):
    """A stage's counts, on the most visited contexts of each coordinate's tree.

    The `pooled` counts are those of a context's node, and those `at_theta` are its own.
    `share` is the part of all symbols that those contexts hold. `unresolved` is the share that
    lies in long runs, over which an effect can build up where only the main run's tree will see it.
    """

    pooled: Int[Array, "d 5 G contexts A"]
    at_theta: Int[Array, "G contexts A"]
    valid: Bool[Array, " d"]
    share: Float[Array, ""]
    unresolved: Float[Array, ""]


class PilotState(NamedTuple):
    """The state between rounds.

    Attributes:
        region: θ and its bounds.
        search: for the parameters' scales.
        trial: the points of the present stage.
        reading: of the stage before it.
        counts: of the present stage so far.
        valid: whether the simulator has returned symbols at each point in it.
        repeats: how many rounds the shortest stage has.
        planned: the symbols that the main run will have at each point.
    """

    region: Region
    search: Search
    trial: Stencil
    reading: Measurement
    counts: Int[Array, "points G contexts A"]
    valid: Bool[Array, " points"]
    repeats: Int[Array, ""]
    planned: Float[Array, ""]


class Given(NamedTuple):
    """The arrays that a plan of a counting method starts from. `steps` are the user's, if any."""

    symbols: Any
    steps: Any = None
    directions: Any = None


@dataclasses.dataclass(frozen=True)
class Pilot(Rounds[PilotState]):
    """Rounds at the points of a stencil. Their counts are read at the end of each stage.

    Attributes:
        schedule: of one round.
        stages: their relative numbers of rounds.
        share_keys: whether the points have the same keys.
        is_shallow: whether the main run's tree is deeper than this one.
    """

    schedule: Schedule
    stages: tuple[int, ...]
    share_keys: bool
    is_shallow: bool

    def init(self, region: Region, count: Array, given: Given, found: None) -> PilotState:
        search, contexts = start_search(region), self.schedule.contexts
        trial, points = stencil(region, search.steps), point_count(region.d)
        size = contexts.alphabet_size
        shape = points, self.schedule.groups, contexts.cells // size, size
        return PilotState(
            region=region,
            search=search,
            trial=trial,
            reading=Measurement.blank(trial),
            counts=jnp.zeros(shape, count_dtype()),
            valid=jnp.ones(points, bool),
            repeats=count // sum(self.stages),
            planned=given.symbols,
        )

    def ask(self, state: PilotState, index: Array) -> Request:
        return at_each(state.trial.moves, self.schedule.width, self.share_keys)

    def step(self, state: PilotState, reading: Array, valid: Array, index: Array) -> PilotState:
        schedule, contexts, points = self.schedule, self.schedule.contexts, len(state.counts)
        tree = full_tree(contexts.alphabet_size, contexts.depth)
        paths = reading[0, : contexts.depth + schedule.scored]
        owners = schedule.owners(jnp.arange(schedule.width, dtype=jnp.int32), points)
        state = state._replace(
            counts=tree.count(state.counts, paths, owners),
            valid=state.valid & valid.reshape(points, -1).all(1),
        )
        ends = state.repeats * np.cumsum(self.stages, dtype=np.int32)
        stage = jnp.sum(ends <= index)
        is_complete = ends[stage] == index + 1
        return jax.lax.cond(is_complete, lambda: self._next(state, tree, stage), lambda: state)

    def together(self, count: int) -> "Pilot":
        return dataclasses.replace(
            self,
            batch=dataclasses.replace(self.batch, paths=count * self.batch.paths),
            schedule=dataclasses.replace(self.schedule, width=count * self.schedule.width),
        )

    def finish(self, state: PilotState) -> tuple[Measurement, Array]:
        """The reading of the last stage, and its symbols at each point."""
        return state.reading, self._symbols(state, len(self.stages) - 1)

    def _symbols(self, state: PilotState, stage: Array | int) -> Array:
        rounds = state.repeats * jnp.asarray(self.stages)[stage]
        return as_float(rounds) * (self.schedule.width * self.schedule.length)

    def _next(self, state: PilotState, tree: CandidateTree, stage: Array) -> PilotState:
        """Read a stage, and choose the steps of the one after it."""
        counted = condense(tree, state.counts, state.valid, self.is_shallow)
        reading = read(counted, state.trial.steps, state.trial.offsets)
        symbols = self._symbols(state, stage)
        radius, room = reading.step * span(reading.offsets)[1], reading.amplitude_room()
        response = Response(radius, reading.valid, reading.seen, reading.effects, room)
        floor = 2 / symbols  # the effect of one symbol's change
        is_settled = stage + 1 >= len(self.stages) - tuning.LONG_STAGES
        factors = _approach(reading, state.planned / symbols)
        search = next_search(state.region, state.search, response, floor, is_settled, factors)
        return state._replace(
            search=search,
            trial=stencil(state.region, search.steps),
            reading=reading,
            counts=0 * state.counts,
            valid=state.valid | True,
        )


def plan_pilot(problem: Problem, size: int, share_keys: bool) -> Pilot | None:
    """For budgets from `size` up. Long paths get fewer stages, and a larger share."""
    points, letters = point_count(problem.d), problem.readout.alphabet_size
    stages: tuple[int, ...] = tuning.PILOT_STAGES
    available, groups = size // points, tuning.FEWEST_GROUPS
    per_round = pilot_size(size, problem.d) // points // sum(stages)  # symbols at each point
    learnable = deepest_within(max(tuning.PILOT_TABLE * per_round, 256), letters)
    depth, length = min(problem.depth, max(learnable, 1)), problem.path_length
    if length is None:
        shortest = problem.burn_in + depth + 4 * groups
        paths = max(per_round // max(tuning.PILOT_PATH_LENGTH, 4 * shortest), 1)
        length = max(per_round // 2 ** (paths.bit_length() - 1), shortest)  # groups of one size
    paths = max(per_round // length, math.ceil(groups / (length - problem.burn_in - depth)))
    contexts = Contexts(letters, depth, depth)
    schedule = make_schedule(paths, paths, length, problem.burn_in, groups, contexts)
    if schedule is None or available < 2 * paths * length:
        return None
    if sum(stages) * paths * length > _OVERRUN * PILOT_SHARE * available:
        stages = (1,) * min(max(available // (4 * paths * length), 1), len(stages))
    batch = Batch(points * paths, length, problem.burn_in)
    return Pilot(batch, schedule, stages, share_keys, depth < problem.depth)


def condense(tree: CandidateTree, counts: Array, valid: Array, is_shallow: bool) -> StageCounts:
    """Select each coordinate's tree. This is the only part of a stage that grows with the depth."""

    def select(totals: Array) -> Array:
        kept = weigh_splits(tree, tree.node_counts(totals.swapaxes(0, 1))).likely
        return tree.pruned(kept)[tree.leaves]

    lines, totals = lines_through_theta(len(counts) // len(OFFSETS)), counts.sum(1)
    node_of_leaf, visits = jax.vmap(select)(totals[lines]), as_float(totals[0].sum(-1))
    repeats = (totals[0].max(-1) / (visits + 1)) ** tuning.LONG_RUN
    unresolved = is_shallow * jnp.max(visits * repeats) / (visits.sum() + 1)
    groups, pools = cells.most_visited(counts, node_of_leaf, tuning.PILOT_CONTEXTS)
    share = as_float(groups.sum()) / as_float(totals.sum())
    pooled = jax.vmap(cells.pooled)(groups[lines], pools)
    return StageCounts(pooled, groups[0], valid[lines].all(1), share, unresolved)


def read(counted: StageCounts, steps: Array, offsets: Float[Array, "d 5"]) -> Measurement:
    """Measure each coordinate's effect, curve and noise."""
    occurs = cells.occurring(counted.pooled)
    tables = jax.vmap(cells.replicate_tables, (0, None))(counted.pooled, occurs)
    reference = reference_law(counted.at_theta, tables[:, :, 0])

    def one_axis(tables: Array, offsets: Array) -> tuple:
        changes = reference.whiten(contrast(SECANTS, jnp.log(tables)))
        effects = jax.vmap(jackknife.squared_norm)(changes)
        curve = nonlinearity_of(tables, offsets, reference)
        seen = effects.significance().max() > tuning.SEEN
        amplitude = reference.amplitude(changes[0, 0])
        noise = curve.relative_noise * jnp.sqrt(counted.share)
        return seen, effects, amplitude, curve.cautious_cubic, noise

    measured = jax.vmap(one_axis)(tables, offsets)
    return Measurement(steps, offsets, counted.valid, counted.unresolved, *measured)


def _approach(reading: Measurement, growth: Array) -> Array:
    """The factor that leads to a step a little longer than the main run's.

    There a cubic term is easier to see. Much further out it saturates, and understates the bias.
    """
    bias = truncation_bias(*span(reading.offsets), reading.cubic)
    allowed = tuning.MEASURING_BIAS * reading.relative_noise / jnp.sqrt(growth)
    balance = (allowed / (bias + 1e-12)) ** (1 / BALANCE_POWER)
    return jnp.minimum(jnp.clip(balance, *_APPROACH), reading.headroom())
