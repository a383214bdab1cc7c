"""The compiled programs of one stage of a plan: a pilot, or the rounds of the estimate."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxctw.runtime.compiling import Effort, compiled, effort_for
from jaxctw.steps.batch import Drawn, Request
from jaxctw.steps.method import Rounds

_USUAL_ROUNDS = 16  # how often `step` is taken to run, in choosing the compiler's effort

Runner = Callable[..., Any]
"""`runner(program, *arguments)` calls a compiled program, or prepares it from their shapes."""


class Stage(NamedTuple):
    """Rounds, and the streams that are theirs alone.

    Attributes:
        rounds: what it does.
        first_stream: streams count up from this one; or down, if it is negative.
    """

    rounds: Rounds
    first_stream: int

    def init(self, run: Runner, *arguments: Any) -> tuple[Any, Request]:
        """Compute the first state and the first request, from the arguments of `Rounds.init`."""
        effort = self.rounds.effort("init") or effort_for(arguments)
        return run(compiled(_init, self, effort=effort), *arguments)

    def step(self, run: Runner, state: Any, drawn: Drawn, index: Any) -> tuple[Any, Request]:
        """Add round `index`, and ask for the next."""
        rounds, reading = self.rounds, drawn.paths
        is_light = effort_for((state, reading), _USUAL_ROUNDS) is Effort.LIGHT
        usual = Effort.LIGHT if is_light else rounds.batch.effort
        if type(rounds).read is not Rounds.read:
            read = compiled(type(rounds).read, rounds, effort=rounds.effort("read") or usual)
            reading = run(read, state, drawn)
        step = compiled(_step, self, effort=rounds.effort("step") or usual, donate_first=True)
        return run(step, state, reading, drawn.valid, index)

    def finish(self, run: Runner, state: Any) -> Any:
        """The result so far."""
        effort = self.rounds.effort("finish") or effort_for(state)
        return run(compiled(type(self.rounds).finish, self.rounds, effort=effort), state)


def _init(stage: Stage, *arguments: Any) -> tuple[Any, Request]:
    state = stage.rounds.init(*arguments)
    return state, _request(stage, state, jnp.int32(0))


def _step(
    stage: Stage, state: Any, reading: Any, valid: Array, index: Array
) -> tuple[Any, Request]:
    state = stage.rounds.step(state, reading, valid, index)
    return state, _request(stage, state, index + 1)


def _request(stage: Stage, state: Any, index: Array) -> Request:
    request, first = stage.rounds.ask(state, index), stage.first_stream
    numbers = (request.streams + index * request.streams.size).astype(jnp.int32)
    return request._replace(streams=first + (numbers if first >= 0 else -numbers))
