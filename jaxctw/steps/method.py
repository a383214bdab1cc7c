"""What a method of estimation is: a plan of rounds, which are pure functions of a state."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Generic, TypeVar

from jaxtyping import Array, Bool

from jaxctw.runtime.compiling import Effort
from jaxctw.steps.batch import Batch, Drawn, Request
from jaxctw.steps.problem import Problem, Region

State = TypeVar("State")

# For each parameter. With fewer, an interval's width is too rough to plan a precision from.
_FIRST_STEPS, _FIRST_PATHS = 80_000, 100


@dataclasses.dataclass(frozen=True)
class Rounds(abc.ABC, Generic[State]):
    """Equal rounds of simulation, and what is made of them.

    Equal instances share their programs, so none should hold the budget or a name. The state is a
    pytree. If it has a `status`, a plain call stops at a flag that makes the result NaN.

    Attributes:
        batch: what one round simulates.
    """

    batch: Batch

    @property
    def cost(self) -> int:
        """The cost of one round, in the budget's units."""
        return self.batch.steps

    @property
    def load(self) -> int:
        """The memory that one round takes, in time steps of a method that counts symbols."""
        return self.batch.steps

    @abc.abstractmethod
    def init(self, region: Region, count: Array, given: Any, found: Any) -> State:
        """Return the state before the first of `count` rounds.

        `given` is the plan's arrays, and `found` is the last pilot's result.
        """

    @abc.abstractmethod
    def ask(self, state: State, index: Array) -> Request:
        """Say where to simulate round `index`. Its streams are below the number of streams."""

    def read(self, state: State, drawn: Drawn) -> Any:
        """The heaviest work on paths `(channels, time, paths)`, if it is worth a program apart.

        Rounding or a checkpoint can move the offsets at which they were made from the request's.
        """
        return drawn.paths

    @abc.abstractmethod
    def step(self, state: State, reading: Any, valid: Bool[Array, " paths"], index: Array) -> State:
        """Add what was read of round `index`."""

    @abc.abstractmethod
    def finish(self, state: State) -> Any:
        """The result so far. Unless this is a pilot, it is an `Estimate` and whatever is kept."""

    def effort(self, method: str) -> Effort | None:
        """Choose the compiler's effort for the named method. None follows the arrays' sizes."""
        return None

    def together(self, count: int) -> Rounds[State] | None:
        """Return rounds that each do the work of `count` of these, on the same paths; or None."""
        return None


@dataclasses.dataclass(frozen=True)
class Pilot:
    """Rounds that come before those of the estimate, to look ahead.

    Attributes:
        rounds: what they do.
        count: how many there are.
        independent: the size of the blocks of rounds that do not depend on one another.
        skipped: how many of the first are not run, since the plan is given what they would find.
    """

    rounds: Rounds
    count: int
    independent: int = 1
    skipped: int = 0

    @property
    def indices(self) -> range:
        """The numbers of the rounds that are run."""
        return range(self.skipped, self.count)

    @property
    def cost(self) -> int:
        """The cost of those rounds, in the budget's units."""
        return len(self.indices) * self.rounds.cost


@dataclasses.dataclass(frozen=True)
class Plan:
    """How a budget is spent.

    Attributes:
        rounds: the rounds that give the estimate.
        count: how many of them there are.
        given: arrays for every `init`, such as a user's steps.
        fewest: the rounds that `finish` needs.
        pilots: the earlier stages, in the order in which they run.
        max_growth: how many times its cost the plan may go on toward a precision, before larger
            rounds would serve better.
        has_one_path: whether each point has only one path, so that none can be compared with
            another.
        width: how many rounds run as one where they are merged. By default it follows `count`.
    """

    rounds: Rounds
    count: int
    given: Any = None
    fewest: int = 1
    pilots: tuple[Pilot, ...] = ()
    max_growth: float = 10
    has_one_path: bool = False
    width: int | None = None

    def cost(self, count: int) -> int:
        """Compute the cost of the pilots and of so many rounds."""
        return sum(pilot.cost for pilot in self.pilots) + count * self.rounds.cost


class Method(abc.ABC):
    """An estimator of the Fisher information rate. A subclass is a frozen dataclass of options.

    The command passes the option `step`, so every method takes it.

    Attributes:
        _command: the method's name after the command's `--method`.
        _counts_contexts: whether it needs an alphabet and a depth.
    """

    _command: ClassVar[str]
    _counts_contexts: ClassVar[bool]

    @abc.abstractmethod
    def _plan(self, problem: Problem) -> Plan:
        """Plan rounds that together cost at most `problem.budget`."""

    def _first_budget(self, problem: Problem, precision: float) -> int:
        """Return the least budget from which the way to a precision can be judged."""
        length = problem.path_length or 8 * (problem.burn_in + problem.depth)
        return problem.d * max(_FIRST_STEPS, _FIRST_PATHS * length)


def known_methods() -> dict[str, Callable[..., Method]]:
    """Every method that has been defined, by its name in the command."""
    return {method._command: method for method in Method.__subclasses__()}


def check_method(method: object) -> None:
    """Refuse anything but an instance of a method."""
    if not isinstance(method, Method):
        choices = ", ".join(f"jaxctw.{cls.__name__}()" for cls in known_methods().values())
        raise TypeError(f"method={method!r} must be one of {choices}.")
