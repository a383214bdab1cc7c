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
from jaxctw.base.tracing import all_equations, is_staged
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


def materialized(values: Array) -> Array:
    """Make XLA compute values once and write them to memory, and not fuse them into every use.

    On a CPU, jaxlib 0.10 fuses through `optimization_barrier`. It never fuses through a scatter,
    and adding zero to the first entry, twice so that it stays a scatter, costs next to nothing.
    """

    def add_zero(values: Array) -> Array:
        first = values.at[(np.zeros(2, np.int32),) * values.ndim]
        return first.add(np.zeros((), values.dtype), mode="promise_in_bounds")

    if not values.size:
        return values
    return jax.lax.platform_dependent(values, cpu=add_zero, default=jax.lax.optimization_barrier)


def unbatched_on_cpu(function: Callable[..., T]) -> Callable[..., T]:
    """Wrap a function so that on a CPU `vmap` loops over it. Reverse mode then cannot pass it.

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


def warn_if_at_risk(simulate_batch: Callable[[], Any]) -> None:
    """Warn if a user's `jit` will compile a simulation that sums a large array."""
    is_safe = not FAULTY or _guarded.get() or _OPTION in os.environ.get("XLA_FLAGS", "")
    if is_safe or not on_cpu() or not is_staged():
        return
    if _has_large_reduction(jax.make_jaxpr(simulate_batch)().jaxpr):
        warn(
            f"jaxlib {jaxlib.version.__version__} can miscompute this simulator's floating-point "
            "sums on a CPU (a YNNPACK fault), and inside your own jit jaxctw cannot prevent it. "
            "Call without jit or through jaxctw.replicate, upgrade to jaxlib 0.12.1, or set "
            f"XLA_FLAGS=--{_OPTION}=individual_dot before starting Python."
        )


def _has_large_reduction(jaxpr: Any) -> bool:
    operands = (x.invars[0].aval for x in all_equations(jaxpr) if x.primitive.name in _REDUCTIONS)
    return any(jnp.issubdtype(x.dtype, jnp.floating) and x.size >= _LARGE for x in operands)
