"""Where the driver gets its paths: from a simulator, from a checkpoint, or from stored runs."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxctw.base.status import Status, flag_if
from jaxctw.base.tracing import carry_like, is_on_mesh
from jaxctw.estimate.assembly import failed
from jaxctw.estimate.result import Estimate
from jaxctw.runtime.compiling import Compiled, Effort, compiled
from jaxctw.runtime.workarounds import warn_if_at_risk
from jaxctw.steps.batch import Batch, Drawn, Request, simulate_batch
from jaxctw.steps.method import Plan
from jaxctw.steps.problem import Problem, Region


class Sampler(NamedTuple):
    """A pure function `function(*static, arrays, request)` that gives one batch of paths."""

    function: Callable[..., Drawn]
    static: tuple[Hashable, ...]
    effort: Effort

    def compiled(self) -> Compiled:
        """Compile the function from the arrays and a request to a batch of paths."""
        return compiled(self.function, *self.static, effort=self.effort)


class Source(abc.ABC):
    """The paths of one estimate."""

    @abc.abstractmethod
    def sampler(self, batch: Batch) -> tuple[Sampler, Any]:
        """Return the sampler for batches of this size, and its arrays, which may be traced."""

    @abc.abstractmethod
    def region(self, batch: Batch) -> Region:
        """θ and its bounds."""

    def drawing(self, batch: Batch) -> Callable[[Request], Drawn]:
        """What a plain call gets each batch from."""
        sampler, arrays = self.sampler(batch)
        return functools.partial(sampler.compiled(), arrays)

    def runs_on_host(self, batch: Batch) -> bool:
        """Whether a batch takes Python's time, and can raise an exception."""
        return False

    def in_one_program(self, plan: Plan) -> "Source":
        """Return the form of the source that works under a JAX transformation."""
        return self

    def labelled(self, estimate: Estimate, plan: Plan) -> Estimate:
        """Add to an estimate what only the source knows, such as the parameters' names."""
        return estimate


@dataclasses.dataclass(frozen=True)
class Simulation(Source):
    """Paths from a user's simulator. Each has the key `fold_in(key, stream)`."""

    problem: Problem
    key: Array

    def sampler(self, batch: Batch) -> tuple[Sampler, Any]:
        traced = self.problem.simulator.traced(batch.length)
        static = traced.program, self.problem.readout, batch
        arrays = traced.constants, self.region(batch), self.key
        return Sampler(simulate_batch, static, batch.effort), arrays

    def region(self, batch: Batch) -> Region:
        return self.problem.region(self.problem.simulator.traced(batch.length).program)

    def runs_on_host(self, batch: Batch) -> bool:
        return self.problem.simulator.traced(batch.length).program.calls_host

    def in_one_program(self, plan: Plan) -> "Simulation":
        """Prepare the simulator to be traced with the whole plan, on a mesh or off it."""
        problem, batch = self.problem, plan.rounds.batch
        sampler, arrays = self.sampler(batch)
        if is_on_mesh():  # a path's key and point then vary over the axes of all that is read
            varying = carry_like((self.key, problem.theta), arrays, plan.given)
            problem = dataclasses.replace(problem, simulator=problem.simulator.like(*varying))
        else:
            offsets = np.zeros((batch.paths, problem.d), problem.theta.dtype)
            request = Request(offsets, np.arange(batch.paths))  # type: ignore[arg-type]
            warn_if_at_risk(lambda: sampler.function(*sampler.static, arrays, request))
        problem = dataclasses.replace(problem, theta=_not_differentiable(problem.theta))
        return Simulation(problem, self.key)

    def labelled(self, estimate: Estimate, plan: Plan) -> Estimate:
        simulator = self.problem.simulator
        if plan.has_one_path:
            is_ignored = simulator.never_reads_key(plan.rounds.batch.length, estimate.status)
            estimate = failed(estimate, flag_if(is_ignored, Status.KEY_IGNORED))
        return dataclasses.replace(estimate, names=simulator.layout.labels)


@jax.custom_jvp
def _not_differentiable(theta: Any) -> Any:
    return theta


@_not_differentiable.defjvp
def _refuse_derivative(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "An estimate is made of counts and random choices, so it has no derivative in theta. "
        "Pass jax.lax.stop_gradient(theta) to treat it as a constant."
    )
