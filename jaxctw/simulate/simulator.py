"""A user's simulator, checked as it is traced."""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxctw.base.tracing import float_dtype
from jaxctw.data.designs import Designs
from jaxctw.data.runs import RUN, as_real, check_run
from jaxctw.runtime.programs import Traced, Tracer
from jaxctw.simulate.gaps import Gaps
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


class _Tables(NamedTuple):
    """The arrays that a path reads besides its key and θ. They may change without a new trace.

    Attributes:
        designs: a row for each distinct design, or None.
        gaps: the gaps with which the path is blanked, or None.
    """

    designs: Any = None
    gaps: Gaps | None = None


class Simulator:
    """`simulate(key, theta, length)`, called with flat parameters.

    Make one for each call of the library: it assumes that `simulate` does not change meanwhile.

    Attributes:
        designs: the designs of the runs that it stands for. A process has none.
        missing: the value with which it marks a gap, if the user has named one.
    """

    signature = SIGNATURE
    _advice = ""

    def __init__(
        self,
        simulate: Callable[..., Any],
        layout: ParameterLayout,
        key: Array,
        missing: float | None = None,
    ) -> None:
        if not callable(simulate):
            raise TypeError(f"simulate={simulate!r} is not callable. Expected {self.signature}.")
        self.simulate, self.layout = simulate, layout
        self._key: Any = jax.ShapeDtypeStruct((), key.dtype)
        self._point: Any = jax.ShapeDtypeStruct((len(layout.names),), float_dtype())
        self.designs, self._tables, self.missing = Designs.none(), _Tables(), missing
        self._tracer = Tracer()
        self._traces: dict[int, Traced] = {}

    def traced(self, length: int) -> Traced:
        """One path, as `program(constants, design, key, point)`. Each length is traced only once.

        `design` is the number of the path's own, or None unless there are several.
        """
        if length not in self._traces:
            is_known = self._traces or isinstance(self.simulate, HostSimulator)
            self._traces[length] = (
                self._trace(length, self._tracer) if is_known else self._checked_trace(length)
            )
        found = self._traces[length]
        return found._replace(constants=[*found.constants, *jax.tree.leaves(self._tables)])

    def design_numbers(self, positions: np.ndarray) -> Any:
        """Return the `designs` of a request for the runs at one θ that have these numbers."""
        if self.designs.count == 1:
            return None
        return self.designs.of_simulated(self.designs.cycle)[positions % self.designs.cycle]

    def blanked(self, gaps: Gaps, designs: Designs | None = None) -> Self:
        """Return one whose paths have these gaps, marked by `missing` or else by NaN.

        The `designs` replace its own, which the gaps may have split.
        """
        other = copy.copy(self)
        other.designs, other._traces = designs or self.designs, {}
        other._tables = jax.device_put(_Tables(other.designs.values, gaps))
        return other

    def like(self, key: Array, point: Array) -> "Simulator":
        """Return a copy for arguments of these types, which say how they vary under `shard_map`."""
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
        require_batchable(traced, (self._tables, self._number), self._key, self._point)
        return traced

    def _trace(self, length: int, tracer: Tracer) -> Traced:
        """Trace one path as a function of its design's number, its key and its θ."""

        def run(tables: _Tables, number: Any, key: Array, point: Array) -> Array:
            number = 0 if number is None else number
            row = jax.tree.map(lambda x: x[number], tables.designs)
            design = () if row is None else (row,)
            if tables.gaps is None:
                return self._run(key, point, design, length)
            key, of_gaps = jax.random.split(key)
            path = self._run(key, point, design, length)
            return self._with_gaps(path, tables.gaps.drawn(of_gaps, number, len(path)))

        return tracer(run, self._tables, self._number, self._key, self._point)

    @property
    def _number(self) -> Any:
        """The type of a design's number, where the program takes one."""
        return jax.ShapeDtypeStruct((), np.int32) if self.designs.count > 1 else None

    def _with_gaps(self, path: Array, is_gap: Array) -> Array:
        """Blank a path. Unless NaN is known to mark a gap, the simulator's own stays a failure."""
        marker = math.nan if self.missing is None else self.missing
        path = path.astype(jax.dtypes.canonicalize_dtype(filled_type(path.dtype, marker)))
        if self.missing is None:
            path = jnp.where(jnp.isnan(path), jnp.inf, path)
        return jnp.where(is_gap.reshape(path.shape), jnp.asarray(marker, path.dtype), path)

    def _run(self, key: Array, point: Array, design: tuple[Any, ...], length: int) -> Array:
        """Call the simulator at full matrix precision, and add a remedy to its usual errors."""
        # An accelerator's default products resolve about 1e-3, and a step can be far smaller.
        precision = jax.config.jax_default_matmul_precision or "highest"  # type: ignore[attr-defined]
        try:
            with jax.default_matmul_precision(precision):
                path = self._call(key, self.layout.unflatten(point), design, length)
        except KeyError as error:
            error.add_note(
                f"The simulator looked up {error}, and theta's entries are "
                f"{list(self.layout.written_names)}. Check the spelling of theta's keys"
                + " and the design's" * len(design)
                + "."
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
        designs: Designs | None = None,
    ) -> None:
        more = ", design" * (designs is not None) + ", steps" * (steps is not None)
        self.signature = f"simulate(key, theta{more}) -> {RUN}"
        super().__init__(simulate, layout, key, missing)
        if steps is None and isinstance(simulate, HostSimulator):
            raise TypeError(
                "A host simulator is told how long a run is. Pass that length as steps=, such as "
                "steps=14, or steps=1 if a run is one number."
            )
        self._advice = "If it takes a length too, pass that as steps=. " * (steps is None)
        if designs is not None:
            self._advice += "With designs, each run's own is the third argument. "
            self.designs, self._tables = designs, _Tables(jax.device_put(designs.values))
        self._steps = steps

    def at(self, design: Any) -> "Experiment":
        """Return a copy with another lone design of the same shapes, which needs no new trace."""
        other = copy.copy(self)
        other._tables = _Tables(Designs.lone(design).values)
        return other

    def traced(self, length: int) -> Traced:
        """Trace one run. It sets its own length, so one trace serves every `length`."""
        return super().traced(0)

    def _call(self, key: Array, theta: Any, design: tuple[Any, ...], length: int) -> Any:
        if self._steps is None:
            return self.simulate(key, theta, *design)
        with padding(self.missing):
            if isinstance(self.simulate, HostSimulator):
                return self.simulate.run(key, theta, design, self._steps)
            return self.simulate(key, theta, *design, self._steps)

    def _checked(self, path: Array, length: int) -> Array:
        run = jnp.atleast_1d(path)
        check_run(run.shape, "The simulator returned")
        if self._steps and (lacking := missing_steps(len(run), self._steps, self.missing)):
            assert self.missing is not None
            run = run.astype(jax.dtypes.canonicalize_dtype(filled_type(run.dtype, self.missing)))
            run = jnp.append(run, jnp.full((lacking, *run.shape[1:]), self.missing, run.dtype), 0)
        return run
