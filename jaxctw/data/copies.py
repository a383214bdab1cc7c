"""Observed runs that were read twice, and tables of them that are in long format.

Real readings are rounded, and real tables are sorted, so neither repeats nor a likeness between
neighbours is a fault in observed data. Only these two mistakes are looked for, in the data alone.
Runs are float arrays `(n, steps, channels)`, in which NaN is a gap.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from jaxctw.data.tables import LONG_FORMAT

_UNLIKELY = 12  # minus the log of the chance of a false alarm
_FINE_READINGS, _FEWEST_COPIED = 2, 3  # see `_copied_in_fine_readings`
_SHORTEST_STRETCH, _STRETCHES = 3, 8  # of runs; and how many of the likeliest shifts are tried
_FULL = 0.7  # the share of its runs and times for which a table in long format has a row


def refuse_copies(runs: np.ndarray, name: str, designs: np.ndarray | None = None) -> None:
    """Refuse observed runs that hold copies of one another, as a file that was read twice does.

    Runs are copies only if their `designs`, which are numbered, are equal too.
    """
    table = np.nan_to_num(runs.reshape(len(runs), -1), nan=np.inf) + 0.0  # -0.0 becomes 0.0
    if designs is not None:
        table = np.column_stack([table, designs])
    distinct, numbers, times = np.unique(table, axis=0, return_inverse=True, return_counts=True)
    if len(distinct) == len(table):
        return
    sign = (
        _all_copied(times)
        or _copied_stretch(numbers.ravel())
        or _copied_in_fine_readings(distinct, times)
    )
    if sign:
        raise ValueError(
            f"In {name}, {sign}. Chance does not explain such repeats, and copies would pass for "
            "evidence. The usual cause is a file that was read twice. Read each file once."
        )


def refuse_long_format(runs: np.ndarray, name: str) -> None:
    """Refuse a table in which two columns list each run and each time, as a grid.

    Independent readings would repeat some pair of values long before they had filled such a grid.
    """
    table, count = runs.reshape(len(runs), -1), len(runs)
    columns = (np.unique(column, return_inverse=True)[1] for column in table.T)
    repeating = [codes for codes in columns if 1 < codes.max() + 1 <= count / 2]
    by_size: dict[int, list[np.ndarray]] = {}
    for codes in repeating:
        by_size.setdefault(int(codes.max()) + 1, []).append(codes)
    for first, second in itertools.combinations_with_replacement(by_size, 2):
        cells = first * second
        if (
            count <= cells <= count / _FULL
            and -np.log1p(-np.arange(count) / cells).sum() > _UNLIKELY
        ):
            pairs = itertools.product(by_size[first][:8], by_size[second][:8])
            if any(len(np.unique(a * second + b)) == count for a, b in pairs):
                raise ValueError(
                    f"In {name}, two columns hold each pair of their {first} and {second} values "
                    f"at most once, as labels of the run and the time do. {LONG_FORMAT}"
                )


def _all_copied(times: np.ndarray) -> str | None:
    """Look for a factor that is common to the counts of many distinct runs.

    People round counts, so each count is taken to have the factor with a chance of a half.
    """
    factor = int(np.gcd.reduce(times))
    if factor == 1 or (len(times) - 1) * np.log(2) < _UNLIKELY:
        return None
    return f"each of {len(times):,} distinct runs occurs {factor} times, or a multiple of that"


def _copied_in_fine_readings(distinct: np.ndarray, times: np.ndarray) -> str | None:
    """Look for repeated runs, where several readings are so fine that no other runs share them."""
    fine_readings = np.all(np.diff(np.sort(distinct.clip(max=1e300), 0), axis=0) > 0, 0).sum()
    copied = int(np.sum(times > 1))
    # Where a few runs are frequent, as with counts, the readings differ only for want of rivals.
    are_even = np.ptp(times[times > 1]) == 0
    if fine_readings < _FINE_READINGS or copied < _FEWEST_COPIED or not are_even:
        return None
    if (fine_readings - 1) * copied * np.log(len(times)) < _UNLIKELY:
        return None
    return f"{copied:,} runs have exact copies, though other runs share none of their readings"


def _copied_stretch(numbers: np.ndarray) -> str | None:
    """Look for a stretch of rows that occurs again, from the runs' `numbers` in sorted order.

    Equal neighbours count as one symbol with their length, and each distinct symbol counts once.
    So neither blocks of equal runs nor a pattern that was typed in turn is a surprise. Nor is a
    stretch that is sorted.
    """
    starts = np.flatnonzero(np.diff(numbers, prepend=-1))
    lengths = np.diff(starts, append=len(numbers))
    symbols = np.unique(numbers[starts] * (len(numbers) + 1) + lengths, return_inverse=True)[1]
    surprise = np.log(len(symbols) / np.bincount(symbols))
    for first, shift, length in _repeated_stretches(symbols):
        stretch = symbols[first : first + length]
        is_sorted = len(np.unique(np.sign(np.diff(stretch)))) < 2
        if not is_sorted and surprise[np.unique(stretch)].sum() > _UNLIKELY + 2 * np.log(
            len(symbols)
        ):
            rows = lengths[first : first + length].sum()
            return (
                f"the {rows:,} rows from row {starts[first]:,} are repeated from row "
                f"{starts[first + shift]:,}"
            )
    return None


def _repeated_stretches(symbols: np.ndarray) -> Iterator[tuple[int, int, int]]:
    """Yield the start, the shift and the length of some of the longest stretches that recur.

    Stretches are numbered by doubling their length, for as long as any two are equal.
    """
    numbers, width = symbols, 1
    while 2 * width < len(symbols):
        longer = np.unique(numbers[:-width] * len(symbols) + numbers[width:], return_inverse=True)[
            1
        ]
        if longer.max() + 1 == len(longer):
            break
        numbers, width = longer, 2 * width
    order = np.argsort(numbers, kind="stable")
    are_equal = np.diff(numbers[order]) == 0
    shifts = np.unique(np.diff(order)[are_equal], return_counts=True)
    for shift in shifts[0][np.argsort(-shifts[1])[:_STRETCHES]]:
        edges = np.flatnonzero(np.diff(symbols[:-shift] == symbols[shift:], prepend=0, append=0))
        first, end = edges.reshape(-1, 2)[np.diff(edges)[::2].argmax()]
        if end - first >= _SHORTEST_STRETCH:
            yield int(first), int(shift), int(end - first)
