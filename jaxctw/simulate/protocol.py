"""What is expected of a simulator."""

from collections.abc import Callable
from typing import Any

import numpy as np

Simulate = Callable[[Any, Any, int], Any]
"""`simulate(key, theta, length)`: one path, shaped `(length,)` or `(length, channels)`."""

_PATH = "one array of shape (length,) or (length, channels)"
SIGNATURE = f"simulate(key, theta, length) -> {_PATH}"
HOST_SIGNATURE = f"fn(rng, theta, length) -> {_PATH}"
REAL_PARAMETERS = (
    "Every entry of theta is varied, and arrives as a float. Take a size, an index or a switch "
    "out of theta, and give it to the simulator with functools.partial."
)


def channels_of(shape: tuple[int, ...], length: int, signature: str) -> int:
    """The number of channels in a simulator's output. Anything but one path is refused."""
    if len(shape) not in (1, 2) or shape[0] != length or 0 in shape[1:]:
        raise ValueError(
            f"The simulator returned shape {shape} for length={length}. Expected {signature}, "
            "with time along the first axis. For an experiment whose runs differ in length, pass "
            "steps= and missing=."
        )
    return shape[1] if len(shape) == 2 else 1


def missing_steps(length: int, steps: int, missing: float | None) -> int:
    """How many readings a run lacks. It is refused unless `missing` can stand for them."""
    if length > steps:
        raise ValueError(
            f"The simulator returned {length} steps, and steps={steps}. Raise steps to the longest "
            "run, or keep only a run's first readings. Time must be along the first axis."
        )
    if length < steps and missing is None:
        raise ValueError(
            f"The simulator returned {length} steps, and steps={steps}. To pad runs that end "
            "early, pass missing=numpy.nan."
        )
    return steps - length


def filled_type(dtype: Any, missing: float | None) -> np.dtype:
    """Return `dtype` if it can hold the value `missing`, and otherwise a float type."""
    dtype = np.dtype(dtype)
    if missing is None or dtype.kind not in "biu":
        return dtype
    is_whole = dtype.kind != "b" and missing.is_integer()
    fits = is_whole and np.iinfo(dtype).min <= missing <= np.iinfo(dtype).max
    return dtype if fits else np.dtype(float)
