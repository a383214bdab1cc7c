"""The learned score as a method for the rate of a process."""

from __future__ import annotations

import dataclasses

from jaxctw.base.types import Step
from jaxctw.learned.plan import SHORTEST_PATH, plan_rate
from jaxctw.steps.method import Method, Plan
from jaxctw.steps.problem import Problem, check_step

# Toward a precision, the rounds are first sized for what an easy problem needs: this many runs, or
# time steps, for each parameter over the precision's square. Fewer than the least mislead.
_FIRST_RUNS, _LEAST_RUNS = 60, 2e4
_FIRST_STEPS, _LEAST_STEPS = 500, 1e6
_FEWEST_PATHS = 350  # for each parameter, that are sure to fill the rounds


@dataclasses.dataclass(frozen=True, eq=False)
class LearnedScore(Method):
    """Solve for the score among fixed features of a path and its past.

    It needs no depth, and reads symbols, counts and real values, on one channel or several. With
    `J` the slope in θ of the features' mean and `S` their long-run covariance, the result is
    `Jᵀ S⁻¹ J`. That is at most the information whatever the features are, so poor ones err toward
    too little. For short memory on symbols, `ScoreRegression` is faster and sharper.

    Attributes:
        step: how far each parameter is moved: one number, one per parameter, or a function of the
            budget per parameter. By default the steps are found, within the budget and inside the
            bounds.
    """

    _command = "learned"
    _counts_contexts = False

    step: Step = None

    def __post_init__(self) -> None:
        check_step(self.step)

    def _plan(self, problem: Problem) -> Plan:
        return plan_rate(problem, self.step)

    def _first_budget(self, problem: Problem, precision: float) -> int:
        length = problem.path_length or 2 * problem.burn_in + SHORTEST_PATH
        return _first_budget(problem.d, _FIRST_STEPS / precision**2, length, _LEAST_STEPS)


def first_runs(d: int, precision: float) -> int:
    """What an experiment's rounds are first sized for, on the way to a precision."""
    return _first_budget(d, _FIRST_RUNS / precision**2, 1, _LEAST_RUNS)


def _first_budget(d: int, need: float, cost_of_path: int, least: float) -> int:
    return int(max(d * need, d * _FEWEST_PATHS * cost_of_path, least))
