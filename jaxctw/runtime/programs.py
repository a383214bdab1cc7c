"""A user's function as a traced program, whose constants are passed to it as arguments.

`jax.jit` knows a function by its hash, so it would serve an old program after a global or an
attribute changed, and compile an equal function again. It also traces a jitted helper, or the body
of a `scan`, only once. So each call of the library traces the user's code anew, in a context that
JAX's caches have never seen, and equal programs are then made one.
"""

import contextlib
import copy
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxctw.base.tracing import all_equations, inner_jaxprs, is_staged
from jaxctw.runtime.devices import on_cpu
from jaxctw.runtime.fingerprint import ArraysRead, Fingerprint, fingerprint, memory_of

_MOST_ELEMENTS = 2**31 - 1  # many of an accelerator's kernels, and its libraries, count in int32

_context = jax.make_user_context()
_numbers = itertools.count()


@dataclasses.dataclass(frozen=True)
class Program:
    """A jaxpr that takes the function's constants, and then the leaves of its arguments."""

    closed: Any = dataclasses.field(compare=False)
    identity: Fingerprint

    def __call__(self, *arguments: Any) -> list[Any]:
        leaves = jax.tree.leaves(arguments)
        return jax.core.eval_jaxpr(self.closed.jaxpr, self.closed.consts, *leaves)

    @functools.cached_property
    def calls_host(self) -> bool:
        """Whether it runs code outside JAX for each member of a batch.

        A callback that has no rule for `vmap` cannot. Such is the one by which Equinox raises the
        errors of diffrax.
        """
        return any(
            x.primitive.name == "io_callback"
            or (x.primitive.name == "pure_callback" and x.params.get("vmap_method") is not None)
            for x in all_equations(self.closed.jaxpr)
        )

    @functools.cached_property
    def widest(self) -> int:
        """The most runs of it that `vmap` may take, so that 32 bits index each of its arrays."""
        jaxpr = self.closed.jaxpr
        variables = itertools.chain(jaxpr.outvars, *(x.outvars for x in all_equations(jaxpr)))
        return max(_MOST_ELEMENTS // max(map(_elements, variables), default=1), 1)

    @functools.cached_property
    def peak_bytes(self) -> int:
        """The most bytes alive at once if nothing were fused: XLA's own need is usually lower."""
        return _peak_bytes(self.closed.jaxpr)

    @functools.cached_property
    def work(self) -> int:
        """The approximate count of the numbers that one run of the program computes."""
        return _total(self.closed.jaxpr, lambda equation: sum(map(_size, equation.outvars)))

    @functools.cached_property
    def lanes(self) -> float:
        """How many numbers one of its operations computes, on average."""
        return self.work / max(_total(self.closed.jaxpr, lambda _: 1), 1)


class Traced(NamedTuple):
    """What tracing a function gives.

    Attributes:
        program: call it with `constants`, and then the function's arguments.
        constants: the arrays that the function closes over, which may be traced.
        outputs: the function's result, with shapes for leaves.
        whole: the jaxpr with its constants inside.
    """

    program: Program
    constants: list[Any]
    outputs: Any
    whole: Any


class Tracer:
    """Traces a user's code for one call of the library, during which that code must not change.

    However many shapes are traced, each array that the code closes over is read only once.
    """

    def __init__(self) -> None:
        self._number = next(_numbers)
        self._already_read: ArraysRead = {}
        self._placed: dict[Any, Any] = {}

    def __call__(self, function: Callable[..., Any], *examples: Any) -> Traced:
        """Trace a function to a program that takes the arrays it closes over as arguments."""
        with _context(self._number):
            whole, outputs = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*examples)
        if any(isinstance(x, getattr(jax, "Ref", ())) for x in whole.consts):  # new in JAX 0.8
            raise TypeError(
                "The function closes over a jax.Ref, a mutable array that all its runs would "
                "share. Read it once outside, with ref[...], or make the Ref inside the function."
            )
        constants = [self._on_device(constant) for constant in whole.consts]
        closed = jax.make_jaxpr(functools.partial(jax.core.eval_jaxpr, whole.jaxpr))(
            constants, *jax.tree.leaves(examples)
        )
        program = _earliest_equal(Program(closed, fingerprint(closed, self._already_read)))
        return Traced(program, constants, outputs, whole)

    def anew(self) -> "Tracer":
        """Return a tracer that runs the code's Python again, but reads no array again."""
        other = copy.copy(self)
        other._number = next(_numbers)
        return other

    def _on_device(self, constant: Any) -> Any:
        """Copy a NumPy constant to the device, once for all the programs that read it."""
        if isinstance(constant, jax.Array) or is_staged():
            return constant
        array = np.asarray(constant)
        if (place := memory_of(array)) not in self._placed:
            self._placed[place] = array, jax.device_put(array)
        return self._placed[place][1]


def own_context() -> contextlib.AbstractContextManager[Any]:
    """The context of the library's own code, whose traces stay good from call to call."""
    return _context("cpu" if on_cpu() else "accelerator")


@functools.lru_cache(maxsize=48)
def _earliest_equal(program: Program) -> Program:
    """Return the first program that equals this, so that comparing is quick and measuring rare."""
    return program


def _size(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


def _elements(variable: Any) -> int:
    """Count an array's elements as XLA holds it, where a random key is several words."""
    dtype = getattr(variable.aval, "dtype", None)
    is_key = dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
    return max(_size(variable), 1) * (variable.aval.dtype.itemsize // 4 if is_key else 1)


def _peak_bytes(jaxpr: Any) -> int:
    """Compute the most bytes alive at once, with each array alive until its last use."""
    last_use = {id(v): i for i, equation in enumerate(jaxpr.eqns) for v in equation.invars}
    last_use |= {id(v): len(jaxpr.eqns) for v in jaxpr.outvars}
    expiring = [0] * (len(jaxpr.eqns) + 1)
    alive = peak = 0
    for i, equation in enumerate(jaxpr.eqns):
        for variable in equation.outvars:
            dtype = getattr(variable.aval, "dtype", None)
            size = 0 if dtype is None else _size(variable) * dtype.itemsize
            alive += size
            expiring[last_use.get(id(variable), i)] += size
        inner = map(_peak_bytes, inner_jaxprs(equation))
        peak = max(peak, alive + max(inner, default=0))
        alive -= expiring[i]
    return peak


def _total(jaxpr: Any, measure: Callable[[Any], int]) -> int:
    """The sum of a measure over the operations that run. Those of a scan count once a step."""
    return sum(
        measure(equation)
        + equation.params.get("length", 1)
        * sum(_total(inner, measure) for inner in inner_jaxprs(equation))
        for equation in jaxpr.eqns
    )
