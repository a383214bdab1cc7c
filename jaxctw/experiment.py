"""The entry functions for a finite experiment: how much one whole run tells."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxctw.base.checks import check_fraction, whole_number
from jaxctw.base.keys import as_key
from jaxctw.base.status import Status
from jaxctw.base.tracing import carry_like, is_plain_call, is_traced
from jaxctw.base.types import Bounds, Key, Numbers, Parameters, Size
from jaxctw.data.missing import check_missing
from jaxctw.data.runs import as_runs
from jaxctw.estimate.result import Estimate
from jaxctw.learned import stored
from jaxctw.learned.method import learn_experiment
from jaxctw.learned.score import Score
from jaxctw.runtime.callbacks import raising_host_errors
from jaxctw.runtime.progress import showing_progress
from jaxctw.runtime.rehearsal import compiled_ahead
from jaxctw.runtime.retracing import own_context
from jaxctw.simulate.experiment import Experiment
from jaxctw.steps.method import checked, run_method
from jaxctw.steps.offsets import checked_offsets
from jaxctw.steps.problem import pose

_RUNS, _CAP = 100_000, 10_000_000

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
) -> Estimate:
    """Estimate the Fisher information in one whole run of an experiment.

    The process need not be stationary. It may start from a fixed state, run for a set time, or
    follow doses and stimuli, which are simply part of the simulator. `cramer_rao` and
    `sample_size` then count runs. Without `precision`, this works under `jit`, `vmap` and
    `replicate`, and the simulator may close over traced arrays.

    Args:
        simulate: a JAX function `simulate(key, theta)` that returns one run, `(steps,)` or
            `(steps, channels)`, of at most 2,000 steps and 16 channels. It may hold bools, counts
            and real values. Outside JAX, use `lambda key, theta: host(key, theta, steps)`, where
            `host` comes from `host_simulator`.
        theta: a scalar, a vector or a pytree, flattened as `ravel_pytree` does.
        key: a JAX random key.
        runs: the budget, in calls of the simulator. It is never exceeded. By default it is 1e5, or
            1e7 with `precision`.
        bounds: `(lower, upper)`, each a number, None, or shaped like `theta`. The simulator is
            only called inside.
        missing: the value, such as `numpy.nan`, of a reading that was not observed. That it is
            missing is itself data.
        progress: show a bar once a plain call has run for a few seconds.
        precision: simulate until the 95% interval of every diagonal entry is within this share of
            it, such as 0.05. `runs` is then a cap.

    Raises:
        ValueError: for bad input, for runs that have no noise, and for NaN or infinite output.
            Under a JAX transformation the result is NaN instead, with a flag.
    """
    options = (runs, bounds, missing, progress)
    return learn_score(simulate, theta, key, *options, precision=precision).information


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
) -> Score:
    """Learn the score of an experiment's runs, and keep it.

    The arguments are those of `experiment_information`, whose result is `score.information`.
    `score(runs)` summarizes each run in one number per parameter, as simulation-based inference
    needs. `score.fit(runs)` estimates the parameters from observed runs.
    """
    root, problem, missing = as_key(key), pose(simulate, theta, bounds), check_missing(missing)
    budget = whole_number(runs if runs is not None else _CAP if precision else _RUNS, "runs", 1)
    layout = problem.simulator.layout
    with own_context(), raising_host_errors():
        simulator = Experiment(simulate, layout, 0, missing=missing)
        output = dataclasses.replace(problem, simulator=simulator).output(root)
        if simulator.tracers:  # so that all that follows is traced too
            data = carry_like(jax.random.key_data(root), simulator.tracers)
            root = jax.random.wrap_key_data(data, impl=jax.random.key_impl(root))
        if output.dtype == jnp.bool_:
            simulator = Experiment(simulate, layout, 2, simulator.context)
        problem = dataclasses.replace(problem, simulator=simulator, budget=budget)
        plain = is_plain_call((problem, root, precision))
        if precision is not None:
            if not plain:
                raise TypeError(
                    "precision reads the intervals as it goes, so it cannot run under jit, vmap or "
                    "replicate. Run it once outside, and pass that estimate's symbols as runs."
                )
            check_fraction(precision, "precision", 0.05)
        with showing_progress(None if precision else budget, progress and plain, "run"):
            learn = functools.partial(learn_experiment, precision=precision)
            score = run_method(learn, problem, root)
    return dataclasses.replace(score, information=checked(_with_noise(score.information), problem))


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
        reference: at least 200 runs at θ, `(n, steps)` or `(n, steps, channels)`. About a quarter
            of all the runs should be there.
        perturbed: `J` such arrays, of any numbers of runs. `perturbed[j]` was made at
            `θ + offsets[j]`.
        offsets: `(J, d)`, `(J,)` for one parameter, or a list of dicts like `theta`. They must
            span every direction. Opposite pairs at two distances, as from `suggest_offsets`, let
            the fit see and remove its bias.
        missing: the value, such as `numpy.nan`, of a reading that was not observed.
        names: of the parameters.
    """
    if not hasattr(perturbed, "__len__") or isinstance(perturbed, dict):
        raise TypeError("perturbed must be a list of arrays of runs, with one for each offset.")
    if is_traced(offsets):
        raise TypeError("offsets decide how the runs are fitted, so they cannot be traced.")
    offsets, names = checked_offsets(offsets, len(perturbed), names)
    read = functools.partial(as_runs, missing=check_missing(missing))
    first = read(reference, "reference", shape=None)
    shape = first.shape[1], first.shape[2]
    arms = [first, *(read(x, f"perturbed[{j}]", shape=shape) for j, x in enumerate(perturbed))]
    counts = [len(arm) for arm in arms]
    if counts[0] < stored.FEWEST_REFERENCE or sum(counts[1:]) < stored.FEWEST_PERTURBED:
        raise ValueError(
            f"There are {counts[0]} reference runs and {sum(counts[1:])} perturbed ones. At least "
            f"{stored.FEWEST_REFERENCE} and {stored.FEWEST_PERTURBED} are needed, and a useful "
            "estimate takes 1e4 or more in all."
        )
    arms_at = np.pad(offsets, ((1, 0), (0, 0)))
    with own_context():
        estimate = functools.partial(stored.stored_information, counts=counts, offsets=arms_at)
        found = _with_noise(compiled_ahead(estimate, jnp.concatenate(arms)))
    # No program computes this NaN, so jax.debug_nans does not stop at it.
    theta: Any = np.full(len(names), np.nan, found.steps.dtype)
    return dataclasses.replace(found, theta=theta, names=names, symbols=sum(counts))


def _with_noise(estimate: Estimate) -> Estimate:
    if not is_traced(estimate) and int(estimate.status) & Status.KEY_IGNORED:
        raise ValueError(_NO_NOISE)
    return estimate
