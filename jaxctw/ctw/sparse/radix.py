"""A stable sort of long keys, their binary radix tree, and sweeps that visit each node once.

The gap between two neighbouring rows is a node. It joins the run of rows that ends on its left
to the run that starts on its right. Its rank says how much of their keys the two runs share, so
a node ranks below its children, and nodes of one rank can be visited together.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, UInt32

from jaxctw.base.tracing import carry_like

Visit = Callable[[Any, Any, Bool[Array, " chunk"]], tuple[Any, Any]]
"""`(state, the nodes' inputs, which of them to visit) -> (state, their outputs)`."""


def take(values: Array, indices: Array) -> Array:
    """Gather `values[..., indices]`, for indices that are not negative."""
    return values.at[..., indices].get(mode="clip", wrap_negative_indices=False)


def sort_order(words: UInt32[Array, "words rows"], widths: Sequence[int]) -> Int[Array, " rows"]:
    """The stable order of keys whose word `i`, most significant first, has `widths[i]` bits.

    XLA's CPU sorts one array several times faster than a key with a payload. So each pass of
    this radix sort packs a digit and the row's position into one word.
    """
    rows = words.shape[1]
    position_bits = max(rows - 1, 1).bit_length()
    digits = np.array(
        [
            (word, shift)
            for word in reversed(range(len(widths)))
            for shift in range(0, widths[word], 32 - position_bits)
        ],
        np.uint32,
    )

    def order_by(digit: Array) -> Array:
        packed = digit << position_bits | jnp.arange(rows, dtype=jnp.uint32)
        return (jax.lax.sort(packed, is_stable=False) & (2**position_bits - 1)).astype(jnp.int32)

    def refine(order: Array, digit: Array) -> tuple[Array, None]:
        return take(order, order_by(take(words[digit[0]], order) >> digit[1])), None

    order = order_by(words[-1])
    if len(digits) == 1:
        return order
    return jax.lax.scan(refine, carry_like(order, words), jnp.asarray(digits[1:]))[0]


@dataclasses.dataclass(frozen=True)
class RadixTree:
    """Nodes by falling rank, then by position. Gaps that join nothing come last, with rank -1.

    Attributes:
        rank: each node's rank.
        gap: the last row of its left child.
        first: the first row under it.
        last: the last row under it.
        edges: where the nodes of each rank start, from the highest rank down.
    """

    rank: Int[Array, " nodes"]
    gap: Int[Array, " nodes"]
    first: Int[Array, " nodes"]
    last: Int[Array, " nodes"]
    edges: Int[Array, " ranks+1"]

    @classmethod
    def build(cls, ranks: Int[Array, " rows"], limit: int) -> "RadixTree":
        """The tree whose gap after row `i` has `ranks[i]`, which is below `limit`."""
        gap = sort_order((limit - 1 - ranks).astype(jnp.uint32)[None], [limit.bit_length()])
        rank = take(ranks, gap)
        edges = jnp.searchsorted(limit - 1 - rank, jnp.arange(limit + 1, dtype=jnp.int32))

        def join(other_end: Array, gap: Array, live: Array) -> tuple[Array, tuple[Array, Array]]:
            first, last = take(other_end, gap), take(other_end, gap + 1)
            return store(other_end, (first, last), (last, first), live), (first, last)

        rows = jnp.arange(len(gap), dtype=jnp.int32)
        first, last = cls(rank, gap, gap, gap, edges).sweep(join, rows, gap)[1]
        return cls(rank, gap, first, last, edges)

    def sweep(self, visit: Visit, state: Any, inputs: Any, *, down: bool = False) -> Any:
        """Call `visit` on every node, children before parents or else parents first, in one scan.

        It returns the final state, and each node's output. A step of the scan takes a chunk of
        nodes of one rank. With as many chunks as ranks, both the steps and the work are within
        twice the least possible, however the nodes fall among ranks.
        """
        nodes = len(self.gap)
        ranks = min(len(self.edges) - 1, nodes)
        chunk = -(-nodes // ranks)
        chunks = -(-jnp.diff(self.edges) // chunk)
        ends, steps = jnp.cumsum(chunks), jnp.arange(ranks + nodes // chunk, dtype=jnp.int32)
        rank = jnp.searchsorted(ends, steps, side="right")
        stops = take(self.edges, rank + 1)
        starts = take(self.edges, rank) + (steps - take(ends - chunks, rank)) * chunk
        starts = jnp.minimum(starts, stops).astype(jnp.int32)
        places = jnp.arange(chunk, dtype=jnp.int32)

        def step(state: Any, span: tuple[Array, Array]) -> tuple[Any, Any]:
            start, stop = span
            window = jnp.minimum(start, nodes - chunk)
            here = jax.tree.map(lambda x: jax.lax.dynamic_slice(x, (window,), (chunk,)), inputs)
            return visit(state, here, (start <= window + places) & (window + places < stop))

        state = carry_like(state, inputs, starts)
        state, outputs = jax.lax.scan(step, state, (starts, stops), reverse=down)
        own, node = len(self.edges) - 2 - self.rank, jnp.arange(nodes)
        visited = take(ends - chunks, own) + (node - take(self.edges, own)) // chunk
        slots = visited * chunk + node - jnp.minimum(take(starts, visited), nodes - chunk)
        return state, jax.tree.map(
            lambda values: jnp.where(self.rank >= 0, take(values.ravel(), slots), 0), outputs
        )

    def sums(self, values: Int[Array, " rows"]) -> tuple[Array, Array]:
        """The sums of whole numbers over each node's left child, and over its right."""
        running = jnp.pad(jnp.cumsum(values), (1, 0))
        first, gap, last = (take(running, i) for i in (self.first, self.gap + 1, self.last + 1))
        return jnp.where(self.rank >= 0, gap - first, 0), jnp.where(self.rank >= 0, last - gap, 0)

    def ancestors(self, rows: Array, ranks: Array) -> Int[Array, " queries"]:
        """The node of each rank above each row, which must lie in that node's left child."""
        place = len(self.edges) - 2 - ranks
        stop, passes = take(self.edges, place + 1), len(self.gap).bit_length()

        def bisect(i: Array, low: Array) -> Array:
            ahead = low + (jnp.int32(2 ** (passes - 1)) >> i.astype(jnp.int32))
            return jnp.where((ahead <= stop) & (take(self.gap, ahead - 1) < rows), ahead, low)

        return jax.lax.fori_loop(0, passes, bisect, take(self.edges, place))


def store(state: Array, rows: tuple[Array, ...], values: tuple[Array, ...], live: Array) -> Array:
    """Set `state[rows[i]] = values[i]` for the live nodes."""
    places = jnp.concatenate([jnp.where(live, row, len(state)) for row in rows])
    return state.at[places].set(jnp.concatenate(values), mode="drop", wrap_negative_indices=False)
