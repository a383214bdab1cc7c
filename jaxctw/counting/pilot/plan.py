"""The sizes of the pilot's rounds."""

import dataclasses
import math

from jaxctw.counting import tuning
from jaxctw.counting.tallies.schedule import Contexts, Schedule, make_schedule
from jaxctw.ctw.limits import deepest_within
from jaxctw.steps.budget import PILOT_SHARE, pilot_size
from jaxctw.steps.problem import Problem
from jaxctw.steps.stencil import POINTS

_OVERRUN = 1.5  # times its share that a pilot may take, before it has fewer rounds


@dataclasses.dataclass(frozen=True)
class PilotPlan:
    """Round `i` runs `schedule` `rounds[i]` times at each of `points` points."""

    schedule: Schedule
    rounds: tuple[int, ...]
    points: int

    @property
    def symbols(self) -> int:
        """All the symbols that the pilot simulates."""
        return self.points * sum(self.rounds) * self.schedule.symbols

    @property
    def last_round(self) -> int:
        """Symbols at one point in the last round."""
        return self.rounds[-1] * self.schedule.symbols


def plan_pilot(problem: Problem, budget: int) -> PilotPlan | None:
    """Size the rounds. Paths too long for the usual rounds get fewer rounds and a larger share."""
    points, size, groups = POINTS * problem.d, problem.simulator.alphabet_size, tuning.FEWEST_GROUPS
    rounds: tuple[int, ...] = tuning.PILOT_ROUNDS
    available = budget // points
    unit = pilot_size(budget, problem.d) // points // sum(rounds)
    learnable = deepest_within(max(tuning.PILOT_TABLE * unit, 256), size)
    depth = min(problem.depth, max(learnable, 1))
    length = problem.path_length
    if length is None:
        shortest = problem.burn_in + depth + 4 * groups
        paths = max(unit // max(tuning.PILOT_PATH_LENGTH, 4 * shortest), 1)
        length = max(unit // 2 ** (paths.bit_length() - 1), shortest)
    unit = max(unit, length * math.ceil(groups / (length - problem.burn_in - depth)))
    schedule = make_schedule(unit, length, problem.burn_in, groups, Contexts(size, depth, depth))
    if schedule is None or available < 2 * schedule.symbols:
        return None
    if sum(rounds) * schedule.symbols > _OVERRUN * PILOT_SHARE * available:
        rounds = (1,) * min(max(available // (4 * schedule.symbols), 1), len(rounds))
    return PilotPlan(schedule, rounds, points)
