"""What a JAX simulator must not do: draw outside its key, or call the host one path at a time."""

import random
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxctw.base.tracing import is_traced
from jaxctw.runtime.programs import Traced

# Further traces of a simulator that may draw from NumPy's global generator: the fewest, the most,
# and the seconds after which the fewest are enough. A chance of a tenth shows in 99% of 44 traces.
_FEWEST_TRACES, _MOST_TRACES, _SECONDS = 4, 44, 1.0
_ROUNDING = 4  # units of the last place, by which a constant may differ between two traces
_CANCELLED = 1e-13  # of an array's largest entry; what rounding in float64 leaves in a small one


def repeatable_trace(first: Callable[[], Traced], again: Callable[[], Traced]) -> Traced:
    """Trace a simulator, and refuse it if tracing it `again` from scratch gives another program.

    Tracing runs Python once, so a number that it draws becomes a constant of every path. A drawn
    choice often comes out the same twice, so a global generator that has moved is looked into. That
    alone proves nothing, since another thread can move one, and some of SciPy's functions do.
    """
    numpy_state, python_state = _numpy_state(), random.getstate()
    traced = first()
    count = 1 if _numpy_state() == numpy_state else _MOST_TRACES
    is_pure = random.getstate() == python_state or not _calls_random(again)
    deadline = time.monotonic() + _SECONDS
    for done in range(count):
        if not is_pure or (done >= _FEWEST_TRACES and time.monotonic() > deadline):
            break
        is_pure = _are_alike(traced, again())
    if not is_pure:
        raise ValueError(
            "The simulator draws numbers outside the key, as with np.random or random, or it "
            "changes from call to call. JAX runs its Python only once, so every path would get the "
            "same numbers. Draw all the noise from the key, with jax.random; draw a fixed input "
            "once, outside the simulator; or wrap NumPy code in jaxctw.host_simulator."
        )
    return traced


def require_batchable(traced: Traced, design: Any, key: Any, point: Any) -> None:
    """Refuse a callback that `vmap` cannot take."""
    if not traced.program.identity.opaque:
        return
    keys = jax.ShapeDtypeStruct((2,), key.dtype)
    points = jax.ShapeDtypeStruct((2, *point.shape), point.dtype)
    batched = jax.vmap(traced.program, (None, None, 0, 0))
    try:
        jax.eval_shape(batched, traced.constants, design, keys, points)
    except (NotImplementedError, ValueError) as error:
        raise TypeError(
            "The simulator calls back to Python in a way that JAX cannot batch "
            f"({str(error).partition(chr(10))[0]}). Leave the callback out, and wrap the Python "
            "code in jaxctw.host_simulator, which also gives it a seeded generator."
        ) from error


def _numpy_state() -> list[bytes]:
    state = np.random.get_state(legacy=False)  # noqa: NPY002 - it is only read
    return [np.asarray(part).tobytes() for part in jax.tree.leaves(state)]


def _calls_random(function: Callable[[], Any]) -> bool:
    """Say whether a call draws from `random` on this thread. A profiler in use is left alone."""
    generator, calls = random.random.__self__, []  # type: ignore[attr-defined]
    draws = generator.random, generator.getrandbits

    def watch(frame: Any, event: str, called: Any) -> None:
        if event == "c_call" and called in draws:
            calls.append(called)

    if sys.getprofile() is None:
        sys.setprofile(watch)
        try:
            function()
        finally:
            sys.setprofile(None)
    return bool(calls)


def _are_alike(first: Traced, second: Traced) -> bool:
    """Say whether two traces have the same operations, and the same constants up to rounding."""
    one, other = first.program.identity, second.program.identity
    floats = [] if one.digest == other.digest else zip(one.floats, other.floats, strict=False)
    constants = zip(first.constants, second.constants, strict=False)
    return one.outline == other.outline and all(_are_close(*x) for x in (*floats, *constants))


def _are_close(first: Any, second: Any) -> bool:
    """Test whether a constant of two traces is the same, up to rounding."""
    if first is second or is_traced((first, second)):
        return True
    if jnp.issubdtype(first.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            first, second = jax.random.key_data(first), jax.random.key_data(second)
    first, second = np.asarray(first), np.asarray(second)
    if not jnp.issubdtype(first.dtype, jnp.inexact):
        return np.array_equal(first, second)
    relative = _ROUNDING * float(jnp.finfo(first.dtype).eps)
    absolute = _CANCELLED * float(np.abs(first[np.isfinite(first)]).max(initial=0))
    return np.allclose(first, second, relative, absolute, equal_nan=True)
