"""What a JAX simulator must not do: draw outside its key, or call the host one path at a time."""

import random
from typing import Any

import jax
import numpy as np

from jaxctw.base.tracing import is_traced
from jaxctw.runtime.fingerprint import array_digest
from jaxctw.runtime.programs import Traced


def global_generators() -> tuple[Any, ...]:
    """The states of NumPy's and of Python's own."""
    state = np.random.get_state(legacy=False)  # noqa: NPY002 - it is only read
    return [np.asarray(part).tobytes() for part in jax.tree.leaves(state)], random.getstate()


def require_repeatable(first: Traced, second: Traced, generators: tuple[Any, ...]) -> None:
    """Refuse a simulator whose two traces differ. `generators` were read between them.

    Tracing runs Python once, so a number that it draws becomes a constant of every path.
    """
    constants = zip(first.constants, second.constants, strict=False)
    is_same = first.program.identity.digest == second.program.identity.digest and all(
        a is b or is_traced((a, b)) or array_digest(a) == array_digest(b) for a, b in constants
    )
    if not is_same or generators != global_generators():
        raise ValueError(
            "The simulator draws numbers outside the key, as with np.random or random, or it "
            "changes from call to call. JAX runs its Python only once, so every path would get the "
            "same numbers. Draw all the noise from the key, with jax.random; draw a fixed input "
            "once, outside the simulator; or wrap NumPy code in jaxctw.host_simulator."
        )


def require_batchable(traced: Traced, design: Any, key: Any, point: Any) -> None:
    """Refuse a callback that `vmap` cannot take."""
    if not traced.program.calls_host:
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
