"""The one loop that spends a budget, for every method.

It owns the simulator, compiling and progress. A compiled program cannot be interrupted and reports
nothing, so a plain call runs each round as a few short programs. Under a JAX transformation the
same rounds form one program.
"""

import dataclasses
import time
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Array

from jaxctw.base.status import FATAL, Status, flag_if
from jaxctw.base.tracing import carry_like, is_on_mesh, is_plain_call
from jaxctw.estimate.assembly import failed
from jaxctw.estimate.result import Estimate
from jaxctw.runtime.callbacks import raise_host_error
from jaxctw.runtime.compiling import Effort, compiled, compiling_threads, effort_for
from jaxctw.runtime.devices import on_cpu
from jaxctw.runtime.programs import Program
from jaxctw.runtime.progress import advance
from jaxctw.runtime.workarounds import warn_if_at_risk
from jaxctw.simulate.readout import Readout
from jaxctw.steps.batch import Request, simulation
from jaxctw.steps.method import Plan, Rounds
from jaxctw.steps.problem import Problem
from jaxctw.steps.widening import widened

_PATIENCE = 0.1  # seconds of work that are queued on the device, so that Ctrl-C seems immediate
_USUAL_ROUNDS = 16

Runner = Callable[..., Any]
"""`runner(program, *arguments)` calls a compiled program, or prepares it from their shapes."""


class Outcome(NamedTuple):
    """The estimate with its names and cost, what else `finish` gave, and what the pilot found."""

    estimate: Estimate
    kept: Any
    found: Any


class Source(Protocol):
    """Where the paths of a round come from, if not straight from the simulator."""

    def __call__(self, rounds: Rounds, state: Any, request: Request, index: int) -> tuple[Any, ...]:
        """The state to go on from, the paths, and which of them are valid."""


def drive(plan: Plan, problem: Problem, key: Array, source: Source | None = None) -> Outcome:
    """Carry out the whole of a plan."""
    if is_plain(plan, problem, key):
        run = Run(widened(plan) if gains_from_width(plan, problem) else plan, problem, key, source)
        run.go_on(run.plan.count)
        return run.outcome()
    wide = widened(plan)
    stages, constants = zip(*_stages(wide, _on_mesh(problem, key, plan)), strict=True)
    warn_if_at_risk(stages[-1].program.closed.jaxpr, wide.rounds.batch.paths)
    counts = (wide.pilot_count, wide.count)[-len(stages) :]
    region = problem.region(stages[-1].program)
    region = dataclasses.replace(region, theta=_not_differentiable(region.theta))
    whole = compiled(_whole, stages, counts, effort=wide.rounds.batch.effort)
    (estimate, kept), found = whole(constants, region, key, plan.given)
    return Outcome(_labelled(estimate, plan, plan.count, problem), kept, found)


def is_plain(plan: Plan, problem: Problem, key: Array) -> bool:
    """Whether no JAX transformation is at work, even on a value that the simulator closes over."""
    constants = problem.simulator.traced(plan.rounds.batch.length).constants
    return is_plain_call((problem.theta, problem.lower, problem.upper, key, plan.given, constants))


def gains_from_width(plan: Plan, problem: Problem) -> bool:
    """Whether wider rounds repay a plain call for compiling each budget anew.

    They do not on a CPU, nor for a simulator that runs on the host.
    """
    return not (on_cpu() or problem.simulator.traced(plan.rounds.batch.length).program.calls_host)


class Run:
    """A plain call. Making one compiles its programs and runs its pilot."""

    def __init__(self, plan: Plan, problem: Problem, key: Array, source: Source | None) -> None:
        self.plan, self.problem, self.done, self._found = plan, problem, 0, None
        self._key, self._source = key, source
        *pilot, self._main = stages = _stages(plan, problem)
        self._region = problem.region(self._main[0].program)
        with compiling_threads() as pool:
            self._prepare(stages, pool)
        for stage, constants in pilot:
            self._start(stage, plan.pilot_count)
            self._repeat(stage, constants, range(plan.pilot_count))
            self._found = stage.finish(_call, self._state)
        self._start(self._main[0], plan.count)

    @property
    def has_failed(self) -> bool:
        """Whether a flag is known to make the result NaN."""
        return bool(int(getattr(self._state, "status", 0)) & FATAL)

    def go_on(self, count: int) -> None:
        """Add rounds, and stop soon after one that makes the result NaN."""
        self.done += self._repeat(*self._main, range(self.done, self.done + count))

    def outcome(self) -> Outcome:
        """The result so far. The rounds can go on afterward."""
        estimate, kept = self._main[0].finish(_call, self._state)
        estimate = _labelled(estimate, self.plan, self.done, self.problem)
        return Outcome(jax.block_until_ready(estimate), kept, self._found)

    def _start(self, stage: "_Stage", count: int) -> None:
        given = self._region, np.int32(count), self.plan.given, self._found
        self._state, self._request = stage.init(_call, *given)

    def _repeat(self, stage: "_Stage", constants: list[Any], indices: range) -> int:
        """Queue rounds on the device, and wait for them in bursts. Return how many were run.

        Host code is waited for after every round, since it may fail, and its calls are costly.
        """
        is_queued = self._source is None and not stage.program.calls_host
        done, burst = 0, 1
        while done < len(indices) and not self.has_failed:
            started, queued = time.perf_counter(), indices[done : done + burst]
            for index in queued:
                self._add_round(stage, constants, index)
            jax.block_until_ready(self._request)
            raise_host_error()
            advance(len(queued) * stage.rounds.cost)
            done += len(queued)
            if is_queued:
                is_quick = time.perf_counter() - started < _PATIENCE
                burst = 2 * burst if is_quick else max(burst // 2, 1)
        return done

    def _add_round(self, stage: "_Stage", constants: list[Any], index: int) -> None:
        if self._source is None:
            paths = stage.simulate(_call, constants, self._region, self._key, self._request)
        else:
            made = self._source(stage.rounds, self._state, self._request, index)
            self._state, paths = made[0], made[1:]
        self._state, self._request = stage.step(_call, self._state, *paths, np.int32(index))

    def _prepare(self, stages: list[tuple["_Stage", list[Any]]], pool: Executor) -> None:
        """Each program needs the results of the one before it, but only their shapes to compile."""

        def prepare(program: Any, *arguments: Any) -> Any:
            return program.prepare(pool, *arguments)

        found, index, starts = None, np.int32(0), []
        for stage, _ in stages:
            starts.append(stage.init(prepare, self._region, index, self.plan.given, found))
            found = stage.finish(prepare, starts[-1][0])
        for (stage, constants), (state, request) in zip(stages, starts, strict=True):
            run = prepare if self._source is None else lambda x, *rest: x.prepare(None, *rest)
            paths = stage.simulate(run, constants, self._region, self._key, request)
            stage.step(prepare, state, *paths, index)


class _Stage(NamedTuple):
    """The programs of a plan's rounds, or of its pilot."""

    rounds: Rounds
    program: Program
    readout: Readout
    is_pilot: bool

    def init(self, run: Runner, *arguments: Any) -> tuple[Any, Request]:
        effort = self._effort(arguments)
        return run(compiled(_init, self.rounds, self.is_pilot, effort=effort), *arguments)

    def simulate(self, run: Runner, *arguments: Any) -> tuple[Array, Array]:
        return run(simulation(self.program, self.readout, self.rounds.batch), *arguments)

    def step(self, run: Runner, state: Any, paths: Array, *rest: Any) -> tuple[Any, Request]:
        rounds, effort = self.rounds, self._effort((state, paths), _USUAL_ROUNDS)
        if type(rounds).read is not Rounds.read:
            paths = run(compiled(type(rounds).read, rounds, effort=Effort.VECTORIZED), state, paths)
        effort = effort if effort is Effort.LIGHT else rounds.batch.effort
        step = compiled(_step, rounds, self.is_pilot, effort=effort, donate_first=True)
        return run(step, state, paths, *rest)

    def finish(self, run: Runner, state: Any) -> Any:
        finish = compiled(type(self.rounds).finish, self.rounds, effort=self._effort(state))
        return run(finish, state)

    def _effort(self, arguments: Any, calls: int = 1) -> Effort:
        return Effort.QUICK if self.rounds.is_heavy else effort_for(arguments, calls)


def _stages(plan: Plan, problem: Problem) -> list[tuple[_Stage, list[Any]]]:
    """Each with the constants of its simulator."""
    found = []
    for rounds, is_pilot in (plan.pilot, True), (plan.rounds, False):
        if rounds is not None:
            program, constants, *_ = problem.simulator.traced(rounds.batch.length)
            found.append((_Stage(rounds, program, problem.readout, is_pilot), constants))
    return found


def _on_mesh(problem: Problem, key: Array, plan: Plan) -> Problem:
    """Under `shard_map`, a path's key and point vary over the axes of all that the call reads."""
    if not is_on_mesh():
        return problem
    constants = problem.simulator.traced(plan.rounds.batch.length).constants
    inputs = problem.theta, problem.lower, problem.upper, key, plan.given, constants
    simulator = problem.simulator.like(*carry_like((key, problem.theta), inputs))
    return dataclasses.replace(problem, simulator=simulator)


def _call(program: Any, *arguments: Any) -> Any:
    return program(*arguments)


def _init(rounds: Rounds, is_pilot: bool, *arguments: Any) -> tuple[Any, Request]:
    state = rounds.init(*arguments)
    return state, _asked(rounds, is_pilot, state, jax.numpy.int32(0))


def _step(
    rounds: Rounds, is_pilot: bool, state: Any, reading: Any, valid: Array, index: Array
) -> tuple[Any, Request]:
    state = rounds.step(state, reading, valid, index)
    return state, _asked(rounds, is_pilot, state, index + 1)


def _asked(rounds: Rounds, is_pilot: bool, state: Any, index: Array) -> Request:
    """With streams that no other round has. Those of a pilot are negative."""
    offsets, streams = rounds.ask(state, index)
    streams = (streams + index * streams.size).astype(np.int32)
    return Request(offsets, -1 - streams if is_pilot else streams)


def _whole(
    stages: tuple[_Stage, ...], counts: tuple[int, ...], constants: Any, *shared: Any
) -> tuple[Any, Any]:
    """All the rounds as one program: what the last stage finishes with, and what it was given."""
    region, key, given = shared

    def run(stage: _Stage, count: int, constants: list[Any], found: Any) -> Any:
        def one_round(carry: Any, index: Array) -> tuple[Any, None]:
            paths = stage.simulate(_call, constants, region, key, carry[1])
            return carry_like(stage.step(_call, carry[0], *paths, index), constants, shared), None

        start = stage.init(_call, region, np.int32(count), given, found)
        start = carry_like(start, constants, shared)
        last = jax.lax.scan(one_round, start, jax.numpy.arange(count, dtype=np.int32))[0]
        return stage.finish(_call, last[0])

    results = [None]
    for stage in zip(stages, counts, constants, strict=True):
        results.append(run(*stage, results[-1]))
    return results[-1], results[-2]


def _labelled(estimate: Estimate, plan: Plan, count: int, problem: Problem) -> Estimate:
    simulator = problem.simulator
    if plan.has_one_path:
        is_ignored = simulator.never_reads_key(plan.rounds.batch.length, estimate.status)
        estimate = failed(estimate, flag_if(is_ignored, Status.KEY_IGNORED))
    return dataclasses.replace(estimate, names=simulator.layout.labels, symbols=plan.cost(count))


@jax.custom_jvp
def _not_differentiable(theta: Any) -> Any:
    return theta


@_not_differentiable.defjvp
def _refuse_derivative(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "An estimate is made of counts and random choices, so it has no derivative in theta. "
        "Pass jax.lax.stop_gradient(theta) to treat it as a constant."
    )
