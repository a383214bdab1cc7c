"""Loops that run in Python for a plain call, and on the device under a JAX transformation.

A compiled program cannot be interrupted and reports nothing. So a plain call runs a long loop as
many short programs, and both kinds of call do the same arithmetic in the same order.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from jaxctw.base.tracing import carry_like, is_plain_call, is_traced
from jaxctw.runtime.rehearsal import is_rehearsal

T = TypeVar("T")

_listener: contextvars.ContextVar[Callable[[float], Any] | None] = contextvars.ContextVar(
    "listener", default=None
)


def repeat(step: Callable[[Any, T], T], carry: T, count: int, *, reads: Any, work: float = 0) -> T:
    """`lax.fori_loop(0, count, step, carry)`. `step` should call jitted functions and little else.

    Args:
        step: `step(index, carry)`, with an int32 index. It should take well under a second.
        carry: the first carry.
        count: how many steps there are.
        reads: the arrays that `step` closes over.
        work: each step's share of the budget, for the progress bar, unless it reports its own.
    """
    if not is_plain_call((carry, reads)):
        indices = np.arange(count, dtype=np.int32)
        start = carry_like(carry, reads, carry)
        return jax.lax.scan(lambda state, i: (step(i, state), None), start, indices)[0]
    for index in range(min(count, 1) if is_rehearsal() else count):
        carry = jax.block_until_ready(step(np.int32(index), carry))
        advance(work)
    return carry


def when(condition: Any, action: Callable[[T], T], carry: T) -> T:
    """`action(carry)` if `condition` holds. It should depend on a loop's index alone."""
    return either(condition, lambda: action(carry), lambda: carry)


def either(condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond`. A rehearsal takes both branches, since it makes only a loop's first step."""
    if is_traced(condition):
        return jax.lax.cond(condition, if_true, if_false)
    if is_rehearsal():
        if_false()
    return if_true() if condition or is_rehearsal() else if_false()


def advance(work: float) -> None:
    """Tell the listener, if there is one, that this much more of the budget is spent."""
    if (listener := _listener.get()) is not None and not is_rehearsal():
        listener(work)


@contextlib.contextmanager
def reporting_to(listener: Callable[[float], Any]) -> Iterator[None]:
    """Pass the work of every loop inside to `listener`."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
