"""A guard against releases of XLA whose YNNPACK fusions miscompute or crash on a CPU.

The faults are in float reductions that are fused with their neighbours (jax issues 39103, 39257
and 40412). An option switches them off, but only an outermost `jit` takes options.
"""

import contextlib
import contextvars
import os
import re
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import jaxlib.version

from jaxctw.base.checks import warn
from jaxctw.base.tracing import inner_jaxprs
from jaxctw.runtime.devices import on_cpu

_OPTION = "xla_cpu_experimental_ynn_fusion_type"
_RELEASE = tuple(map(int, re.findall(r"\d+", jaxlib.version.__version__)[:3]))
FAULTY = (0, 10, 2) <= _RELEASE < (0, 12, 1)
"""Seen in 0.10.2 and 0.11.0. Releases 0.10.1 and 0.12.1 are right."""

SAFE_OPTIONS = {_OPTION: "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"} if FAULTY else {}
"""YNNPACK keeps lone matrix products, which it computes correctly and faster than Eigen."""

_REDUCTIONS = {"reduce_sum", "reduce_max", "reduce_min"}
_LARGE = 2**15  # elements; the smallest operand that is known to go wrong has 49,155

_guarded: contextvars.ContextVar[bool | None] = contextvars.ContextVar("guarded", default=None)


@contextlib.contextmanager
def compiled(*, guarded: bool) -> Iterator[None]:
    """Declare that what is traced inside will be compiled, with `SAFE_OPTIONS` or without.

    An enclosing guard covers it too.
    """
    token = _guarded.set(guarded or bool(_guarded.get()))
    try:
        yield
    finally:
        _guarded.reset(token)


def is_exposed() -> bool:
    """Whether what is being traced will be compiled with the faulty fusions."""
    return (
        FAULTY
        and _guarded.get() is False
        and on_cpu()
        and _OPTION not in os.environ.get("XLA_FLAGS", "")
    )


def warn_if_at_risk(jaxpr: Any, paths: int) -> None:
    """Warn if `paths` runs of a simulator reduce a large array. Its first input is the key."""
    if is_exposed() and paths * _largest_reduction(jaxpr, jaxpr.invars[:1]) >= _LARGE:
        warn(
            f"jaxlib {jaxlib.version.__version__} can miscompute this simulator's floating-point "
            "sums on a CPU (a YNNPACK fault), and inside your own jit jaxctw cannot prevent it. "
            "Call without jit or through jaxctw.replicate, upgrade to jaxlib 0.12.1, or set "
            f"XLA_FLAGS=--{_OPTION}=individual_dot before starting Python."
        )


def _largest_reduction(jaxpr: Any, random_inputs: Any) -> int:
    """The size of the largest float operand of a reduction that differs from path to path."""
    random, largest = set(map(id, random_inputs)), 0
    for equation in jaxpr.eqns:
        reads = [id(variable) in random for variable in equation.invars]
        if not any(reads):
            continue
        random |= set(map(id, equation.outvars))
        operand = equation.invars[0].aval
        if equation.primitive.name in _REDUCTIONS and jnp.issubdtype(operand.dtype, jnp.floating):
            largest = max(largest, operand.size)
        for inner in inner_jaxprs(equation):
            inputs = inner.invars
            if equation.primitive.name == "jit":
                inputs = [variable for variable, read in zip(inputs, reads, strict=True) if read]
            largest = max(largest, _largest_reduction(inner, inputs))
    return largest
