"""Progress bars for terminals and notebooks."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import tqdm

from jaxctw.runtime.loops import reporting_to

_QUIET_SECONDS = 3  # a call that ends sooner shows nothing


def progress_bar(**options: Any) -> Any:
    """A widget in a notebook that can show one, and text elsewhere. The options are tqdm's."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tqdm.TqdmWarning)  # about falling back to text
        from tqdm import auto
    return auto.tqdm(dynamic_ncols=True, **options)


@contextlib.contextmanager
def showing_progress(steps: int | None, shown: bool, unit: str = "step") -> Iterator[None]:
    """Show the simulated steps of the loops inside, and clear the bar when they are done."""
    if not shown:
        yield
        return
    options = {"unit": unit, "unit_scale": True, "leave": False, "miniters": 0}
    bar = progress_bar(total=steps, delay=_QUIET_SECONDS, **options)
    with bar, reporting_to(lambda work: bar.update(min(work, steps - bar.n) if steps else work)):
        yield
