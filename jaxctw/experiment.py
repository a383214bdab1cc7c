"""The entry functions for a finite experiment: how much one whole run tells."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxctw.base.checks import as_key, whole_number
from jaxctw.base.status import FATAL, Status
from jaxctw.base.tracing import is_plain_call, is_traced
from jaxctw.base.types import Bounds, Interest, Key, Numbers, Parameters, Size, Step
from jaxctw.data.designs import Designs, read_designs
from jaxctw.data.independence import RunsAtPoint, dependence, digests
from jaxctw.data.missing import check_missing, on_host
from jaxctw.data.screening import (
    refuse_crossed_index,
    refuse_dependent,
    refuse_run_numbers,
    unsorted,
    warn_if_transposed,
)
from jaxctw.data.tables import aligned_in_time, is_list, labels_of, narrowed, read_runs, with_shape
from jaxctw.estimate.result import Estimate
from jaxctw.learned.by_design.sizes import ESTIMATE_RUNS, further_runs
from jaxctw.learned.method import first_runs
from jaxctw.learned.plan import plan_experiment
from jaxctw.learned.score import Score
from jaxctw.learned.sources import stored
from jaxctw.learned.sources.replay import Replay
from jaxctw.runtime.callbacks import raising_host_errors
from jaxctw.runtime.compiling import Effort, compiled
from jaxctw.runtime.folder import RUNS, Folder
from jaxctw.runtime.progress import showing_progress
from jaxctw.simulate.readout import Readout
from jaxctw.simulate.simulator import Experiment
from jaxctw.steps.driver import Outcome, drive
from jaxctw.steps.method import Plan
from jaxctw.steps.offsets import checked_offsets
from jaxctw.steps.precision import NOT_PLAIN, drive_to_precision
from jaxctw.steps.problem import Problem, check_step, pose
from jaxctw.steps.review import reviewed
from jaxctw.steps.source import Simulation, Source

_CAP = 10_000_000

_KEPT_RUNS = 1000  # at θ, for `Score.fit` to compare observed runs with
_DESIGNS_NOT_PLAIN = (
    "designs are merged and scheduled on the host, so they cannot be used under jit, vmap or "
    "replicate. Call it outside. There, a simulator may close over one design."
)
_NO_NOISE = (
    "Every run at theta is the same, so there is no noise, and the information is infinite or "
    "zero. Add the noise that a measurement has, and draw it from the key (or the generator) that "
    "the simulator is given."
)


def experiment_information(
    simulate: Callable[..., Any],
    theta: Parameters,
    key: Key,
    runs: Size | None = None,
    bounds: Bounds = None,
    missing: float | None = None,
    progress: bool = True,
    *,
    precision: float | None = None,
    steps: Size | None = None,
    step: Step = None,
    checkpoint: str | os.PathLike[str] | None = None,
    designs: Any = None,
) -> Estimate:
    """Estimate the Fisher information in one whole run of an experiment.

    The process need not be stationary. It may start from a fixed state, run for a set time, or
    follow doses and stimuli, which are simply part of the simulator. `cramer_rao` and
    `sample_size` then count runs. Without `precision` or `checkpoint`, this works under `jit`,
    `vmap` and `replicate`, and the simulator may close over traced arrays.

    Args:
        simulate: a JAX function `simulate(key, theta)` that returns one run, `(steps,)` or
            `(steps, channels)`, of at most 2,000 steps and 16 channels. It may hold bools, counts
            and real values. For code outside JAX, pass a `host_simulator` and `steps`.
        theta: a scalar, a vector or a pytree, flattened as `ravel_pytree` does.
        key: a JAX random key.
        runs: the budget, in calls of the simulator. It is never exceeded. By default it is 1e5, and
            2,000 to 6,000 more for each of many designs; or 1e7 with `precision`.
        bounds: `(lower, upper)`, each a number, None, or shaped like `theta`. The simulator is
            only called inside.
        missing: the value, such as `numpy.nan`, of a reading that was not observed. That it is
            missing is itself data.
        progress: show a bar once a plain call has run for a few seconds.
        precision: simulate until the 95% interval of every diagonal entry is within this share of
            it, such as 0.05. `runs` is then a cap.
        steps: for a simulator that takes a length, as `simulate(key, theta, steps)`. A run that
            comes back shorter is padded with `missing`.
        step: how far each parameter is moved, if you know the scales: one number, or one for each.
            A good step moves a run by about its own spread. By default the steps are found.
        checkpoint: a folder. Every run is saved there, and a later call simulates only those that
            it lacks, and a few to check that the simulator is the same. `load_runs` reads it.
        designs: what is known of each run of a study, such as its dose or its covariates: an array,
            a pytree of arrays or a data frame, with a row for each run. The simulator is then
            `simulate(key, theta, design)`, and the result is the mean information over the rows.
            It works in a plain call, without `precision` or `checkpoint`.

    Raises:
        ValueError: for bad input, for runs that have no noise, and for NaN or infinite output.
            Under a JAX transformation the result is NaN instead, with a flag.
    """
    if designs is not None:
        _require_plain_designs(designs, precision=precision, checkpoint=checkpoint)
        designs = read_designs(designs)
    options = runs, bounds, missing, progress, precision, steps, step, checkpoint
    return _learn(simulate, theta, key, *options, designs).information


def learn_score(
    simulate: Callable[..., Any],
    theta: Parameters,
    key: Key,
    runs: Size | None = None,
    bounds: Bounds = None,
    missing: float | None = None,
    progress: bool = True,
    *,
    precision: float | None = None,
    steps: Size | None = None,
    step: Step = None,
    checkpoint: str | os.PathLike[str] | None = None,
    designs: None = None,
) -> Score:
    """Learn the score of an experiment's runs, and keep it.

    The arguments are those of `experiment_information`, whose result is `score.information`.
    `score(runs)` summarizes each run in one number per parameter, as simulation-based inference
    needs. `score.fit(runs)` is one step of Fisher scoring, for studies under `jit`. It takes no
    `designs`, since it would then serve only runs with those very designs.
    """
    if designs is not None:
        raise TypeError(
            "learn_score takes no designs, since its score would not serve a run with any other. "
            "Pass them to experiment_information or fit_experiment, or learn the score of one "
            "design, with functools.partial."
        )
    options = runs, bounds, missing, progress, precision, steps, step, checkpoint
    return _learn(simulate, theta, key, *options, None)


def _require_plain_designs(designs: Any, **options: Any) -> None:
    if is_traced(designs):
        raise TypeError(_DESIGNS_NOT_PLAIN)
    if given := [name for name, value in options.items() if value is not None]:
        raise ValueError(
            f"{given[0]} does not work with designs. Leave it out, and set the budget with runs. "
            "Or estimate each design by itself, and add the estimates with jaxctw.combine."
        )


def _learn(
    simulate: Callable[..., Any],
    theta: Parameters,
    key: Key,
    runs: Size | None,
    bounds: Bounds,
    missing: float | None,
    progress: bool,
    precision: float | None,
    steps: Size | None,
    step: Step,
    checkpoint: str | os.PathLike[str] | None,
    designs: Designs | None,
) -> Score:
    """Learn the score and the information, from the arguments of `experiment_information`."""
    key, missing = as_key(key), check_missing(missing)
    with raising_host_errors():
        problem = pose_experiment(simulate, theta, key, bounds, missing, steps, designs)
    usual = ESTIMATE_RUNS + sum(further_runs(problem))
    budget = whole_number(runs if runs is not None else _CAP if precision else usual, "runs", 1)
    check_step(step)
    with (
        raising_host_errors(),
        showing_progress(None if precision else budget, progress, "run"),
        contextlib.nullcontext() if checkpoint is None else Folder(checkpoint, RUNS) as folder,
    ):
        constants = problem.simulator.traced(0).constants
        is_plain = is_plain_call(
            (problem.theta, problem.lower, problem.upper, key, constants, step)
        )
        if designs is not None and not is_plain:
            raise TypeError(_DESIGNS_NOT_PLAIN)
        if checkpoint is not None and not is_plain:
            raise TypeError(
                "checkpoint writes files as it goes, so it cannot run under jit, vmap or "
                "replicate. Call it outside. A study has a checkpoint of its own, for its results."
            )
        if precision is not None and not (is_plain and is_plain_call(precision)):
            raise TypeError(NOT_PLAIN)
        replay = None if folder is None else Replay(folder, problem, key)
        outcome = _spend(problem, key, budget, precision, step, replay)
        estimate = reviewed(with_noise(outcome.estimate), problem, key, 0)

    at_theta = outcome.found[0].paths
    if is_plain and not int(estimate.status) & FATAL:
        _refuse_dependent_runs(at_theta, outcome.kept.digests, problem.simulator.designs)
        warn_if_transposed(on_host(at_theta[..., :_KEPT_RUNS]).T, "The simulator returns")
    return Score(
        information=estimate,
        _estimator=outcome.kept.estimator,
        _bounds=(problem.lower, problem.upper),
        _simulated=at_theta[..., :_KEPT_RUNS],
        _parameters=problem.simulator.layout,
        _missing="" if missing is None else repr(missing),
    )


def _spend(
    problem: Problem,
    key: Array,
    budget: int,
    precision: float | None,
    step: Step,
    replay: Replay | None,
) -> Outcome:
    """Learn the score with all of the budget, or with as much of it as reaches the precision."""

    def planner(key: Array, wanted: int, left: int) -> tuple[Plan, Source, int]:
        runs = min(max(wanted, first_runs(problem.d, precision) if precision else 0), left)
        if replay is not None:
            return replay.plan(runs, step), replay, 0
        return plan_experiment(problem, runs, step), Simulation(problem, key), 0

    if precision is not None:
        return drive_to_precision(
            planner, max(budget, replay.saved if replay else 0), key, precision
        )
    plan, source, _ = planner(key, budget, budget)
    return drive(plan, source)


def _refuse_dependent_runs(at_theta: Array, nearby: Array, designs: Designs) -> None:
    """Refuse a simulator whose runs repeat, or follow on from one another.

    It reads the first runs, `(channels, steps, runs)`, and the digests of some later ones.
    """
    own, others = np.asarray(compiled(digests, effort=Effort.LIGHT)(at_theta)), np.asarray(nearby)
    runs, strata = on_host(at_theta).T.astype(float), designs.of_simulated(len(own))
    if found := dependence(
        RunsAtPoint("the simulator's output", runs, own, others[others > 0], strata)
    ):
        raise ValueError(found)


def pose_experiment(
    simulate: Callable[..., Any],
    theta: Parameters,
    key: Array,
    bounds: Bounds,
    missing: float | None,
    steps: Size | None,
    designs: Designs | None = None,
    fixed: Interest = None,
) -> Problem:
    """Check an experiment, and trace it. Bools are read as symbols, and all else as numbers."""
    length = None if steps is None else whole_number(steps, "steps", 1)
    kind = functools.partial(Experiment, steps=length, missing=missing, designs=designs)
    problem = pose(simulate, theta, bounds, key, kind, fixed)
    readout = Readout(2) if problem.output().dtype == jnp.bool_ else Readout(missing=missing)
    return dataclasses.replace(problem, readout=readout)


def experiment_from_samples(
    reference: Numbers,
    perturbed: Sequence[Numbers] | Array | np.ndarray,
    offsets: Numbers | Sequence[Parameters],
    *,
    missing: float | None = None,
    names: Sequence[str] | None = None,
) -> Estimate:
    """Estimate the Fisher information in one run of an experiment, from runs that are stored.

    A good step moves the runs by about half of their own spread. Runs of equal index may share a
    seed, which lowers the noise. All other runs must be independent.

    Args:
        reference: at least 200 runs at θ: `(n,)`, `(n, steps)` or `(n, steps, channels)`, a data
            frame with a run in each row, or a list of runs. With `missing`, those of a list may
            differ in length. About a quarter of all the runs should be here.
        perturbed: `J` such tables, of any numbers of runs. `perturbed[j]` was made at
            `θ + offsets[j]`. The columns of data frames are matched by name.
        offsets: `(J, d)`, `(J,)` for one parameter, a data frame, or a list of dicts like `theta`.
            They must span every direction. Opposite pairs at two distances, as from
            `suggest_offsets`, let the fit see and remove its bias.
        missing: the value, such as `numpy.nan`, of a reading that was not observed. A masked
            entry, None and pandas's NA are always read as such.
        names: the names of the parameters.
    """
    if not hasattr(perturbed, "__len__") or isinstance(perturbed, dict):
        raise TypeError("perturbed must be a list of arrays of runs, with one for each offset.")
    if is_traced(offsets):
        raise TypeError("offsets decide how the runs are fitted, so they cannot be traced.")
    offsets, names = checked_offsets(offsets, len(perturbed), names)
    given = {"reference": reference} | {f"perturbed[{j}]": x for j, x in enumerate(perturbed)}
    tables = _read_tables(given, check_missing(missing))
    counts = [len(table) for table in tables]
    if counts[0] < stored.FEWEST_REFERENCE or sum(counts[1:]) < stored.FEWEST_PERTURBED:
        raise ValueError(
            f"There are {counts[0]} reference runs and {sum(counts[1:])} perturbed ones. At least "
            f"{stored.FEWEST_REFERENCE} and {stored.FEWEST_PERTURBED} are needed, and a useful "
            "estimate takes 1e4 or more in all."
        )
    runs = jnp.concatenate(
        [narrowed(table, name) for table, name in zip(tables, given, strict=True)]
    )
    found = with_noise(stored.stored_information(runs, counts, np.pad(offsets, ((1, 0), (0, 0)))))
    # No program computes this NaN, so jax.debug_nans does not stop at it.
    theta: Any = np.full(len(names), np.nan, found.steps.dtype)
    return dataclasses.replace(found, theta=theta, names=names, symbols=sum(counts))


def _read_tables(given: dict[str, Any], missing: float | None) -> list[Any]:
    """The runs at θ and at each offset, in one shape, if they are independent draws."""
    given = given if is_traced(given) else aligned_in_time(given)
    labels = None if is_traced(given) else labels_of(given["reference"])
    tables = {name: read_runs(runs, name, missing, labels) for name, runs in given.items()}
    steps, channels = tables["reference"].shape[1:]
    if missing is not None and is_list(given["reference"]):
        steps = max(table.shape[1] for table in tables.values())
    if not is_traced(tables):
        for name, table in tables.items():
            refuse_crossed_index(given[name], name)
            refuse_run_numbers(table, name, labels_of(given[name]) and labels)
    tables = {k: with_shape(x, given[k], (steps, channels), k, missing) for k, x in tables.items()}
    if is_traced(tables):
        return list(tables.values())
    refuse_dependent(tables)
    warn_if_transposed(tables["reference"], "reference has")
    return unsorted(list(tables.values()))


def with_noise(estimate: Estimate) -> Estimate:
    """Refuse runs that are all the same, or the same but for rounding, where that is known."""
    status = 0 if is_traced(estimate) else int(estimate.status)
    if status & Status.KEY_IGNORED:
        raise ValueError(_NO_NOISE)
    if status & Status.NOISE_ROUNDED:
        raise ValueError(Status.NOISE_ROUNDED.explain()[0])
    return estimate
