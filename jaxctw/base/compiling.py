"""Shorter compile times for plain calls. Under a JAX transformation these are `jit` and `scan`.

The statistics of an estimate are hundreds of small kernels. On a CPU, optimizing them takes
seconds and saves milliseconds, so they are compiled apart from the simulation, and lightly.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax

from jaxctw.base.tracing import is_plain_call

F = TypeVar("F", bound=Callable[..., Any])

_SMALL = 2**19  # elements in all arguments; past this, unoptimized code costs more than it saves


def light_jit(static_argnums: int | Sequence[int] = ()) -> Callable[[F], F]:
    """`jax.jit` that optimizes little for plain calls on a CPU, and not at all for small arrays."""

    def decorate(function: F) -> F:
        full = jax.jit(function, static_argnums=static_argnums)

        @functools.cache
        def light(level: int) -> Any:
            options = _options(level)
            return jax.jit(function, static_argnums=static_argnums, compiler_options=options)

        @functools.wraps(function)
        def call(*args: Any) -> Any:
            if jax.default_backend() != "cpu" or not is_plain_call(args):
                return full(*args)
            size = sum(getattr(leaf, "size", 0) for leaf in jax.tree.leaves(args))
            return light(0 if size <= _SMALL else 1)(*args)

        return cast(F, call)

    return decorate


def last_of_scan(step: Callable[[Any, Any], tuple[Any, Any]], carry: Any, items: tuple) -> Any:
    """The last output of a scan. A plain call loops in Python, so `step` can use `light_jit`."""
    if not is_plain_call(carry):
        return jax.tree.map(lambda outputs: outputs[-1], jax.lax.scan(step, carry, items)[1])
    for item in zip(*items, strict=True):
        carry, output = step(carry, item)
    return output


def simulating_jit(static_argnums: int | Sequence[int] = ()) -> Callable[[F], F]:
    """`jax.jit` for a function whose arguments, all positional, hold a user's simulator."""

    def decorate(function: F) -> F:
        return cast(F, jax.jit(function, static_argnums=static_argnums))

    return decorate


@functools.cache
def _options(level: int) -> dict[str, Any]:
    """XLA's options change between releases, so each is used only if this one accepts it."""
    wanted = {"xla_backend_optimization_level": level, "xla_cpu_use_fusion_emitters": False}
    accepted = {}
    for name, value in wanted.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
            accepted[name] = value
    return accepted
