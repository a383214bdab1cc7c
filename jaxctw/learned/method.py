"""The third method: a recurrent predictor in place of the context tree."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxctw.base.status import Status, flag_if
from jaxctw.base.types import Step
from jaxctw.estimate.assembly import Labels, labelled
from jaxctw.estimate.result import Estimate
from jaxctw.learned.bound import bound
from jaxctw.learned.pilot import calibrate, find_region
from jaxctw.learned.plan import make_plan
from jaxctw.learned.rounds import Progress, run_rounds
from jaxctw.runtime.compiling import light_jit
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
            budget per parameter. By default the steps are found, within the
            budget and inside the bounds.
    """

    _command = "learned"
    _counts_contexts = False

    step: Step = None

    def __post_init__(self) -> None:
        check_step(self.step)

    def _estimate(self, problem: Problem, key: Array) -> Estimate:
        plan, given = make_plan(problem, with_search=self.step is None), None
        if self.step is not None:
            given = jnp.asarray(problem.fixed_steps(self.step, problem.budget // problem.d, (1, 1)))
        keys = jax.random.split(key, 3)
        calibration = calibrate(problem, plan, keys[0])
        start = find_region(problem, plan, calibration, given, keys[1])
        progress = run_rounds(problem, plan, calibration, *start, keys[2])
        steps = start[0].steps
        reach = 0 if given is None else steps
        allowed = problem.allows(reach, reach, steps).all()
        labels = Labels(problem.simulator.layout.names, plan.steps, None, type(self).__name__)
        return _finish(progress, problem.theta, allowed, plan.main.chunks, labels)


@light_jit(static_argnums=(3, 4))
def _finish(
    progress: Progress, theta: Array, allowed: Array, chunks: int, labels: Labels
) -> Estimate:
    steps, sides = progress.region
    result = bound(progress.moments, progress.drift, sides != 0, chunks)
    status = progress.status | flag_if(~allowed, Status.INVALID_ARGUMENT)
    return labelled(result, status, theta, steps, labels)
