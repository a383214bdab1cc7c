"""What a plain call says of a finished estimate: errors for bad input, and notes."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxctw.base.status import Status
from jaxctw.base.tracing import is_traced
from jaxctw.data.missing import advice_on
from jaxctw.estimate.result import Estimate
from jaxctw.runtime.compiling import Effort, compiled
from jaxctw.steps.batch import Request, raw_paths
from jaxctw.steps.problem import Problem

_INSPECTED = 32  # paths, which show how a simulator fails
_TO_SEE_AN_EFFECT = {"run": 1500, "time step": 20_000}  # for each parameter
_SPENT = 0.9  # of a budget, at the least; the rest does not fill a round


def reviewed(estimate: Estimate, problem: Problem, key: Array, length: int) -> Estimate:
    """Raise an error for a fatal flag of an estimate from paths of this `length`, or add notes.

    Under a transformation nothing is known, and the estimate is returned as it is.
    """
    if is_traced(estimate):
        return estimate
    status, readout = Status(int(estimate.status)), problem.readout
    if Status.NOT_FINITE in status:
        raise ValueError(why_not_finite(problem, key, length))
    if Status.NOISE_ROUNDED in status:
        raise ValueError(Status.NOISE_ROUNDED.explain()[0])
    if Status.INVALID_SYMBOLS in status:
        size = readout.alphabet_size - (readout.missing is not None)
        given = f"alphabet={readout.alphabet}" if readout.alphabet else f"alphabet_size={size}"
        raise ValueError(
            f"The simulator's output does not fit {given}. {Status.INVALID_SYMBOLS.explain()[0]} "
            "If it fails only away from theta, pass bounds."
        )
    if Status.INVALID_ARGUMENT in status:
        raise ValueError(
            f"The steps {estimate.steps} are too small to change theta={problem.theta} accurately "
            f"in {problem.theta.dtype}. Widen bounds, centre the parameter, or enable "
            "jax_enable_x64."
        )
    return dataclasses.replace(
        estimate, notes=(*estimate.notes, *_on_idle(estimate, problem, length))
    )


def _on_idle(estimate: Estimate, problem: Problem, length: int) -> list[str]:
    """Why a parameter may have shown no effect."""
    is_idle = np.diag(estimate.matrix) <= 2 * np.diag(estimate.stderr)
    enough = _TO_SEE_AN_EFFECT[estimate.per] * problem.d
    if is_idle.any() and estimate.symbols < _SPENT * enough:
        idle = ", ".join(np.array(estimate.names)[is_idle])
        return [
            f"Too few {estimate.per}s were simulated to measure {idle}. Use at least {enough:,}."
        ]
    longest = problem.region(problem.simulator.traced(length).program).max_untested_step
    return [
        f"{estimate.names[k]} showed no effect. For a simulator outside JAX, such a parameter is "
        f"moved by at most {longest[k]:.3g}. To look further, pass bounds with both ends for it."
        for k in np.flatnonzero(is_idle & np.isfinite(longest))
    ]


def why_not_finite(problem: Problem, key: Array, length: int) -> str:
    """The explanation of `NOT_FINITE`, with advice that suits a few more paths at θ."""
    program, constants, *_ = problem.simulator.traced(length)
    designs = problem.simulator.designs
    count = max(_INSPECTED, designs.cycle)
    origin: Any = np.zeros((count, problem.d), problem.theta.dtype)
    streams: Any = -1 - np.arange(count, dtype=np.int32)
    request = Request(origin, streams, problem.simulator.design_numbers(-1 - streams))
    run = compiled(raw_paths, program, effort=Effort.QUICK)
    paths = np.asarray(run(constants, problem.region(program), key, request))
    if np.isfinite(paths).all():
        return Status.NOT_FINITE.explain()[0]
    failing = designs.of_simulated(count)[~np.isfinite(paths).all((0, 1))]
    where = f", with the design of run {np.isin(designs.of_runs, failing).argmax()}"
    return (
        f"The simulator returned NaN or infinity at theta itself{where * (designs.count > 1)}. "
        "Leaving those runs out would bias the result, so mend the simulator if they are failures. "
        + advice_on(paths)
    )
