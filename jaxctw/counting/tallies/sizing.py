"""How large a tree the data can fill, and how much of them is kept as a sample."""

from jaxctw.counting import tuning
from jaxctw.counting.tallies.schedule import Contexts, group_count
from jaxctw.ctw.candidates import full_splits
from jaxctw.ctw.growth import VISITS_TO_GROW
from jaxctw.ctw.limits import count_dtype, deepest_within
from jaxctw.runtime.memory import device_bytes

_SMALL_TABLE = 2**12  # cells; growing a tree would cost more than it saves
_MOST_CELLS = 2**31 - 1  # in all tables, which one int32 indexes
# A deeper table is cheap if it is at most so many times as large, with so many symbols per cell.
_CHECK_GROWTH, _CHECK_VISITS = 16, 1024


def choose_contexts(
    size: int, depth: int, symbols: int, points: int, length: int, *, prefer_full: bool = False
) -> Contexts:
    """The full tree if `symbols` at each point can fill it, and otherwise one that is grown.

    `length` is that of a path. With `prefer_full`, the full tree is taken whenever it fits.

    Raises:
        ValueError: if not even the contexts of one symbol fit in memory.
    """
    room = max(symbols // (tuning.VISITS_PER_CELL * size), 1)

    def is_filled(depth: int) -> bool:
        return full_splits(size, depth) <= room or size ** (depth + 1) <= _SMALL_TABLE

    def fits(cells: int) -> bool:
        """Counts by group, as many again for their replicates, and the work on one tree."""
        groups = group_count(symbols, cells, tuning.SCORE_GROUPS)
        words = cells * (points * (2 * groups + 4) + 16)
        return (
            words * count_dtype().itemsize <= device_bytes() // 2
            and cells * points * groups <= _MOST_CELLS
        )

    if not fits(size ** (min(depth, 1) + 1)):
        raise ValueError(
            f"alphabet_size={size} is too large: at {points} parameter points, not even the "
            f"tables of depth {min(depth, 1)} fit in half of this device's memory. Merge rare "
            "symbols, or use method=jaxctw.LearnedScore() on counts or real values."
        )
    cells = size ** (depth + 1)
    if (prefer_full or is_filled(depth)) and fits(cells):
        cheap = min(cells * _CHECK_GROWTH, max(symbols // _CHECK_VISITS, 64))
        deeper = min(max(deepest_within(cheap, size), depth + 1), depth + (length - depth + 6) // 8)
        while deeper > depth and not (is_filled(deeper) and fits(size ** (deeper + 1))):
            deeper -= 1
        return Contexts(size, depth, max(deeper, depth))
    affordable = tuning.MOST_GROWN_CELLS // (points * tuning.FEWEST_GROUPS * size * (size - 1))
    room = min(room, tuning.MOST_SPLITS, max(affordable, 1))
    return Contexts(size, depth, depth, room)


def sample_size(contexts: Contexts, symbols: int, points: int) -> int:
    """How many of the `symbols` at each point are kept. The test costs more on more letters."""
    channels = min(contexts.alphabet_size - 1, tuning.RESIDUAL_CHANNELS)
    least, most = tuning.SAMPLE_SIZES
    to_test = min(symbols // (tuning.SAMPLE_SHARE * channels), most // points)
    to_test = max(to_test * (2 if contexts.depth > tuning.DEEP_TREE else 1), least)
    to_grow = VISITS_TO_GROW * contexts.alphabet_size * contexts.room // points
    return min(max(to_test, to_grow), symbols)
