"""The running counts of a simulation, to which rounds of paths are added. Knows no simulator."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxctw.counting.schedule import Schedule
from jaxctw.ctw.candidates import CandidateTree, full_tree
from jaxctw.ctw.counting import GramCounter
from jaxctw.ctw.levels import count_dtype, shorten
from jaxctw.data.symbols import symbol_dtype
from jaxctw.diagnostics import clock
from jaxctw.diagnostics.memory import window_within

_EARLY_SHARE, _EARLY_LENGTH = 8, 256  # the start of a path: its first eighth, at most this long
_PROFILE_LENGTH = 1024  # on 32 paths, this shows a clock that drives 1% of the variance
_PROFILED_PATHS = 512  # at each point; these show the faintest clock that the test reports
_STRIDED_BINS = 2**22  # in all histograms; past this, cache misses cost more than strides save


class Tally(NamedTuple):
    """What was counted.

    Attributes:
        tree: the contexts that the estimate may use.
        groups: counts at its leaves, by group.
        totals: counts of all groups, at the counted depth.
        early: counts at depth 0 or 1, of the start of every path.
        invalid: where the simulator returned something that is not a symbol.
        sample: the ends of the first paths, each after `tree.depth` symbols of context.
        profiles: sums at each time, by group, over the paths' ends and over their dropped starts.
    """

    tree: CandidateTree
    groups: Int[Array, "points G leaves A"]
    totals: Int[Array, "points counted A"]
    early: Int[Array, "short_contexts A"]
    invalid: Bool[Array, " points"]
    sample: Int[Array, "length points paths"]
    profiles: tuple[clock.Sums, clock.Sums]


class Histograms(NamedTuple):
    """A `Tally` in the making.

    Attributes:
        bins: the counts of all paths.
        early: those of their starts.
        invalid: as in `Tally`.
        kept: the first paths. A tree that is grown on them cannot count them as they come, so they
            are counted at the end.
        grown: that tree, or None if the tree is full.
        watched: the points whose first paths are tested for a clock.
        ends: the last symbols of those paths.
        starts: their first symbols, which are dropped.
    """

    bins: Int[Array, "points G bins"]
    early: Int[Array, " early_bins"]
    invalid: Bool[Array, " points"]
    kept: Int[Array, "length points slots"]
    grown: CandidateTree | None
    watched: Int[Array, " watched"]
    ends: Int[Array, "time watched slots"]
    starts: Int[Array, "time watched slots"]

    def finish(self, schedule: Schedule) -> Tally:
        """The tables."""
        contexts, counter, bins = schedule.contexts, _counter(schedule, len(self.bins)), self.bins
        tree = self.grown or full_tree(contexts.alphabet_size, contexts.depth)
        length, paths = _sample_shape(schedule)
        if self.grown:
            owners = schedule.owners(jnp.arange(paths, dtype=jnp.int32), len(bins))
            bins = tree.count(bins, jax.lax.collapse(self.kept[:, :, :paths], 1), owners)
        if counter.stride > 1:
            counted = jax.vmap(jax.vmap(counter.finish))(bins)
        else:
            counted = bins.reshape(*bins.shape[:2], -1, contexts.alphabet_size)
        clock_groups, clock_paths = _clock_shape(schedule)
        ends, starts = (
            clock.symbol_sums(symbols[:, :, :clock_paths], clock_groups, contexts.alphabet_size)
            for symbols in (self.ends, self.starts)
        )
        return Tally(
            tree=tree,
            groups=counted if self.grown else shorten(counted, contexts.depth),
            totals=counted.sum(1),
            early=_early_counter(schedule).finish(self.early),
            invalid=self.invalid,
            sample=self.kept[-length - contexts.depth :, :, :paths],
            profiles=(ends, starts),
        )


def empty(schedule: Schedule, points: int, watched: Int[Array, " watched"]) -> Histograms:
    """Before any round."""
    contexts, size = schedule.contexts, schedule.contexts.alphabet_size
    bins, grown = contexts.cells, None
    if contexts.room:
        sizes = contexts.room, 1 + size * contexts.room, bins // size, bins, ()
        arrays: list[Any] = [jnp.zeros(shape, jnp.int32) for shape in sizes]
        grown = CandidateTree(*arrays, size, contexts.depth)  # type: ignore[call-arg]
    else:
        bins = _counter(schedule, points).bins

    def room_for_first(paths: int, length: int, points: int) -> Array:
        """Whole rounds of them, and a spare round that the later ones overwrite."""
        slots = (math.ceil(paths / schedule.width) + 1) * min(schedule.width, paths)
        return jnp.zeros((length, points, slots), symbol_dtype(size))

    # Only the second half of a path counts as its end, so that a start has time to fade.
    ends, starts = (
        room_for_first(_clock_shape(schedule)[1], min(steps, _PROFILE_LENGTH) + 1, len(watched))
        for steps in (schedule.scored // 2, schedule.dropped)
    )
    sample_paths, counted_length = (
        _sample_shape(schedule)[1],
        contexts.counted_depth + schedule.scored,
    )
    return Histograms(
        bins=jnp.zeros((points, schedule.groups, bins), count_dtype()),
        early=_early_counter(schedule).empty(),
        invalid=jnp.zeros(points, bool),
        kept=room_for_first(sample_paths, counted_length, points),
        grown=grown,
        watched=watched,
        ends=ends,
        starts=starts,
    )


def add_round(
    counts: Histograms,
    paths: Int[Array, "length lanes"],
    valid: Bool[Array, " lanes"],
    index: Array,
    schedule: Schedule,
) -> Histograms:
    """Count the paths of round `index`. The lanes hold those of each point in turn."""
    contexts, points, width = schedule.contexts, len(counts.bins), schedule.width
    counts = counts._replace(invalid=counts.invalid | ~valid.reshape(points, width).all(1))
    counts = _sampled_for_clock(counts, paths.reshape(-1, points, width), index, schedule)
    paths = paths[schedule.dropped :][: len(counts.kept)]
    counts, counter = _inspected(counts, paths, index, schedule), _counter(schedule, points)
    numbers = index * width + jnp.arange(width, dtype=jnp.int32)
    owners = schedule.owners(numbers, points, counter.stride)
    if counter.stride > 1:
        return counts._replace(bins=counter.add(counts.bins, paths[None], owners[None]))
    if counts.grown:
        is_kept = jnp.tile(numbers < _sample_shape(schedule)[1], points)[None]
        owners = jnp.where(is_kept, points * schedule.groups, owners)
    tree = counts.grown or full_tree(contexts.alphabet_size, contexts.counted_depth)
    return counts._replace(bins=tree.count(counts.bins, paths, owners))


def _sample_shape(schedule: Schedule) -> tuple[int, int]:
    """How many scored symbols of a path are sampled, in whole windows, and of how many paths."""
    most = min(schedule.scored, schedule.sampled)
    window = window_within(most)
    length = most // window * window
    return length, min(round(schedule.sampled / length), schedule.paths)


def _clock_shape(schedule: Schedule) -> tuple[int, int]:
    """The groups of the test for a clock, and the paths at a point that it has room for.

    That is twice the fewest that a run has. Room that stays empty adds nothing to the sums.
    """
    groups = min(schedule.paths, clock.GROUPS)
    return groups, min(2 * schedule.paths, _PROFILED_PATHS) // groups * groups


def _with_first(kept: Array, fresh: Array, count: int, index: Array) -> Array:
    """Put the paths of round `index` in their slots, if they are among the first `count`."""
    rounds, fresh = math.ceil(count / fresh.shape[2]), fresh[:, :, :count]
    slot = jnp.minimum(index, rounds) * fresh.shape[2]
    return jax.lax.dynamic_update_slice_in_dim(kept, fresh, slot, 2)


def _sampled_for_clock(
    counts: Histograms, paths: Int[Array, "length points width"], index: Array, schedule: Schedule
) -> Histograms:
    def kept(sample: Array, fresh: Array) -> Array:
        return _with_first(sample, fresh[:, counts.watched], _clock_shape(schedule)[1], index)

    return counts._replace(
        ends=kept(counts.ends, paths[-len(counts.ends) :]),
        starts=kept(counts.starts, paths[: len(counts.starts)]),
    )


def _inspected(counts: Histograms, paths: Array, index: Array, schedule: Schedule) -> Histograms:
    """Count the paths' starts, keep the first paths, and grow the tree once those are all there."""
    contexts, counter = schedule.contexts, _early_counter(schedule)
    end = contexts.counted_depth + _early_length(schedule)
    early = counter.add(counts.early, paths[None, contexts.counted_depth - counter.depth : end])
    length, count = _sample_shape(schedule)
    kept = _with_first(counts.kept, paths.reshape(*counts.kept.shape[:2], -1), count, index)

    def grow() -> CandidateTree:
        return contexts.tree(jnp.moveaxis(kept[-length - contexts.depth :, :, :count], 0, 2))

    grown = counts.grown
    if grown is not None:
        is_complete = index == math.ceil(count / schedule.width) - 1
        grown = jax.lax.cond(is_complete, grow, lambda: counts.grown)
    return counts._replace(early=early, kept=kept, grown=grown)


def _counter(schedule: Schedule, points: int) -> GramCounter:
    """The longest stride that pays, and that ends where each segment does."""
    size, depth = schedule.contexts.alphabet_size, schedule.contexts.counted_depth
    length = schedule.segment_length
    symbols = schedule.paths * length // schedule.path_sets
    most = min(_STRIDED_BINS // (points * schedule.groups), symbols // 8)
    strides = [
        stride
        for stride in range(2, GramCounter.tuned(size, depth, symbols, length + depth).stride + 1)
        if size ** (depth + stride) <= most and (schedule.segments == 1 or length % stride == 0)
    ]
    return GramCounter(size, depth, 1 if schedule.contexts.room else max(strides, default=1))


def _early_counter(schedule: Schedule) -> GramCounter:
    size, depth = schedule.contexts.alphabet_size, min(schedule.contexts.depth, 1)
    length = _early_length(schedule)
    return GramCounter.tuned(size, depth, schedule.paths * length, length)


def _early_length(schedule: Schedule) -> int:
    return min(math.ceil(schedule.scored / _EARLY_SHARE), _EARLY_LENGTH)
