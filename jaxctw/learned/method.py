"""The learned score as a method for the rate of a process."""

from __future__ import annotations

import dataclasses

from jaxctw.base.types import Step
from jaxctw.learned.plan import SHORTEST_PATH, plan_rate
from jaxctw.steps.method import Method, Plan
from jaxctw.steps.problem import Problem, check_step

# Toward a precision, the rounds are first sized for what an easy problem needs: this many runs, or
# time steps, for each parameter over the precision's square. Fewer than the least mislead.
_FIRST_NEED, _LEAST_FIRST = {True: 60, False: 500}, {True: 2e4, False: 1e6}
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
        plan = plan_rate(problem, steers=self.step is None)
        if self.step is None:
            return plan
        return dataclasses.replace(
            plan, given=problem.fixed_steps(self.step, problem.budget // problem.d, (1, 1))
        )

    def _first_budget(self, problem: Problem, precision: float) -> int:
        length = problem.path_length or 2 * problem.burn_in + SHORTEST_PATH
        return first_budget(problem.d, precision, length, clocked=False)


def first_budget(d: int, precision: float, length: int, clocked: bool) -> int:
    """What rounds are first sized for on the way to a precision, if a path costs `length`."""
    need = d * max(_FIRST_NEED[clocked] / precision**2, _FEWEST_PATHS * length)
    return int(max(need, _LEAST_FIRST[clocked]))
