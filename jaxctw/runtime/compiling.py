"""`jax.jit`, with a choice of the compiler's effort and a bound on the programs that are kept.

The statistics of an estimate are hundreds of small kernels. On a CPU, optimizing them takes
seconds and saves milliseconds, so they are compiled apart from the simulation, and lightly.
"""

import concurrent.futures
import enum
import functools
from collections.abc import Callable, Hashable
from typing import Any, cast

import jax

from jaxctw.base.tracing import is_staged
from jaxctw.runtime.devices import is_short_of_maps, on_cpu
from jaxctw.runtime.programs import own_context
from jaxctw.runtime.workarounds import SAFE_OPTIONS

_MOST_PROGRAMS = 128  # JAX would keep them all, and XLA aborts a process that has too many
_PROGRAMS_IN_USE = 32  # more than one estimate has
_THREADS = 4  # one thread traces, and it cannot keep more than these busy
_FEW_NUMBERS = 2**21  # optimizing a program that reads fewer costs a second, and saves under 0.1 s


class Effort(enum.Enum):
    """How hard a CPU's compiler works.

    `LIGHT` takes a tenth of the time of `FULL`, and its code is five times as slow. `QUICK` takes
    under half, and its code is mostly a tenth slower.
    """

    LIGHT = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 0}  # noqa: RUF012
    QUICK = LIGHT | {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}
    FULL = cast("dict[str, Any]", {})

    @functools.cached_property
    def options(self) -> dict[str, Any]:
        """List this effort's options for the compiler, of those that this XLA accepts."""
        return {name: x for name, x in self.value.items() if _is_accepted(name, x)} | SAFE_OPTIONS


class Compiled:
    """A jitted function. It can be lowered and compiled before its arguments exist."""

    def __init__(self, jitted: Any) -> None:
        self._jitted = jitted
        self._result_shapes: dict[Hashable, Any] = {}

    def __call__(self, *args: Any) -> Any:
        with own_context():
            return self._jitted(*args)

    def prepare(self, pool: concurrent.futures.Executor | None, *args: Any) -> Any:
        """Start to compile for arguments of these shapes, and return the shapes of the result.

        Without a `pool` it is only traced. If compiling fails, the call itself will say why.
        """
        leaves, structure = jax.tree.flatten(args)
        shapes = structure, tuple((x.shape, x.dtype) for x in leaves)
        if shapes not in self._result_shapes:
            with own_context():
                traced = self._jitted.trace(*args)
                if pool is not None:
                    pool.submit(_compile, traced.lower(), own_context())
            self._result_shapes[shapes] = jax.tree.map(_shape_of, traced.out_info)
        return self._result_shapes[shapes]


def compiled(
    function: Callable[..., Any], *static: Hashable, effort: Effort, donate_first: bool = False
) -> Compiled:
    """Jit a function whose leading arguments are `static`, and keep it for later calls.

    With `donate_first`, the memory of the first of the other arguments is reused for the result.
    """
    is_outermost = not is_staged()  # no other `jit` takes options
    chosen = effort if is_outermost and on_cpu() else None
    return _jitted(function, static, chosen, donate_first and is_outermost)


def compiling_threads() -> concurrent.futures.Executor:
    """Make a pool for `Compiled.prepare`. Leaving its `with` block waits for the programs."""
    return concurrent.futures.ThreadPoolExecutor(_THREADS)


def effort_for(arguments: Any, calls: int = 1) -> Effort:
    """Choose the effort that a program of statistics repays, in so many calls on such arrays."""
    size = sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(arguments))
    return Effort.LIGHT if calls * size <= _FEW_NUMBERS else Effort.QUICK


@functools.lru_cache(maxsize=_MOST_PROGRAMS)
def _jitted(
    function: Callable[..., Any], static: tuple[Hashable, ...], effort: Effort | None, donate: bool
) -> Compiled:
    """Jit a function once for each choice of its static arguments and options."""
    if _jitted.cache_info().currsize > _PROGRAMS_IN_USE and is_short_of_maps():
        _jitted.cache_clear()
    jitted = jax.jit(
        functools.partial(function, *static),
        compiler_options=None if effort is None else effort.options,
        donate_argnums=(0,) if donate else (),
    )
    return Compiled(jitted)


def _compile(lowered: Any, context: Any) -> None:
    """Compile a program in the context of its caller, where older releases of JAX look for it."""
    with context:
        lowered.compile()


def _shape_of(info: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(info.shape, info.dtype, weak_type=info.weak_type)


@functools.cache
def _is_accepted(name: str, value: Any) -> bool:
    """Test whether this release of XLA takes a compiler option."""
    try:
        jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
