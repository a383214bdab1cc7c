"""The one loop that spends a budget, for every method and every source of paths.

A compiled program cannot be interrupted and reports nothing, so a plain call runs each round as a
few short programs. Under a JAX transformation the same rounds form one program.
"""

import dataclasses
import time
from concurrent.futures import Executor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxctw.base.status import FATAL
from jaxctw.base.tracing import carry_like, is_plain_call
from jaxctw.estimate.result import Estimate
from jaxctw.runtime.callbacks import raise_host_error
from jaxctw.runtime.compiling import compiled, compiling_threads
from jaxctw.runtime.devices import on_cpu
from jaxctw.runtime.progress import advance
from jaxctw.steps.batch import Batch
from jaxctw.steps.method import Plan
from jaxctw.steps.problem import Region
from jaxctw.steps.source import Sampler, Source
from jaxctw.steps.stage import Stage
from jaxctw.steps.widening import widened

_QUEUED_SECONDS = 0.1  # of work on the device at a time, so that Ctrl-C seems immediate


class Outcome(NamedTuple):
    """The estimate with its names and cost, what else `finish` gave, and each pilot's result."""

    estimate: Estimate
    kept: Any
    found: tuple[Any, ...]


def drive(plan: Plan, source: Source) -> Outcome:
    """Carry out the whole of a plan."""
    if is_plain(plan, source):
        return begin(plan, source).completed()

    plan = widened(plan)
    source = source.in_one_program(plan)
    stages = _stages(plan)
    samplers, arrays = zip(*(source.sampler(stage.rounds.batch) for stage in stages), strict=True)
    program = compiled(
        _all_rounds, stages, samplers, _indices(plan), effort=plan.rounds.batch.effort
    )
    *found, (estimate, kept) = program(arrays, source.region(plan.rounds.batch), plan.given)
    return Outcome(_labelled(estimate, plan, plan.count, source), kept, tuple(found))


def begin(plan: Plan, source: Source) -> "PlainCall":
    """Run the pilots of a plan in a plain call, with rounds as wide as suits the device."""
    return PlainCall(widened(plan) if gains_from_width(plan.rounds.batch, source) else plan, source)


def is_plain(plan: Plan, source: Source) -> bool:
    """Whether no JAX transformation is at work, even on a value that a simulator closes over."""
    return is_plain_call((source.sampler(plan.rounds.batch)[1], plan.given))


def gains_from_width(batch: Batch, source: Source) -> bool:
    """Whether wider rounds repay a plain call for compiling each budget anew."""
    return not (on_cpu() or source.runs_on_host(batch))


class PlainCall:
    """A plan in progress. Making one compiles its programs and runs its pilots.

    Attributes:
        plan: the plan that it carries out.
        done: the rounds of the estimate that have been added.
    """

    def __init__(self, plan: Plan, source: Source) -> None:
        self.plan, self.done = plan, 0
        self._source, self._region = source, source.region(plan.rounds.batch)
        self._found: list[Any] = [None]
        stages = _stages(plan)
        with compiling_threads() as pool:
            self._prepare(stages, pool)
        for stage, pilot in zip(stages, plan.pilots, strict=False):
            self._start(stage, pilot.count)
            self._run(pilot.indices)
            self._found.append(stage.finish(_call, self._state))
        self._start(stages[-1], plan.count)

    @property
    def found(self) -> tuple[Any, ...]:
        """The result of each pilot."""
        return tuple(self._found[1:])

    def completed(self) -> Outcome:
        """Add the rest of the plan's rounds, and return the result."""
        self.add_rounds(self.plan.count - self.done)
        return self.outcome()

    def add_rounds(self, count: int) -> None:
        """Add so many, but stop soon after one that makes the result NaN."""
        self.done += self._run(range(self.done, self.done + count))

    def outcome(self) -> Outcome:
        """The result so far. More rounds can be added afterward."""
        estimate, kept = self._stage.finish(_call, self._state)
        estimate = _labelled(estimate, self.plan, self.done, self._source)
        return Outcome(jax.block_until_ready(estimate), kept, self.found)

    def _start(self, stage: Stage, count: int) -> None:
        arguments = self._region, np.int32(count), self.plan.given, self._found[-1]
        self._stage = stage
        self._state, self._request = stage.init(_call, *arguments)

    def _run(self, indices: range) -> int:
        """Queue rounds on the device, and wait for them in bursts. Return how many were run."""
        stage, batch = self._stage, self._stage.rounds.batch
        draw = self._source.drawing(batch)
        done, burst = 0, 1
        while done < len(indices) and not _has_failed(self._state):
            started, queued = time.perf_counter(), indices[done : done + burst]
            for index in queued:
                drawn = draw(self._request)
                self._state, self._request = stage.step(_call, self._state, drawn, np.int32(index))
            jax.block_until_ready(self._request)
            raise_host_error()
            advance(len(queued) * stage.rounds.cost)
            done += len(queued)
            if not self._source.runs_on_host(batch):  # host code is costly, and may fail
                is_quick = time.perf_counter() - started < _QUEUED_SECONDS
                burst = 2 * burst if is_quick else max(burst // 2, 1)
        return done

    def _prepare(self, stages: tuple[Stage, ...], pool: Executor) -> None:
        """Start to compile every stage, which needs only the shapes of earlier results."""

        def prepare(program: Any, *arguments: Any) -> Any:
            return program.prepare(pool, *arguments)

        found, index = None, np.int32(0)
        for stage in stages:
            state, request = stage.init(prepare, self._region, index, self.plan.given, found)
            found = stage.finish(prepare, state)
            sampler, arrays = self._source.sampler(stage.rounds.batch)
            stage.step(prepare, state, prepare(sampler.compiled(), arrays, request), index)


def _all_rounds(
    stages: tuple[Stage, ...],
    samplers: tuple[Sampler, ...],
    indices: tuple[range, ...],
    arrays: tuple[Any, ...],
    region: Region,
    given: Any,
) -> list[Any]:
    """A whole plan as one program, which gives the result of each stage."""

    def run(stage: Stage, sampler: Sampler, rounds: range, own_arrays: Any, found: Any) -> Any:
        def add_round(carry: tuple[Any, Any], index: Array) -> tuple[Any, None]:
            state, request = carry
            drawn = sampler.compiled()(own_arrays, request)
            return carry_like(stage.step(_call, state, drawn, index), own_arrays, given), None

        start = stage.init(_call, region, np.int32(rounds.stop), given, found)
        start = carry_like(start, own_arrays, given)
        numbers = jnp.arange(rounds.start, rounds.stop, dtype=jnp.int32)
        (state, _), _ = jax.lax.scan(add_round, start, numbers)
        return stage.finish(_call, state)

    results = [None]
    for stage, sampler, rounds, own_arrays in zip(stages, samplers, indices, arrays, strict=True):
        results.append(run(stage, sampler, rounds, own_arrays, results[-1]))
    return results[1:]


def _stages(plan: Plan) -> tuple[Stage, ...]:
    """List a plan's stages. The first pilot has negative streams, and the rest follow from 0."""
    stages, next_stream = [Stage(pilot.rounds, -1) for pilot in plan.pilots[:1]], 0
    for pilot in plan.pilots[1:]:
        stages.append(Stage(pilot.rounds, next_stream))
        next_stream += pilot.count * pilot.rounds.batch.paths
    return (*stages, Stage(plan.rounds, next_stream))


def _indices(plan: Plan) -> tuple[range, ...]:
    return (*(pilot.indices for pilot in plan.pilots), range(plan.count))


def _has_failed(state: Any) -> bool:
    return bool(int(getattr(state, "status", 0)) & FATAL)


def _call(program: Any, *arguments: Any) -> Any:
    return program(*arguments)


def _labelled(estimate: Estimate, plan: Plan, count: int, source: Source) -> Estimate:
    return dataclasses.replace(source.labelled(estimate, plan), symbols=plan.cost(count))
