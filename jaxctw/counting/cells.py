"""Merge the leaves that no pruned tree tells apart, so that cost follows the memory in use."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxctw.base.jackknife import leave_one_out
from jaxctw.base.tracing import as_float, carry_like, kept_sum
from jaxctw.counting import tuning
from jaxctw.runtime.workarounds import materialized

T = TypeVar("T")

Groups = Int[Array, "points G contexts A"]
NodeOfLeaf = Int[Array, "... leaves"]
"""For each of several pruned trees, the node that stands for each leaf."""
Pools = Int[Array, "... contexts"]
"""For each of several pruned trees, the first context that shares each context's node."""

_ABSENT = 1e-6  # not zero, so that every logarithm is finite
_BATCH_CELLS = 2**20


def mean_over_contexts(
    statistic: Callable[[Groups, Pools], T], groups: Groups, node_of_leaf: NodeOfLeaf, zeros: T
) -> T:
    """A mean over the contexts at θ, which is the first point, taken a block of them at a time.

    A tree may have a hundred thousand leaves, of which its pruned trees seldom tell more than a few
    hundred apart. One block size serves them all, and the cost follows the blocks in use.

    Args:
        statistic: a function from the counts and the pools of some contexts, to jackknife
            replicates of means over their visits at θ.
        groups: the counts at the leaves.
        node_of_leaf: the node of each pruned tree that holds each leaf.
        zeros: zeros in the statistic's shapes.
    """
    leaves, size = groups.shape[2], tuning.BLOCK_CONTEXTS
    if leaves <= size:
        return statistic(groups, _pools(node_of_leaf, leaves))
    finest, visits = _visits(groups, node_of_leaf)
    numbers = jnp.cumsum(visits > 0, dtype=jnp.int32)
    number_of_leaf = jnp.where(visits > 0, numbers - 1, -1)[finest]
    all_visits = jnp.maximum(_visits_at_theta(groups), 1)

    def add_block(block: Array, means: T) -> T:
        place = jnp.where(number_of_leaf // size == block, number_of_leaf % size, size)
        counts, pools = _gathered(groups, node_of_leaf, place, size)
        share = _visits_at_theta(counts) / all_visits

        def added(mean: Array, part: Array) -> Array:
            return mean + jnp.expand_dims(share, range(1, part.ndim)) * part

        return jax.tree.map(added, means, statistic(counts, pools))

    blocks = (numbers[-1] + size - 1) // size
    return jax.lax.fori_loop(
        jnp.int32(0), blocks, add_block, carry_like(zeros, groups, node_of_leaf)
    )


def most_visited(groups: Groups, node_of_leaf: NodeOfLeaf, size: int) -> tuple[Groups, Pools]:
    """The counts and the pools of at most `size` contexts."""
    leaves = groups.shape[2]
    if leaves <= size:
        return groups, _pools(node_of_leaf, leaves)
    finest, visits = _visits(groups, node_of_leaf)
    kept = visits >= jnp.maximum(jax.lax.top_k(visits, size)[0][-1], 1)
    place_of_node = jnp.where(kept, jnp.cumsum(kept) - 1, size)
    return _gathered(groups, node_of_leaf, place_of_node[finest], size)


def pooled(groups: Int[Array, "points G contexts ..."], pools: Int[Array, " contexts"]) -> Array:
    """Each context's counts together with those of all that share its node."""
    return jnp.zeros_like(groups).at[:, :, pools].add(groups)[:, :, pools]


def occurring(*counts: Int[Array, "... A"]) -> Bool[Array, " A"]:
    """Which symbols were counted at all."""
    return jnp.stack([part.reshape(-1, part.shape[-1]).any(0) for part in counts]).any(0)


def replicate_tables(
    groups: Groups, occurs: Bool[Array, " A"]
) -> Float[Array, "replicates points contexts A"]:
    """Jackknife replicates of the KT tables.

    A symbol that never `occurs` gets next to no half count. With one, its probability would follow
    the number of visits, and so seem to carry information.
    """
    counts = as_float(leave_one_out(groups.swapaxes(0, 1)))
    counts += jnp.where(occurs, 0.5, _ABSENT)[None, None, None]
    return counts / kept_sum(counts, -1)


def map_within_memory(function: Callable[[Any], T], items: Any, cells: int) -> T:
    """Map over a leading axis: all at once for small tables, one at a time for large ones."""
    return jax.vmap(function)(items) if cells <= _BATCH_CELLS else jax.lax.map(function, items)


def _visits(groups: Groups, node_of_leaf: NodeOfLeaf) -> tuple[Array, Array]:
    """Each leaf's deepest standing node, which has the highest number; and the nodes' visits."""
    finest = node_of_leaf.reshape(-1, node_of_leaf.shape[-1]).max(0)
    visits = materialized(groups.sum(1)).sum(-1).max(0)
    return finest, jnp.zeros(2 * len(finest), visits.dtype).at[finest].add(visits)


def _visits_at_theta(groups: Groups) -> Float[Array, " replicates"]:
    return as_float(leave_one_out(groups[0].sum((1, 2))))


def _gathered(
    groups: Groups, node_of_leaf: NodeOfLeaf, place: Array, size: int
) -> tuple[Groups, Pools]:
    """Add up the leaves that have one `place`. Those whose place is `size` or more are left out."""
    empty = jnp.zeros((*groups.shape[:2], size, groups.shape[3]), groups.dtype)
    nodes = jnp.zeros_like(node_of_leaf[..., :size]).at[..., place].set(node_of_leaf, mode="drop")
    return empty.at[:, :, place].add(groups, mode="drop"), _pools(nodes, groups.shape[2])


def _pools(nodes: Int[Array, "... contexts"], leaves: int) -> Pools:
    """Number each context by the first one that shares its node.

    A tree has fewer than twice as many nodes as leaves.
    """
    size = nodes.shape[-1]

    def of_tree(nodes: Array) -> Array:
        own = jnp.arange(size, dtype=nodes.dtype)
        return jnp.full(2 * leaves, size, nodes.dtype).at[nodes].min(own)[nodes]

    return jax.vmap(of_tree)(nodes.reshape(-1, size)).reshape(nodes.shape)
