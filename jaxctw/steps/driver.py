"""The one loop that spends a budget, for any method that is written as rounds.

It owns the simulator, compiling, progress and `precision`. A method is only pure functions.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxctw.base.status import FATAL
from jaxctw.base.tracing import is_plain_call, is_traced
from jaxctw.estimate.precision import further_need, out_of_budget, relative_width
from jaxctw.estimate.result import Estimate
from jaxctw.runtime.compiling import optimized_jit
from jaxctw.runtime.loops import advance, repeat
from jaxctw.runtime.rehearsal import is_rehearsal
from jaxctw.steps.batch import Batch, simulate
from jaxctw.steps.problem import Problem, Region

State = TypeVar("State")

_LEAST_GROWTH, _MOST_GROWTH = 0.15, 2  # of the rounds so far, between two looks at the intervals
_OUTGROWN = 10  # times the budget that a method was sized for; starting again then costs little
# A large cap takes minutes to spend. So the search for a precision ends once the intervals are
# tight enough to plan from, if they show that this many times the cap would be needed.
_TELLING, _HOPELESS = 0.5, 10


@dataclasses.dataclass(frozen=True)
class Rounds(abc.ABC, Generic[State]):
    """A method at fixed sizes. Equal instances share their programs, whatever the budget.

    Its state is a pytree with a `status`. Paths are `(channels, time, paths)`.

    Attributes:
        batch: what one round simulates.
        cost: of one round, in the budget's units.
        first: the rounds at θ that `init` reads.
        fewest: the further rounds that `finish` needs.
    """

    batch: Batch
    cost: int
    first: int
    fewest: int

    @abc.abstractmethod
    def init(self, region: Region, paths: Array, valid: Array, rounds: Array, given: Any) -> State:
        """From paths at θ. `rounds` more are planned, and `given` holds the user's options."""

    @abc.abstractmethod
    def ask(
        self, state: State, index: Array
    ) -> tuple[Float[Array, "paths d"], Int[Array, " paths"]]:
        """Round `index`'s offsets from θ, and its streams, which are below its number of paths."""

    @abc.abstractmethod
    def read(self, state: State, paths: Array) -> Any:
        """The heavy work on a round's paths, which is compiled with the most effort."""

    @abc.abstractmethod
    def step(self, state: State, reading: Any, valid: Bool[Array, " paths"], index: Array) -> State:
        """Add what was read of round `index`."""

    @abc.abstractmethod
    def finish(self, state: State) -> tuple[Estimate, Any]:
        """The estimate so far, without its names and cost; and whatever else is to be kept."""


class Outcome(NamedTuple):
    """What `finish` gave, with the estimate labelled; and the method that gave it."""

    estimate: Estimate
    kept: Any
    method: Any


def drive(method: Rounds, problem: Problem, key: Array, given: Any = None) -> Outcome:
    """Spend as many whole rounds as `problem.budget` holds."""
    rounds = problem.budget // method.cost - method.first
    run = _Run(method, problem, key, rounds, given)
    run.go_on(rounds)
    return run.outcome()


def drive_to_precision(
    plan: Callable[[int], Rounds],
    first_budget: int,
    problem: Problem,
    key: Array,
    given: Any,
    precision: float,
) -> Outcome:
    """Add rounds until the intervals are tight enough. `problem.budget` is a cap.

    `plan(budget)` sizes the method. The rounds go on from where they are, unless the need proves so
    far past `first_budget` that a method of larger sizes should start again.
    """
    budget, left = min(first_budget, problem.budget), problem.budget
    while True:
        method = plan(budget)
        planned, most = (n // method.cost - method.first for n in (budget, left))
        run = _Run(method, problem, jax.random.fold_in(key, left % 2**32), planned, given)
        more = method.fewest
        while True:
            run.go_on(min(more, most - run.done))
            outcome = run.outcome()
            estimate, spent = outcome.estimate, run.spent + problem.budget - left
            estimate = dataclasses.replace(estimate, symbols=spent)
            width = 0 if is_rehearsal() or run.has_failed else relative_width(estimate)
            if width <= precision:
                return outcome._replace(estimate=estimate)
            needed = further_need(run.spent, width, precision)
            if run.done == most or (width < _TELLING and needed > _HOPELESS * problem.budget):
                estimate = out_of_budget(estimate, width, precision, spent + needed)
                return outcome._replace(estimate=estimate)
            if run.done >= planned and min(needed, left - run.spent) > _OUTGROWN * budget:
                break
            more = np.clip(needed / method.cost, _LEAST_GROWTH * run.done, _MOST_GROWTH * run.done)
            more = int(more) + 1
        budget, left = _OUTGROWN * budget, left - run.spent


class _Run:
    """A method's state, and the rounds that it has had."""

    def __init__(self, method: Rounds, problem: Problem, key: Array, rounds: int, given: Any):
        self.method, self.problem, self.key, self.done = method, problem, key, 0
        size = method.batch.paths
        origin = np.zeros((size, problem.d), problem.theta.dtype)
        streams = -1 - np.arange(method.first * size, dtype=np.int32).reshape(-1, size)

        def at_theta(streams: Any) -> tuple[Array, Array]:
            advance(method.cost)
            return simulate(problem, key, streams, origin, method.batch)

        if is_rehearsal():
            first = len(streams) * [at_theta(streams[0])]
        elif is_plain_call((problem, key)):
            first = [at_theta(row) for row in streams]
        else:
            first = list(zip(*jax.lax.map(at_theta, streams), strict=True))
        self.state = _init(method, problem.region, first, np.int32(rounds), given)

    @property
    def has_failed(self) -> bool:
        """Whether a flag is known to make the result NaN."""
        return _has_failed(self.state)

    @property
    def spent(self) -> int:
        """In the budget's units."""
        return (self.method.first + self.done) * self.method.cost

    def go_on(self, rounds: int) -> None:
        """Add rounds. A plain call stops at one that makes the result NaN."""
        method, start = self.method, self.done
        self.done += rounds

        def one_round(index: Array, state: Any) -> Any:
            if _has_failed(state):
                self.done -= 1
                return state
            offsets, streams = _ask(method, state, index + start)
            paths, valid = simulate(self.problem, self.key, streams, offsets, method.batch)
            return _step(state, method, _read(method, state, paths), valid, index + start)

        reads = (self.problem, self.key)
        self.state = repeat(one_round, self.state, rounds, reads=reads, work=method.cost)

    def outcome(self) -> Outcome:
        """The result so far. The rounds can go on afterward."""
        estimate, kept = _finish(self.method, self.state)
        names = self.problem.simulator.layout.names
        estimate = dataclasses.replace(estimate, names=names, symbols=self.spent)
        return Outcome(estimate, kept, self.method)


def _has_failed(state: Any) -> bool:
    return not is_traced(state.status) and bool(int(state.status) & FATAL)


@optimized_jit(static_argnums=0, quick=True)
def _init(method: Rounds, region: Region, first: list[Any], rounds: Any, given: Any) -> Any:
    paths, valid = (jnp.concatenate(parts, -1) for parts in zip(*first, strict=True))
    return method.init(region, paths, valid, rounds, given)


@optimized_jit(static_argnums=0, quick=True)
def _ask(method: Rounds, state: Any, index: Array) -> tuple[Array, Array]:
    offsets, streams = method.ask(state, index)
    return offsets, streams + index * method.batch.paths


@optimized_jit(static_argnums=0, quick=False)
def _read(method: Rounds, state: Any, paths: Array) -> Any:
    return method.read(state, paths)


@optimized_jit(static_argnums=1, quick=True, donate_first=True)
def _step(state: Any, method: Rounds, reading: Any, valid: Array, index: Array) -> Any:
    return method.step(state, reading, valid, index)


@optimized_jit(static_argnums=0, quick=True)
def _finish(method: Rounds, state: Any) -> tuple[Estimate, Any]:
    return method.finish(state)
