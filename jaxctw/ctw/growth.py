"""Grow a tree of bounded size on a sample: divide the contexts that occur most often.

A context is never more frequent than the same one without its newest symbol. So that one is
divided too, a leaf and a symbol determine the next leaf, and the tree is an automaton.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxctw.base.tracing import carry_like
from jaxctw.ctw.candidates import CandidateTree

VISITS_TO_GROW = 8
"""The sample that a split needs, for each symbol of the alphabet, to rank contexts soundly."""


class _Growth(NamedTuple):
    """The state between levels.

    Attributes:
        level: the length of the contexts that were last divided, plus one.
        first: the first split of that level.
        used: how many splits there are so far, whether or not there is room for them.
        place: each position's split, counted from `first`. Past the room once it is in a leaf.
        parents: as in `CandidateTree`.
        sizes: how many splits have each number of visits.
    """

    level: Array
    first: Array
    used: Array
    place: Array
    parents: Array
    sizes: Array


def grow(sample: Int[Array, " n"], alphabet_size: int, depth: int, room: int) -> CandidateTree:
    """The tree of the at most `room` most frequent contexts shorter than `depth`.

    The sample is read as a ring, which keeps the rule above exact at its ends.
    """
    rarest = max(-(-len(sample) // room), 2)  # so that no level alone can overflow

    def build(_: int, growth: _Growth) -> _Growth:
        """The first pass finds the threshold that fills the room, and the second applies it."""
        crowded = jnp.cumsum(growth.sizes[::-1], dtype=jnp.int32) >= room
        least = jnp.maximum(crowded.sum(dtype=jnp.int32), rarest)
        return _divide(sample, alphabet_size, depth, least, start)

    zero = jnp.zeros((), jnp.int32)
    places, parents = jnp.zeros(len(sample), jnp.int32), jnp.zeros(room, jnp.int32)
    start = _Growth(zero + 1, zero, zero + 1, places, parents, jnp.pad(places, (0, 1)))
    start = carry_like(start, sample)
    return _finish(jax.lax.fori_loop(0, 2, build, start), alphabet_size, depth)


def _divide(sample: Array, size: int, depth: int, least: Array, start: _Growth) -> _Growth:
    """Divide, level by level, every context that has `least` visits or more."""
    room, ring = len(start.parents), jnp.tile(sample, 2)

    def level(growth: _Growth) -> _Growth:
        older = jax.lax.dynamic_slice_in_dim(ring, -growth.level % len(sample), len(sample))
        child = growth.place * size + older.astype(jnp.int32)
        visits = jnp.zeros(room * size, jnp.int32).at[child].add(1, mode="drop")
        divided = visits >= least
        rank = jnp.cumsum(divided, dtype=jnp.int32) - 1
        places = jnp.where(divided, rank, room)
        nodes = 1 + size * growth.first + jnp.arange(room * size, dtype=jnp.int32)
        return _Growth(
            growth.level + 1,
            growth.used,
            growth.used + rank[-1] + 1,
            places.at[child].get(mode="fill", fill_value=room),
            growth.parents.at[growth.used + places].set(nodes, mode="drop"),
            growth.sizes.at[visits].add(divided.astype(jnp.int32)),
        )

    return jax.lax.while_loop(lambda g: (g.level < depth) & (g.used > g.first), level, start)


def _finish(growth: _Growth, size: int, depth: int) -> CandidateTree:
    """Number the leaves, and link each cell to the next leaf."""
    parents, room = growth.parents, len(growth.parents)
    nodes = jnp.arange(1 + size * room, dtype=jnp.int32)
    in_use = jnp.where(nodes[:room] < growth.used, parents, len(nodes))
    splits = jnp.full_like(nodes, room).at[in_use].set(nodes[:room], mode="drop")
    # Nodes under unused splits come last, and pad the list.
    leaves = jnp.nonzero(splits == room, size=len(nodes) - room)[0].astype(jnp.int32)
    oldest = jnp.arange(size, dtype=jnp.int32)[None, :, None]

    def sweep(_: int, following: Array) -> Array:
        """A child goes where its parent goes, and one level further if that node is divided."""
        above = following[parents][:, None, :]
        below = jnp.where(splits[above] < room, 1 + size * splits[above] + oldest, above)
        return jnp.concatenate([following[:1], below.reshape(-1, size)])

    start = carry_like(jnp.tile(nodes[1 : size + 1], (len(nodes), 1)), parents)
    following = jax.lax.fori_loop(0, growth.level, sweep, start)
    numbers = jnp.cumsum(splits == room, dtype=jnp.int32) - 1
    moves = jnp.clip(numbers[following[leaves]].ravel(), 0, len(leaves) - 1)
    return CandidateTree(parents, splits, leaves, moves, growth.level, size, depth)
