"""A user's simulator, checked as it is traced."""

import copy
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxctw.base.tracing import float_dtype
from jaxctw.data.runs import RUN, as_real, check_run
from jaxctw.runtime.programs import Traced, Tracer
from jaxctw.simulate.host import HostSimulator, padding
from jaxctw.simulate.parameters import ParameterLayout
from jaxctw.simulate.protocol import (
    REAL_PARAMETERS,
    SIGNATURE,
    channels_of,
    filled_type,
    missing_steps,
)
from jaxctw.simulate.purity import repeatable_trace, require_batchable


class Simulator:
    """`simulate(key, theta, length)`, called with flat parameters.

    Make one for each call of the library: it assumes that `simulate` does not change meanwhile.
    """

    signature = SIGNATURE
    _advice = ""

    def __init__(self, simulate: Callable[..., Any], layout: ParameterLayout, key: Array) -> None:
        if not callable(simulate):
            raise TypeError(f"simulate={simulate!r} is not callable. Expected {self.signature}.")
        self.simulate, self.layout = simulate, layout
        self._key: Any = jax.ShapeDtypeStruct((), key.dtype)
        self._point: Any = jax.ShapeDtypeStruct((len(layout.names),), float_dtype())
        self._tracer, self._design = Tracer(), tuple[Any, ...]()
        self._traces: dict[int, Traced] = {}

    def traced(self, length: int) -> Traced:
        """One path, as `program(constants, key, point)`. Each length is traced only once."""
        if length not in self._traces:
            is_known = self._traces or isinstance(self.simulate, HostSimulator)
            self._traces[length] = (
                self._trace(length, self._tracer) if is_known else self._checked_trace(length)
            )
        found = self._traces[length]
        return found._replace(constants=[*found.constants, *jax.tree.leaves(self._design)])

    def like(self, key: Array, point: Array) -> "Simulator":
        """For arguments of these types, which under `shard_map` say what axes they vary over."""
        other = copy.copy(self)
        other._key, other._point, other._traces = key, point, {}
        return other

    def never_reads_key(self, length: int, after: Array) -> Array | bool:
        """Whether the key goes unused. `after` is a result of the calls in question."""
        if isinstance(self.simulate, HostSimulator):
            return self.simulate.never_drew(after)
        program, constants, *_ = self.traced(length)
        keys = jax.ShapeDtypeStruct((2,), self._key.dtype)
        try:
            jax.eval_shape(jax.vmap(program, (None, 0, None), None), constants, keys, self._point)
        except ValueError:  # vmap refuses out_axes=None for an output that depends on the keys
            return False
        return True

    def _checked_trace(self, length: int) -> Traced:
        """Trace one path, and refuse what tracing would freeze or `vmap` could not take."""
        traced = repeatable_trace(
            lambda: self._trace(length, self._tracer),
            lambda: self._trace(length, self._tracer.anew()),
        )
        require_batchable(traced, self._design, self._key, self._point)
        return traced

    def _trace(self, length: int, tracer: Tracer) -> Traced:
        def run(design: tuple[Any, ...], key: Array, point: Array) -> Array:
            return self._run(key, point, design, length)

        return tracer(run, self._design, self._key, self._point)

    def _run(self, key: Array, point: Array, design: tuple[Any, ...], length: int) -> Array:
        # An accelerator's default products resolve about 1e-3, and a step can be far smaller.
        precision = jax.config.jax_default_matmul_precision or "highest"  # type: ignore[attr-defined]
        try:
            with jax.default_matmul_precision(precision):
                path = self._call(key, self.layout.unflatten(point), design, length)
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
                + f"Expected {self.signature}, with the arguments in that order. {self._advice}"
                "If it is not written in JAX (NumPy, Numba, Python branches on theta, a "
                "subprocess), wrap it in jaxctw.host_simulator."
            ) from error
        if not isinstance(path, jax.Array | np.ndarray):
            raise TypeError(
                f"The simulator returned a {type(path).__name__}. Expected {self.signature}. "
                "If it returns (states, emissions), keep only the emissions."
            )
        return self._checked(as_real(jnp.asarray(path)), length)

    def _call(self, key: Array, theta: Any, design: tuple[Any, ...], length: int) -> Any:
        return self.simulate(key, theta, length)

    def _checked(self, path: Array, length: int) -> Array:
        channels_of(path.shape, length, self.signature)
        return path


class Experiment(Simulator):
    """`simulate(key, theta)`, whose every call is one whole run.

    A design, if there is one, is its next argument, and `steps`, if they are given, its last.
    """

    def __init__(
        self,
        simulate: Callable[..., Any],
        layout: ParameterLayout,
        key: Array,
        steps: int | None,
        missing: float | None,
        design: tuple[Any, ...] = (),
    ) -> None:
        more = ", design" * len(design) + ", steps" * (steps is not None)
        self.signature = f"simulate(key, theta{more}) -> {RUN}"
        super().__init__(simulate, layout, key)
        if steps is None and isinstance(simulate, HostSimulator):
            raise TypeError(
                "A host simulator is told how long a run is. Pass that length as steps=, such as "
                "steps=14, or steps=1 if a run is one number."
            )
        self._advice = "If it takes a length too, pass that as steps=. " * (steps is None)
        self._steps, self._missing, self._design = steps, missing, design

    def at(self, design: Any) -> "Experiment":
        """With another design of the same shapes, for which nothing is traced again."""
        other = copy.copy(self)
        other._design = (design,)
        return other

    def traced(self, length: int) -> Traced:
        """A run sets its own length, so one trace serves."""
        return super().traced(0)

    def _call(self, key: Array, theta: Any, design: tuple[Any, ...], length: int) -> Any:
        if self._steps is None:
            return self.simulate(key, theta, *design)
        with padding(self._missing):
            if isinstance(self.simulate, HostSimulator):
                return self.simulate.run(key, theta, design, self._steps)
            return self.simulate(key, theta, *design, self._steps)

    def _checked(self, path: Array, length: int) -> Array:
        run = jnp.atleast_1d(path)
        check_run(run.shape, "The simulator returned")
        if self._steps and (lacking := missing_steps(len(run), self._steps, self._missing)):
            assert self._missing is not None
            run = run.astype(jax.dtypes.canonicalize_dtype(filled_type(run.dtype, self._missing)))
            run = jnp.append(run, jnp.full((lacking, *run.shape[1:]), self._missing, run.dtype), 0)
        return run
