"""The learned score from start to end: for the rate of a process, and for an experiment."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxctw.base.types import Step
from jaxctw.estimate.result import Estimate
from jaxctw.learned.plan import SHORTEST_PATH, plan_experiment, plan_rate
from jaxctw.learned.score import Score
from jaxctw.steps.driver import Outcome, Rounds, drive, drive_to_precision
from jaxctw.steps.method import Method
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

    def _estimate(self, problem: Problem, key: Array, precision: float | None = None) -> Estimate:
        channels, given = problem.output(key).shape[1], None
        plan = functools.partial(plan_rate, problem, channels, self.step is None)
        if self.step is not None:
            given = jnp.asarray(problem.fixed_steps(self.step, problem.budget // problem.d, (1, 1)))
        return _driven(plan, problem, key, given, precision, clocked=False).estimate


def learn_experiment(problem: Problem, key: Array, precision: float | None) -> Score:
    """Spend at most `problem.budget` runs."""
    simulator, (steps, channels) = problem.simulator, problem.output(key).shape
    plan = functools.partial(plan_experiment, problem, steps, channels)
    estimate, estimator, method = _driven(plan, problem, key, None, precision, clocked=True)
    missing = "" if simulator.missing is None else repr(simulator.missing)
    bounds = problem.lower, problem.upper
    return Score(estimate, estimator, bounds, simulator.layout, method.shape, channels, missing)


def _driven(
    plan: Callable[[int], Rounds],
    problem: Problem,
    key: Array,
    given: Any,
    precision: float | None,
    clocked: bool,
) -> Outcome:
    if precision is None:
        return drive(plan(problem.budget), problem, key, given)
    length = 1 if clocked else problem.path_length or 2 * problem.burn_in + SHORTEST_PATH
    need = problem.d * max(_FIRST_NEED[clocked] / precision**2, _FEWEST_PATHS * length)
    first = max(need, _LEAST_FIRST[clocked])
    return drive_to_precision(plan, int(first), problem, key, given, precision)
