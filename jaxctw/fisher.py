"""The main entry functions: a simulator goes in, its Fisher information rate comes out."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

from jaxtyping import Array

from jaxctw.base.checks import check_fraction
from jaxctw.base.keys import as_key
from jaxctw.base.status import Status
from jaxctw.base.tracing import is_plain_call, is_traced
from jaxctw.base.types import Bounds, Key, Parameters, Size
from jaxctw.estimate.result import Estimate
from jaxctw.learned.method import LearnedScore
from jaxctw.runtime.callbacks import raising_host_errors
from jaxctw.runtime.progress import showing_progress
from jaxctw.runtime.retracing import own_context
from jaxctw.settings.choice import choose
from jaxctw.settings.given import Settings, check_settings
from jaxctw.settings.precision import estimate_to_precision, first_budget
from jaxctw.simulate.protocol import Simulate
from jaxctw.steps.method import Method, checked, run_method
from jaxctw.steps.problem import Problem, pose

_BUDGET, _CAP = 1_000_000, 100_000_000


def fisher_information(
    simulate: Simulate,
    theta: Parameters,
    key: Key,
    *,
    budget: Size | None = None,
    precision: float | None = None,
    bounds: Bounds = None,
    method: Method | None = None,
    depth: Size | None = None,
    alphabet_size: Size | None = None,
    alphabet: Sequence[float] | None = None,
    path_length: Size | None = None,
    burn_in: Size | None = None,
    missing: float | None = None,
    progress: bool = True,
) -> Estimate:
    """Estimate the Fisher information rate of a simulator's output, per time step.

    Whatever you pass is kept, and the rest is chosen from a short sample. Printing the estimate
    says what was chosen, and why. Under `jit`, `vmap` or `replicate` no sample can be read, so
    pass what `suggest_settings` returns.

    Args:
        simulate: a JAX function `simulate(key, theta, length)` that returns one stationary path,
            `(length,)` or `(length, channels)`. Wrap any other kind in `host_simulator`.
        theta: a scalar, a vector or a pytree, flattened as `ravel_pytree` does.
        key: a JAX random key.
        budget: simulated time steps in all, whatever the channels, with the sample, the pilot and
            the burn-in. Never exceeded. By default 1e6, or 1e8 with `precision`.
        precision: simulate until the 95% interval of every diagonal entry is within this share
            of it, such as 0.02. `budget` is then a cap. Not under `jit`.
        bounds: `(lower, upper)`, each a number, None, or shaped like `theta`. The simulator is
            only called inside.
        method: `ScoreRegression`, `LearnedScore` or `KLCurvature`. With `depth` alone, the first.
        depth: the longest context of a tree. Too much costs time, and too little accuracy.
        alphabet_size: the output is symbols `0..alphabet_size-1`, with no order among them. A
            simulator may carry it as an attribute. Otherwise `LearnedScore` reads bools as
            symbols, integers as counts, and floats as real values.
        alphabet: in place of `alphabet_size`, the values to read as symbols. All other values
            count as one more symbol, so they must be rare.
        path_length: the length of every simulator call. By default the method chooses.
        burn_in: steps dropped from the start of each path.
        missing: the value, such as `numpy.nan`, of a reading that was not observed. That it is
            missing is itself data. It is not counted in `alphabet_size`.
        progress: show a bar once a plain call has run for a few seconds.

    Raises:
        ValueError: for bad input, or output that is NaN or not in the alphabet. Under a JAX
            transformation the result is NaN instead, with a flag.

    Example:
        >>> import jax, jaxctw
        >>> def coin(key, p, length):
        ...     return jax.random.bernoulli(key, p, (length,))
        >>> estimate = jaxctw.fisher_information(coin, 0.5, jax.random.key(0), bounds=(0, 1))
        >>> round(float(estimate.matrix[0, 0]))  # 1 / (p (1 - p))
        4
    """
    key = as_key(key)
    if budget is None:
        budget = _BUDGET if precision is None else _CAP
    problem = pose(simulate, theta, bounds)
    plain = is_plain_call((problem, key, precision))
    if precision is not None and not plain:
        raise TypeError(
            "precision reads the intervals as it goes, so it cannot run under jit, vmap or "
            "replicate. Run it once outside, and pass that estimate's symbols to "
            "jaxctw.suggest_settings as the budget."
        )
    estimator = functools.partial(_estimate, problem)
    options = (budget, bounds, method, alphabet, alphabet_size, depth, path_length, burn_in)
    with own_context(), raising_host_errors():
        given = check_settings(problem, key, *options, missing)
        chooser = functools.partial(choose, problem, cap=given.budget)
        with showing_progress(given.budget if precision is None else None, progress and plain):
            if precision is not None:
                check_fraction(precision, "precision", 0.02)
                first = functools.partial(first_budget, d=problem.d)
                return estimate_to_precision(chooser, estimator, first, given, key, precision)
            settings, reasons, spent = chooser(key, given)
            estimate = estimator(key, dataclasses.replace(settings, budget=given.budget - spent))
    return dataclasses.replace(estimate, symbols=estimate.symbols + spent, notes=reasons)


def suggest_settings(
    simulate: Simulate,
    theta: Parameters,
    key: Key,
    budget: Size = _BUDGET,
    bounds: Bounds = None,
    *,
    method: Method | None = None,
    depth: Size | None = None,
    alphabet_size: Size | None = None,
    alphabet: Sequence[float] | None = None,
    path_length: Size | None = None,
    burn_in: Size | None = None,
    missing: float | None = None,
) -> dict[str, Any]:
    """The settings that `fisher_information` would choose, for use under `jit` and in studies.

    The arguments are those of `fisher_information`, and whatever you pass is kept. It simulates
    a tenth of `budget` at most, or up to half if events are so rare that it sees none. The choice
    holds near `theta`: for a grid, make it where the memory is longest.

    Returns:
        Keyword arguments for `fisher_information`, `budget` and `bounds` among them.

    Example:
        >>> import jax, jaxctw
        >>> def coin(key, p, length):
        ...     return jax.random.bernoulli(key, p, (length,))
        >>> settings = jaxctw.suggest_settings(coin, 0.5, jax.random.key(0), bounds=(0, 1))
        >>> type(settings["method"]).__name__, settings["alphabet_size"]
        ('ScoreRegression', 2)
    """
    key = as_key(key)
    options = (budget, bounds, method, alphabet, alphabet_size, depth, path_length, burn_in)
    problem = pose(simulate, theta, bounds)
    with raising_host_errors():
        given = check_settings(problem, key, *options, missing)
        return choose(problem, key, given, cap=given.budget).settings.keywords()


def _estimate(
    problem: Problem, key: Array, settings: Settings, precision: float | None = None
) -> Estimate:
    """Run the method. Where the result is known, bad input raises."""
    assert settings.method is not None
    problem, run = settings.applied_to(problem), settings.method._estimate
    if isinstance(settings.method, LearnedScore):
        run = functools.partial(settings.method._estimate, precision=precision)
    estimate = run_method(run, problem, key)
    if not is_traced(estimate) and int(estimate.status) & Status.INVALID_SYMBOLS:
        name = "alphabet" if settings.alphabet else "alphabet_size"
        raise ValueError(
            f"The simulator's output does not fit {name}={getattr(settings, name)}. "
            f"{Status.INVALID_SYMBOLS.explain()[0]} If it fails only away from theta, pass bounds."
        )
    return checked(estimate, problem)
