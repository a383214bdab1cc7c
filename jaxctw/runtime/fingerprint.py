"""What tells one traced program from another, whatever the Python function that made it.

This hashes the jaxpr, on every call of the library. Hashing the lowered program would take 25 to
100 times as long: over a second for a study, which can itself run in two.
"""

import dataclasses
import functools
import hashlib
import re
import weakref
from collections.abc import Iterable
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np

from jaxctw.base.tracing import inner_jaxprs

_ADDRESS = re.compile(r" at 0x[0-9a-f]+")
_SCALARS = (type(None), bool, int, float, complex, str, bytes, np.dtype)

_known_jaxprs: "weakref.WeakKeyDictionary[Any, Fingerprint]" = weakref.WeakKeyDictionary()
_known_jax_arrays: dict[int, str] = {}

ArraysRead = dict[tuple[Any, ...], tuple[np.ndarray, str]]
"""NumPy arrays and their digests, by their `memory_of`."""


@dataclasses.dataclass(frozen=True, eq=False)
class Fingerprint:
    """The identity of a jaxpr. If two are equal, either program can run in place of the other.

    The two digests hold across processes, for one version of JAX.

    Attributes:
        digest: a hash of its operations, their parameters and its constants.
        outline: a digest without the values of `floats`.
        floats: the floating-point constants.
        objects: what a hash cannot see into, such as host code.
        arrays: the NumPy constants. JAX holds them by reference, so their owner can change them.
        opaque: whether its results depend on one of `objects`, or on foreign code.
    """

    digest: str
    outline: str
    floats: list[Any]
    objects: list[Any]
    arrays: ArraysRead
    opaque: bool

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Fingerprint)
            and (self.digest, len(self.objects)) == (other.digest, len(other.objects))
            and all(map(_are_equal, self.objects, other.objects))
            and self._is_unchanged(other)
            and other._is_unchanged(self)
        )

    def _is_unchanged(self, other: "Fingerprint") -> bool:
        """Whether its arrays still hold what was hashed. Those that both hold need no reading."""
        return all(
            digest == (other.arrays[memory][1] if memory in other.arrays else array_digest(array))
            for memory, (array, digest) in self.arrays.items()
        )


def fingerprint(closed_jaxpr: Any, already_read: ArraysRead | None = None) -> Fingerprint:
    """Compute the identity of a closed jaxpr. Arrays that it reads join those `already_read`."""
    description = _Description({} if already_read is None else already_read)
    description.add_value(closed_jaxpr)
    return description.finish()


def memory_of(array: np.ndarray) -> tuple[Any, ...]:
    """Identify an array by its memory. Live views with one identity hold the same numbers."""
    return array.__array_interface__["data"][0], array.shape, array.strides, array.dtype


def array_digest(value: Any) -> str:
    """A hash of an array's dtype, shape and contents. A JAX array is read only once."""
    if id(value) in _known_jax_arrays:
        return _known_jax_arrays[id(value)]
    array = value
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            array = jax.random.key_data(value)
    array = np.asarray(array)
    hasher = hashlib.sha256(f"{array.dtype}{array.shape}".encode())
    hasher.update(array.ravel().view(np.uint8).data)
    digest = hasher.hexdigest()
    if isinstance(value, jax.Array):
        _known_jax_arrays[id(value)] = digest
        weakref.finalize(value, _known_jax_arrays.pop, id(value), None)
    return digest


class _Description:
    """A jaxpr in words that are free of variable names and memory addresses."""

    def __init__(self, already_read: ArraysRead) -> None:
        self.already_read = already_read
        self.words: list[str] = []
        self.float_words: list[str] = []
        self.floats: list[Any] = []
        self.objects: list[Any] = []
        self.arrays: ArraysRead = {}
        self.opaque = False

    def finish(self) -> Fingerprint:
        outline = _hash(self.words)
        digest = _hash([outline, *self.float_words])
        return Fingerprint(digest, outline, self.floats, self.objects, self.arrays, self.opaque)

    def add_value(self, value: Any) -> None:
        """Describe a closed jaxpr, or a parameter of an operation."""
        if isinstance(value, (*_SCALARS, type, jax.sharding.Mesh)):
            self.words.append(repr(value))
        elif isinstance(value, tuple | list):
            self.words.append(f"{len(value)} items")
            for item in value:
                self.add_value(item)
        elif isinstance(value, dict):
            self.add_value(sorted(value.items(), key=lambda item: str(item[0])))
        elif isinstance(value, np.ndarray) and value.dtype == object:
            self.add_value(value.tolist())
        elif isinstance(value, np.ndarray | np.generic | jax.Array):
            self._add_constant(value)
        elif hasattr(value, "eqns"):
            for constant in getattr(value, "consts", ()):
                self._add_constant(constant)
            self._add_jaxpr(getattr(value, "jaxpr", value))
        elif not callable(value) and not _ADDRESS.search(repr(value)):
            self.words.append(repr(value))
        elif type(value).__module__.startswith("jax.") and getattr(value, "__dict__", None):
            self.add_value((type(value), vars(value)))
        else:
            self._add_object(value)

    def _add_jaxpr(self, jaxpr: Any) -> None:
        """Describe a jaxpr, only once if it is shared, as those of JAX's own functions are."""
        inner = _known_jaxprs.get(jaxpr)
        if inner is None:
            description = _Description(self.already_read)
            description._add_equations(jaxpr)
            inner = description.finish()
            if not (inner.objects or inner.arrays):
                _known_jaxprs[jaxpr] = inner
        self.words.append(inner.outline)
        self.float_words.append(inner.digest)
        self.floats += inner.floats
        self.objects += inner.objects
        self.arrays |= inner.arrays
        self.opaque |= inner.opaque

    def _add_equations(self, jaxpr: Any) -> None:
        """Describe a jaxpr's operations in order, with their inputs and outputs."""
        numbers: dict[Any, int] = {}
        self._add_variables([*jaxpr.constvars, *jaxpr.invars], numbers)
        for equation in jaxpr.eqns:
            self._add_operation(equation)
            self._add_variables([*equation.invars, *equation.outvars], numbers)
        self.words.append("results")
        self._add_variables(jaxpr.outvars, numbers)

    def _add_variables(self, variables: Iterable[Any], numbers: dict[Any, int]) -> None:
        """Describe each variable by its type where it first occurs, and later by its number."""
        for variable in variables:
            if isinstance(variable, jax.extend.core.Literal):
                self.words.append(_type_name(variable.aval))
                self._add_constant(variable.val)
            elif variable in numbers:
                self.words.append(str(numbers[variable]))
            else:
                numbers[variable] = len(numbers)
                self.words.append(_type_name(variable.aval))

    def _add_operation(self, equation: Any) -> None:
        """Describe one operation by its primitive and its parameters."""
        primitive = equation.primitive.name
        self.words.append(primitive)
        self.opaque |= primitive in ("pure_callback", "io_callback", "ffi_call")
        # A function beside a jaxpr is its source, or a rule for a later transformation.
        has_body = any(inner_jaxprs(equation))
        for name in sorted(equation.params.keys() - {"name"}):
            value = equation.params[name]
            is_function = callable(value) or hasattr(value, "call_wrapped")
            if name == "callback":
                self.objects.append(value)
            elif isinstance(value, jax.sharding.Mesh) or not (is_function and has_body):
                self.add_value(value)

    def _add_constant(self, value: Any) -> None:
        """Describe a constant by its digest. Floats are kept apart from the outline."""
        is_numeric = hasattr(value, "__array__") or isinstance(value, _SCALARS)
        if isinstance(value, jax.core.Tracer) or not is_numeric:
            self._add_object(value)
            return
        if isinstance(value, jax.Array):
            digest = array_digest(value)
        elif np.ndim(value) == 0:
            value = np.array(value)
            digest = value.tobytes().hex()
        else:
            value = np.asarray(value)
            memory = memory_of(value)
            if memory not in self.already_read:
                self.already_read[memory] = value, array_digest(value)
            self.arrays[memory] = _, digest = self.already_read[memory]
        if _is_float(value.dtype):
            self.floats.append(value)
            self.float_words.append(digest)
        else:
            self.words.append(digest)

    def _add_object(self, value: Any) -> None:
        self.words.append("object")
        self.objects.append(value)
        self.opaque = True


def _are_equal(first: Any, second: Any) -> bool:
    """Compare two values as `jax.jit` compares static arguments."""
    try:
        return first is second or (hash(first) == hash(second) and bool(first == second))
    except TypeError:
        return False


@functools.cache
def _is_float(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jnp.floating)


@functools.lru_cache(maxsize=1024)
def _type_name(aval: Any) -> str:
    return aval.str_short()


def _hash(words: Iterable[str]) -> str:
    return hashlib.sha256("\n".join(words).encode()).hexdigest()
