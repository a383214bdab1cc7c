"""Set a fit's search up from the user's problem, data and budget, and run it to its end."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxctw.base.status import Status
from jaxctw.base.types import Parameters
from jaxctw.fitting.conclusion import Subject, fit_at_fixed, fit_of
from jaxctw.fitting.gaps import Data, blanked, unmodelled_channels
from jaxctw.fitting.model import Model, centring_cost
from jaxctw.fitting.predictive import Predictive, predictive_paths, reserved_cost
from jaxctw.fitting.result import Fit
from jaxctw.fitting.search.afar import Interrupted
from jaxctw.fitting.search.iteration import State, Task, is_done, is_fine_due, step
from jaxctw.fitting.search.quasi_likelihood import QuasiLikelihood
from jaxctw.fitting.search.visit import Failure, fresh_paths
from jaxctw.fitting.windows import Observed
from jaxctw.learned.by_design.sizes import counted, further_runs
from jaxctw.learned.plan import Stages, experiment_stages, process_stages
from jaxctw.runtime.callbacks import raising_host_errors
from jaxctw.runtime.progress import showing_progress
from jaxctw.simulate.fixed import partly_fixed
from jaxctw.simulate.simulator import Experiment
from jaxctw.steps.budget import divide_or_refuse
from jaxctw.steps.problem import Problem
from jaxctw.steps.review import why_not_finite

# The default budget of an experiment; and how many times the runs that designs add to an estimate's
# are added to it, so that a fine visit has nearly as many.
_RUNS, _ESTIMATES = 300_000, 5
_ITERATION, _FEWEST_ITERATIONS = 0.16, 4  # a fine visit's share of the budget; how many must fit
_SEARCH_ROUNDS = 14  # more than an estimate's, since a rough score rests on those that steer
_REPEATS = 2  # fine visits, at the least


class Inputs(NamedTuple):
    """What the user gave, checked.

    Attributes:
        problem: the simulator with its designs, the guess and the bounds.
        start: the guess, as it was written.
        data: the runs, or the series, with NaN for a gap.
        key: the random key for all that is simulated.
        budget: the most to simulate, in runs or time steps. For an experiment, None is the default.
    """

    problem: Problem
    start: Parameters
    data: Data
    key: Array
    budget: int | None

    @property
    def is_experiment(self) -> bool:
        """Whether the data are runs, and not series."""
        return isinstance(self.problem.simulator, Experiment)


def fitted(inputs: Inputs, subject: Subject, progress: bool) -> Fit:
    """Take steps from the guess until the search is done, and simulate runs at its end.

    Whether the simulator makes gaps can depend on θ, as under a limit of detection. So that is
    judged at the guess, and once more near the estimate.
    """
    plain = task = _task(inputs, inputs.problem)
    plain.model.reserved = reserved_cost(plain.model)
    state, is_interrupted, paths = State(plain.model.guess), False, None
    try:
        with raising_host_errors():
            _require_working_start(plain.model)
            task = _with_gaps_judged(inputs, plain, task, state.theta)
            if np.array_equal(inputs.problem.lower, inputs.problem.upper):
                return _without_search(inputs, plain, task, subject)
        inputs = inputs._replace(budget=task.model.budget)
        unit, total = "run" if inputs.is_experiment else "step", task.model.budget
        with showing_progress(total - task.model.spent, progress, unit), raising_host_errors():
            while not is_fine_due(task, state):
                state = step(task, state)
            judged = _with_gaps_judged(inputs, plain, task, state.theta)
            if judged is not task:
                task, state = judged, State(state.theta)
            while not is_done(task, state):
                state = step(task, state)
                task.model.reserved = reserved_cost(plain.model, state.has_converged)
            if state.reported is None:
                assert state.failure is not None
                raise ValueError(_cause_of(task.model, state.failure))
            paths = predictive_paths(plain.model, task.model, state.theta)
    except KeyboardInterrupt as interrupt:
        best = interrupt.theta if isinstance(interrupt, Interrupted) else state.theta
        state, is_interrupted = dataclasses.replace(state, theta=best), True

    predictive = None
    if paths is not None:
        predictive = Predictive.of(plain.model, inputs.data, paths, task.blanked)
    elif state.reported is not None:
        predictive = Predictive.of(task.model, inputs.data, state.reported.paths, is_fresh=False)
    return fit_of(task, state, subject._replace(predictive=predictive), is_interrupted)


def _without_search(inputs: Inputs, plain: Task, task: Task, subject: Subject) -> Fit:
    """Check a simulator whose parameters are all fixed, and keep its runs."""
    model, theta = task.model, task.model.guess
    count = fresh_paths(model, task.observed, task.iteration)
    (checked,), (is_valid,) = model.paths(theta[None], count, model.new_key())
    paths = predictive_paths(plain.model, model, theta)
    if paths is None or not is_valid:
        raise ValueError(_cause_at_guess(model))
    predictive = Predictive.of(plain.model, inputs.data, paths, task.blanked)
    layout = partly_fixed(inputs.start, np.zeros(len(theta), bool))
    return fit_at_fixed(task, layout, checked, subject._replace(predictive=predictive))


def _with_gaps_judged(inputs: Inputs, plain: Task, task: Task, theta: np.ndarray) -> Task:
    """Return the task that blanks the gaps which the `plain` simulator does not make at θ.

    It is the present `task` if that does so already.
    """
    plain.model.continue_from(task.model)
    channels = unmodelled_channels(plain.model, inputs.data, theta, plain.iteration // 2)
    numbers = tuple(np.flatnonzero(channels).tolist())
    if numbers == task.blanked:
        judged = task
    elif numbers:
        judged = _task(inputs, blanked(inputs.problem, inputs.data, channels, inputs.budget))
        gaps = np.isnan(np.concatenate(inputs.data))[:, channels].sum()
        judged = judged._replace(blanked=numbers, gaps=int(gaps))
    else:
        judged = _task(inputs, inputs.problem)
    judged.model.continue_from(plain.model)
    return judged


def _task(inputs: Inputs, problem: Problem) -> Task:
    """Divide the budget for this form of the user's problem, and cut the data to suit it."""
    designs, size = problem.simulator.designs, problem.readout.alphabet_size
    budget = inputs.budget or _RUNS + _ESTIMATES * sum(further_runs(problem))
    iteration, stages = _divided(inputs, problem, budget)
    model = Model(problem, stages, budget, inputs.key)

    # Among symbols, a gap is the last.
    data = [np.nan_to_num(x, nan=size - 1) for x in inputs.data] if size else inputs.data
    observed = Observed(np.asarray(data) if inputs.is_experiment else data, stages.layout, designs)
    misfit = QuasiLikelihood(observed.windows().readings, not inputs.is_experiment, designs)
    at_theta = model.cost_of(fresh_paths(model, observed, iteration)) + model.centring_cost
    model.settle_width(iteration - at_theta)
    return Task(model, observed, misfit, iteration)


def _divided(inputs: Inputs, problem: Problem, budget: int) -> tuple[int, Stages]:
    """Return the budget of a fine visit, and the sizes of the rounds of all of them."""

    def stages_for(budget: int) -> Stages:
        if inputs.is_experiment:
            return experiment_stages(problem, budget)
        return process_stages(problem, budget, None, min(map(len, inputs.data)))

    def attempt(budget: int) -> tuple[int, Stages] | None:
        stages = stages_for(int(_ITERATION * budget / 2))
        stages = dataclasses.replace(stages, searching=_SEARCH_ROUNDS, repeats=_REPEATS)
        at_theta = max(stages.least // 4, stages.cost, 2 * centring_cost(problem, stages))
        iteration = max(int(_ITERATION * budget), stages.least + at_theta)
        return (iteration, stages) if _FEWEST_ITERATIONS * iteration <= budget else None

    def refusal(enough: int) -> str:
        return (
            f"{'runs' if inputs.is_experiment else 'budget'}={budget} is too little to fit "
            f"{problem.d} parameters{counted(problem)}. Use at least {enough}."
        )

    iteration, stages = divide_or_refuse(attempt, budget, refusal)
    stages.plan(problem, iteration)  # which refuses what is past the learned score's limits
    return iteration, stages


def _require_working_start(model: Model) -> None:
    each = max(model.stages.batch.paths, model.designs.cycle)
    if not model.paths(model.guess[None], each, model.new_key())[1].all():
        cause = _cause_at_guess(model)
        raise ValueError(f"The search needs a start at which the simulator works. {cause}")


def _cause_at_guess(model: Model) -> str:
    """Explain why the simulator's paths at the guess are invalid."""
    flag = Status.INVALID_SYMBOLS if model.problem.readout.alphabet_size else Status.NOT_FINITE
    return _cause_of(model, Failure(flag, model.guess))


def _cause_of(model: Model, failure: Failure) -> str:
    """Explain a failure of the simulator, with its remedy."""
    if Status.NOT_FINITE in failure.status:
        return why_not_finite(model.at(failure.theta), model.new_key(), model.stages.batch.length)
    return " ".join(failure.status.explain())
