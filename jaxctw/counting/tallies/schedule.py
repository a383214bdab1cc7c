"""How the symbols of one parameter point are cut into paths and groups, and what is counted."""

import dataclasses

from jaxtyping import Array

from jaxctw.counting import tuning
from jaxctw.ctw.candidates import CandidateTree, full_splits, full_tree
from jaxctw.ctw.growth import grow

_FEWEST_GROUPS = 4
_SIZE_BITS = 7  # of the paths in a group: under 1% is lost, and blocks of most sizes divide them


@dataclasses.dataclass(frozen=True)
class Contexts:
    """The contexts that are counted.

    Attributes:
        alphabet_size: symbols are `0..alphabet_size-1`.
        depth: the longest context that the estimate uses.
        counted_depth: the longest that is counted, to check that `depth` suffices.
        room: the splits of a tree that is grown on the sample; 0 for the full tree.
    """

    alphabet_size: int
    depth: int
    counted_depth: int
    room: int = 0

    @property
    def cells(self) -> int:
        """The size of one table of counts."""
        size = self.alphabet_size
        return size * (1 + (size - 1) * (self.room or full_splits(size, self.counted_depth)))

    def tree(self, sample: Array) -> CandidateTree:
        """The tree whose cells are counted: the full one, or one that is grown on `sample`."""
        if self.room:
            return grow(sample.ravel(), self.alphabet_size, self.depth, self.room)
        return full_tree(self.alphabet_size, self.counted_depth)


@dataclasses.dataclass(frozen=True)
class Schedule:
    """The simulator calls made at each parameter point.

    Groups are the independent units behind error bars. Each is a set of whole paths or, where
    there are too few paths, one of the consecutive segments of a path.

    Attributes:
        length: of one simulator call.
        dropped: symbols discarded at the start of each path.
        path_sets: how many sets of paths there are.
        set_size: paths in a set.
        segments: groups that each set is cut into.
        contexts: what is counted.
        sampled: about how many symbols are kept, to grow the tree and to test for memory.
    """

    length: int
    dropped: int
    path_sets: int
    set_size: int
    segments: int
    contexts: Contexts
    sampled: int = 0

    @property
    def groups(self) -> int:
        """The number of groups."""
        return self.path_sets * self.segments

    @property
    def paths(self) -> int:
        """Simulator calls at one point."""
        return self.path_sets * self.set_size

    @property
    def symbols(self) -> int:
        """Symbols simulated at one point."""
        return self.paths * self.length

    @property
    def segment_length(self) -> int:
        """Scored symbols in one segment of one path."""
        return (self.length - self.dropped - self.contexts.counted_depth) // self.segments

    @property
    def scored(self) -> int:
        """Scored symbols in one path."""
        return self.segments * self.segment_length


def group_count(symbols: int, cells: int, most: int) -> int:
    """More groups steady the error bars, but each costs one more table to store and weigh."""
    groups = most
    while groups > tuning.FEWEST_GROUPS and groups * cells > max(symbols, 2**14):
        groups //= 2
    return groups


def free_length(symbols: int, overhead: int) -> int:
    """A path length that spends nearly all of `symbols`."""
    (shortest, longest), width = tuning.PATH_LENGTHS, tuning.SIDE_BY_SIDE
    wanted = max(min(max(symbols // width, shortest), longest), 16 * overhead)
    paths = max(symbols // wanted, 2)
    unit = width * 2 ** max((paths // width).bit_length() - 4, 0)
    return symbols // (paths // unit * unit or 2 ** (paths.bit_length() - 1))


def make_schedule(
    symbols: int, length: int, dropped: int, groups: int, contexts: Contexts, sampled: int = 0
) -> Schedule | None:
    """About `groups` groups within `symbols`, or None if they are too few."""
    paths = symbols // max(length, 1)
    scored = length - dropped - contexts.counted_depth
    if not paths or scored < 1:
        return None
    if paths < groups:
        sets, segments = paths, min(groups // paths, scored)
    else:
        candidates = range(min(groups + groups // 4, paths), groups // 2, -1)
        sets, segments = min(candidates, key=lambda n: (paths % n, abs(n - groups))), 1
    lost = max((paths // sets).bit_length() - _SIZE_BITS, 0)
    size = paths // sets >> lost << lost
    schedule = Schedule(length, dropped, sets, size, segments, contexts, sampled)
    return schedule if schedule.groups >= _FEWEST_GROUPS else None
