"""The running counts of a simulation, to which blocks of paths are added. Knows no simulator."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxctw.counting.tallies.schedule import Schedule
from jaxctw.ctw.candidates import CandidateTree, full_tree
from jaxctw.ctw.counting import GramCounter
from jaxctw.ctw.levels import shorten
from jaxctw.ctw.limits import count_dtype
from jaxctw.diagnostics import clock
from jaxctw.diagnostics.memory import window_within
from jaxctw.runtime.workarounds import column_maxima, stored

_EARLY_SHARE, _EARLY_LENGTH = 8, 256  # the start of a path: its first eighth, at most this long
_PROFILE_LENGTH = 1024  # on 32 paths, this shows a clock that drives 1% of the variance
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
    """A `Tally` in the making. The sample has a spare slot, which later blocks overwrite."""

    bins: Int[Array, "points G bins"]
    early: Int[Array, " early_bins"]
    invalid: Bool[Array, " points"]
    sample: Int[Array, "length points slots"]
    profiles: tuple[clock.Sums, clock.Sums]
    grown: CandidateTree | None

    def finish(self, schedule: Schedule) -> Tally:
        """The tables."""
        contexts, counter = schedule.contexts, _counter(schedule, len(self.bins))
        tree = self.grown or full_tree(contexts.alphabet_size, contexts.depth)
        if counter.stride > 1:
            counted = jax.vmap(jax.vmap(counter.finish))(self.bins)
        else:
            counted = self.bins.reshape(*self.bins.shape[:2], -1, contexts.alphabet_size)
        groups = counted if self.grown else shorten(counted, contexts.depth)
        sample = self.sample[:, :, : sample_shape(schedule)[1]]
        early = _early_counter(schedule).finish(self.early)
        return Tally(tree, groups, counted.sum(1), early, self.invalid, sample, self.profiles)


def symbol_dtype(alphabet_size: int) -> np.dtype:
    """The type in which paths wait to be counted."""
    return np.dtype(np.uint8 if alphabet_size < 256 else np.int32)


def sample_shape(schedule: Schedule) -> tuple[int, int]:
    """How many scored symbols of a path are kept, in whole windows, and of how many paths."""
    if not schedule.sampled:
        return 0, 0
    most = min(schedule.scored, schedule.sampled)
    window = window_within(most)
    length = most // window * window
    return length, min(round(schedule.sampled / length), schedule.paths)


def empty(schedule: Schedule, points: int, width: int) -> Histograms:
    """The shapes and types of the counts, for blocks of `width` paths per point."""
    contexts, shaped = schedule.contexts, jax.ShapeDtypeStruct
    length, paths = sample_shape(schedule)
    slot = min(width, paths)
    slots = (math.ceil(paths / width) + 1) * slot
    size = contexts.alphabet_size
    bins, grown = contexts.cells, None
    if contexts.room:
        sizes = (contexts.room,), (1 + size * contexts.room,), (bins // size,), (bins,), ()
        grown = CandidateTree(*(shaped(s, np.int32) for s in sizes), size, contexts.depth)  # type: ignore
    else:
        bins = _bins(_counter(schedule, points))
    parts = (
        shaped((points, schedule.groups, bins), count_dtype()),
        shaped((_bins(_early_counter(schedule)),), count_dtype()),
        shaped((points,), bool),
        shaped((length + contexts.depth, points, slots), symbol_dtype(size)),
    )
    groups, series = min(schedule.paths, clock.GROUPS), 2 if size == 2 else 3
    profiles = (shaped((series, n, points, groups), np.int32) for n in _profile_lengths(schedule))
    return Histograms(*parts, tuple(profiles), grown)  # type: ignore


def add_block(
    counts: Histograms,
    paths: Int[Array, "length lanes"],
    block: Array,
    schedule: Schedule,
) -> Histograms:
    """Count the paths `block * width` onward. Path `i` is in the set `i % path_sets`.

    The lanes hold `width` paths of each point in turn.
    """
    contexts, points = schedule.contexts, len(counts.bins)
    width = paths.shape[1] // points
    paths = stored(paths)
    if schedule.sampled:
        counts = counts._replace(profiles=_profiled(counts.profiles, paths, block * width))
    paths = paths[schedule.dropped :]
    invalid = column_maxima(paths).reshape(points, width) == contexts.alphabet_size
    counts = counts._replace(invalid=counts.invalid | invalid.any(1))
    paths = paths[: contexts.counted_depth + schedule.scored].clip(max=contexts.alphabet_size - 1)
    if schedule.sampled:
        counts = _inspect(counts, paths, block, schedule)

    sets = (block * width + jnp.arange(width, dtype=jnp.int32)) % schedule.path_sets
    sets = jnp.arange(points, dtype=jnp.int32)[:, None] * schedule.path_sets + sets[None, :]
    counter = _counter(schedule, points)
    owners = sets.reshape(1, -1) * schedule.segments
    if schedule.segments > 1:
        grams = schedule.segment_length // counter.stride
        owners += jnp.arange(schedule.segments * grams, dtype=jnp.int32)[:, None] // grams
    if counter.stride > 1:
        return counts._replace(bins=counter.add(counts.bins, paths[None], owners[None]))
    tree = counts.grown or full_tree(contexts.alphabet_size, contexts.counted_depth)
    return counts._replace(bins=tree.count(counts.bins, paths, owners))


def _inspect(counts: Histograms, paths: Array, block: Array, schedule: Schedule) -> Histograms:
    """Count the paths' starts, keep the sample, and grow the tree on the first block's."""
    contexts, counter = schedule.contexts, _early_counter(schedule)
    end = contexts.counted_depth + _early_length(schedule)
    starts = paths[contexts.counted_depth - counter.depth : end]
    early = counter.add(counts.early, starts[None])

    ends = paths[-len(counts.sample) :].reshape(*counts.sample.shape[:2], -1)
    ends = ends[:, :, : sample_shape(schedule)[1]]
    slot = jnp.minimum(block, counts.sample.shape[2] // ends.shape[2] - 1)
    sample = jax.lax.dynamic_update_slice_in_dim(counts.sample, ends, slot * ends.shape[2], 2)
    grown = counts.grown
    if grown is not None:
        grown = jax.lax.cond(
            block == 0, lambda: contexts.tree(jnp.moveaxis(ends, 0, 2)), lambda: counts.grown
        )
    return counts._replace(early=early, sample=sample, grown=grown)


def _profiled(profiles: tuple, paths: Array, first: Array) -> tuple[clock.Sums, clock.Sums]:
    """Add the paths numbered from `first`: their symbols, their changes, and their parities."""

    def added(sums: Array, symbols: Array) -> Array:
        series, steps, points, groups = sums.shape
        if not steps:  # an empty carry cannot be made to vary under `shard_map`
            return sums
        symbols = symbols.reshape(len(symbols), points, -1)
        terms = jnp.stack([symbols[1:], symbols[1:] != symbols[:-1], symbols[1:] & 1][:series])
        return sums + jnp.roll(clock.in_groups(terms.astype(sums.dtype), groups), first, 3)

    ends, starts = profiles
    return added(ends, paths[-ends.shape[1] - 1 :]), added(starts, paths[: starts.shape[1] + 1])


def _profile_lengths(schedule: Schedule) -> tuple[int, int]:
    """Of the end and the start. The end leaves a start time to fade."""
    if not schedule.sampled:
        return 0, 0
    return min(schedule.scored // 2, _PROFILE_LENGTH), min(schedule.dropped, _PROFILE_LENGTH)


def _counter(schedule: Schedule, points: int) -> GramCounter:
    """The longest stride that pays, and that ends where each segment does."""
    size, depth = schedule.contexts.alphabet_size, schedule.contexts.counted_depth
    length, symbols = schedule.segment_length, schedule.set_size * schedule.segment_length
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
    return GramCounter.tuned(size, depth, schedule.paths * length * bool(schedule.sampled), length)


def _early_length(schedule: Schedule) -> int:
    return min(math.ceil(schedule.scored / _EARLY_SHARE), _EARLY_LENGTH)


@functools.cache
def _bins(counter: GramCounter) -> int:
    return jax.eval_shape(counter.empty).size
