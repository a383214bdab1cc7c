"""Divide a budget among the three stages of the learned score.

The sizes follow from the budget alone, and not from the device. All rounds of a plan have one size,
so that they share the simulator's program.
"""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jaxctw.base.tracing import float_dtype
from jaxctw.learned.by_design import cells, sizes
from jaxctw.learned.calibration import Calibration
from jaxctw.learned.features.kinds import SHORT_RUN
from jaxctw.learned.layout import Layout, sizes_for
from jaxctw.learned.rounds import Measuring
from jaxctw.learned.search.perturbations import FoundSteps
from jaxctw.learned.search.step_search import SearchInputs, StepSearch
from jaxctw.learned.solve.moments import GROUPS
from jaxctw.steps.batch import Batch
from jaxctw.steps.budget import divide_or_refuse, size_class
from jaxctw.steps.method import Pilot, Plan
from jaxctw.steps.problem import Problem
from jaxctw.steps.stencil import point_count
from jaxctw.steps.widening import mergeable_count

SHORTEST_PATH = 96
MOST_PARAMETERS = 64  # a round has 8 runs or more for each, and its cost grows as their square
MOST_CALLS = 10**9  # each has a key of its own, whose number must fit in 31 bits

_ROUND_READINGS = 2**19  # it bounds the memory, and lets Ctrl-C through in a second or two
_ROUND_BLOCKS = 2**13  # likewise, since each has all the features
# At the start of a class of budgets. A small budget has fewer, so that each has the wanted pairs.
_ROUNDS, _FEWEST_ROUNDS = 56, 20
_WANTED_PAIRS, _FEWEST_PAIRS = 10, 4  # along a direction; the second gives each point a variance
_FEWEST_GROUPS = 6
_ROUNDS_WITH_DESIGNS = 150  # would spend the whole budget, most of which the sweeps take
_FEWEST_CELLS = 6  # so that the designs which bracket the scales include each of a few groups
_SEARCH_ROUNDS, _FEWEST_SEARCH_ROUNDS = 10, 3
_SEARCH_WITH_DESIGNS = 16  # bracketing sees only a sample of them, so steering has further to go
_PROFILE_ROUNDS = 2  # for a long run, if the steps are given

_CALIBRATED = 0.05  # of the budget, to fit the features' constants to
_WANTED_RUNS, _MOST_CALIBRATED = 128, 1 / 6  # a small budget spends up to this share to reach those
_FEWEST_RUNS, _RUNS_PER_CHANNEL = 24, 6  # for the regression at each step
_FEWEST_PATHS = 16

_LONGEST_PATH = 2176  # that is chosen; it shows a memory of some hundreds of steps
_STEPS_PER_RUN = 40  # of a process, that measure as many features as one run does
_BLOCK, _DOUBLED_FROM = 128, 7e6  # steps; a longer block holds more memory, but gives fewer samples


@dataclasses.dataclass(frozen=True)
class Stages:
    """The sizes of a plan, but for how many rounds it measures.

    Attributes:
        layout: what is read of a path.
        batch: the paths of every round.
        pairs: how many pairs a round has along each direction.
        calibrating: how many rounds are at θ.
        searching: how many search for the steps.
        groups: how many groups the jackknife has.
        steps: the user's, if any.
        repeats: how many plans are expected to share these sizes, and so their programs.
        width: how many measured rounds all those plans merge. By default each chooses for itself.
        by_design: how the score of each design is learned, if there are several.
    """

    layout: Layout
    batch: Batch
    pairs: int
    calibrating: int
    searching: int
    groups: int
    steps: Any = None
    repeats: int = 1
    width: int | None = None
    by_design: sizes.SweepSizes | None = None

    @property
    def cost(self) -> int:
        """The runs, or the time steps, in one round."""
        return self.batch.paths if self.layout.is_experiment else self.batch.steps

    @property
    def least(self) -> int:
        """The least budget that gives a plan."""
        measured = self.groups + -self.groups % (self.width or 1)
        searched = sum(pilot.cost for pilot in self._later_pilots())
        return searched + self.cost * (self.calibrating + measured)

    def plan(
        self,
        problem: Problem,
        budget: int,
        spends_all: bool = False,
        resumed: FoundSteps | None = None,
        is_rough: bool = False,
    ) -> Plan | None:
        """Divide a budget into rounds, or return None if it is too small.

        Unless it `spends_all`, a few rounds may be dropped so that an accelerator can merge the
        rest. The search for steps goes on from those that are `resumed`, if there are any. A
        plan that `is_rough` is only run as far as its pilots, and skips the later sweeps.
        """
        _require_limits(problem, budget, budget // self.cost * self.batch.paths)
        sweeps = 1 if self.by_design is None else self.by_design.count_for(budget, self.least)
        searched = sum(pilot.cost for pilot in self._later_pilots(sweeps))
        count = (budget - searched) // self.cost - self.calibrating
        count -= count % (self.width or 1)
        if count < self.groups:
            return None
        layout, batch, output = self.layout, self.batch, problem.output()
        pairs, channels = self.pairs, output.shape[1]
        dtype = problem.readout.dtype(output.dtype)

        points, has_designs = point_count(problem.d), self.by_design is not None
        at_theta = Calibration(
            batch, layout, self.calibrating, channels, dtype, points, has_designs
        )
        later = self._later_pilots(0 if is_rough else sweeps, resumes=resumed is not None)
        pilots = Pilot(at_theta, self.calibrating), *(pilot for pilot in later if pilot.count)
        path = jax.ShapeDtypeStruct((channels, batch.length, 1), dtype)
        rounds = Measuring(batch, layout, pairs, self.groups, path, self.repeats)
        if not (spends_all or self.width):
            count = max(mergeable_count(count, rounds.load), self.groups)
        turns = None
        if self.by_design is not None:
            calibrated = self.calibrating * batch.paths
            turns = cells.Turns.of(problem.simulator.designs, self.by_design.cells, calibrated)
        given = SearchInputs(np.array(count, float_dtype()), self.steps, resumed, turns)
        return Plan(rounds, count, given, fewest=self.groups, pilots=pilots, width=self.width)

    def _later_pilots(self, sweeps: int = 1, resumes: bool = False) -> list[Pilot]:
        """List the search for steps, with one sweep over any designs in it, and more after it."""
        search = StepSearch(self.batch, self.layout, self.pairs, self.searching, self.steps is None)
        skipped = search.bracketing * resumes
        if self.by_design is None:
            return [Pilot(search, search.count, skipped=skipped)]
        rounds, _, most, bracketed = self.by_design
        pairs = cells.PAIRS * bracketed
        batch = Batch(self.batch.paths // self.pairs * pairs, self.batch.length)
        bracket = dataclasses.replace(search, batch=batch, pairs=pairs, only="bracket")
        steer, each = dataclasses.replace(search, only="steer"), rounds.rounds_each
        # The streams of later stages follow from these counts, and are compiled in. So a plan with
        # fewer sweeps skips some.
        return [
            Pilot(bracket, search.bracketing, skipped=skipped),
            Pilot(rounds, each * bool(search.count)),
            Pilot(steer, search.count, skipped=search.bracketing),
            Pilot(rounds, most * each, skipped=(most - sweeps) * each),
        ]


def paths_in_a_round(readings: int, blocks: int = 1) -> int:
    """Count the most paths that fit in a round, if each has so many readings and blocks."""
    return max(min(_ROUND_READINGS // readings, _ROUND_BLOCKS // blocks), 1)


def calibrated_runs(budget: int, steps: int, channels: int) -> int:
    """The runs at θ that the features' constants are fitted to."""
    most = min(2 * _ROUND_READINGS // (steps * channels), _ROUND_BLOCKS)
    least = max(
        min(_WANTED_RUNS, _MOST_CALIBRATED * budget), _FEWEST_RUNS, _RUNS_PER_CHANNEL * channels
    )
    return int(max(min(_CALIBRATED * budget, most), least))


def experiment_stages(
    problem: Problem, runs: int, step: Any = None, round_size: int | None = None
) -> Stages:
    """Size the rounds for a budget of `runs`. Each has about `round_size` runs, if that is given.

    The rounds of the search follow from the size of a round alone, so they stay as they are when a
    checkpoint's budget grows.
    """
    (steps, channels), designs = problem.output().shape, problem.simulator.designs.count
    size, ends = size_class(int(runs * (1 - sizes.swept_share(problem)))), 2 * problem.d
    usual = min(size // _ROUNDS, paths_in_a_round(steps * channels))
    if small := min(
        _WANTED_PAIRS * ends, size // _FEWEST_ROUNDS, paths_in_a_round(steps * channels)
    ):
        usual = max(usual, small)
    pairs = max((round_size or usual) // ends, _FEWEST_PAIRS)
    if designs > 1:
        wanted = min(runs // _ROUNDS_WITH_DESIGNS, paths_in_a_round(steps * channels)) // ends
        pairs = cells.PAIRS * max(max(pairs, wanted) // cells.PAIRS, _FEWEST_CELLS)
    batch = Batch(ends * pairs, steps)

    calibrating = math.ceil(calibrated_runs(size, steps, channels) / batch.paths)
    searching = int(np.clip((pairs + 1) // 2, _FEWEST_SEARCH_ROUNDS, _SEARCH_ROUNDS))
    if designs > 1:
        searching = _SEARCH_WITH_DESIGNS
    if step is not None:
        searching = _PROFILE_ROUNDS * (steps * channels > SHORT_RUN)
        step = problem.fixed_steps(step, runs // problem.d, (1, 1))
    groups = int(np.clip(size // batch.paths - calibrating - searching, _FEWEST_GROUPS, GROUPS))
    layout = Layout(problem.readout.alphabet_size, steps, 0, sizes_for(size))
    by_design = sizes.sweep_sizes(problem, layout, runs, pairs) if designs > 1 else None
    return Stages(layout, batch, pairs, calibrating, searching, groups, step, by_design=by_design)


def plan_experiment(
    problem: Problem, runs: int, step: Any = None, round_size: int | None = None
) -> Plan:
    """Plan a budget of `runs`. One that is too small is refused, and one that would do is named."""

    def attempt(runs: int) -> Plan | None:
        return experiment_stages(problem, runs, step, round_size).plan(problem, runs)

    def refusal(enough: int) -> str:
        has_designs = problem.simulator.designs.count > 1
        return (
            f"runs={runs} is too few for {problem.d} parameters{sizes.counted(problem)}. Use at "
            f"least {enough}; a useful estimate needs 1e3 to 1e5"
            + (", and 2,000 for each design." if has_designs else ".")
        )

    return divide_or_refuse(attempt, runs, refusal)


def plan_rate(problem: Problem, step: Any = None) -> Plan:
    """Plan a budget of time steps. If it is too small, refuse it and name one that would do."""
    given, burn_in = problem.path_length, problem.burn_in
    if given is not None and given < burn_in + SHORTEST_PATH:
        raise ValueError(
            f"path_length={given} is too short for LearnedScore after burn_in={burn_in}. "
            f"Use at least {burn_in + SHORTEST_PATH}."
        )
    steps = None if step is None else problem.fixed_steps(step, problem.budget // problem.d, (1, 1))

    def attempt(budget: int) -> Plan | None:
        return process_stages(problem, budget, steps).plan(problem, budget)

    def refusal(enough: int) -> str:
        shorter = "" if given is None else ", or a shorter path_length"
        return (
            f"budget={problem.budget} is too small for LearnedScore with {problem.d} parameters. "
            f"Use at least {enough}{shorter}; a useful estimate needs 1e6 to 1e7."
        )

    return divide_or_refuse(attempt, problem.budget, refusal)


def process_stages(
    problem: Problem, budget: int, steps: Any = None, most_scored: float = math.inf
) -> Stages:
    """Size the rounds for a budget of time steps. A path's blocks span at most `most_scored`."""
    size = size_class(budget)
    burn_in, channels, per_round = problem.burn_in, problem.output().shape[1], size // _ROUNDS
    for_two_pairs = min(per_round // (4 * problem.d), max(_LONGEST_PATH, 8 * burn_in))
    length = problem.path_length or max(for_two_pairs, 2 * burn_in + SHORTEST_PATH)
    wanted_block = _BLOCK if size < _DOUBLED_FROM else 2 * _BLOCK
    blocks = max(int(min(length - burn_in, most_scored)) // wanted_block, 4)
    warm_up = int(min((length - burn_in) // (2 * blocks + 1), most_scored / (2 * blocks)))
    layout = Layout(
        problem.readout.alphabet_size, 2 * warm_up, blocks, sizes_for(size / _STEPS_PER_RUN)
    )

    length = problem.path_length or burn_in + layout.length
    paths = min(per_round // length, paths_in_a_round(length * channels, blocks))
    pairs = max(paths // (2 * problem.d), 2)
    batch = Batch(2 * problem.d * pairs, length, burn_in, keeps_start=True)
    at_theta = max(min(_CALIBRATED * size, _ROUND_READINGS / channels) / length, _FEWEST_PATHS)
    searching = _SEARCH_ROUNDS if steps is None else 0
    return Stages(layout, batch, pairs, math.ceil(at_theta / batch.paths), searching, GROUPS, steps)


def _require_limits(problem: Problem, budget: int, calls: int) -> None:
    """Refuse more parameters, or more calls of the simulator, than the learned score takes."""
    if problem.d > MOST_PARAMETERS:
        raise ValueError(
            f"theta has {problem.d} parameters, and the learned score takes at most "
            f"{MOST_PARAMETERS}. Fix some of them, or estimate a few at a time."
        )
    if calls > MOST_CALLS:
        raise ValueError(
            f"A budget of {budget:.0e} would take {calls:.0e} calls of the simulator, and the "
            f"limit is {MOST_CALLS:.0e}. Lower it."
        )
