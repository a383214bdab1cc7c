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

from jaxctw.base.tracing import as_float
from jaxctw.counting import tuning
from jaxctw.counting.curves import BALANCE_POWER, truncation_bias
from jaxctw.counting.measurement import Measurement, measure, select_contexts
from jaxctw.counting.schedule import Contexts, Schedule, make_schedule
from jaxctw.ctw.candidates import CandidateTree, full_tree
from jaxctw.ctw.levels import count_dtype, deepest_within
from jaxctw.steps.batch import Batch, Request
from jaxctw.steps.budget import PILOT_SHARE, pilot_size
from jaxctw.steps.method import Rounds
from jaxctw.steps.problem import Problem, Region
from jaxctw.steps.search import Response, ScaleSearch, next_search, start_search
from jaxctw.steps.stencil import Stencil, at_each, point_count, span, stencil

_OVERRUN = 1.5  # times its share that a pilot may take, before it has fewer stages
_LONG_STAGE_FACTORS = 0.3, 3  # the least and the greatest, from the search's step to a long stage's


class PlanInputs(NamedTuple):
    """The arrays that a plan of a counting method starts from.

    Attributes:
        symbols: how many symbols the main run will have at each point.
        steps: the user's, if any.
        directions: the directions of `KLCurvature`.
    """

    symbols: Any
    steps: Any = None
    directions: Any = None


class PilotResult(NamedTuple):
    """The measurement of the last stage, and its symbols at each point."""

    measurement: Measurement
    symbols: Float[Array, ""]


class PilotState(NamedTuple):
    """The state between rounds.

    Attributes:
        region: θ and its bounds.
        search: the state of the search for the parameters' scales.
        points: the points of the present stage.
        measurement: the measurement of the stage before it.
        counts: the counts of the present stage so far.
        valid: whether the simulator has returned symbols at each point in it.
        repeats: how many rounds the shortest stage has.
        main_symbols: how many symbols the main run will have at each point.
    """

    region: Region
    search: ScaleSearch
    points: Stencil
    measurement: Measurement
    counts: Int[Array, "points G contexts A"]
    valid: Bool[Array, " points"]
    repeats: Int[Array, ""]
    main_symbols: Float[Array, ""]


@dataclasses.dataclass(frozen=True)
class PilotRounds(Rounds[PilotState]):
    """Rounds at the points of a stencil. Their counts are measured at the end of each stage.

    Attributes:
        schedule: the simulator calls of one round.
        stages: the relative number of rounds in each stage.
        share_keys: whether the points have the same keys.
        is_shallow: whether the main run's tree is deeper than this one.
    """

    schedule: Schedule
    stages: tuple[int, ...]
    share_keys: bool
    is_shallow: bool

    def init(self, region: Region, count: Array, given: PlanInputs, found: None) -> PilotState:
        """Start with empty counts, at the search's first steps."""
        search, contexts = start_search(region), self.schedule.contexts
        points, size = stencil(region, search.steps), contexts.alphabet_size
        shape = len(points.moves), self.schedule.groups, contexts.cells // size, size
        return PilotState(
            region=region,
            search=search,
            points=points,
            measurement=Measurement.blank(points),
            counts=jnp.zeros(shape, count_dtype()),
            valid=jnp.ones(len(points.moves), bool),
            repeats=count // sum(self.stages),
            main_symbols=given.symbols,
        )

    def ask(self, state: PilotState, index: Array) -> Request:
        return at_each(state.points.moves, self.schedule.width, self.share_keys)

    def step(self, state: PilotState, reading: Array, valid: Array, index: Array) -> PilotState:
        """Count a round's paths, and choose new steps if it ends a stage."""
        schedule, contexts, points = self.schedule, self.schedule.contexts, len(state.counts)
        tree = full_tree(contexts.alphabet_size, contexts.depth)
        paths = reading[0, : contexts.depth + schedule.scored]
        tables = schedule.table_numbers(jnp.arange(schedule.width, dtype=jnp.int32), points)
        state = state._replace(
            counts=tree.count(state.counts, paths, tables),
            valid=state.valid & valid.reshape(points, -1).all(1),
        )
        ends = state.repeats * np.cumsum(self.stages, dtype=np.int32)
        stage = jnp.sum(ends <= index)
        is_complete = ends[stage] == index + 1
        return jax.lax.cond(is_complete, lambda: self._end_stage(state, tree, stage), lambda: state)

    def finish(self, state: PilotState) -> PilotResult:
        return PilotResult(state.measurement, self._symbols(state, len(self.stages) - 1))

    def together(self, count: int) -> "PilotRounds":
        return dataclasses.replace(
            self, batch=self.batch.times(count), schedule=self.schedule.times(count)
        )

    def _symbols(self, state: PilotState, stage: Array | int) -> Array:
        """Count the symbols that a stage has at each point."""
        rounds = state.repeats * jnp.asarray(self.stages)[stage]
        return as_float(rounds) * (self.schedule.width * self.schedule.length)

    def _end_stage(self, state: PilotState, tree: CandidateTree, stage: Array) -> PilotState:
        """Measure it, and choose the steps of the next."""
        counts = select_contexts(tree, state.counts, state.valid, self.is_shallow)
        measured = measure(counts, state.points.steps, state.points.offsets)
        symbols = self._symbols(state, stage)
        response = Response(
            radius=measured.step * span(measured.offsets)[1],
            valid=measured.valid,
            has_effect=measured.has_effect,
            effects=measured.effects,
            max_growth=measured.max_growth_by_amplitude(),
        )
        search = next_search(
            state.region,
            state.search,
            response,
            least_effect=2 / symbols,  # that of one symbol's change
            is_last=stage + 1 >= len(self.stages) - tuning.LONG_STAGES,
            final_factors=_toward_main_step(measured, state.main_symbols / symbols),
        )
        return state._replace(
            search=search,
            points=stencil(state.region, search.steps),
            measurement=measured,
            counts=0 * state.counts,
            valid=state.valid | True,
        )


def plan_pilot(problem: Problem, size: int, share_keys: bool) -> PilotRounds | None:
    """Size the pilot for budgets from `size` up, or return None if that is too small.

    Long paths get fewer stages, and a larger share.
    """
    points, letters = point_count(problem.d), problem.readout.alphabet_size
    stages: tuple[int, ...] = tuning.PILOT_STAGES
    available = size // points  # these sizes are in symbols at each point
    per_round = pilot_size(size, problem.d) // points // sum(stages)

    learnable_depth = deepest_within(max(tuning.PILOT_TABLE * per_round, 256), letters)
    depth = min(problem.depth, max(learnable_depth, 1))
    unscored, groups = problem.burn_in + depth, tuning.FEWEST_GROUPS
    length = problem.path_length or _path_length(per_round, shortest=unscored + 4 * groups)
    paths = max(per_round // length, math.ceil(groups / (length - unscored)))
    contexts = Contexts(letters, depth, depth)
    schedule = make_schedule(paths, paths, length, problem.burn_in, groups, contexts)

    cost = paths * length
    if schedule is None or available < 2 * cost:
        return None
    if sum(stages) * cost > _OVERRUN * PILOT_SHARE * available:
        stages = (1,) * min(max(available // (4 * cost), 1), len(stages))
    batch = Batch(points * paths, length, problem.burn_in)
    return PilotRounds(batch, schedule, stages, share_keys, is_shallow=depth < problem.depth)


def _path_length(symbols: int, shortest: int) -> int:
    """Choose a length that cuts the symbols into a power of two of paths, for equal groups."""
    paths = max(symbols // max(tuning.PILOT_PATH_LENGTH, 4 * shortest), 1)
    return max(symbols // 2 ** (paths.bit_length() - 1), shortest)


def _toward_main_step(measured: Measurement, growth: Array) -> Array:
    """The factor that leads to a step a little longer than the main run's.

    There a cubic term is easier to see. Much further out it saturates, and understates the bias.
    `growth` is how many times larger than this stage the main run is.
    """
    bias = truncation_bias(*span(measured.offsets), measured.cubic)
    wanted_bias = tuning.MEASURING_BIAS * measured.relative_noise / jnp.sqrt(growth)
    factor = (wanted_bias / (bias + 1e-12)) ** (1 / BALANCE_POWER)
    return jnp.minimum(jnp.clip(factor, *_LONG_STAGE_FACTORS), measured.max_growth())
