"""The division of a budget among calibration, the search for steps, and the main rounds."""

import dataclasses

from jaxctw.learned.cloud import set_size
from jaxctw.learned.moments import GROUPS
from jaxctw.learned.schedule import ROUNDS, Schedule, make_schedule
from jaxctw.runtime.devices import on_cpu
from jaxctw.runtime.memory import paths_at_once
from jaxctw.steps.batch import Batch
from jaxctw.steps.budget import divided, pilot_size
from jaxctw.steps.problem import Problem

SEARCH_ROUNDS = 6
SHORTEST_PATH = 96
_CALIBRATION_SHARE = {False: 0.3, True: 0.5}  # of the pilot; an experiment has a law for each step
_FEWEST_CALIBRATED = {False: 16, True: 128}  # paths; their spread is the search's measure of noise
ROUND_READINGS = 2**19  # bounds the memory, and lets Ctrl-C through in a second
_BYTES_PER_READING, _FLOAT = 400, 4  # XLA's analysis of a wave gives up to about this
_LONGEST_PATH = 2048  # that is chosen; it shows a memory of some hundreds of steps
_FEWEST_SETS, _FEWEST_PATHS = 6, 32  # in a round, so that each radius has two or more sets


@dataclasses.dataclass(frozen=True)
class Plan:
    """What is simulated, in order.

    Attributes:
        calibration: paths at θ, which fix the encoding of the output.
        search: one round of the search for steps. None if the user gave them.
        main: one of the main rounds.
        schedule: what is done with those.
    """

    calibration: Batch
    search: Batch | None
    main: Batch
    schedule: Schedule

    def cost(self, batch: Batch) -> int:
        """In the budget's units: runs of an experiment, or steps of a process."""
        return batch.paths if self.schedule.clocked else batch.steps

    @property
    def total(self) -> int:
        """All of the budget that is spent."""
        search = SEARCH_ROUNDS * self.cost(self.search) if self.search else 0
        return self.cost(self.calibration) + search + self.schedule.rounds * self.cost(self.main)

    def waves(self, path_bytes: int, channels: int) -> tuple[int, int]:
        """How the last rounds run on an accelerator: so many waves, of so many rounds each.

        Once the score is fixed its rounds are independent, so as many as fit run side by side. A
        CPU gains nothing by that. `path_bytes` is what the simulator needs for one path.
        """
        each = path_bytes + _BYTES_PER_READING * self.main.length * channels
        sums = 2 * GROUPS * len(self.schedule.windows) * self.schedule.features**2 * _FLOAT
        left = self.schedule.rounds - self.schedule.trained - 1  # the first is also examined
        most = min(paths_at_once(each + sums // self.main.paths) // self.main.paths, left)
        if on_cpu() or most < 2:
            return 0, 0
        width = min(range(2, most + 1), key=lambda n: sum(divmod(left, n)))
        return left // width, width


def plan_rate(problem: Problem, channels: int, with_search: bool) -> Plan:
    """Spend nearly all of the budget, or refuse it and name one that would do."""
    d, given, burn_in = problem.d, problem.path_length, problem.burn_in
    if given is not None and given < burn_in + SHORTEST_PATH:
        raise ValueError(
            f"path_length={given} is too short for LearnedScore after burn_in={burn_in}. "
            f"Use at least {burn_in + SHORTEST_PATH}."
        )

    def attempt(budget: int) -> Plan | None:
        pilot = min(pilot_size(budget, d), 4 * ROUND_READINGS)
        at_theta = int(_CALIBRATION_SHARE[False] * pilot)
        at_each_point = (pilot - at_theta) // (SEARCH_ROUNDS * 4 * d)
        # The search reads the calibration's statistics, so their paths have one length.
        short = min(at_each_point, at_theta // _FEWEST_CALIBRATED[False], _LONGEST_PATH)
        length = given or max(short, 2 * burn_in + SHORTEST_PATH)
        paths = max(at_theta // length, _FEWEST_CALIBRATED[False])
        calibration = Batch(paths, length, burn_in, keeps_start=True)
        search = Batch(4 * d * max(at_each_point // length, 1), length, burn_in)
        left = budget - calibration.steps - with_search * SEARCH_ROUNDS * search.steps
        longest = max(_LONGEST_PATH, 8 * burn_in)
        length = given or min(left // (ROUNDS * _fewest(d)), longest)
        if left < budget // 2 or length < 2 * burn_in * (given is None) + SHORTEST_PATH:
            return None
        paths, rounds = _rounds(left // length, length * channels, d, exact=given is not None)
        main = Batch(paths, given or left // (paths * rounds), burn_in)
        schedule = _schedule(main, channels, False, d, rounds)
        plan = Plan(calibration, search if with_search else None, main, schedule)
        return plan if plan.total <= budget else None

    def refusal(enough: int) -> str:
        shorter = "" if given is None else ", or a shorter path_length"
        return (
            f"budget={problem.budget} is too small for LearnedScore with {d} parameters. "
            f"Use at least {enough}{shorter}; a useful estimate needs 1e6 to 1e7."
        )

    return divided(attempt, problem.budget, refusal)


def plan_experiment(problem: Problem, steps: int, channels: int) -> Plan:
    """The same, for a budget of runs."""
    d, most = problem.d, 8 * ROUND_READINGS // (steps * channels)

    def attempt(runs: int) -> Plan | None:
        pilot = min(pilot_size(runs, d), 2 * most)
        at_theta = max(int(_CALIBRATION_SHARE[True] * pilot), _FEWEST_CALIBRATED[True])
        each = min(max((pilot - at_theta) // (SEARCH_ROUNDS * 4 * d), 2), 64)
        left = runs - at_theta - SEARCH_ROUNDS * 4 * d * each
        if left < ROUNDS * _fewest(d):
            return None
        paths, rounds = _rounds(left, steps * channels, d, exact=True)
        calibration, search, main = (Batch(n, steps, 0) for n in (at_theta, 4 * d * each, paths))
        return Plan(calibration, search, main, _schedule(main, channels, True, d, rounds))

    def refusal(enough: int) -> str:
        return (
            f"runs={problem.budget} is too few for {d} parameters. Use at least {enough}; a useful "
            "estimate needs 1e4 to 1e5."
        )

    return divided(attempt, problem.budget, refusal)


def _schedule(main: Batch, channels: int, clocked: bool, d: int, rounds: int) -> Schedule:
    at_theta = main.paths // set_size(d) * (set_size(d) - 2 * d)
    shape = main.length - main.burn_in, channels
    return make_schedule(shape, clocked, main.paths, at_theta, rounds)


def _fewest(d: int) -> int:
    return set_size(d) * _FEWEST_SETS * max(round(_FEWEST_PATHS / _FEWEST_SETS / set_size(d)), 1)


def _rounds(paths: int, readings: int, d: int, exact: bool) -> tuple[int, int]:
    """The paths in a round, in a number that divides into blocks; and the rounds."""
    wanted = max(min(paths / ROUNDS, ROUND_READINGS / readings), _fewest(d))
    unit = set_size(d) * 2 ** min(max(int(wanted / set_size(d)).bit_length() - 4, 1), 5)
    each = max((int(wanted / unit) if exact else -int(-wanted // unit)) * unit, _fewest(d))
    return each, max(paths // each if exact else -(-paths // each), ROUNDS)
