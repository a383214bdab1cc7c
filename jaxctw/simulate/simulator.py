"""A user's simulator, checked as it is traced."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctw.base.tracing import float_dtype
from jaxctw.data.missing import is_missing, marked
from jaxctw.data.runs import as_real
from jaxctw.data.symbols import is_symbol
from jaxctw.runtime import fusion
from jaxctw.runtime.fingerprint import Fingerprint, fingerprint
from jaxctw.runtime.memory import peak_bytes
from jaxctw.runtime.programs import UserCode
from jaxctw.runtime.retracing import Context, fresh_context
from jaxctw.simulate.host import HostSimulator
from jaxctw.simulate.parameters import ParameterLayout
from jaxctw.simulate.protocol import REAL_PARAMETERS, SIGNATURE, Simulate, channels_of

_FACTORIZATIONS = {"cholesky", "eig", "eigh", "lu", "qr", "svd"}
_USUAL_PATHS = 64  # in one batch, where the caller of `path` does the batching


class _Request(NamedTuple):
    key_type: Any
    point_type: Any
    length: int


class Simulator(UserCode):
    """A user's simulator, called with flat parameters.

    It is a static argument of `optimized_jit`, which knows it by the programs that it traces to.
    Make one for each call of the library: it assumes that `simulate` does not change meanwhile.
    """

    signature = SIGNATURE

    def __init__(
        self,
        simulate: Simulate,
        layout: ParameterLayout,
        alphabet_size: int,
        context: Context | None = None,
        missing: float | None = None,
    ) -> None:
        """`alphabet_size` is 0 for counts and real values. One call shares one `context`."""
        if not callable(simulate):
            raise TypeError(f"simulate={simulate!r} is not callable. Expected {self.signature}.")
        super().__init__()
        self.simulate, self.layout, self.alphabet_size = simulate, layout, alphabet_size
        self._jaxprs: dict[_Request, Any] = {}
        self.context, self.missing = context or fresh_context(), missing

    @property
    def settings(self) -> Hashable:
        """Everything about it but the user's function."""
        return type(self), self.layout, self.alphabet_size, repr(self.missing)

    def examine(self, request: _Request) -> Fingerprint:
        """Trace one path. JAX has not seen the lambda, so it has no old trace to offer."""
        closed = jax.make_jaxpr(lambda key, point: self._run(key, point, request.length))(
            jax.ShapeDtypeStruct((), request.key_type),
            jax.ShapeDtypeStruct((len(self.layout.names),), request.point_type),
        )
        self._jaxprs[request] = closed.jaxpr
        return fingerprint(closed)

    def __call__(self, key: Array, point: Array, length: int) -> Array:
        """One path of one channel, `(length,)`, as a context tree needs it."""
        self._jaxpr(key, point, length, _USUAL_PATHS)
        path = self._run(key, point, length)
        if path.size > length:
            raise ValueError(
                f"The simulator returned shape {path.shape}, but a context tree reads one channel: "
                "simulate(key, theta, length) -> (length,). Take argmax of one-hot rows. Join "
                "several channels with jaxctw.merge_channels, or use jaxctw.LearnedScore()."
            )
        return path.reshape(length)

    def path(self, key: Array, point: Array, length: int) -> Array:
        """One path `(length, channels)` at the flat parameter vector `point`."""
        self._jaxpr(key, point, length, _USUAL_PATHS)
        return self._run(key, point, length).reshape(length, -1)

    @property
    def tracers(self) -> list[Any]:
        """The values of an enclosing transformation that it has been seen to close over."""
        objects = (item for found in self.seen.values() for item in found.objects)
        return [item for item in objects if isinstance(item, jax.core.Tracer)]

    def output(self, key: Array, point: Array, length: int) -> Any:
        """The shape and the type of one path."""
        request = _Request(key.dtype, point.dtype, length)
        self.fingerprint(request)
        return self._jaxprs[request].outvars[0].aval

    def path_bytes(self, key: Array, point: Array, length: int) -> int:
        """About the most memory that one path needs while it is simulated."""
        request = _Request(key.dtype, point.dtype, length)
        self.fingerprint(request)
        return peak_bytes(self._jaxprs[request])

    def _jaxpr(self, key: Array, point: Array, length: int, paths: int) -> Any:
        """The program of one path, on which the program being traced is now known to depend."""
        request = _Request(key.dtype, point.dtype, length)
        self.fingerprint(request)
        fusion.warn_if_at_risk(self._jaxprs[request], paths)
        return self._jaxprs[request]

    def _run(self, key: Array, point: Array, length: int) -> Array:
        """One path. A missing reading is the last symbol or, among numbers, NaN."""
        path = self._readings(key, point, length)
        if self.missing is None:
            return path
        if not self.alphabet_size:
            return marked(path, self.missing)
        last = self.alphabet_size - 1
        symbols = jnp.where(is_symbol(path, last), path.astype(jnp.int32), -1)
        return jnp.where(is_missing(path, self.missing), last, symbols)

    def _readings(self, key: Array, point: Array, length: int) -> Array:
        # An accelerator's default products resolve about 1e-3, and a step can be far smaller.
        precision = jax.config.jax_default_matmul_precision or "highest"  # type: ignore[attr-defined]
        try:
            with self.context(), jax.default_matmul_precision(precision):
                path = self._call(key, self.layout.unflatten(point), length)
        except KeyError as error:
            error.add_note(
                f"The simulator looked up {error}, and theta's entries are "
                f"{list(self.layout.written_names)}. Check the spelling of theta's keys."
            )
            raise
        except (TypeError, ValueError, AttributeError, IndexError) as error:
            kind = ValueError if isinstance(error, ValueError) else TypeError
            cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
            whole = list(self.layout.integer_names)
            raise kind(
                f"The simulator failed while JAX traced it ({cause}).\n"
                + (f"theta holds integers at {whole}. {REAL_PARAMETERS}\n" if whole else "")
                + f"Expected {self.signature}, "
                "with the arguments in that order. If it is not written in JAX (NumPy, Numba, "
                "Python branches on theta, a subprocess), wrap it in jaxctw.host_simulator."
            ) from error
        if not isinstance(path, jax.Array | np.ndarray):
            raise TypeError(
                f"The simulator returned a {type(path).__name__}. Expected {self.signature}. "
                "If it returns (states, emissions), keep only the emissions."
            )
        return self._checked(as_real(jnp.asarray(path)), length)

    def _call(self, key: Array, theta: Any, length: int) -> Any:
        return self.simulate(key, theta, length)

    def _checked(self, path: Array, length: int) -> Array:
        channels_of(path.shape, length, self.signature)
        return path

    def batch(self, keys: Array, points: Float[Array, "K S d"], length: int) -> Array:
        """Paths `(length, K * S * n)`: each of `keys[k]`, `(K, n)`, at each of `points[k]`.

        Nested maps share the work on a key between points, and the work on a point between
        keys. Where there is little to share, one flat map vectorizes about twice as well.
        """
        path = jax.jit(lambda key, point: self(key, point, length))
        program = self._jaxpr(keys, points, length, keys.size * points.shape[1])
        if points.shape[1] == 1 and _set_up_size(program, [{"key"}, {"point"}]) < length:
            each = jnp.repeat(points[:, 0], keys.shape[1], axis=0)
            return jax.vmap(path, out_axes=1)(keys.ravel(), each)
        nested = jax.vmap(jax.vmap(jax.vmap(path, (0, None), 1), (None, 0), 1), out_axes=1)
        return nested(keys, points).reshape(length, -1)

    def never_reads_key(self, length: int, after: Array) -> Array | bool:
        """Whether the key goes unused. `after` is a result of the calls in question."""
        keys = jax.eval_shape(lambda: jax.random.split(jax.random.key(0, impl="threefry2x32")))
        point = jax.ShapeDtypeStruct((len(self.layout.names),), float_dtype())
        self.fingerprint(_Request(keys.dtype, point.dtype, length))
        if isinstance(self.simulate, HostSimulator):
            return self.simulate.never_drew(after)
        unbatched = jax.vmap(lambda k, p: self._run(k, p, length), in_axes=(0, None), out_axes=None)
        try:
            jax.eval_shape(unbatched, keys, point)
        except ValueError:  # vmap refuses out_axes=None for an output that depends on the keys
            return False
        return True


def _set_up_size(jaxpr: Any, reads: list[set[str]]) -> int:
    """How many numbers a program computes from the point alone. `reads` labels its inputs."""
    sources = {id(variable): read for variable, read in zip(jaxpr.invars, reads, strict=True)}
    size = 0
    for equation in jaxpr.eqns:
        inputs = [sources.get(id(variable), set()) for variable in equation.invars]
        read = set().union(*inputs)
        sources |= {id(variable): read for variable in equation.outvars}
        if equation.primitive.name == "jit":
            size += _set_up_size(equation.params["jaxpr"].jaxpr, inputs)
        elif read == {"point"} and equation.primitive.name in _FACTORIZATIONS:
            size += 2**31  # never repeat these for each path: see `unbatched_on_cpu`
        elif read == {"point"}:
            size += sum(variable.aval.size for variable in equation.outvars)
    return size
