"""The library's two kinds of `jit`. Both keep a bounded number of programs.

The statistics of an estimate are hundreds of small kernels. On a CPU, optimizing them takes
seconds and saves milliseconds, so they are compiled apart from the simulation, and lightly.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar, cast

import jax

from jaxctw.base.tracing import is_plain_call, is_staged
from jaxctw.runtime import fusion
from jaxctw.runtime.callbacks import raise_host_error
from jaxctw.runtime.devices import on_cpu
from jaxctw.runtime.programs import Programs

F = TypeVar("F", bound=Callable[..., Any])
Options = dict[str, Any]

# How hard a CPU's compiler works. The second takes under half of the default's time, and its code
# is mostly a tenth slower. The first takes a tenth of the time, and its code is five times as slow.
_LIGHT = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
_QUICK = _LIGHT | {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}
# The same with XLA's newer emitters, which take twice as long but vectorize sums kept in place.
_VECTORIZED = _QUICK | {"xla_cpu_use_fusion_emitters": True}
_SMALL = 2**20  # elements in all arguments; past this, unoptimized code takes over 0.1 s
READ_ONCE = 2**22
"""The same limit, for a program that makes only a pass or two over its arguments."""
_BRIEF = 2**23  # readings; the default's seconds of compiling would save less than that in running

_is_brief = contextvars.ContextVar("is_brief", default=False)

# An estimate has a few programs of each kind.
_statistics, _simulations = Programs(96), Programs(48, runs_code=True)


def light_jit(static_argnums: int | Sequence[int] = (), small: int = _SMALL) -> Callable[[F], F]:
    """`jax.jit` that does not optimize a plain call on a CPU with at most `small` elements."""

    def options(args: Sequence[Any]) -> Options | None:
        if not is_plain_call(args):
            return None
        size = sum(getattr(leaf, "size", 0) for leaf in jax.tree.leaves(args))
        return _LIGHT if size <= small else _QUICK

    return _decorator(_statistics, static_argnums, options, donate_first=False)


def optimized_jit(
    static_argnums: int | Sequence[int] = (),
    *,
    quick: bool | None = None,
    donate_first: bool = False,
) -> Callable[[F], F]:
    """`jax.jit` for work on paths. The arguments, all positional, may hold a user's simulator.

    `quick` is for a small share of the work, where compiling costs more than running. By default
    `working_on` decides. With `donate_first`, the first argument's memory is reused for the result.
    """

    def options(_: Sequence[Any]) -> Options | None:
        is_quick = _is_brief.get() if quick is None else quick
        return None if is_staged() else _QUICK if is_quick else {} if quick is None else _VECTORIZED

    return _decorator(_simulations, static_argnums, options, donate_first)


@contextlib.contextmanager
def working_on(readings: int) -> Iterator[None]:
    """Declare how much will be simulated. For a brief run, `optimized_jit` is `quick`."""
    token = _is_brief.set(readings <= _BRIEF)
    try:
        yield
    finally:
        _is_brief.reset(token)


@functools.cache
def _is_accepted(name: str, value: Any) -> bool:
    """XLA's options change between releases, so each is used only if this one accepts it."""
    try:
        jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _decorator(
    programs: Programs,
    static_argnums: int | Sequence[int],
    cpu_options: Callable[[Sequence[Any]], Options | None],
    donate_first: bool,
) -> Callable[[F], F]:
    """`cpu_options(args)` is None where this `jit` is not the outermost, and so takes none."""
    static = (static_argnums,) if isinstance(static_argnums, int) else tuple(static_argnums)

    def decorate(function: F) -> F:
        @functools.wraps(function)
        def call(*args: Any) -> Any:
            raise_host_error()
            wanted = cpu_options(args) if on_cpu() else None
            options = {name: x for name, x in (wanted or {}).items() if _is_accepted(name, x)}
            with fusion.compiled(guarded=wanted is not None):
                options |= {} if wanted is None else fusion.SAFE_OPTIONS
                exposed = fusion.is_exposed()
                return programs.call(function, args, static, options, exposed, donate_first)

        return cast(F, call)

    return decorate
