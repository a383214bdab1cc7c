"""The entry functions for observed data: the parameters, their errors, and a check of the fit."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxctw.base.checks import as_key, whole_number
from jaxctw.base.labels import index_of
from jaxctw.base.tracing import is_plain_call
from jaxctw.base.types import Bounds, Interest, Key, Numbers, Parameters, PathData, Size
from jaxctw.data.axis_labels import labels_of_runs, labels_of_series
from jaxctw.data.designs import read_designs
from jaxctw.data.missing import check_missing
from jaxctw.data.observed import observed_series, refuse_other_symbols, runs_to_fit
from jaxctw.experiment import pose_experiment
from jaxctw.fitting.conclusion import Subject
from jaxctw.fitting.result import Fit
from jaxctw.fitting.tasks import Inputs, fitted
from jaxctw.learned.method import LearnedScore
from jaxctw.learned.plan import SHORTEST_PATH
from jaxctw.runtime.callbacks import raising_host_errors
from jaxctw.settings.given import check_settings
from jaxctw.settings.mixing import correlation_time
from jaxctw.simulate.protocol import Simulate
from jaxctw.simulate.simulator import Simulator
from jaxctw.steps.problem import pose

_BUDGET = 10_000_000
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
    designs: Any = None,
    fixed: Interest = None,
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
        missing: the value, such as `numpy.nan`, of a reading that was not observed. If the
            simulator makes no such gaps, they are taken to be unrelated to the readings, and its
            runs are blanked as the observed ones are.
        runs: the whole budget, in calls of the simulator. It is never exceeded. By default it is
            3e5, and 10,000 to 30,000 more for each of many designs or patterns of gaps.
        steps: the length of a run, for a simulator that takes one.
        progress: show a bar once the call has run for a few seconds.
        designs: what was known of each run beforehand, such as its dose, times or covariates: an
            array, a pytree of arrays or a data frame, with a row for each run. The simulator is
            then `simulate(key, theta, design)`. If both have an index, rows are matched by it.
        fixed: the parameters that keep their values in `start`, by name or by index. Equal bounds
            fix a parameter too. If all are fixed, the simulator is only checked against the data.
    """
    _require_plain("fit_experiment", observed, start, key, bounds, designs)
    key, missing = as_key(key), check_missing(missing)
    budget = None if runs is None else whole_number(runs, "runs", 1)
    if designs is not None:
        designs = read_designs(designs, index_of(observed))
    fixed = () if fixed is None else fixed
    with raising_host_errors():
        problem = pose_experiment(simulate, start, key, bounds, missing, steps, designs, fixed)
    data = runs_to_fit(observed, "observed", problem.output().shape[:2], missing, designs)
    if size := problem.readout.alphabet_size:
        refuse_other_symbols(data, "observed", size, allows_gaps=True)

    what = f"{len(data):,} run" + "s" * (len(data) > 1)
    if designs is not None and designs.count > 1:
        what += f" with {designs.count:,} distinct designs"
    subject = Subject(what, labels_of_runs(observed, *data.shape[1:]))
    return fitted(Inputs(problem, start, data, key, budget), subject, progress)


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
    fixed: Interest = None,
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
        missing: the value of a reading that was not observed. If the simulator makes no such gaps,
            they are taken to be unrelated to the readings. So are the steps that an index skips.
        budget: simulated time steps in all. It is never exceeded. By default 1e7.
        burn_in: steps dropped from the start of each simulated path. By default five of the data's
            correlation times, and from 100 to 2,000.
        progress: show a bar once the call has run for a few seconds.
        fixed: the parameters that keep their values in `start`, as for `fit_experiment`.
    """
    _require_plain("fit_process", series, start, key, bounds)
    key, budget = as_key(key), _BUDGET if budget is None else budget
    kind = functools.partial(Simulator, missing=check_missing(missing))
    with raising_host_errors():
        problem = pose(simulate, start, bounds, key, kind, () if fixed is None else fixed)
        settings = check_settings(
            problem, budget, bounds, LearnedScore(), None, None, None, None, burn_in, missing
        )
    data = observed_series(series, problem.output().shape[1], settings.missing)
    if (shortest := min(map(len, data))) < SHORTEST_PATH:
        raise ValueError(
            f"A series has {shortest} steps, and fit_process needs at least {SHORTEST_PATH} in "
            "each. Leave it out, or pass short series as runs to jaxctw.fit_experiment."
        )
    for own in data if settings.alphabet_size else ():
        refuse_other_symbols(own, "series", settings.alphabet_size or 0, allows_gaps=True)
    if burn_in is None:
        settings = dataclasses.replace(settings, burn_in=_burn_in_for(max(data, key=len)))

    what = f"{sum(map(len, data)):,} time steps" + f" in {len(data)} series" * (len(data) > 1)
    inputs = Inputs(settings.applied_to(problem), start, data, key, settings.budget)
    return fitted(inputs, Subject(what, labels_of_series(series, data[0].shape[1])), progress)


def _require_plain(name: str, *arguments: Any) -> None:
    if not is_plain_call(arguments):
        raise TypeError(
            f"{name} runs on the host. Call it outside jit and vmap. Inside them, score.fit takes "
            "one step from the theta of a score that jaxctw.learn_score has learned."
        )


def _burn_in_for(series: np.ndarray) -> int:
    """Choose a burn-in from the correlation time, in stretches of about the longest burn-in."""
    count = max(len(series) // _BURN_IN[1], 1)
    stretches = series[: len(series) // count * count].reshape(count, -1, series.shape[1])
    return int(np.clip(_CORRELATION_TIMES * correlation_time(stretches.T), *_BURN_IN))
