"""The library's two kinds of `jit`. Both keep a bounded number of programs.

The statistics of an estimate are hundreds of small kernels. On a CPU, optimizing them takes
seconds and saves milliseconds, so they are compiled apart from the simulation, and lightly.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax

from jaxctw.base.tracing import is_plain_call, is_staged
from jaxctw.runtime import fusion
from jaxctw.runtime.callbacks import raise_host_error
from jaxctw.runtime.programs import Programs

F = TypeVar("F", bound=Callable[..., Any])

_SMALL = 2**19  # elements in all arguments; past this, unoptimized code costs more than it saves

# Every kernel of a CPU program maps pages of its own, and Linux allows a process 65,530 maps:
# some 500 programs. An estimate has a few programs of each kind.
_statistics, _simulations = Programs(96), Programs(32, runs_code=True)


def light_jit(static_argnums: int | Sequence[int] = (), small: int = _SMALL) -> Callable[[F], F]:
    """`jax.jit` that does not optimize a plain call on a CPU with at most `small` elements."""

    def options(args: Sequence[Any]) -> dict[str, Any] | None:
        if not is_plain_call(args):
            return None
        size = sum(getattr(leaf, "size", 0) for leaf in jax.tree.leaves(args))
        return _light_options() if size <= small else {}

    return _decorator(_statistics, static_argnums, options)


def optimized_jit(static_argnums: int | Sequence[int] = ()) -> Callable[[F], F]:
    """`jax.jit` for work on paths. The arguments, all positional, may hold a user's simulator."""
    return _decorator(_simulations, static_argnums, lambda _: None if is_staged() else {})


def _decorator(
    programs: Programs,
    static_argnums: int | Sequence[int],
    cpu_options: Callable[[Sequence[Any]], dict[str, Any] | None],
) -> Callable[[F], F]:
    """`cpu_options(args)` is None where this `jit` is not the outermost, and so takes none."""
    static = (static_argnums,) if isinstance(static_argnums, int) else tuple(static_argnums)

    def decorate(function: F) -> F:
        @functools.wraps(function)
        def call(*args: Any) -> Any:
            raise_host_error()
            options = cpu_options(args) if jax.default_backend() == "cpu" else None
            with fusion.compiled(guarded=options is not None):
                options = {} if options is None else options | fusion.SAFE_OPTIONS
                return programs.call(function, args, static, options, fusion.is_exposed())

        return cast(F, call)

    return decorate


@functools.cache
def _light_options() -> dict[str, Any]:
    """XLA's options change between releases, so each is used only if this one accepts it."""
    wanted = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
    accepted = {}
    for name, value in wanted.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
            accepted[name] = value
    return accepted
