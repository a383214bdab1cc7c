"""The sizes of a round, and the richness of the features, for a budget."""

import math

from jaxctw.learned.moments import GROUPS
from jaxctw.learned.rounds import AtTheta, LearnedRounds, unmeasured_rounds
from jaxctw.learned.terms import Richness, Shape
from jaxctw.runtime.devices import on_cpu, paths_at_once
from jaxctw.steps.batch import Batch
from jaxctw.steps.budget import divide_or_refuse, size_class
from jaxctw.steps.method import Pilot, Plan
from jaxctw.steps.problem import Problem

SHORTEST_PATH = 96
MOST_PARAMETERS = 64  # a round has 12 runs for each, and its cost grows as their square
MOST_CALLS = 10**9  # each has a key of its own, whose number must fit in 31 bits
ROUND_READINGS = 2**19  # on a CPU; it bounds the memory, and lets Ctrl-C through in a second or two
_MOST_BLOCKS = 2**13  # in a round on a CPU, since each has all the features
_BYTES_PER_READING, _BYTES_PER_BLOCK = 200, 2**16  # XLA's analysis gives up to about these
_ROUNDS = 56  # at the start of a class of budgets, so that the 11 unmeasured are a small share
_CALIBRATED = 0.05  # of the budget, to fit the features' constants to
_FEWEST_RUNS, _FEWEST_PATHS = 128, 16  # for that
_FEWEST_PAIRS = 6  # along a direction in an experiment's round, so that each arm has a variance
_LONGEST_PATH = 2176  # that is chosen; it shows a memory of some hundreds of steps
_BLOCK, _DOUBLED_FROM = 128, 7e6  # steps; a longer block holds more memory, but gives fewer samples

RICHNESS = {
    True: {
        0: Richness(1, 2, 6, 16, 64),
        17e3: Richness(2, 2, 9, 28, 200),
        7e5: Richness(3, 3, 11, 40, 400),
    },
    False: {
        0: Richness(1, 2, 4, 16, 0),
        7e5: Richness(2, 2, 5, 28, 0),
        7e6: Richness(2, 3, 8, 40, 0),
        7e7: Richness(3, 3, 9, 40, 0),
    },
}
"""From each budget up: of runs, and of time steps. There must be far more samples than features."""


def richness_for(budget: int, clocked: bool) -> Richness:
    """Of the features."""
    return max(richness for start, richness in RICHNESS[clocked].items() if start <= budget)


def paths_in_a_round(readings: int, blocks: int) -> int:
    """The most that fit, with so many readings and blocks each."""
    if on_cpu():
        return max(min(ROUND_READINGS // readings, _MOST_BLOCKS // blocks), 1)
    return paths_at_once(_BYTES_PER_READING * readings + _BYTES_PER_BLOCK * blocks)


def calibrated_runs(budget: int, readings: int) -> int:
    """The runs at θ that the features' constants are fitted to."""
    most = min(2 * ROUND_READINGS // readings, _MOST_BLOCKS)
    return max(min(int(_CALIBRATED * budget), most), _FEWEST_RUNS)


def plan_experiment(problem: Problem, runs: int, round_size: int | None = None) -> Plan:
    """For a budget of `runs`. One that is too small is refused, and one that would do is named.

    `round_size` is about how many runs a round should have, if that is not to follow from `runs`.
    """
    steps, channels = problem.output().shape

    def attempt(runs: int) -> Plan | None:
        size = size_class(runs)
        paths = round_size or min(size // _ROUNDS, paths_in_a_round(steps * channels, 1))
        pairs = max(paths // (2 * problem.d), _FEWEST_PAIRS)
        shape = Shape(problem.readout.alphabet_size, steps, 0, richness_for(size, True))
        rounds = LearnedRounds(Batch(2 * problem.d * pairs, steps), shape, pairs, True)
        return _plan(problem, rounds, calibrated_runs(size, steps * channels), runs)

    def refusal(enough: int) -> str:
        return (
            f"runs={runs} is too few for {problem.d} parameters. Use at least {enough}; a useful "
            "estimate needs 1e4 to 1e5."
        )

    return divide_or_refuse(attempt, runs, refusal)


def fewest_runs(problem: Problem) -> int:
    """That are sure to give an estimate of an experiment."""
    return 2 * _FEWEST_RUNS + 2 * problem.d * _FEWEST_PAIRS * (unmeasured_rounds(True) + GROUPS + 4)


def plan_rate(problem: Problem, steers: bool) -> Plan:
    """The same, for a budget of time steps."""
    d, given, burn_in, budget = problem.d, problem.path_length, problem.burn_in, problem.budget
    channels = problem.output().shape[1]
    if given is not None and given < burn_in + SHORTEST_PATH:
        raise ValueError(
            f"path_length={given} is too short for LearnedScore after burn_in={burn_in}. "
            f"Use at least {burn_in + SHORTEST_PATH}."
        )

    def attempt(budget: int) -> Plan | None:
        size = size_class(budget)
        richness, each = richness_for(size, False), size // _ROUNDS
        longest = max(_LONGEST_PATH, 8 * burn_in)
        length = given or max(min(each // (4 * d), longest), 2 * burn_in + SHORTEST_PATH)
        blocks = max((length - burn_in) // (_BLOCK if size < _DOUBLED_FROM else 2 * _BLOCK), 4)
        warm_up = (length - burn_in) // (2 * blocks + 1)
        shape = Shape(problem.readout.alphabet_size, 2 * warm_up, blocks, richness)
        length = given or burn_in + shape.length
        paths = min(each // length, paths_in_a_round(length * channels, blocks))
        pairs = max(paths // (2 * d), 2)
        wanted = max(min(_CALIBRATED * size, ROUND_READINGS / channels) / length, _FEWEST_PATHS)
        batch = Batch(2 * d * pairs, length, burn_in, keeps_start=True)
        return _plan(problem, LearnedRounds(batch, shape, pairs, steers), wanted, budget)

    def refusal(enough: int) -> str:
        shorter = "" if given is None else ", or a shorter path_length"
        return (
            f"budget={budget} is too small for LearnedScore with {d} parameters. "
            f"Use at least {enough}{shorter}; a useful estimate needs 1e6 to 1e7."
        )

    return divide_or_refuse(attempt, budget, refusal)


def _plan(problem: Problem, rounds: LearnedRounds, calibrated: float, budget: int) -> Plan | None:
    if problem.d > MOST_PARAMETERS:
        raise ValueError(
            f"theta has {problem.d} parameters, and the learned score takes at most "
            f"{MOST_PARAMETERS}. Fix some of them, or estimate a few at a time."
        )
    if (calls := budget // rounds.cost * rounds.batch.paths) > MOST_CALLS:
        raise ValueError(
            f"A budget of {budget:.0e} would take {calls:.0e} calls of the simulator, and the "
            f"limit is {MOST_CALLS:.0e}. Lower it."
        )
    first, output = math.ceil(calibrated / rounds.batch.paths), problem.output()
    count, fewest = budget // rounds.cost - first, unmeasured_rounds(rounds.steers) + GROUPS
    if count < fewest:
        return None
    kind = output.shape[1], problem.readout.dtype(output.dtype)
    pilot = AtTheta(rounds.batch, first, rounds.shape.clocked, kind)
    return Plan(rounds, count, None, fewest, (Pilot(pilot, first),))
