"""What tells one traced program from another, whatever the Python function that made it."""

import dataclasses
import functools
import hashlib
import re
import sys
import types
import weakref
from collections.abc import Iterable
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np

_CALLBACKS = frozenset({"pure_callback", "io_callback", "debug_callback"})
# Their callables are rules for later transformations. The value is that of the jaxpr beside them.
_WITH_RULES = ("custom_jvp_", "custom_vjp_", "custom_vmap_", "remat", "checkpoint")
_ADDRESS = re.compile(r" at 0x[0-9a-f]+")
_SCALARS = (type(None), bool, int, float, complex, str, bytes, np.dtype)
_IMMUTABLE = (*_SCALARS, np.generic, jax.Array, jax.ShapeDtypeStruct, jax.tree_util.PyTreeDef)

_known_jaxprs: "weakref.WeakKeyDictionary[Any, Fingerprint]" = weakref.WeakKeyDictionary()
_known_arrays: dict[int, str] = {}


@dataclasses.dataclass(frozen=True, eq=False)
class Fingerprint:
    """The identity of a jaxpr. The two digests hold across processes, for one version of JAX.

    Attributes:
        digest: a hash of its operations, their parameters and its constants.
        outline: the same, without the values of `floats`.
        floats: its floating-point constants.
        objects: what a hash cannot see into, such as host code. These are compared by identity.
        mutable: its NumPy constants, which JAX holds by reference, each with its digest.
        primitives: the names of its operations.
        opaque: whether its results depend on one of `objects`.
    """

    digest: str
    outline: str
    floats: tuple[Any, ...]
    objects: tuple[Any, ...]
    mutable: tuple[tuple[np.ndarray, str], ...]
    primitives: frozenset[str]
    opaque: bool

    def stands_for(self, other: "Fingerprint") -> bool:
        """Whether this program, which was traced earlier, can be run in place of `other`."""
        if self.digest != other.digest or [*map(id, self.objects)] != [*map(id, other.objects)]:
            return False
        just_read = {(memory_of(array), digest) for array, digest in other.mutable}
        return all(
            (memory_of(array), digest) in just_read or array_digest(array) == digest
            for array, digest in self.mutable
        )


def fingerprint(closed_jaxpr: Any, digests: dict[Any, Any] | None = None) -> Fingerprint:
    """The identity of what `jax.make_jaxpr` returned. Arrays in `digests` are not read again."""
    reader = _Reader({} if digests is None else digests)
    reader.read(closed_jaxpr)
    return reader.finish()


def memory_of(array: np.ndarray) -> tuple[Any, ...]:
    """What two views share only if they hold the same numbers. It is good while they live."""
    return array.__array_interface__["data"][0], array.shape, array.strides, array.dtype


def array_digest(value: Any) -> str:
    """A hash of an array's dtype, shape and contents. A JAX array is read only once."""
    if id(value) in _known_arrays:
        return _known_arrays[id(value)]
    array = value
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            array = jax.random.key_data(value)
    array = np.asarray(array)
    hasher = hashlib.sha256(f"{array.dtype}{array.shape}".encode())
    hasher.update(array.ravel().view(np.uint8).data)
    digest = hasher.hexdigest()
    if isinstance(value, jax.Array):
        _known_arrays[id(value)] = digest
        weakref.finalize(value, _known_arrays.pop, id(value), None)
    return digest


class _Reader:
    """Spells out a jaxpr in words that are free of variable names and memory addresses."""

    def __init__(self, digests: dict[Any, Any]) -> None:
        self.digests = digests
        self.words: list[str] = []
        self.float_words: list[str] = []
        self.floats: list[Any] = []
        self.objects: list[Any] = []
        self.mutable: list[tuple[np.ndarray, str]] = []
        self.primitives: set[str] = set()
        self.opaque = False
        self.enclosing: list[int] = []

    def finish(self) -> Fingerprint:
        outline = _hash(self.words)
        return Fingerprint(
            _hash([outline, *self.float_words]),
            outline,
            tuple(self.floats),
            tuple(self.objects),
            tuple(self.mutable),
            frozenset(self.primitives),
            self.opaque,
        )

    def read(self, value: Any) -> None:
        """A jaxpr, or a parameter of an operation."""
        if isinstance(value, _SCALARS):
            self.words.append(repr(value))
        elif isinstance(value, tuple | list):
            self.words.append(f"{len(value)} items")
            for item in value:
                self.read(item)
        elif isinstance(value, jax.sharding.Mesh):  # callable, as a decorator
            self.words.append(repr(value))
        elif isinstance(value, np.ndarray) and value.dtype == object:
            self.read(value.tolist())
        elif isinstance(value, np.ndarray | np.generic | jax.Array):
            self._constant(value)
        elif hasattr(value, "eqns"):
            for constant in getattr(value, "consts", ()):
                self._constant(constant)
            self._jaxpr(getattr(value, "jaxpr", value))
        elif isinstance(value, dict):
            self.read(sorted(value.items(), key=lambda item: str(item[0])))
        elif isinstance(value, type):
            self.words.append(value.__qualname__)
        elif callable(value) or _ADDRESS.search(text := repr(value)):
            self._object(value, live=False)
        else:
            self.words.append(text)

    def _jaxpr(self, jaxpr: Any) -> None:
        """JAX shares the jaxprs of its own functions between traces, so each is read once."""
        if (inner := _known_jaxprs.get(jaxpr)) is None:
            reader = _Reader(self.digests)
            reader._equations(jaxpr)
            inner = reader.finish()
            if not (inner.objects or inner.mutable):
                _known_jaxprs[jaxpr] = inner
        self.words.append(inner.outline)
        self.float_words.append(inner.digest)
        self.floats += inner.floats
        self.objects += inner.objects
        self.mutable += inner.mutable
        self.primitives |= inner.primitives
        self.opaque |= inner.opaque

    def _equations(self, jaxpr: Any) -> None:
        numbers: dict[Any, int] = {}

        def name(variables: Iterable[Any]) -> None:
            for v in variables:
                if isinstance(v, jax.extend.core.Literal):
                    self.words.append(_type_of(v.aval))
                    self._constant(v.val)
                elif v in numbers:
                    self.words.append(str(numbers[v]))
                else:
                    numbers[v] = len(numbers)
                    self.words.append(_type_of(v.aval))

        name([*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            primitive = equation.primitive.name
            self.primitives.add(primitive)
            self.words.append(primitive)
            name([*equation.invars, *equation.outvars])
            for key in sorted(equation.params.keys() - {"name"}):
                self._parameter(primitive, equation.params[key])
        self.words.append("results")
        name(jaxpr.outvars)

    def _parameter(self, primitive: str, value: Any) -> None:
        is_code = callable(value) or hasattr(value, "call_wrapped")
        if is_code and primitive in _CALLBACKS:
            # Read apart, so that a stored digest holds through edits that change no result.
            host = _Reader(self.digests)
            host._object(value, live=True)
            self.objects += [*host.objects, sys.intern(host.finish().digest)]
            self.opaque |= primitive != "debug_callback"
        elif not (is_code and primitive.startswith(_WITH_RULES)):
            self.read(value)
        self.opaque |= primitive == "ffi_call"

    def _constant(self, value: Any) -> None:
        if isinstance(value, jax.core.Tracer) or not (
            hasattr(value, "__array__") or isinstance(value, _SCALARS)
        ):
            return self._unreadable(value)
        array = value if isinstance(value, jax.Array) else np.asarray(value)
        if isinstance(array, np.ndarray) and not array.ndim:
            array = array.copy()
            digest = array.tobytes().hex()
        elif isinstance(array, np.ndarray):
            if (place := memory_of(array)) not in self.digests:
                self.digests[place] = array, array_digest(array)
            digest = self.digests[place][1]
            self.mutable.append((array, digest))
        else:
            digest = array_digest(array)
        if _is_float(array.dtype):
            self.floats.append(array)
            self.float_words.append(digest)
        else:
            self.words.append(digest)
        return None

    def _object(self, value: Any, live: bool) -> None:
        """Code, or an object. `live` ones are used at run time, when they may have changed."""
        parts = None if id(value) in self.enclosing else _parts(value, live)
        if parts is None:
            return self._unreadable(value)
        self.words.append(getattr(value, "__qualname__", type(value).__qualname__))
        if isinstance(value, types.FunctionType):
            self._unreadable(value.__code__)
            self._unreadable(value.__globals__)
        self.enclosing.append(id(value))
        for part in parts:
            if not live or isinstance(part, _IMMUTABLE):
                self.read(part)
            else:
                self._object(part, live)
        self.enclosing.pop()
        return None

    def _unreadable(self, value: Any) -> None:
        self.words.append("object")
        self.objects.append(value)
        self.opaque = True


def _parts(value: Any, live: bool) -> list[Any] | None:
    """What determines an object, or None if only its identity does."""
    if isinstance(value, tuple):
        return [len(value), *value]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, tuple(value.keywords.items())]
    if isinstance(value, types.FunctionType):
        try:
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
        except ValueError:  # a variable that has no value yet
            return None
        return [value.__defaults__, tuple((value.__kwdefaults__ or {}).items()), *cells]
    options = getattr(value, "__dataclass_params__", None)
    if options and options.frozen and options.eq and not isinstance(value, type):
        return [type(value), *(getattr(value, f.name) for f in dataclasses.fields(value))]
    if not live and type(value).__module__.startswith("jax.") and getattr(value, "__dict__", None):
        return [vars(value)]
    return None


@functools.cache
def _is_float(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jnp.floating)


@functools.lru_cache(maxsize=1024)
def _type_of(aval: Any) -> str:
    return aval.str_short()


def _hash(words: Iterable[str]) -> str:
    return hashlib.sha256("\n".join(words).encode()).hexdigest()
