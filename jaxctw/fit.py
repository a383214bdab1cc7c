"""The entry functions for observed data: the parameters, their errors, and a check of the fit."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxctw.base.checks import as_key, whole_number
from jaxctw.base.status import Status
from jaxctw.base.tracing import is_plain_call
from jaxctw.base.types import Bounds, Key, Numbers, Parameters, PathData, Size
from jaxctw.data.missing import check_missing
from jaxctw.data.observed import as_symbols, observed_series, refuse_dependent_runs, runs_to_fit
from jaxctw.experiment import pose_experiment, with_noise
from jaxctw.fitting.model import Model
from jaxctw.fitting.result import Fit, fit_of
from jaxctw.fitting.scoring import Search, Shares, divide
from jaxctw.fitting.windows import Observed, whole_windows, windows_of
from jaxctw.learned.method import LearnedScore
from jaxctw.learned.plan import SHORTEST_PATH, Stages, experiment_stages, process_stages
from jaxctw.runtime.callbacks import raising_host_errors
from jaxctw.runtime.progress import showing_progress
from jaxctw.settings.given import check_settings
from jaxctw.settings.mixing import correlation_time
from jaxctw.simulate.protocol import Simulate
from jaxctw.simulate.readout import Readout
from jaxctw.steps.budget import divide_or_refuse
from jaxctw.steps.problem import Problem, pose
from jaxctw.steps.review import reviewed, why_not_finite

_CHANCE_GAPS = 2  # which a simulator that seldom leaves one may have made
_RUNS, _BUDGET = 300_000, 10_000_000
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

    A rough search comes near from afar. Fisher scoring with the learned score then goes on until
    its moves are noise. The result is about that of maximum likelihood. Ctrl-C returns the best
    point so far.

    Args:
        simulate: `simulate(key, theta)` returns one run, as for `experiment_information`.
        observed: independent runs: `(n, steps)`, `(n, steps, channels)`, a data frame with a run
            in each row, or a list of runs. One run is enough, as for a short series.
        start: a rough guess: a scalar, a vector or a pytree. Its entries set the first scale of the
            search, so each should have about the right size.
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

    shares, stages = _divided(problem, budget, "runs", lambda x: experiment_stages(problem, x))
    windows, what = whole_windows(data, stages.layout), f"{len(data):,} run" + "s" * (len(data) > 1)
    with showing_progress(budget, progress, "run"):
        return _fit(Model(problem, stages, key), lambda _: windows, shares, what)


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

    It works as `fit_experiment` does. The errors rest on the long-run covariance of the score. For
    a series of a few hundred steps or fewer, `fit_experiment` with one run is more efficient.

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

    def stages_for(size: int) -> Stages:
        """No path is longer than a series."""
        usual = process_stages(problem, size)
        if usual.layout.length <= shortest:
            return usual
        shorter = dataclasses.replace(problem, path_length=problem.burn_in + shortest)
        return process_stages(shorter, size)

    shares, stages = _divided(problem, settings.budget, "budget", stages_for)
    what = f"{sum(map(len, data)):,} time steps" + f" in {len(data)} series" * (len(data) > 1)
    with showing_progress(settings.budget, progress):
        model = Model(problem, stages, key)
        return _fit(model, lambda counted: windows_of(data, stages.layout, counted), shares, what)


def _fit(model: Model, observed: Observed, shares: Shares, what: str) -> Fit:
    problem, layout = model.problem, model.stages.layout
    search, readings = Search(np.asarray(problem.theta, float)), observed(layout.blocks).readings
    try:
        with raising_host_errors():
            _require_working_start(model, model.new_key())
            search.come_near(model, readings, shares.approach - 2 * model.stages.cost)
            nearby = model.paths(search.theta[None], rounds=1)[0][0]
            _refuse_unmodelled_gaps(readings, nearby, problem.readout)
            if layout.is_experiment:
                refuse_dependent_runs(readings, "observed", nearby)
            search.iterate(model, observed, shares)
    except KeyboardInterrupt:
        return fit_of(search, model, what, is_interrupted=True)
    if search.last is None:
        assert search.failure is not None
        failure, length = search.failure, model.stages.batch.length
        reviewed(with_noise(failure), model.at(np.asarray(failure.theta)), model.new_key(), length)
        raise ValueError(" ".join(Status(int(failure.status)).explain()))
    return fit_of(search, model, what, is_interrupted=False)


def _divided(
    problem: Problem, budget: int, name: str, stages_for: Callable[[int], Stages]
) -> tuple[Shares, Stages]:
    def refusal(enough: int) -> str:
        return (
            f"{name}={budget} is too little to fit {problem.d} parameters. Use at least {enough}."
        )

    shares, stages = divide_or_refuse(lambda size: divide(size, stages_for), budget, refusal)
    stages.plan(problem, shares.large)  # which refuses what is past the learned score's limits
    return shares, stages


def _require_plain(name: str, *arguments: Any) -> None:
    if not is_plain_call(arguments):
        raise TypeError(
            f"{name} runs on the host. Call it outside jit and vmap. Inside them, score.fit takes "
            "one step from the theta of a score that jaxctw.learn_score has learned."
        )


def _require_working_start(model: Model, key: Array) -> None:
    problem = model.problem
    if model.paths(np.asarray(problem.theta, float)[None], rounds=1)[1].all():
        return
    if problem.readout.alphabet_size:
        raise ValueError(Status.INVALID_SYMBOLS.explain()[0])
    cause = why_not_finite(problem, key, model.stages.batch.length)
    raise ValueError(f"The search needs a start at which the simulator works. {cause}")


def _refuse_unmodelled_gaps(observed: np.ndarray, simulated: np.ndarray, readout: Readout) -> None:
    """A score that has never seen a gap would read one as an average value."""
    has_gap_symbol = readout.alphabet_size > 0 and readout.missing is not None
    own, theirs = (
        x == readout.alphabet_size - 1 if has_gap_symbol else np.isnan(x)
        for x in (observed, simulated)
    )
    if own.sum() > (0 if readout.missing is None else _CHANCE_GAPS) and not theirs.any():
        raise ValueError(
            f"{own.mean():.1%} of the observed readings are missing, and the simulator leaves no "
            "gaps. Why readings are lost can bear on theta, so the simulator must say: let it "
            "return NaN where the measurement would have a gap, and pass missing=numpy.nan. If "
            "they are lost by chance alone, blank that share of its readings at random."
        )


def _burn_in_for(series: np.ndarray) -> int:
    """The correlation time is read from stretches of about the longest burn-in."""
    count = max(len(series) // _BURN_IN[1], 1)
    stretches = series[: len(series) // count * count].reshape(count, -1, series.shape[1])
    return int(np.clip(_CORRELATION_TIMES * correlation_time(stretches.T), *_BURN_IN))
