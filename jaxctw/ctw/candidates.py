"""The contexts that an estimator counts: the leaves of one tree, full or of variable depth.

Nodes are numbered level by level, and the children of the `j`-th split are the nodes
`A*j + 1 .. A*j + A`. A full tree is then a heap. Arrays over nodes have them on the first axis.
A cell is a leaf and the symbol that follows it, numbered `A * leaf + symbol`.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxctw.base.records import static_field
from jaxctw.base.tracing import carry_like
from jaxctw.ctw.counting import gram_codes, increment
from jaxctw.runtime.workarounds import stored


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
        firsts = stored(owners * (len(self.leaves) * self.alphabet_size))
        return increment(tables.ravel(), firsts + self.cells(paths)).reshape(tables.shape)

    def children(self, values: Array) -> Array:
        """Values over nodes, arranged `(splits, A, ...)`."""
        return values[1:].reshape(len(self.parents), self.alphabet_size, *values.shape[1:])

    def made_by(self, splits: Bool[Array, " splits"]) -> Bool[Array, " nodes"]:
        """The root, and the children of these splits."""
        return jnp.pad(jnp.repeat(splits, self.alphabet_size), (1, 0), constant_values=True)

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
        """For each node, the one that stands for it if only the splits in `kept` are made."""
        nodes = jnp.arange(len(self.splits), dtype=jnp.int32)
        own = jnp.expand_dims(nodes, range(1, kept.ndim))
        own = jnp.broadcast_to(own, (len(nodes), *kept.shape[1:]))

        def sweep(stands: Array) -> Array:
            above = stands[self.parents]
            reached = kept & (above == own[self.parents])
            below = jnp.where(reached[:, None], self.children(own), above[:, None])
            return jnp.concatenate([own[:1], below.reshape(own[1:].shape)])

        return self._settle(sweep, carry_like(jnp.zeros_like(own), kept))

    def level(self, node: Array) -> Int[Array, ""]:
        """The length of a node's context."""

        def climb(state: tuple[Array, Array]) -> tuple[Array, Array]:
            return self.parents[(state[0] - 1) // self.alphabet_size], state[1] + 1

        start = node, jnp.zeros_like(node)
        return jax.lax.while_loop(lambda s: s[0] > 0, climb, start)[1] if self.depth else start[1]

    def _settle(self, sweep: Callable[[Array], Array], values: Array) -> Array:
        """Each sweep over all nodes settles one more level, so one loop serves every depth."""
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
