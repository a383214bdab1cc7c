"""The small share of a budget that is spent to choose the steps.

Six short looks search for each parameter's scale. Two long ones then measure the effect, the
nonlinearity and the noise near that scale, from which each method sets its own step.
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
from jaxctw.counting.curves import BALANCE_POWER, shape_of, truncation_bias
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
from jaxctw.steps.stencil import POINTS, SECANTS, Stencil, at_each, span, stencil

_OVERRUN = 1.5  # times its share that a pilot may take, before it has fewer looks
_APPROACH = 0.3, 3  # the least and the greatest factor from the search's step to a long look's


class Reading(NamedTuple):
    """The response to a step along each coordinate.

    Attributes:
        step: the step that was tried.
        offsets: of the five points, in steps.
        valid: whether the simulator returned symbols at all five.
        unresolved: as in `Look`.
        seen: whether the step had a clear effect.
        effects: the squared changes of `log T` at the outer and at the inner pair of points.
        amplitude: the size of that change in the cells where it acts.
        cubic: the cubic term relative to the linear one, over half the points' width.
        relative_noise: of the information from this look's cubic fit.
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
        """Before any look."""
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


class Look(NamedTuple):
    """A look's counts, on the most visited contexts of each coordinate's tree.

    The `pooled` counts are those of a context's node, and those `at_theta` are its own.
    `share` is the part of all symbols that those contexts hold. `unresolved` is the share that
    lies in long runs, over which an effect can build up where only the main run's tree will see it.
    """

    pooled: Int[Array, "d 5 G contexts A"]
    at_theta: Int[Array, "d G contexts A"]
    valid: Bool[Array, " d"]
    share: Float[Array, ""]
    unresolved: Float[Array, " d"]


class State(NamedTuple):
    """The state between rounds.

    Attributes:
        region: θ and its bounds.
        search: for the parameters' scales.
        trial: the points of the present look.
        reading: of the look before it.
        counts: of the present look so far.
        valid: whether the simulator has returned symbols along each coordinate in it.
        ends: the rounds before the first look, and after each.
        planned: the symbols that the main run will have at each point.
    """

    region: Region
    search: Search
    trial: Stencil
    reading: Reading
    counts: Int[Array, "points G contexts A"]
    valid: Bool[Array, " d"]
    ends: Int[Array, " looks"]
    planned: Float[Array, ""]


class Given(NamedTuple):
    """The arrays that a plan of a counting method starts from. `steps` are the user's, if any."""

    symbols: Any
    steps: Any = None
    directions: Any = None


@dataclasses.dataclass(frozen=True)
class Pilot(Rounds[State]):
    """Rounds at five points along each coordinate. Their counts are read after each look.

    Attributes:
        schedule: of one round.
        looks: their relative numbers of rounds.
        share_keys: whether a coordinate's points have the same keys.
        is_shallow: whether the main run's tree is deeper than this one.
    """

    schedule: Schedule
    looks: tuple[int, ...]
    share_keys: bool
    is_shallow: bool

    def init(self, region: Region, count: Array, given: Given, found: None) -> State:
        search, contexts = start_search(region), self.schedule.contexts
        trial, size = stencil(region, search.steps), contexts.alphabet_size
        shape = POINTS * region.d, self.schedule.groups, contexts.cells // size, size
        ends = count * np.cumsum((0, *self.looks), dtype=np.int32) // sum(self.looks)
        counts, valid = jnp.zeros(shape, count_dtype()), jnp.ones(region.d, bool)
        return State(
            region, search, trial, Reading.blank(trial), counts, valid, ends, given.symbols
        )

    def ask(self, state: State, index: Array) -> Request:
        return at_each(state.trial.moves, self.schedule.width, self.share_keys)

    def step(self, state: State, reading: Array, valid: Array, index: Array) -> State:
        schedule, contexts = self.schedule, self.schedule.contexts
        numbers = jnp.arange(schedule.width, dtype=jnp.int32)
        tree = full_tree(contexts.alphabet_size, contexts.depth)
        paths = reading[0, : contexts.depth + schedule.scored]
        state = state._replace(
            counts=tree.count(state.counts, paths, schedule.owners(numbers, len(state.counts))),
            valid=state.valid & valid.reshape(state.region.d, -1).all(1),
        )
        looks = jnp.sum(state.ends[1:] <= index + 1)
        is_due = state.ends[looks] == index + 1
        return jax.lax.cond(is_due, lambda: self._learned(state, tree, looks), lambda: state)

    def finish(self, state: State) -> tuple[Reading, Array]:
        """The last look, and its symbols at each point."""
        return state.reading, self._symbols(state, len(self.looks))

    def _symbols(self, state: State, looks: Array | int) -> Array:
        rounds = state.ends[looks] - state.ends[looks - 1]
        return as_float(rounds) * (self.schedule.width * self.schedule.length)

    def _learned(self, state: State, tree: CandidateTree, looks: Array) -> State:
        """Read a look, and choose the next one's steps."""
        counted, trial = condense(tree, state.counts, state.valid, self.is_shallow), state.trial
        reading, symbols = read(counted, trial.steps, trial.offsets), self._symbols(state, looks)
        radius, room = reading.step * span(reading.offsets)[1], reading.amplitude_room()
        response = Response(radius, reading.valid, reading.seen, reading.effects, room)
        floor = 2 / symbols  # the effect of one symbol's change
        is_settled = looks >= len(self.looks) - tuning.LONG_LOOKS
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
    """For budgets from `size` up. Long paths get fewer looks, and a larger share."""
    points, letters = POINTS * problem.d, problem.readout.alphabet_size
    looks: tuple[int, ...] = tuning.PILOT_LOOKS
    available, groups = size // points, tuning.FEWEST_GROUPS
    unit = pilot_size(size, problem.d) // points // sum(looks)
    learnable = deepest_within(max(tuning.PILOT_TABLE * unit, 256), letters)
    depth, length = min(problem.depth, max(learnable, 1)), problem.path_length
    if length is None:
        shortest = problem.burn_in + depth + 4 * groups
        paths = max(unit // max(tuning.PILOT_PATH_LENGTH, 4 * shortest), 1)
        length = max(unit // 2 ** (paths.bit_length() - 1), shortest)
    paths = max(unit // length, math.ceil(groups / (length - problem.burn_in - depth)))
    contexts = Contexts(letters, depth, depth)
    schedule = make_schedule(paths, paths, length, problem.burn_in, groups, contexts)
    if schedule is None or available < 2 * paths * length:
        return None
    if sum(looks) * paths * length > _OVERRUN * PILOT_SHARE * available:
        looks = (1,) * min(max(available // (4 * paths * length), 1), len(looks))
    batch = Batch(points * paths, length, problem.burn_in)
    return Pilot(batch, schedule, looks, share_keys, depth < problem.depth)


def condense(tree: CandidateTree, counts: Array, valid: Array, is_shallow: bool) -> Look:
    """Select each coordinate's tree. This is the only part of a look that grows with the depth."""

    def select(totals: Array) -> Array:
        kept = weigh_splits(tree, tree.node_counts(totals.swapaxes(0, 1))).likely
        return tree.pruned(kept)[tree.leaves]

    totals = counts.sum(1).reshape(len(valid), POINTS, *counts.shape[2:])
    stands, visits = jax.vmap(select)(totals), as_float(totals[:, 0].sum(-1))
    repeats = (totals[:, 0].max(-1) / (visits + 1)) ** tuning.LONG_RUN
    unresolved = is_shallow * jnp.max(visits * repeats, 1) / (visits.sum(1) + 1)
    groups, _, pools = cells.merged(counts, stands, min(len(tree.leaves), tuning.PILOT_CONTEXTS))
    share = as_float(groups.sum()) / as_float(totals.sum())
    groups = groups.reshape(len(valid), POINTS, *groups.shape[1:])
    return Look(jax.vmap(cells.pooled)(groups, pools), groups[:, 0], valid, share, unresolved)


def read(counted: Look, steps: Array, offsets: Float[Array, "d 5"]) -> Reading:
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


def _approach(reading: Reading, growth: Array) -> Array:
    """The factor that leads to a step a little longer than the main run's.

    There a cubic term is easier to see. Much further out it saturates, and understates the bias.
    """
    bias = truncation_bias(*span(reading.offsets), reading.cubic)
    allowed = tuning.MEASURING_BIAS * reading.relative_noise / jnp.sqrt(growth)
    balance = (allowed / (bias + 1e-12)) ** (1 / BALANCE_POWER)
    return jnp.minimum(jnp.clip(balance, *_APPROACH), reading.headroom())
