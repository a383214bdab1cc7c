"""What is expected of a simulator."""

from collections.abc import Callable
from typing import Any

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
            "with time along the first axis."
        )
    return shape[1] if len(shape) == 2 else 1
