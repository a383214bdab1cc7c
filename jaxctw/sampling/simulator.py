"""A user's simulator, checked as it is traced."""

import contextlib
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctw.base.tracing import float_dtype
from jaxctw.sampling.host import HostSimulator
from jaxctw.sampling.parameters import ParameterLayout
from jaxctw.sampling.protocol import SIGNATURE, Simulate, channels_of

_FACTORIZATIONS = {"cholesky", "eig", "eigh", "lu", "qr", "svd"}


@dataclasses.dataclass(frozen=True, eq=False)
class Simulator:
    """A user's simulator, called with flat parameters. It is a static argument of `jit`."""

    simulate: Simulate
    layout: ParameterLayout
    alphabet_size: int  # 0 where the output is counts or real values

    def __post_init__(self) -> None:
        if not callable(self.simulate):
            raise TypeError(f"simulate={self.simulate!r} is not callable. Expected {SIGNATURE}.")

    def __hash__(self) -> int:
        return hash(self._identity())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Simulator) and self._identity() == other._identity()

    def _identity(self) -> tuple[Any, ...]:
        with contextlib.suppress(TypeError):
            hash(self.simulate)
            return self.simulate, self.layout, self.alphabet_size
        return id(self.simulate), self.layout, self.alphabet_size

    def __call__(self, key: Array, point: Array, length: int) -> Array:
        """One path of one channel, `(length,)`, as a context tree needs it."""
        path = self.path(key, point, length)
        if path.shape[1] > 1:
            raise ValueError(
                f"The simulator returned shape {path.shape}, but a context tree reads one channel: "
                "simulate(key, theta, length) -> (length,). Take argmax of one-hot rows. Join "
                "several channels with jaxctw.merge_channels, or use jaxctw.LearnedScore()."
            )
        return path[:, 0]

    def path(self, key: Array, point: Array, length: int) -> Array:
        """One path `(length, channels)` at the flat parameter vector `point`."""
        try:
            path = self.simulate(key, self.layout.unflatten(point), length)
        except (TypeError, ValueError, AttributeError, IndexError) as error:
            kind = ValueError if isinstance(error, ValueError) else TypeError
            cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
            raise kind(
                f"The simulator failed while JAX traced it ({cause}).\nExpected {SIGNATURE}, "
                "with the arguments in that order. If it is not written in JAX (NumPy, Numba, "
                "Python branches on theta, a subprocess), wrap it in jaxctw.host_simulator."
            ) from error
        if not isinstance(path, jax.Array | np.ndarray):
            raise TypeError(
                f"The simulator returned a {type(path).__name__}. Expected {SIGNATURE}. "
                "If it returns (states, emissions), keep only the emissions."
            )
        return jnp.reshape(path, (length, channels_of(path.shape, length, SIGNATURE)))

    def batch(self, keys: Array, points: Float[Array, "K S d"], length: int) -> Array:
        """Paths `(length, K * S * n)`: each of `keys[k]`, `(K, n)`, at each of `points[k]`.

        Nested maps share the work on a key between points, and the work on a point between
        keys. Where there is little to share, one flat map vectorizes about twice as well.
        """
        path = jax.jit(lambda key, point: self(key, point, length))
        if points.shape[1] == 1:
            program = jax.make_jaxpr(path)(keys[0, 0], points[0, 0]).jaxpr
            if _set_up_size(program, [{"key"}, {"point"}]) < length:
                each = jnp.repeat(points[:, 0], keys.shape[1], axis=0)
                return jax.vmap(path, out_axes=1)(keys.ravel(), each)
        nested = jax.vmap(jax.vmap(jax.vmap(path, (0, None), 1), (None, 0), 1), out_axes=1)
        return nested(keys, points).reshape(length, -1)

    def never_reads_key(self, length: int, after: Array) -> Array | bool:
        """Whether the key goes unused. `after` is a result of the calls in question."""
        if isinstance(self.simulate, HostSimulator):
            return self.simulate.never_drew(after)
        keys = jax.eval_shape(lambda: jax.random.split(jax.random.key(0)))
        point = jax.ShapeDtypeStruct((len(self.layout.names),), float_dtype())
        unbatched = jax.vmap(lambda k, p: self.path(k, p, length), in_axes=(0, None), out_axes=None)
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
