"""How the symbols of one parameter point are cut into paths and groups, and what is counted."""

import dataclasses
import itertools

import jax.numpy as jnp
from jaxtyping import Array

from jaxctw.counting import tuning
from jaxctw.ctw.candidates import VISITS_TO_GROW, CandidateTree, full_splits, full_tree, grow
from jaxctw.ctw.levels import count_dtype, deepest_within
from jaxctw.runtime.devices import device_bytes
from jaxctw.steps.budget import size_class

_FEWEST_GROUPS = 4
_SMALL_TABLE = 2**12  # cells; growing a tree would cost more than it saves
_MOST_CELLS = 2**31 - 1  # in all tables, which one int32 indexes
# A deeper table is cheap if it is at most so many times as large, with so many symbols per cell.
_CHECK_GROWTH, _CHECK_VISITS = 16, 1024


@dataclasses.dataclass(frozen=True)
class Contexts:
    """The contexts that are counted.

    Attributes:
        alphabet_size: symbols are `0..alphabet_size-1`.
        depth: the longest context that the estimate uses.
        counted_depth: the longest that is counted, to check that `depth` suffices.
        max_splits: the splits of a tree that is grown on the sample; 0 for the full tree.
    """

    alphabet_size: int
    depth: int
    counted_depth: int
    max_splits: int = 0

    @property
    def cells(self) -> int:
        """The size of one table of counts."""
        size = self.alphabet_size
        return size * (1 + (size - 1) * (self.max_splits or full_splits(size, self.counted_depth)))

    def tree(self, sample: Array) -> CandidateTree:
        """The tree whose cells are counted: the full one, or one that is grown on `sample`."""
        if self.max_splits:
            return grow(sample.ravel(), self.alphabet_size, self.depth, self.max_splits)
        return full_tree(self.alphabet_size, self.counted_depth)


@dataclasses.dataclass(frozen=True)
class Schedule:
    """The simulator calls made at each parameter point.

    Groups are the independent units behind error bars. Each is a set of whole paths or, where
    there are too few paths, one of the consecutive segments of a path. Path `i` is in the set
    `i % path_sets`.

    Attributes:
        length: the length of one simulator call.
        dropped: symbols discarded at the start of each path.
        paths: the fewest that there will be. A larger budget adds rounds, and changes nothing here.
        width: the paths in a round.
        path_sets: how many sets of paths there are.
        segments: groups that each set is cut into.
        contexts: what is counted.
        sampled: about how many symbols are read to grow the tree, and to test for memory.
    """

    length: int
    dropped: int
    paths: int
    width: int
    path_sets: int
    segments: int
    contexts: Contexts
    sampled: int = 0

    @property
    def groups(self) -> int:
        """The number of groups."""
        return self.path_sets * self.segments

    @property
    def segment_length(self) -> int:
        """Scored symbols in one segment of one path."""
        return (self.length - self.dropped - self.contexts.counted_depth) // self.segments

    @property
    def scored(self) -> int:
        """Scored symbols in one path."""
        return self.segments * self.segment_length

    def times(self, count: int) -> "Schedule":
        """Return the schedule in which so many of these rounds are merged into one."""
        return dataclasses.replace(self, width=count * self.width)

    def table_numbers(self, numbers: Array, points: int, stride: int = 1) -> Array:
        """The table of every `stride`-th symbol of the paths with these `numbers`."""
        firsts = jnp.arange(points, dtype=jnp.int32)[:, None] * self.path_sets
        tables = (firsts + numbers[None, :] % self.path_sets).reshape(1, -1) * self.segments
        if self.segments == 1:
            return tables
        grams = self.segment_length // stride
        return tables + jnp.arange(self.segments * grams, dtype=jnp.int32)[:, None] // grams


def group_count(symbols: int, cells: int, most: int) -> int:
    """Choose the number of the jackknife's groups, for tables of so many `cells`.

    More groups steady the error bars, but each costs one more table to store and weigh.
    """
    groups = most
    while groups > tuning.FEWEST_GROUPS and groups * cells > max(symbols, 2**14):
        groups //= 2
    return groups


def free_length(symbols: int, overhead: int) -> int:
    """Choose a path length that is a round number, so that round budgets are spent in full."""
    shortest, usual, longest = tuning.PATH_LENGTHS
    wanted = min(max(symbols // tuning.SIDE_BY_SIDE, usual), longest, symbols // tuning.ROUNDS)
    return size_class(max(wanted, shortest, 20 * overhead), (100, 125, 200, 250, 400, 500, 800))


def make_schedule(
    paths: int, width: int, length: int, dropped: int, groups: int, contexts: Contexts
) -> Schedule | None:
    """Schedule the rounds in about `groups` groups, or return None if they are too few."""
    scored = length - dropped - contexts.counted_depth
    if not paths or scored < 1:
        return None
    sets, segments = min(paths, groups), min(max(groups // paths, 1), scored)
    schedule = Schedule(length, dropped, paths, width, sets, segments, contexts)
    return schedule if schedule.groups >= _FEWEST_GROUPS else None


def choose_contexts(
    size: int, depth: int, symbols: int, points: int, length: int, *, prefer_full: bool = False
) -> Contexts:
    """The full tree if `symbols` at each point can fill it, and otherwise one that is grown.

    `size` is that of the alphabet, and `length` that of a path. With `prefer_full`, the full tree
    is taken whenever it fits.

    Raises:
        ValueError: if not even the contexts of one symbol fit in memory.
    """
    fillable_splits = max(symbols // (tuning.VISITS_PER_CELL * size), 1)

    def is_filled(depth: int) -> bool:
        return full_splits(size, depth) <= fillable_splits or size ** (depth + 1) <= _SMALL_TABLE

    def fits(depth: int) -> bool:
        return _fits_in_memory(size ** (depth + 1), symbols, points)

    if not fits(min(depth, 1)):
        raise ValueError(
            f"alphabet_size={size} is too large: at {points} parameter points, not even the "
            f"tables of depth {min(depth, 1)} fit in half of this device's memory. Merge rare "
            "symbols, or use method=jaxctw.LearnedScore() on counts or real values."
        )
    if (prefer_full or is_filled(depth)) and fits(depth):
        deeper = range(depth + 1, _deepest_check(size, depth, symbols, length) + 1)
        counted_depth = max((n for n in deeper if is_filled(n) and fits(n)), default=depth)
        return Contexts(size, depth, counted_depth)

    # Each split adds `size - 1` leaves to fill. But a greater depth must never give a smaller tree.
    deepest_filled = max(itertools.takewhile(is_filled, range(depth + 1)))
    wanted = max(fillable_splits // (size - 1), full_splits(size, deepest_filled))
    affordable = tuning.MOST_GROWN_CELLS // (points * tuning.FEWEST_GROUPS * size * (size - 1))
    return Contexts(size, depth, depth, max(min(wanted, tuning.MOST_SPLITS, affordable), 1))


def _fits_in_memory(cells: int, symbols: int, points: int) -> bool:
    """Test whether the counts by group, their replicates and the work on one tree fit in memory."""
    groups = group_count(symbols, cells, tuning.SCORE_GROUPS)
    words = cells * (points * (2 * groups + 4) + 16)
    has_room = words * count_dtype().itemsize <= device_bytes() // 2
    return has_room and cells * points * groups <= _MOST_CELLS


def _deepest_check(size: int, depth: int, symbols: int, length: int) -> int:
    """How deep it is cheap to count, in order to check that `depth` suffices."""
    cheap_cells = min(size ** (depth + 1) * _CHECK_GROWTH, max(symbols // _CHECK_VISITS, 64))
    by_cells = max(deepest_within(cheap_cells, size), depth + 1)
    by_length = depth + (length - depth + 6) // 8  # a path loses an eighth to context at the most
    return min(by_cells, by_length)


def sample_size(contexts: Contexts, symbols: int, points: int) -> int:
    """How many of the `symbols` at each point are kept. The test costs more on more letters."""
    channels = min(contexts.alphabet_size - 1, tuning.RESIDUAL_CHANNELS)
    least, most = tuning.SAMPLE_SIZES
    to_test = min(symbols // (tuning.SAMPLE_SHARE * channels), most // points)
    to_test = max(to_test * (2 if contexts.depth > tuning.DEEP_TREE else 1), least)
    to_grow = VISITS_TO_GROW * contexts.alphabet_size * contexts.max_splits // points
    return min(max(to_test, to_grow), symbols)
