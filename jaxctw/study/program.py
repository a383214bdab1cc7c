"""What tracing `fn` once reveals: its results' shapes, its memory, and its identity."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp

from jaxctw.base.order import restore_order
from jaxctw.runtime import fusion
from jaxctw.runtime.callbacks import raising_host_errors
from jaxctw.runtime.fingerprint import Fingerprint, fingerprint
from jaxctw.runtime.memory import peak_bytes
from jaxctw.runtime.retracing import fresh_context
from jaxctw.study.grid import Grid


@dataclasses.dataclass(frozen=True)
class Program:
    """One traced replication.

    Attributes:
        run: evaluates it, to a flat list of arrays, without tracing `fn` again.
        outputs: the result's pytree, with shapes and dtypes for leaves.
        identity: what tells it from another program.
        key_impl: the kind of key that it takes.
        peak_bytes: an estimate of the memory that it needs.
    """

    run: Callable[..., list[Any]]
    outputs: Any
    identity: Fingerprint
    key_impl: Any
    peak_bytes: int


def trace(fn: Callable[..., Any], key: Any, grid: Grid) -> Program:
    """Trace `fn` at a point of the grid, afresh."""
    with fusion.compiled(guarded=True), raising_host_errors(), fresh_context()():
        closed, outputs = jax.make_jaxpr(
            lambda key, point: fn(key, *restore_order(point, grid.orders)), return_shape=True
        )(key, grid.point)
    leaves = jax.tree.leaves(outputs)
    if not leaves:
        raise ValueError("fn returned no arrays, so there is nothing to stack. Return its result.")
    if any(jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) for leaf in leaves):
        raise TypeError("fn returned a random key. Return jax.random.key_data(key) instead.")
    evaluate = jax.extend.core.jaxpr_as_fun(closed)
    return Program(
        run=lambda *a: evaluate(*jax.tree.leaves(a)),
        outputs=outputs,
        identity=fingerprint(closed),
        key_impl=jax.random.key_impl(key),
        peak_bytes=peak_bytes(closed.jaxpr),
    )
