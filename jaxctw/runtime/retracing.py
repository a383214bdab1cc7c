"""Keep JAX's own caches from hiding a change in a user's code.

JAX traces a jitted helper, or the body of a `scan`, once, and does not notice when a global or an
attribute that it reads changes. So user code is traced in a context of its own, which is part of
the key of those caches, and which is renewed whenever something that the code can read has changed.
"""

import collections
import contextlib
import functools
import itertools
import os
import sys
import sysconfig
import types
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from jaxctw.runtime.callbacks import current_inbox
from jaxctw.runtime.fingerprint import array_digest

_MOST_VALUES = 2000  # looked at for one function or object: about a millisecond
_MOST_BYTES = 2**20  # a larger array is known by its identity
_INSTALLED = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    *(os.path.dirname(path) + os.sep for path in (jax.__file__, os.path.dirname(__file__))),
    "<frozen",
)

_context = jax.make_user_context()
_generations = itertools.count(1)
_generation = 0
_last_seen: dict[int, Hashable] = {}


def up_to_date(code: Any) -> Callable[[], contextlib.AbstractContextManager[Any]]:
    """Look at `code` as it is now, and return what makes the context in which to trace it."""
    global _generation
    owners, seen = collections.deque([code]), {id(code): code}
    while owners and len(seen) < _MOST_VALUES:
        owner = owners.popleft()
        state, others = _read(owner)
        if _has_changed(owner, state):
            _generation = next(_generations)
        owners += [other for other in others if id(other) not in seen]
        seen |= {id(other): other for other in others}
    generation = _generation
    return lambda: _context((generation, current_inbox()))  # a trace of host code holds its inbox


def _has_changed(owner: Any, state: Hashable) -> bool:
    if id(owner) not in _last_seen:
        try:
            weakref.finalize(owner, _last_seen.pop, id(owner), None)
        except TypeError:  # JAX cannot keep a trace of it either
            return False
    last, _last_seen[id(owner)] = _last_seen.get(id(owner), state), state
    return last != state


def _read(owner: Any) -> tuple[Hashable, list[Any]]:
    """A hash of the data that a function or object holds, and the others that it refers to."""
    words: list[Any] = []
    others: list[Any] = []
    values = collections.deque(itertools.islice(_members(owner), _MOST_VALUES))
    while values and len(words) < _MOST_VALUES:
        value = values.popleft()
        if isinstance(value, int | float | complex | str | bytes | np.generic | None):
            words.append(repr(value))
        elif isinstance(value, dict | list | tuple):
            words.append(len(value))
            items = value.values() if isinstance(value, dict) else value
            values += list(itertools.islice(items, max(_MOST_VALUES - len(values), 0)))
        elif isinstance(value, np.ndarray | jax.Array):
            small = not isinstance(value, jax.core.Tracer) and value.nbytes <= _MOST_BYTES
            words.append(array_digest(value) if small else id(value))
        else:
            words.append(getattr(value, "__code__", None) if _is_users(value) else type(value))
            others.append(value)
    return hash(tuple(words)), others


def _members(owner: Any) -> Iterator[Any]:
    if isinstance(owner, types.FunctionType):
        for cell in owner.__closure__ or ():
            with contextlib.suppress(ValueError):  # a variable that has no value yet
                yield cell.cell_contents
        if _is_users(owner):
            names = list(_names(owner.__code__))
            for value in _named(owner.__globals__, names):
                yield value
                if isinstance(value, types.ModuleType) and _is_own_file(
                    vars(value).get("__file__")
                ):
                    yield from _named(vars(value), names)
    elif isinstance(owner, types.MethodType):
        yield from (owner.__func__, owner.__self__)
    elif isinstance(owner, functools.partial):
        yield from (owner.func, owner.args, owner.keywords)
    elif isinstance(owner, property):
        yield owner.fget
    elif isinstance(owner, type):
        for base in owner.__mro__:
            module = sys.modules.get(base.__module__)
            if base.__module__ == "__main__" or _is_own_file(getattr(module, "__file__", None)):
                yield from (
                    x for name, x in vars(base).items() if name == "__call__" or name[:2] != "__"
                )
    elif hasattr(type(owner), "lower") and hasattr(owner, "__wrapped__"):  # jitted
        yield owner.__wrapped__
    elif not isinstance(owner, types.ModuleType):
        yield from (getattr(owner, "__dict__", None), type(owner))


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _named(namespace: dict[str, Any], names: Iterable[str]) -> list[Any]:
    return [namespace[name] for name in names if name in namespace]


def _is_users(value: Any) -> bool:
    """Whether `value` is a function from outside the installed packages."""
    return isinstance(value, types.FunctionType) and _is_own_file(value.__code__.co_filename)


def _is_own_file(path: str | None) -> bool:
    return path is not None and not path.startswith(_INSTALLED)
