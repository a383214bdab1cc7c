"""Ways around what XLA does badly on a CPU.

Some of its releases miscompute float reductions that YNNPACK fuses with their neighbours (jax
issues 39103, 39257 and 40412). An option switches that off, but only an outermost `jit` takes it.
"""

import contextlib
import contextvars
import os
import re
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
from jax.custom_batching import sequential_vmap
from jaxtyping import Array

from jaxctw.base.checks import warn
from jaxctw.base.tracing import inner_jaxprs, is_staged
from jaxctw.runtime.devices import on_cpu

T = TypeVar("T")

_OPTION = "xla_cpu_experimental_ynn_fusion_type"
_RELEASE = tuple(map(int, re.findall(r"\d+", jaxlib.version.__version__)[:3]))
FAULTY = (0, 10, 2) <= _RELEASE < (0, 12, 1)
"""Seen in 0.10.2 and 0.11.0. Releases 0.10.1 and 0.12.1 are right."""

SAFE_OPTIONS = {_OPTION: "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"} if FAULTY else {}
"""YNNPACK keeps lone matrix products, which it computes correctly and faster than Eigen."""

_REDUCTIONS = {"reduce_sum", "reduce_max", "reduce_min"}
_LARGE = 2**15  # elements; the smallest operand that is known to go wrong has 49,155

_guarded: contextvars.ContextVar[bool] = contextvars.ContextVar("guarded", default=False)


def stored(values: Array) -> Array:
    """`values`, computed once and written to memory, in place of being fused into every use.

    On a CPU, jaxlib 0.10 fuses through `optimization_barrier`. It never fuses through a scatter,
    and adding zero to the first entry, twice so that it stays a scatter, costs next to nothing.
    """
    if not on_cpu() or not values.size:
        return jax.lax.optimization_barrier(values)
    first = values.at[(np.zeros(2, np.int32),) * values.ndim]
    return first.add(np.zeros((), values.dtype), mode="promise_in_bounds")


def unbatched_on_cpu(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, but on a CPU `vmap` loops over it. It is not differentiable in reverse mode.

    jaxlib spreads a large batch of LAPACK calls over XLA's thread pool, and waits for them on a
    thread of that pool. When every thread does so at once, as with one device per core, they hang.
    """
    return sequential_vmap(function) if on_cpu() else function


@contextlib.contextmanager
def guarded() -> Iterator[None]:
    """Declare that what is traced inside will be compiled with `SAFE_OPTIONS`."""
    token = _guarded.set(True)
    try:
        yield
    finally:
        _guarded.reset(token)


def warn_if_at_risk(jaxpr: Any, paths: int) -> None:
    """Warn if a user's `jit` will compile `paths` runs of a simulator that sums a large array.

    The last two inputs of `jaxpr` are the key and the point.
    """
    is_safe = not FAULTY or _guarded.get() or _OPTION in os.environ.get("XLA_FLAGS", "")
    if is_safe or not on_cpu() or not is_staged():
        return
    if paths * _largest_reduction(jaxpr, jaxpr.invars[-2:-1]) >= _LARGE:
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
