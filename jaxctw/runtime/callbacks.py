"""A way out for exceptions that happen in host code while a compiled program runs.

JAX leaves undefined what an exception inside `pure_callback` does, and it loses its type. So the
callback leaves its exception in an inbox, lets the program finish, and the caller raises it.
Callbacks run on XLA's threads, so a program is tied to its caller's inbox when it is traced.
"""

import collections
import contextlib
import threading
from collections.abc import Iterator

from jaxctw.base.tracing import is_staged


class Inbox:
    """One thread's pending exceptions. `errors` is None unless that thread is waiting.

    `batches` counts the calls of each piece of host code since it began to wait.
    """

    def __init__(self) -> None:
        self.errors: list[BaseException] | None = None
        self.batches: collections.Counter[object] = collections.Counter()

    def accept(self, error: BaseException) -> bool:
        """Keep host code's error for its caller. Return False if nobody waits to raise it."""
        if (errors := self.errors) is not None:
            errors.append(error)
        return errors is not None


class _Local(threading.local):
    def __init__(self) -> None:
        self.inbox = Inbox()


_local = _Local()


def current_inbox() -> Inbox | None:
    """Return this thread's inbox, or None if it is not waiting, as inside a user's `jit`."""
    return None if _local.inbox.errors is None else _local.inbox


@contextlib.contextmanager
def raising_host_errors() -> Iterator[None]:
    """Raise, on leaving, the first exception of host code that was traced and run inside.

    The body must wait for its results.
    """
    if is_staged():
        yield
        return
    inbox, errors = _local.inbox, list[BaseException]()
    outer, inbox.errors = inbox.errors, errors
    try:
        yield
    except Exception:
        if not errors:  # otherwise this one comes of the paths that were left unfilled
            raise
    finally:
        inbox.errors = outer
        if outer is None:
            inbox.batches.clear()
    if errors:
        raise errors[0]


def raise_host_error() -> None:
    """Raise now what `raising_host_errors` would on leaving, since further work is pointless."""
    if errors := _local.inbox.errors:
        raise errors[0]
