"""The rules by which every method divides a budget."""

import itertools
import math
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

PILOT_SHARE = 0.1
"""Of the budget, for a stage that only looks ahead. That adds 5% to the noise of what follows."""

CPU_BLOCK = 2**20
"""Time steps that a CPU simulates at once. They take milliseconds, so Ctrl-C gets through."""

_FULL_SHARE_UP_TO = 1.5e6  # for each parameter; a pilot of this size has seen all that it needs
_ROUND_NUMBERS = 10, 12, 15, 17, 20, 25, 30, 40, 50, 60, 70, 80


def pilot_size(budget: int, d: int = 1) -> int:
    """What a stage that only looks ahead may spend. It grows as the root of a large budget."""
    return int(PILOT_SHARE * min(budget, math.sqrt(_FULL_SHARE_UP_TO * d * budget)))


def size_class(budget: int, starts: tuple[int, ...] = (17, 70)) -> int:
    """The largest of the `starts`, times a power of ten, that fits in the budget.

    Arrays are sized by this, so that the budgets of one class share their programs. By default,
    round budgets and what a sample leaves of them lie in the lower part of a class.
    """
    sizes = (start * 10**power for power in range(len(str(budget))) for start in starts)
    return max((size for size in sizes if size <= budget), default=budget)


def divide_or_refuse(
    attempt: Callable[[int], T | None], budget: int, refusal: Callable[[int], str]
) -> T:
    """Return `attempt(budget)`. If that is None, refuse the budget and name one that would do.

    Raises:
        ValueError: with the message `refusal(enough)`, for a budget that would be enough.
    """
    if (division := attempt(budget)) is not None:
        return division
    # Round numbers are tried in turn, so the one that is named does not depend on the one asked.
    round_numbers = (step * 10**power for power in itertools.count() for step in _ROUND_NUMBERS)
    raise ValueError(refusal(next(n for n in round_numbers if n > budget and attempt(n))))
