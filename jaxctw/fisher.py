"""The main entry functions: a simulator goes in, its Fisher information rate comes out."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

from jaxtyping import Array

from jaxctw.base.checks import as_key
from jaxctw.base.tracing import is_plain_call
from jaxctw.base.types import Bounds, Key, Parameters, Size
from jaxctw.estimate.result import Estimate
from jaxctw.regression.method import ScoreRegression
from jaxctw.runtime.callbacks import raising_host_errors
from jaxctw.runtime.progress import showing_progress
from jaxctw.settings.choice import choose
from jaxctw.settings.given import Settings, check_settings
from jaxctw.simulate.protocol import Simulate
from jaxctw.steps.budget import PILOT_SHARE
from jaxctw.steps.driver import drive
from jaxctw.steps.method import Method, Plan
from jaxctw.steps.precision import NOT_PLAIN, drive_to_precision
from jaxctw.steps.problem import Problem, pose
from jaxctw.steps.review import reviewed
from jaxctw.steps.source import Simulation, Source

_BUDGET, _CAP = 1_000_000, 100_000_000
_OUTGROWN = 3  # times the budget of a sample, past which the settings are chosen again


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
    problem = pose(simulate, theta, bounds, key)
    if precision is not None and not is_plain_call((problem.theta, key, precision)):
        raise TypeError(NOT_PLAIN)
    options = (budget, bounds, method, alphabet, alphabet_size, depth, path_length, burn_in)
    with raising_host_errors():
        planner = _Planner(problem, check_settings(problem, *options, missing), precision)
        cap = planner.given.budget
        with showing_progress(cap if precision is None else None, progress):
            if precision is None:
                plan, source, spent = planner(key, cap, cap)
                estimate = drive(plan, source).estimate
                estimate = dataclasses.replace(estimate, symbols=estimate.symbols + spent)
            else:
                estimate = drive_to_precision(planner, cap, key, precision).estimate
        estimate = dataclasses.replace(estimate, notes=(*planner.reasons, *estimate.notes))
        return reviewed(estimate, planner.problem, key, planner.length)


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
    problem = pose(simulate, theta, bounds, key)
    with raising_host_errors():
        given = check_settings(problem, *options, missing)
        return choose(problem, key, given, cap=given.budget).settings.keywords()


@dataclasses.dataclass
class _Planner:
    """Chooses what was not given, and plans. It remembers what the last plan was of."""

    problem: Problem
    given: Settings
    precision: float | None
    reasons: tuple[str, ...] = ()
    length: int = 0

    def __call__(self, key: Array, budget: int, left: int) -> tuple[Plan, Source, int]:
        """Choose the settings for a budget, and return its plan, its source and what choosing cost.

        A larger sample shows weaker memory, so toward a precision each budget has its own.
        """
        settings, spent = self.given, 0
        while True:
            budget = min(max(budget, self._least(settings)), left - spent)
            stage = dataclasses.replace(self.given, budget=budget)
            settings, self.reasons, used = choose(self.problem, key, stage, cap=left - spent)
            spent += used
            # A sample that had to wait for rare events calls for a larger budget.
            wanted = max(self._least(settings), budget, int(used / PILOT_SHARE))
            if min(self._least(settings), left - spent) <= _OUTGROWN * budget:
                break
        settings = dataclasses.replace(settings, budget=min(wanted, left - spent))
        assert settings.method is not None
        self.problem = settings.applied_to(self.problem)
        plan = settings.method._plan(self.problem)
        self.length = plan.rounds.batch.length
        return plan, Simulation(self.problem, key), spent

    def _least(self, settings: Settings) -> int:
        if self.precision is None:
            return 0
        method = settings.method or ScoreRegression()
        return method._first_budget(settings.applied_to(self.problem), self.precision)
