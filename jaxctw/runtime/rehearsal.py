"""Compile an estimate's programs side by side, before the first of them runs.

Each program needs the results of the one before it, but only their shapes in order to be traced.
So a first call is rehearsed. Every program is traced in turn and answers with zeros, while other
threads compile it. Nothing is simulated meanwhile.
"""

import concurrent.futures
import contextlib
import contextvars
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxctw.base.tracing import is_plain_call

T = TypeVar("T")

_THREADS = 4  # one thread traces, and it cannot keep more than these busy

_pool: contextvars.ContextVar[concurrent.futures.Executor | None] = contextvars.ContextVar(
    "pool", default=None
)


class AlreadyCompiled(Exception):
    """Ends a rehearsal that has met a simulator's program from an earlier call."""


def compiled_ahead(action: Callable[..., T], *args: Any) -> T:
    """`action(*args)`, after a rehearsal if it is a plain call."""
    if is_plain_call(args):
        with concurrent.futures.ThreadPoolExecutor(_THREADS) as pool:
            token = _pool.set(pool)
            try:
                with contextlib.suppress(AlreadyCompiled):
                    action(*args)
            finally:
                _pool.reset(token)
    return action(*args)


def is_rehearsal() -> bool:
    """Whether programs are only being compiled."""
    return _pool.get() is not None


def rehearse(jitted: Any, leaves: list[Any]) -> Any:
    """Start to compile `jitted(*leaves)`. If that fails, the real call will say why."""
    pool = _pool.get()
    assert pool is not None
    token = _pool.set(None)  # the programs inside this one are only traced
    try:
        lowered = jitted.lower(*leaves)
    finally:
        _pool.reset(token)
    pool.submit(lowered.compile)
    return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), lowered.out_info)
