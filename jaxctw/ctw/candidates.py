"""The contexts that an estimator counts: the leaves of one tree, full or grown on a sample.

Nodes are numbered level by level, and the children of the `j`-th split are the nodes
`A*j + 1 .. A*j + A`. A full tree is then a heap. Arrays over nodes have them on the first axis.
A cell is a leaf and the symbol that follows it, numbered `A * leaf + symbol`.

A grown tree divides the contexts that occur most often. A context is never more frequent than the
same one without its newest symbol. So that one is divided too, a leaf and a symbol determine the
next leaf, and the tree is an automaton.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxctw.base.records import static_field
from jaxctw.base.tracing import carry_like
from jaxctw.ctw.counting import gram_codes, increment
from jaxctw.runtime.workarounds import materialized

VISITS_TO_GROW = 8
"""The sample that a split needs, for each symbol of the alphabet, to rank contexts soundly."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CandidateTree:
    """A tree with room for a fixed number of splits. Those that go unused hold no counts.

    Attributes:
        parents: the node that each split divides.
        splits: each node's split; for a leaf, the number of splits.
        leaves: the node of each leaf.
        moves: the leaf that each cell leads to. None for a full tree.
        height: the longest context in use.
        depth: how many symbols a path needs before its first cell.
    """

    parents: Int[Array, " splits"]
    splits: Int[Array, " nodes"]
    leaves: Int[Array, " leaves"]
    moves: Int[Array, " cells"] | None
    height: Int[Array, ""] | int
    alphabet_size: int = static_field()
    depth: int = static_field()

    def cells(self, paths: Int[Array, "length lanes"]) -> Int[Array, "scored lanes"]:
        """The cell of every symbol that has `depth` before it. Its cost is flat in the depth."""
        size, moves = self.alphabet_size, self.moves
        if moves is None:
            symbols = paths[self.depth :].astype(jnp.int32)
            if not self.depth:
                return symbols
            return gram_codes(paths[None, :-1], size, self.depth - 1)[0] * size + symbols

        def move(leaves: Array, symbols: Array) -> tuple[Array, Array]:
            cells = leaves * size + symbols.astype(jnp.int32)
            return moves.at[cells].get(mode="clip", wrap_negative_indices=False), cells

        # Any leaf will do to start from: it is forgotten within `depth` symbols.
        start = carry_like(jnp.zeros(paths.shape[1], jnp.int32), paths, moves)
        return jax.lax.scan(move, start, paths)[1][self.depth :]

    def count(self, tables: Array, paths: Int[Array, "length lanes"], owners: Array) -> Array:
        """Add each cell of `paths` to the table that `owners` names. Past the last is nowhere."""
        firsts = materialized(owners * (len(self.leaves) * self.alphabet_size))
        return increment(tables.ravel(), firsts + self.cells(paths)).reshape(tables.shape)

    def children(self, values: Array) -> Array:
        """Values over nodes, arranged `(splits, A, ...)`."""
        return values[1:].reshape(len(self.parents), self.alphabet_size, *values.shape[1:])

    def upward(self, values: Array, rule: Callable[[Array], Array]) -> Array:
        """Set each divided node to `rule` of its children's sum. `rule` sees all splits at once."""
        divided = jnp.expand_dims(self.splits < len(self.parents), range(1, values.ndim))

        def sweep(values: Array) -> Array:
            sums = self.children(values).sum(1, dtype=values.dtype)
            return jnp.where(divided, rule(sums).at[self.splits].get(mode="clip"), values)

        return self._settle(sweep, values)

    def node_counts(self, counts: Int[Array, "leaves ..."]) -> Int[Array, "nodes ..."]:
        """The counts at every node, from those at the leaves."""
        if self.moves is None:  # each level is a sum over the next, with no sweeps
            levels = [counts]
            for _ in range(self.depth):
                levels.append(levels[-1].reshape(-1, self.alphabet_size, *counts.shape[1:]).sum(1))
            return jnp.concatenate(levels[::-1])
        empty = jnp.zeros((len(self.splits), *counts.shape[1:]), counts.dtype)
        return self.upward(empty.at[self.leaves].add(counts), lambda sums: sums)

    def pruned(self, kept: Array) -> Int[Array, "nodes ..."]:
        """Find the node that stands for each one if only the splits in `kept` are made."""
        nodes = jnp.arange(len(self.splits), dtype=jnp.int32)
        own = jnp.expand_dims(nodes, range(1, kept.ndim))
        own = jnp.broadcast_to(own, (len(nodes), *kept.shape[1:]))

        def sweep(stands: Array) -> Array:
            above = stands[self.parents]
            reached = kept & (above == own[self.parents])
            below = jnp.where(reached[:, None], self.children(own), above[:, None])
            return jnp.concatenate([own[:1], below.reshape(own[1:].shape)])

        return self._settle(sweep, carry_like(jnp.zeros_like(own), kept))

    def levels(self) -> Int[Array, " nodes"]:
        """The length of each node's context."""

        def sweep(levels: Array) -> Array:
            return jnp.pad(jnp.repeat(levels[self.parents] + 1, self.alphabet_size), (1, 0))

        return self._settle(sweep, jnp.zeros_like(self.splits))

    def _settle(self, sweep: Callable[[Array], Array], values: Array) -> Array:
        """Repeat a sweep over all nodes once a level, so that one loop serves every depth."""
        if not len(self.parents):
            return values
        start = carry_like(values, self.parents)
        return jax.lax.fori_loop(0, self.height, lambda _, values: sweep(values), start)


def full_splits(alphabet_size: int, depth: int) -> int:
    """How many splits a full tree has."""
    return (alphabet_size**depth - 1) // (alphabet_size - 1)


def full_tree(alphabet_size: int, depth: int) -> CandidateTree:
    """Every context of length `depth`, in the order of a dense table's rows."""
    count = full_splits(alphabet_size, depth)
    nodes = jnp.arange(1 + alphabet_size * count, dtype=jnp.int32)
    splits = jnp.minimum(nodes, count)
    return CandidateTree(nodes[:count], splits, nodes[count:], None, depth, alphabet_size, depth)


class _Growth(NamedTuple):
    """The state between levels.

    Attributes:
        level: the length of the contexts that were last divided, plus one.
        first: the first split of that level.
        used: how many splits there are so far, whether or not there is room for them.
        place: each position's split, counted from `first`. Past the room once it is in a leaf.
        parents: the node that each split divides.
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
