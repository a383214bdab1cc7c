"""The running counts of a simulation, to which rounds of paths are added. Knows no simulator."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxctw.counting.schedule import Contexts, Schedule
from jaxctw.ctw.candidates import CandidateTree, full_tree
from jaxctw.ctw.counting import GramCounter
from jaxctw.ctw.levels import count_dtype, shorten
from jaxctw.data.symbols import symbol_dtype
from jaxctw.diagnostics import stationarity
from jaxctw.diagnostics.memory import window_within

_EARLY_SHARE, _EARLY_LENGTH = 8, 256  # the start of a path: its first eighth, at most this long
_CLOCK_LENGTH = 1024  # on 32 paths, this shows a clock that drives 1% of the variance
_CLOCK_PATHS = 512  # at each point; these show the faintest clock that the test reports
_STRIDED_BINS = 2**22  # in all histograms; past this, cache misses cost more than strides save


class Counts(NamedTuple):
    """What was counted.

    Attributes:
        tree: the contexts that the estimate may use.
        groups: counts at its leaves, by group.
        totals: counts of all groups, at the counted depth.
        early: counts at depth 0 or 1, of the start of every path.
        invalid: where the simulator returned something that is not a symbol.
        sample: the ends of the first paths, each after `tree.depth` symbols of context.
        clock_sums: sums at each time, by group, over the paths' ends and over their dropped starts.
    """

    tree: CandidateTree
    groups: Int[Array, "points G leaves A"]
    totals: Int[Array, "points counted A"]
    early: Int[Array, "short_contexts A"]
    invalid: Bool[Array, " points"]
    sample: Int[Array, "length points paths"]
    clock_sums: tuple[stationarity.Sums, stationarity.Sums]


class Histograms(NamedTuple):
    """`Counts` in the making.

    Attributes:
        bins: the counts of all paths.
        early: the counts of the paths' starts.
        invalid: where the simulator returned something that is not a symbol.
        first_paths: the sample. A tree that is grown on them cannot count them as they come, so
            they are counted at the end.
        grown: the grown tree, or None if the tree is full.
        watched: the points whose first paths are tested for a clock.
        ends: the last symbols of those paths.
        starts: the paths' first symbols, which are dropped.
    """

    bins: Int[Array, "points G bins"]
    early: Int[Array, " early_bins"]
    invalid: Bool[Array, " points"]
    first_paths: Int[Array, "length points slots"]
    grown: CandidateTree | None
    watched: Int[Array, " watched"]
    ends: Int[Array, "time watched slots"]
    starts: Int[Array, "time watched slots"]


def empty(schedule: Schedule, points: int, watched: Int[Array, " watched"]) -> Histograms:
    """Return the histograms before any path has been counted."""
    contexts = schedule.contexts
    is_grown = contexts.max_splits > 0
    bins = contexts.cells if is_grown else _counter(schedule, points).bins

    def slots(paths: int, length: int, points: int) -> Array:
        """Allocate whole rounds for the first paths, and a spare one for later paths."""
        count = (math.ceil(paths / schedule.width) + 1) * min(schedule.width, paths)
        return jnp.zeros((length, points, count), symbol_dtype(contexts.alphabet_size))

    def clock_slots(steps: int) -> Array:
        return slots(_clock_shape(schedule)[1], min(steps, _CLOCK_LENGTH) + 1, len(watched))

    sampled_paths = _sample_shape(schedule)[1]
    return Histograms(
        bins=jnp.zeros((points, schedule.groups, bins), count_dtype()),
        early=_early_counter(schedule).empty(),
        invalid=jnp.zeros(points, bool),
        first_paths=slots(sampled_paths, contexts.counted_depth + schedule.scored, points),
        grown=_placeholder_tree(contexts) if is_grown else None,
        watched=watched,
        ends=clock_slots(schedule.scored // 2),  # the second half, so that a start has time to fade
        starts=clock_slots(schedule.dropped),
    )


def add_round(
    state: Histograms,
    paths: Int[Array, "length lanes"],
    valid: Bool[Array, " lanes"],
    index: Array,
    schedule: Schedule,
) -> Histograms:
    """Count the paths of round `index`. The lanes hold those of each point in turn."""
    contexts, points, width = schedule.contexts, len(state.bins), schedule.width
    state = state._replace(invalid=state.invalid | ~valid.reshape(points, width).all(1))
    state = _with_clock_sample(state, paths.reshape(-1, points, width), index, schedule)
    paths = paths[schedule.dropped :][: len(state.first_paths)]
    state = _with_early_counts(state, paths, schedule)
    state = _with_sample(state, paths, index, schedule)

    counter = _counter(schedule, points)
    numbers = index * width + jnp.arange(width, dtype=jnp.int32)
    tables = schedule.table_numbers(numbers, points, counter.stride)
    if counter.stride > 1:
        return state._replace(bins=counter.add(state.bins, paths[None], tables[None]))
    if state.grown:  # a table past the last drops the paths that are counted at the end
        is_sampled = jnp.tile(numbers < _sample_shape(schedule)[1], points)[None]
        tables = jnp.where(is_sampled, points * schedule.groups, tables)
    tree = state.grown or full_tree(contexts.alphabet_size, contexts.counted_depth)
    return state._replace(bins=tree.count(state.bins, paths, tables))


def finish(state: Histograms, schedule: Schedule) -> Counts:
    """Turn the main run's histograms into its tables of counts."""
    contexts, bins, points = schedule.contexts, state.bins, len(state.bins)
    tree = state.grown or full_tree(contexts.alphabet_size, contexts.depth)
    sampled_length, sampled_paths = _sample_shape(schedule)
    first_paths = state.first_paths[:, :, :sampled_paths]
    if state.grown:
        tables = schedule.table_numbers(jnp.arange(sampled_paths, dtype=jnp.int32), points)
        bins = tree.count(bins, jax.lax.collapse(first_paths, 1), tables)
    counter = _counter(schedule, points)
    if counter.stride > 1:
        counted = jax.vmap(jax.vmap(counter.finish))(bins)
    else:
        counted = bins.reshape(*bins.shape[:2], -1, contexts.alphabet_size)

    def clock_sums(symbols: Array) -> stationarity.Sums:
        groups, paths = _clock_shape(schedule)
        return stationarity.symbol_sums(symbols[:, :, :paths], groups, contexts.alphabet_size)

    return Counts(
        tree=tree,
        groups=counted if state.grown else shorten(counted, contexts.depth),
        totals=counted.sum(1),
        early=_early_counter(schedule).finish(state.early),
        invalid=state.invalid,
        sample=first_paths[-sampled_length - contexts.depth :],
        clock_sums=(clock_sums(state.ends), clock_sums(state.starts)),
    )


def _placeholder_tree(contexts: Contexts) -> CandidateTree:
    """Zeros in the shapes of the tree that will be grown."""
    size, splits = contexts.alphabet_size, contexts.max_splits
    nodes, leaves = 1 + size * splits, contexts.cells // size
    arrays = [jnp.zeros(shape, jnp.int32) for shape in (splits, nodes, leaves, contexts.cells, ())]
    return CandidateTree(*arrays, size, contexts.depth)  # type: ignore[call-arg, arg-type]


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
    groups = min(schedule.paths, stationarity.GROUPS)
    return groups, min(2 * schedule.paths, _CLOCK_PATHS) // groups * groups


def _with_first(kept: Array, fresh: Array, count: int, index: Array) -> Array:
    """Put the paths of round `index` in their slots, if they are among the first `count`."""
    rounds, fresh = math.ceil(count / fresh.shape[2]), fresh[:, :, :count]
    slot = jnp.minimum(index, rounds) * fresh.shape[2]
    return jax.lax.dynamic_update_slice_in_dim(kept, fresh, slot, 2)


def _with_clock_sample(
    state: Histograms, paths: Int[Array, "length points width"], index: Array, schedule: Schedule
) -> Histograms:
    """Add the starts and the ends of a round's paths to the sample that the clock's test reads."""

    def kept(sample: Array, fresh: Array) -> Array:
        return _with_first(sample, fresh[:, state.watched], _clock_shape(schedule)[1], index)

    return state._replace(
        ends=kept(state.ends, paths[-len(state.ends) :]),
        starts=kept(state.starts, paths[: len(state.starts)]),
    )


def _with_early_counts(state: Histograms, paths: Array, schedule: Schedule) -> Histograms:
    counter, first_scored = _early_counter(schedule), schedule.contexts.counted_depth
    start, stop = first_scored - counter.depth, first_scored + _early_length(schedule)
    return state._replace(early=counter.add(state.early, paths[None, start:stop]))


def _with_sample(state: Histograms, paths: Array, index: Array, schedule: Schedule) -> Histograms:
    """Keep the first paths, and grow the tree once those are all there."""
    contexts, (length, count) = schedule.contexts, _sample_shape(schedule)
    by_point = paths.reshape(*state.first_paths.shape[:2], -1)
    state = state._replace(first_paths=_with_first(state.first_paths, by_point, count, index))
    if state.grown is None:
        return state

    def grow() -> CandidateTree:
        sample = state.first_paths[-length - contexts.depth :, :, :count]
        return contexts.tree(jnp.moveaxis(sample, 0, 2))

    is_complete = index == math.ceil(count / schedule.width) - 1
    return state._replace(grown=jax.lax.cond(is_complete, grow, lambda: state.grown))


def _counter(schedule: Schedule, points: int) -> GramCounter:
    """Choose the counter with the longest stride that pays, and that ends with each segment."""
    size, depth = schedule.contexts.alphabet_size, schedule.contexts.counted_depth
    length = schedule.segment_length
    symbols = schedule.paths * length // schedule.path_sets
    most = min(_STRIDED_BINS // (points * schedule.groups), symbols // 8)
    strides = [
        stride
        for stride in range(2, GramCounter.tuned(size, depth, symbols, length + depth).stride + 1)
        if size ** (depth + stride) <= most and (schedule.segments == 1 or length % stride == 0)
    ]
    return GramCounter(size, depth, 1 if schedule.contexts.max_splits else max(strides, default=1))


def _early_counter(schedule: Schedule) -> GramCounter:
    size, depth = schedule.contexts.alphabet_size, min(schedule.contexts.depth, 1)
    length = _early_length(schedule)
    return GramCounter.tuned(size, depth, schedule.paths * length, length)


def _early_length(schedule: Schedule) -> int:
    return min(math.ceil(schedule.scored / _EARLY_SHARE), _EARLY_LENGTH)
