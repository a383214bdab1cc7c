"""Progress bars for terminals and notebooks."""

import contextlib
import contextvars
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import tqdm

from jaxctw.base.tracing import is_staged

_QUIET_SECONDS = 3  # a call that ends sooner shows nothing
_LOGGED_SECONDS = 60

_listener: contextvars.ContextVar[Callable[[float], Any] | None] = contextvars.ContextVar(
    "listener", default=None
)


def advance(work: float) -> None:
    """Tell the listener, if there is one, that this much more of the budget is spent."""
    if (listener := _listener.get()) is not None:
        listener(work)


@contextlib.contextmanager
def reporting_to(listener: Callable[[float], Any]) -> Iterator[None]:
    """Pass all the work that is done inside to `listener`."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def progress_bar(**options: Any) -> Any:
    """A widget in a notebook that can show one, and text elsewhere. The options are tqdm's.

    A file keeps every update, so output that goes to one is updated seldom.
    """
    if not (sys.stderr is None or sys.stderr.isatty() or "ipykernel" in sys.modules):
        options |= {"mininterval": _LOGGED_SECONDS, "maxinterval": 2 * _LOGGED_SECONDS}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tqdm.TqdmWarning)  # about falling back to text
        from tqdm import auto
    return auto.tqdm(dynamic_ncols=True, **options)


@contextlib.contextmanager
def showing_progress(steps: int | None, shown: bool, unit: str = "step") -> Iterator[None]:
    """Show the simulated steps of the loops inside, and clear the bar when they are done."""
    if not shown or is_staged():
        yield
        return
    options = {"unit": unit, "unit_scale": True, "leave": False, "miniters": 0}
    bar = progress_bar(total=steps, delay=_QUIET_SECONDS, **options)
    with bar, reporting_to(lambda work: bar.update(min(work, steps - bar.n) if steps else work)):
        yield
