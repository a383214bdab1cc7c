"""The entry functions for observed data: the parameters, their errors, and a check of the fit."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxctw.base.checks import as_key, whole_number
from jaxctw.base.status import Status
from jaxctw.base.tracing import is_plain_call
from jaxctw.base.types import Bounds, Key, Numbers, Parameters, PathData, Size
from jaxctw.data.missing import check_missing
from jaxctw.data.observed import as_symbols, observed_series, runs_to_fit
from jaxctw.experiment import pose_experiment
from jaxctw.fitting.afar import Interrupted
from jaxctw.fitting.model import Model
from jaxctw.fitting.quasi_likelihood import QuasiLikelihood
from jaxctw.fitting.result import Fit, fit_of
from jaxctw.fitting.search import State, Task, is_done, step
from jaxctw.fitting.visit import Failure, fresh_paths
from jaxctw.fitting.windows import Observed
from jaxctw.learned.method import LearnedScore
from jaxctw.learned.plan import SHORTEST_PATH, Stages, experiment_stages, process_stages
from jaxctw.runtime.callbacks import raising_host_errors
from jaxctw.runtime.progress import showing_progress
from jaxctw.settings.given import check_settings
from jaxctw.settings.mixing import correlation_time
from jaxctw.simulate.protocol import Simulate
from jaxctw.steps.budget import divide_or_refuse
from jaxctw.steps.problem import Problem, pose
from jaxctw.steps.review import why_not_finite

_RUNS, _BUDGET = 300_000, 10_000_000
_ITERATION, _FEWEST_ITERATIONS = 0.16, 4  # a fine visit's share of the budget; how many must fit
_SEARCH_ROUNDS = 14  # more than an estimate's, since a rough score rests on those that steer
_REPEATS = 2  # fine visits, at the least
_CORRELATION_TIMES, _BURN_IN = 5, (100, 2000)  # a burn-in has so many of the data's, within these


def fit_experiment(
    simulate: Callable[..., Any],
    observed: Numbers,
    start: Parameters,
    key: Key,
    *,
    bounds: Bounds = None,
    missing: float | None = None,
    runs: Size | None = None,
    steps: Size | None = None,
    progress: bool = True,
) -> Fit:
    """Estimate a simulator's parameters from observed runs, with no likelihood and no summaries.

    Fisher scoring with the learned score starts from the guess, and goes on until its moves are
    noise. A wider search helps where the data lie beyond its reach. The result is about that of
    maximum likelihood. Ctrl-C returns the best point so far.

    Args:
        simulate: `simulate(key, theta)` returns one run, as for `experiment_information`.
        observed: independent runs: `(n, steps)`, `(n, steps, channels)`, a data frame with a run
            in each row, or a list of runs. One run is enough, as for a short series.
        start: a rough guess: a scalar, a vector or a pytree. The results are in the order in which
            it is written.
        key: a JAX random key.
        bounds: `(lower, upper)`, each a number, None, or shaped like `start`. The simulator is only
            called inside.
        missing: the value, such as `numpy.nan`, of a reading that was not observed. The simulator
            must leave gaps as the measurement does.
        runs: the whole budget, in calls of the simulator. It is never exceeded. By default 3e5.
        steps: the length of a run, for a simulator that takes one.
        progress: show a bar once the call has run for a few seconds.
    """
    _require_plain("fit_experiment", observed, start, key, bounds)
    key, missing = as_key(key), check_missing(missing)
    budget = whole_number(_RUNS if runs is None else runs, "runs", 1)
    with raising_host_errors():
        problem = pose_experiment(simulate, start, key, bounds, missing, steps)
    data = runs_to_fit(observed, "observed", problem.output().shape[:2], missing)
    if size := problem.readout.alphabet_size:
        data = as_symbols(data, "observed", size)

    iteration, stages = _divided(problem, budget, "runs", lambda x: experiment_stages(problem, x))
    what = f"{len(data):,} run" + "s" * (len(data) > 1)
    with showing_progress(budget, progress, "run"):
        return _fit(Model(problem, stages, budget, key), data, iteration, what)


def fit_process(
    simulate: Simulate,
    series: PathData,
    start: Parameters,
    key: Key,
    *,
    bounds: Bounds = None,
    missing: float | None = None,
    budget: Size | None = None,
    burn_in: Size | None = None,
    progress: bool = True,
) -> Fit:
    """Estimate the parameters of a stationary process from one observed series, or several.

    It works as `fit_experiment` does. The errors rest on the long-run covariance of the score.

    Args:
        simulate: `simulate(key, theta, length)` returns one path, as for `fisher_information`.
        series: `(time,)`, `(time, channels)`, a pandas series or data frame, or a list of such
            series. Each needs at least 96 steps.
        start: a rough guess, as for `fit_experiment`.
        key: a JAX random key.
        bounds: `(lower, upper)`. The simulator is only called inside.
        missing: the value of a reading that was not observed. The simulator must leave gaps as the
            measurement does.
        budget: simulated time steps in all. It is never exceeded. By default 1e7.
        burn_in: steps dropped from the start of each simulated path. By default five of the data's
            correlation times, and from 100 to 2,000.
        progress: show a bar once the call has run for a few seconds.
    """
    _require_plain("fit_process", series, start, key, bounds)
    key, budget = as_key(key), _BUDGET if budget is None else budget
    with raising_host_errors():
        problem = pose(simulate, start, bounds, key)
        settings = check_settings(
            problem, budget, bounds, LearnedScore(), None, None, None, None, burn_in, missing
        )
    data = observed_series(series, problem.output().shape[1], settings.missing)
    if (shortest := min(map(len, data))) < SHORTEST_PATH:
        raise ValueError(
            f"A series has {shortest} steps, and fit_process needs at least {SHORTEST_PATH} in "
            "each. Leave it out, or pass short series as runs to jaxctw.fit_experiment."
        )
    if settings.symbols:
        data = [as_symbols(x, "series", settings.symbols, missing is not None) for x in data]
    if burn_in is None:
        settings = dataclasses.replace(settings, burn_in=_burn_in_for(max(data, key=len)))
    problem = settings.applied_to(problem)

    iteration, stages = _divided(
        problem, settings.budget, "budget", lambda x: process_stages(problem, x, None, shortest)
    )
    what = f"{sum(map(len, data)):,} time steps" + f" in {len(data)} series" * (len(data) > 1)
    with showing_progress(settings.budget, progress):
        return _fit(Model(problem, stages, settings.budget, key), data, iteration, what)


def _fit(model: Model, data: np.ndarray | list[np.ndarray], iteration: int, what: str) -> Fit:
    """Take steps from the guess until the search is done."""
    layout = model.stages.layout
    observed = Observed(data, layout)
    misfit = QuasiLikelihood(observed.windows().readings, not layout.is_experiment)
    model.settle_width(iteration - model.cost_of(fresh_paths(model, observed, iteration)))
    task, state = Task(model, observed, misfit, iteration), State(model.guess)
    try:
        with raising_host_errors():
            _require_working_start(model)
            while not is_done(task, state):
                state = step(task, state)
    except KeyboardInterrupt as interrupt:
        best = interrupt.theta if isinstance(interrupt, Interrupted) else state.theta
        return fit_of(task, dataclasses.replace(state, theta=best), what, is_interrupted=True)
    if state.reported is None:
        assert state.failure is not None
        raise ValueError(_cause_of(model, state.failure))
    return fit_of(task, state, what)


def _divided(
    problem: Problem, budget: int, name: str, stages_for: Callable[[int], Stages]
) -> tuple[int, Stages]:
    """Return the budget of a fine visit, and the sizes of the rounds of all of them."""

    def attempt(budget: int) -> tuple[int, Stages] | None:
        stages = stages_for(int(_ITERATION * budget / 2))
        stages = dataclasses.replace(stages, searching=_SEARCH_ROUNDS, repeats=_REPEATS)
        least = stages.least + max(stages.least // 4, stages.cost)  # so that there are fresh runs
        iteration = max(int(_ITERATION * budget), least)
        return (iteration, stages) if _FEWEST_ITERATIONS * iteration <= budget else None

    def refusal(enough: int) -> str:
        return (
            f"{name}={budget} is too little to fit {problem.d} parameters. Use at least {enough}."
        )

    iteration, stages = divide_or_refuse(attempt, budget, refusal)
    stages.plan(problem, iteration)  # which refuses what is past the learned score's limits
    return iteration, stages


def _require_plain(name: str, *arguments: Any) -> None:
    if not is_plain_call(arguments):
        raise TypeError(
            f"{name} runs on the host. Call it outside jit and vmap. Inside them, score.fit takes "
            "one step from the theta of a score that jaxctw.learn_score has learned."
        )


def _require_working_start(model: Model) -> None:
    if not model.paths(model.guess[None], model.stages.batch.paths, model.new_key())[1].all():
        flag = Status.INVALID_SYMBOLS if model.problem.readout.alphabet_size else Status.NOT_FINITE
        cause = _cause_of(model, Failure(flag, model.guess))
        raise ValueError(f"The search needs a start at which the simulator works. {cause}")


def _cause_of(model: Model, failure: Failure) -> str:
    """Explain a failure of the simulator, with its remedy."""
    if Status.NOT_FINITE in failure.status:
        return why_not_finite(model.at(failure.theta), model.new_key(), model.stages.batch.length)
    return " ".join(failure.status.explain())


def _burn_in_for(series: np.ndarray) -> int:
    """Choose a burn-in from the correlation time, in stretches of about the longest burn-in."""
    count = max(len(series) // _BURN_IN[1], 1)
    stretches = series[: len(series) // count * count].reshape(count, -1, series.shape[1])
    return int(np.clip(_CORRELATION_TIMES * correlation_time(stretches.T), *_BURN_IN))
