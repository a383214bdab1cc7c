"""Simulators that run outside JAX."""

import contextlib
import dataclasses
import functools
import re
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import DTypeLike

from jaxctw.base.callbacks import hand_over, has_failed, raising_host_errors
from jaxctw.base.checks import whole_number
from jaxctw.base.keys import as_key
from jaxctw.base.tracing import is_traced
from jaxctw.ctw.symbols import numeric_array, refuse_non_symbols
from jaxctw.sampling.parameters import as_parameters
from jaxctw.sampling.protocol import HOST_SIGNATURE, channels_of

_INT32_SYMBOLS = 2**31


@dataclasses.dataclass(frozen=True, eq=False)
class HostSimulator:
    """What `host_simulator` returns."""

    fn: Callable[[np.random.Generator, Any, int], Any]
    alphabet_size: int | None
    dtype: np.dtype | None
    channels: int | None
    drew: threading.Event = dataclasses.field(default_factory=threading.Event, repr=False)

    def __call__(self, key: Array, theta: Any, length: int) -> Array:
        length = whole_number(length, "length", 0)
        with raising_host_errors():
            path = jax.pure_callback(
                functools.partial(self._run_batch, output=self._output(length)),
                self._output(length),
                jax.random.key_data(as_key(key)),
                as_parameters(theta),
                vmap_method="broadcast_all",
            )
            return path if is_traced(path) else path.block_until_ready()

    def _output(self, length: int) -> jax.ShapeDtypeStruct:
        shape = (length,) if self.channels is None else (length, self.channels)
        dtype = np.int32 if self.dtype is None else self.dtype
        return jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype))

    def never_drew(self, after: Array) -> Array:
        """Whether `fn` has left every generator untouched, asked once `after` is computed."""
        answer = jax.ShapeDtypeStruct((), bool)
        return jax.pure_callback(
            lambda _: np.bool_(not self.drew.is_set()), answer, after, vmap_method="sequential"
        )

    def _run_batch(self, seeds: Any, thetas: Any, output: jax.ShapeDtypeStruct) -> np.ndarray:
        """One callback serves a whole batch: its leading axes are those of `seeds`."""
        seeds = np.asarray(seeds)
        leaves, treedef = jax.tree.flatten(thetas)
        leaves = [np.array(leaf, np.float64) for leaf in leaves]
        length = output.shape[0]
        paths = np.full(seeds.shape[:-1] + output.shape, -1).astype(output.dtype)
        for index in np.ndindex(seeds.shape[:-1]):
            if has_failed():
                break
            theta = jax.tree.unflatten(treedef, [leaf[index] for leaf in leaves])
            try:
                paths[index] = self._run(np.random.default_rng(seeds[index]), theta, output)
            except Exception as error:
                shown = re.sub(r"np\.float64\((.*?)\)", r"\1", repr(theta))
                error.add_note(
                    f"Raised by the host simulator at theta={shown}, length={length}. Expected "
                    f"{HOST_SIGNATURE}. If that theta is out of its range, pass bounds=."
                )
                if not hand_over(error):
                    raise
        return paths

    def _run(
        self, rng: np.random.Generator, theta: Any, expected: jax.ShapeDtypeStruct
    ) -> np.ndarray:
        length, before = expected.shape[0], _position(rng)
        output = self.fn(rng, theta, length)
        if _position(rng) != before:
            self.drew.set()
        if isinstance(output, tuple) and any(np.ndim(item) for item in output):
            raise TypeError(f"The simulator returned a tuple of arrays. Expected {HOST_SIGNATURE}.")
        path = numeric_array(output, "The simulator's output")
        channels = channels_of(path.shape, length, HOST_SIGNATURE)
        if channels != (self.channels or 1):
            raise ValueError(
                f"The simulator returned shape {path.shape}. Pass channels={channels} to "
                "host_simulator, or take argmax of one-hot rows."
            )
        self._check_values(path, expected.dtype)
        return path.reshape(expected.shape)

    def _check_values(self, path: np.ndarray, dtype: np.dtype) -> None:
        """Refuse values that the declared type would change. NaN is the estimators' to report."""
        if self.dtype is None or self.alphabet_size is not None:
            try:
                limit = self.alphabet_size or _INT32_SYMBOLS
                refuse_non_symbols(path, limit, "The simulator's output")
            except ValueError as error:
                error.add_note("For real values or counts, give host_simulator dtype=float or int.")
                raise
        elif dtype.kind != "f":
            with np.errstate(invalid="ignore"):
                changed = path.astype(dtype) != path
            if changed.any():
                raise ValueError(
                    f"The simulator's output holds {path[changed][0]}, which {dtype} cannot. "
                    "Give host_simulator dtype=float."
                )


def _position(rng: Any) -> tuple[Any, int]:
    return rng.bit_generator.state, rng.bit_generator.seed_seq.n_children_spawned


def host_simulator(
    fn: Callable[[np.random.Generator, Any, int], Any],
    *,
    alphabet_size: int | None = None,
    dtype: DTypeLike | None = None,
    channels: int | None = None,
) -> Callable[[Any, Any, int], Array]:
    """Make a NumPy, Numba or subprocess simulator usable wherever a JAX one is.

    Args:
        fn: `fn(rng, theta, length)` returns one path. `rng` is a NumPy generator seeded
            from the JAX key, so runs repeat and common random numbers hold. `theta` has float64
            NumPy leaves. With several devices, `fn` is called from several threads.
        alphabet_size: if given, the simulator carries it.
        dtype: `float` for real values, `int` for counts, or `bool`. By default the path holds
            whole numbers from 0.
        channels: for a path of shape `(length, channels)`.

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
    return HostSimulator(fn, alphabet_size, _declared_type(dtype), channels)


def _declared_type(dtype: DTypeLike | None) -> np.dtype | None:
    """The widest type of its kind. JAX narrows it unless x64 is on."""
    if dtype is None:
        return None
    widest = {"b": bool, "i": np.int64, "u": np.int64, "f": np.float64}
    with contextlib.suppress(TypeError, KeyError):
        return np.dtype(widest[np.dtype(dtype).kind])
    raise TypeError(f"dtype={dtype!r} must be float, int or bool.")
