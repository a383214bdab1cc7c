"""Simulators that run outside JAX."""

from __future__ import annotations

import concurrent.futures
import contextlib
import contextvars
import dataclasses
import functools
import inspect
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import DTypeLike

from jaxctw.base.checks import as_key, whole_number
from jaxctw.base.order import KeyOrders, key_orders, restore_order
from jaxctw.base.tracing import is_traced
from jaxctw.base.types import Key, Parameters
from jaxctw.data.runs import as_real, refuse_rounding
from jaxctw.runtime.callbacks import Inbox, current_inbox, raising_host_errors
from jaxctw.simulate.parameters import as_parameters
from jaxctw.simulate.protocol import HOST_SIGNATURE, filled_type
from jaxctw.simulate.workers import HostFunction, Job, Pace, require_same_here, run_here, run_on

_INSPECTED = 16  # paths of each batch, which show how large the noise is

_wrapped: "weakref.WeakValueDictionary[Any, HostSimulator]" = weakref.WeakValueDictionary()
_padding = contextvars.ContextVar[tuple[bool, float | None]]("padding", default=(False, None))


@dataclasses.dataclass(frozen=True, eq=False)
class HostSimulator:
    """What `host_simulator` returns. It pickles without its executor."""

    fn: Callable[[np.random.Generator, Any, int], Any]
    alphabet_size: int | None
    dtype: np.dtype | None
    channels: int | None
    executor: concurrent.futures.Executor | None = None
    drew: threading.Event = dataclasses.field(default_factory=threading.Event, repr=False)
    pace: Pace = dataclasses.field(default_factory=Pace, repr=False)
    callbacks: dict[Any, Callable[..., Any]] = dataclasses.field(default_factory=dict, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return HostSimulator, (self.fn, self.alphabet_size, self.dtype, self.channels)

    def __call__(self, key: Key, theta: Parameters, length: int) -> Array:
        return self.run(key, theta, (), length)

    def run(self, key: Key, theta: Parameters, design: tuple[Any, ...], length: int) -> Array:
        """One path. `fn` is given the `design`, if there is one, after `theta`."""
        length = whole_number(length, "length", 0)
        given = (as_parameters(theta), *design)
        types = tuple(leaf.dtype for leaf in jax.tree.leaves(given))
        shape = (length,) if self.channels is None else (length, self.channels)
        own = jax.dtypes.canonicalize_dtype(np.int32 if self.dtype is None else self.dtype)
        pads, missing = _padding.get()
        dtype = jax.dtypes.canonicalize_dtype(filled_type(own, missing))
        symbols = self.dtype is None or self.alphabet_size is not None
        function = HostFunction(self.fn, shape, dtype, symbols, self.alphabet_size, pads, missing)
        # A callback runs on another thread, where `with jax.enable_x64()` does not hold. So wide
        # numbers cross in 32-bit words.
        words = jax.ShapeDtypeStruct((*shape, dtype.itemsize // 4), np.uint32)
        is_wide = dtype.itemsize > 4 and dtype != np.complex64
        _require_cpu()
        with raising_host_errors():
            # Programs are equal only if their callbacks are, so an equal one is used again.
            inbox, orders = current_inbox(), key_orders(given)
            callback = self.callbacks.setdefault(
                (inbox, orders, types, shape, dtype, pads, repr(missing)),
                functools.partial(self._run_batch, inbox, orders, types, function, is_wide),
            )
            path = jax.pure_callback(
                callback,
                words if is_wide else jax.ShapeDtypeStruct(shape, dtype),
                jax.random.key_data(as_key(key)),
                jax.tree.map(_to_words, given),
                vmap_method="broadcast_all",
            )
            path = _from_words(path, dtype) if is_wide else path
            return path if is_traced(path) else path.block_until_ready()

    def never_drew(self, after: Array) -> Array:
        """Whether `fn` has left every generator untouched, asked once `after` is computed."""
        answer = jax.ShapeDtypeStruct((), bool)
        return jax.pure_callback(self._never_drew, answer, after, vmap_method="sequential")

    def _never_drew(self, after: Any) -> np.bool_:
        return np.bool_(not self.drew.is_set())

    def _run_batch(
        self,
        inbox: Inbox | None,
        orders: KeyOrders,
        types: tuple[np.dtype, ...],
        function: HostFunction,
        is_wide: bool,
        seeds: Any,
        words: Any,
    ) -> np.ndarray:
        """Run a whole batch in one callback. Its leading axes are those of `seeds`."""
        seeds = np.array(seeds)
        batch = seeds.shape[:-1]
        leaves, treedef = jax.tree.flatten(words)
        leaves = list(map(_from_words_on_host, leaves, types))
        unflatten = functools.partial(jax.tree.unflatten, treedef)
        jobs = [
            Job(seeds[i], restore_order(unflatten([leaf[i] for leaf in leaves]), orders))
            for i in np.ndindex(batch)
        ]
        paths = np.full((len(jobs), *function.shape), -1).astype(function.dtype)
        unrounded: dict[int, np.ndarray] = {}

        def stopped() -> bool:
            return inbox is not None and bool(inbox.errors)

        run = functools.partial(run_on, self.executor, self.pace) if self.executor else run_here
        try:
            for index, (path, drew) in run(function, jobs, stopped):
                with np.errstate(over="ignore"):
                    paths[index] = path
                if drew:
                    self.drew.set()
                if index < _INSPECTED:
                    unrounded[index] = path
            if len(jobs) > 1 and not stopped():
                _require_resolved(function, jobs, unrounded)
                if self._is_due_for_a_check(inbox):
                    index = _furthest(leaves, len(jobs))
                    require_same_here(function, jobs[index], paths[index])
        except BaseException as error:  # Ctrl-C and sys.exit must keep their types too
            if inbox is None or not inbox.accept(error):
                raise
        paths = paths.reshape(batch + function.shape)
        return paths[..., None].view(np.uint32) if is_wide else paths

    def _is_due_for_a_check(self, inbox: Inbox | None) -> bool:
        """Say whether to check the workers, as in a call's batches 1, 2, 4 and so on."""
        if isinstance(self.executor, concurrent.futures.ThreadPoolExecutor | None):
            return False
        if inbox is None:
            return True
        inbox.batches[self] += 1
        return inbox.batches[self].bit_count() == 1


@contextlib.contextmanager
def padding(missing: float | None) -> Iterator[None]:
    """Let the host simulators that are called inside return short runs, to pad with `missing`."""
    token = _padding.set((True, missing))
    try:
        yield
    finally:
        _padding.reset(token)


def _to_words(values: Array) -> Array:
    """Split numbers into 32-bit words, along a last axis. A narrower type is widened to one."""
    values = values.astype(np.int32) if values.dtype.itemsize < 4 else values
    words = jax.lax.bitcast_convert_type(values, np.uint32)
    return words.reshape(*values.shape, values.dtype.itemsize // 4)


def _from_words_on_host(words: Any, dtype: np.dtype) -> np.ndarray:
    """Undo `_to_words`. Real numbers become float64, and integers and bools keep their type."""
    sent = np.dtype(np.int32) if dtype.itemsize < 4 else dtype
    values = np.array(words, order="C").view(sent)[..., 0]
    return values.astype(np.float64 if dtype.kind == "f" else dtype)


def _from_words(words: Array, dtype: np.dtype) -> Array:
    """Reassemble 64-bit numbers from their 32-bit halves."""
    if dtype.kind != "c":
        return jax.lax.bitcast_convert_type(words, dtype)
    return jax.lax.complex(
        *(_from_words(x, np.dtype(float)) for x in (words[..., :2], words[..., 2:]))
    )


def _furthest(leaves: list[np.ndarray], count: int) -> int:
    """The job whose θ is furthest from the mean, since a changed gain may not show at θ itself."""
    points = np.hstack([np.zeros((count, 1)), *(leaf.reshape(count, -1) for leaf in leaves)])
    return int(np.abs(points - points.mean(0)).sum(1).argmax())


def _require_resolved(function: HostFunction, jobs: list[Job], paths: dict[int, Any]) -> None:
    """Judge the rounding by independent paths at one θ."""
    if function.is_continuous and paths[0].size:
        alike = {
            jobs[index].seed.tobytes(): as_real(path).reshape(len(path), -1)
            for index, path in sorted(paths.items())
            if jax.tree.all(jax.tree.map(np.array_equal, jobs[index].given, jobs[0].given))
        }
        dtype = np.finfo(function.dtype).dtype
        refuse_rounding(np.stack([*alike.values()]), dtype, "The simulator's output")


def host_simulator(
    fn: Callable[[np.random.Generator, Any, int], Any],
    *,
    alphabet_size: int | None = None,
    dtype: DTypeLike | None = None,
    channels: int | None = None,
    executor: concurrent.futures.Executor | None = None,
) -> Callable[[Key, Parameters, int], Array]:
    """Make a NumPy, Numba or subprocess simulator usable wherever a JAX one is.

    Args:
        fn: `fn(rng, theta, length)` returns one path. `rng` is a NumPy generator seeded
            from the JAX key, so runs repeat and common random numbers hold. `theta` has float64
            NumPy leaves. With several devices, `fn` is called from several threads.
        alphabet_size: if given, the simulator carries it.
        dtype: `float` for real values, `int` for counts, `bool` or `complex`. By default the
            path holds whole numbers from 0.
        channels: for a path of shape `(length, channels)`.
        executor: runs the paths on its workers, with the same results: a process or thread pool,
            dask's `client.get_executor()`, or an MPI pool. Other processes must be able to
            unpickle `fn`. Start a process pool with "spawn", since JAX does not survive a fork.
            A few paths are repeated here, to check that the workers run the same code.

    Example:
        >>> import jax, jaxctw
        >>> coin = jaxctw.host_simulator(lambda rng, p, length: rng.random(length) < p)
        >>> coin(jax.random.key(0), 1.0, 3).tolist()
        [1, 1, 1]
    """
    if not callable(fn):
        raise TypeError(f"fn={fn!r} is not callable. Expected {HOST_SIGNATURE}.")
    if alphabet_size is not None:
        alphabet_size = whole_number(alphabet_size, "alphabet_size", 2)
    if channels is not None:
        channels = whole_number(channels, "channels", 1)
    if executor is not None and not isinstance(executor, concurrent.futures.Executor):
        raise TypeError(
            f"executor={executor!r} is not a concurrent.futures.Executor. Pass, say, a "
            "ProcessPoolExecutor, or client.get_executor() for dask."
        )
    simulator = HostSimulator(fn, alphabet_size, _declared_type(dtype), channels, executor)
    # Wrapping one function again gives the same simulator, whose programs are compiled already.
    code = (id(fn.__self__), id(fn.__func__)) if inspect.ismethod(fn) else id(fn)
    identity = (code, alphabet_size, str(simulator.dtype), channels, id(executor))
    return _wrapped.setdefault(identity, simulator)


def _require_cpu() -> None:
    try:
        jax.local_devices(backend="cpu")
    except RuntimeError:
        raise RuntimeError(
            "A host simulator needs a CPU device for JAX to hand its arguments over, and there is "
            "none. Add it to the platforms, as in JAX_PLATFORMS=cuda,cpu."
        ) from None


def _declared_type(dtype: DTypeLike | None) -> np.dtype | None:
    """Widen a dtype to the largest of its kind. JAX narrows it unless x64 is on."""
    if dtype is None:
        return None
    widest = {"b": bool, "i": np.int64, "u": np.int64, "f": np.float64, "c": np.complex128}
    with contextlib.suppress(TypeError, KeyError):
        return np.dtype(widest[np.dtype(dtype).kind])
    raise TypeError(f"dtype={dtype!r} must be float, int, bool or complex.")
