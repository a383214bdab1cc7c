"""The learned score from start to end: for the rate of a process, and for an experiment."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array

from jaxctw.base.types import Step
from jaxctw.estimate.assembly import Labels, labelled
from jaxctw.estimate.result import Estimate
from jaxctw.learned.bound import Estimator, Layout, bound
from jaxctw.learned.fit import Fit
from jaxctw.learned.plan import plan_experiment, plan_rate
from jaxctw.learned.score import Score
from jaxctw.learned.simulating import fit_simulator, layout_of
from jaxctw.runtime.compiling import READ_ONCE, light_jit
from jaxctw.steps.method import Method
from jaxctw.steps.problem import Problem, check_step


@dataclasses.dataclass(frozen=True, eq=False)
class LearnedScore(Method):
    """Learn the score with a small recurrent predictor, and measure it on fresh paths.

    It needs no depth, and reads symbols, counts and real values, on one channel or several. With
    `s` the learned score, `J` the slope of its mean in θ and `S` its long-run covariance, the
    result is `Jᵀ S⁻¹ J`. That is at most the information whatever `s` is, so a poor predictor
    errs toward too little. For short memory on symbols, `ScoreRegression` is faster and sharper.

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

    def _estimate(self, problem: Problem, key: Array) -> Estimate:
        plan, given = plan_rate(problem, problem.output(key).shape[1], self.step is None), None
        if self.step is not None:
            given = jnp.asarray(problem.fixed_steps(self.step, problem.budget // problem.d, (1, 1)))
        fit, steering, status = fit_simulator(problem, plan, given, key)
        layout, steps, _ = layout_of(steering.cloud)
        labels = Labels(problem.simulator.layout.names, plan.total, None, type(self).__name__)
        return finish(fit, layout, status, problem.theta, steps, False, labels)[0]


def learn_experiment(problem: Problem, key: Array) -> Score:
    """Spend at most `problem.budget` runs."""
    plan, simulator = plan_experiment(problem, *problem.output(key).shape), problem.simulator
    fit, steering, status = fit_simulator(problem, plan, None, key)
    layout, steps, directions = layout_of(steering.cloud)
    labels = Labels(simulator.layout.names, plan.total, None, "experiment_information")
    estimate, estimator = finish(fit, layout, status, problem.theta, steps, True, labels)
    predictor, bounds = (fit.learner.averaged, fit.reader), (problem.lower, problem.upper)
    missing = "" if simulator.missing is None else repr(simulator.missing)
    arrays = (estimate, predictor, *estimator, directions, bounds)
    return Score(*arrays, simulator.layout, plan.schedule, missing)


@light_jit(static_argnums=(5, 6), small=READ_ONCE)
def finish(
    fit: Fit,
    layout: Layout,
    status: Array,
    theta: Array,
    steps: Array,
    clocked: bool,
    labels: Labels,
) -> tuple[Estimate, Estimator]:
    """The estimate; and how the features estimate an offset."""
    result, estimator = bound(fit, layout, clocked)
    return labelled(result, status, theta, steps, labels), estimator
