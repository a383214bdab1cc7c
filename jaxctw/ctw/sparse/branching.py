"""Where the contexts of sorted grams part, and what each parting says for splitting.

No node keeps a vector of counts, so the cost does not grow with the alphabet. Beside the radix
tree of all rows stands that of each next symbol's rows alone. A node of the second kind marks a
node of the first whose two children have both seen that symbol, and only such symbols need work.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxctw.base.tracing import as_float
from jaxctw.ctw.kt import deviance_terms, stirling_remainder
from jaxctw.ctw.sparse.grams import Packing
from jaxctw.ctw.sparse.radix import RadixTree, sort_order, take


@dataclasses.dataclass(frozen=True)
class Branching:
    """The shape of a sparse tree, whatever its counts.

    Attributes:
        packing: the layout of its keys.
        tree: the radix tree of all rows.
        level: the length of the context that each node's rows share.
        chain: how many nodes of the context tree have just these rows. It is 0 where the rows
            are only some of the children of a context.
        order: the rows, by next symbol and then by context.
        by_symbol: the radix trees of each symbol's rows, in that order.
        owner: for each node of `by_symbol`, the node of `tree` where the same rows part.
    """

    packing: Packing
    tree: RadixTree
    level: Int[Array, " nodes"]
    chain: Int[Array, " nodes"]
    order: Int[Array, " rows"]
    by_symbol: RadixTree
    owner: Int[Array, " nodes"]

    @classmethod
    def build(cls, keys: Array, packing: Packing) -> "Branching":
        """The shape of sorted, distinct keys."""
        per_level = packing.bits + 1
        limit = (packing.depth + 1) * per_level
        ranks = gap_ranks(keys, packing)
        tree = RadixTree.build(ranks, limit)
        outside = jnp.pad(ranks, (1, 0), constant_values=-1)
        parent = jnp.maximum(take(outside, tree.first), take(outside, tree.last + 1))
        level = tree.rank // per_level
        chain = jnp.where(tree.rank >= 0, level - parent // per_level, 0)

        order = sort_order(packing.symbols(keys)[None], [packing.bits])
        keys = take(keys, order)
        same = packing.symbols(keys) == jnp.roll(packing.symbols(keys), -1)
        by_symbol = RadixTree.build(jnp.where(same, gap_ranks(keys, packing), -1), limit)
        owner = tree.ancestors(take(order, by_symbol.gap), by_symbol.rank)
        return cls(packing, tree, level, chain, order, by_symbol, owner)


@dataclasses.dataclass(frozen=True)
class Evidence:
    """A sample's counts on a `Branching`, and the terms of the weighted recursion.

    Attributes:
        counts: each row's count.
        sides: the total counts of each node's left and right child.
        shared: those counts for the nodes of `by_symbol`.
        gain: the log likelihood gained by fitting a node's two children separately.
        remainder: each node's KT remainder.
        row_remainder: each row's.
    """

    counts: Int[Array, " rows"]
    sides: tuple[Array, Array]
    shared: tuple[Array, Array]
    gain: Float[Array, " nodes"]
    remainder: Float[Array, " nodes"]
    row_remainder: Float[Array, " rows"]

    @classmethod
    def gather(cls, shape: Branching, counts: Array) -> "Evidence":
        """Sum the rows' `counts` at each node, and compute the nodes' KT evidence from them."""
        sides, shared = shape.tree.sums(counts), shape.by_symbol.sums(take(counts, shape.order))
        prior = shape.packing.alphabet_size / 2
        return cls(
            counts,
            sides,
            shared,
            _gains(shape, sides, shared),
            _symbol_remainders(shape, counts, shared) - stirling_remainder(jnp.add(*sides), prior),
            stirling_remainder(counts, 0.5) - stirling_remainder(counts, prior),
        )


def gap_ranks(keys: Array, packing: Packing) -> Int[Array, " rows"]:
    """How much each row shares with the next, or -1 if no row in use follows.

    A level has `bits + 1` ranks: first a short context may end, and then each bit of the next
    symbol may differ. At the level `depth`, that symbol is the one which follows the context.
    """
    bits, width, depth = packing.bits, packing.widths[0], packing.depth
    following = jnp.roll(keys, -1, axis=1)
    differing = keys ^ following
    before = width * jnp.arange(1, len(keys), dtype=jnp.int32)[:, None] - 32
    common = before + jax.lax.clz(differing[:-1]).astype(jnp.int32)
    in_symbol = (depth + 1) * bits - 32 + jax.lax.clz(packing.symbols(differing)).astype(jnp.int32)
    common = jnp.where(differing[:-1] != 0, common, in_symbol[None]).min(0)
    ranks = common + common // bits + 1
    own, other = packing.lengths(keys), packing.lengths(following)
    ranks = jnp.where(own != other, jnp.minimum(ranks, jnp.minimum(own, other) * (bits + 1)), ranks)
    return jnp.where(jnp.maximum(own, other) <= depth, ranks, -1).at[-1].set(-1)


def _gains(shape: Branching, sides: tuple[Array, Array], shared: tuple[Array, Array]) -> Array:
    """The deviance of each node's table of side by symbol, as a sum of non-negative terms."""
    totals = as_float(jnp.maximum(sum(sides), 1))
    terms = one_sided = as_float(0)
    for own, other, both in zip(sides, sides[::-1], shared, strict=True):
        expected = as_float(sum(shared)) * take(as_float(own) / totals, shape.owner)
        terms += deviance_terms(both, expected)
        alone = own - _add_up(both, shape.owner)
        one_sided += as_float(alone) * jnp.log1p(as_float(other) / as_float(jnp.maximum(own, 1)))
    if shape.packing.alphabet_size == 2:  # two terms add up to the same in either order
        return one_sided + _add_up(terms, shape.owner)
    # Whole multiples of a small unit do so too, however many there are.
    largest = jnp.zeros_like(terms).at[shape.owner].max(terms, mode="drop")
    bound = jnp.maximum(largest * _add_up((terms > 0).astype(jnp.int32), shape.owner), 1e-9)
    unit = bound / _full_scale(shared[0])
    multiples = jnp.round(terms / take(unit, shape.owner)).astype(shared[0].dtype)
    return one_sided + unit * as_float(_add_up(multiples, shape.owner))


def _symbol_remainders(shape: Branching, counts: Array, shared: tuple[Array, Array]) -> Array:
    """Each node's sum over symbols of `stirling_remainder(count, 1/2)`.

    It is the sum over the node's rows, corrected wherever two counts of one symbol meet. In
    fixed point these corrections cancel exactly. Each term is below 1, which sets the scale.
    """
    scale = _full_scale(counts) / min(shape.packing.alphabet_size, len(counts))

    def fixed(counts: Array) -> Array:
        return jnp.round(stirling_remainder(counts, 0.5) * scale).astype(counts.dtype)

    left, right = shared
    gaps = take(shape.tree.gap, shape.owner)
    corrections = _add_up(fixed(left + right) - fixed(left) - fixed(right), gaps)
    total = sum(shape.tree.sums(fixed(counts) + corrections))
    total -= jnp.where(shape.tree.rank >= 0, take(corrections, shape.tree.last), 0)
    return as_float(total) / scale


def _full_scale(integers: Array) -> float:
    return 2.0 ** (8 * integers.dtype.itemsize - 2)


def _add_up(values: Array, places: Array) -> Array:
    return jnp.zeros_like(values).at[places].add(values, mode="drop", wrap_negative_indices=False)
