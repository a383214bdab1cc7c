"""Keep JAX's own caches from hiding a change in a user's code.

JAX traces a jitted helper, or the body of a `scan`, once, and does not notice when a global or an
attribute that it reads changes. A user context is part of the key of those caches. So each call
of the library traces the user's code in a context that JAX has never seen.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax

Context: TypeAlias = Callable[[], contextlib.AbstractContextManager[Any]]

_context = jax.make_user_context()
_numbers = itertools.count()


def fresh_context() -> Context:
    """A context in which nothing has been traced yet. It can be entered many times."""
    return functools.partial(_context, next(_numbers))


def own_context() -> contextlib.AbstractContextManager[Any]:
    """The context of the library's own code, whose traces stay good from call to call."""
    return _context(None)
