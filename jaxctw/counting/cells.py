"""Merge the leaves that no pruned tree tells apart, so that cost follows the memory in use."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxctw.base.jackknife import leave_one_out
from jaxctw.base.tracing import as_float, kept_sum
from jaxctw.counting import tuning
from jaxctw.runtime.workarounds import stored

T = TypeVar("T")

Groups = Int[Array, "points G contexts A"]
Stands = Int[Array, "... leaves"]
"""For each of several pruned trees, the node that stands for each leaf."""

_ABSENT = 1e-6  # not zero, so that every logarithm is finite
_BATCH_CELLS = 2**20


def contexts_in_use(groups: Groups, stands: Stands) -> Int[Array, ""]:
    """How many contexts that occur are told apart by some tree."""
    return jnp.count_nonzero(_visits(groups, stands)[1])


def merged(groups: Groups, stands: Stands, size: int) -> tuple[Groups, Array, Array]:
    """The counts over `size` merged contexts. If there are more, the least visited are left out.

    Returns:
        Those counts; and for each tree and context, its node, and its pool: the first context
        that shares that node.
    """
    leaves = groups.shape[2]
    if size < leaves or leaves > max(tuning.COMPACT_CONTEXTS):
        finest, visits = _visits(groups, stands)
        least = jax.lax.top_k(visits, size)[0][-1] if size < leaves else 1
        kept = visits >= jnp.maximum(least, 1)
        place = jnp.where(kept, jnp.cumsum(kept) - 1, size)[finest]
        empty = jnp.zeros((*groups.shape[:2], size, groups.shape[3]), groups.dtype)
        groups = empty.at[:, :, place].add(groups, mode="drop")
        stands = jnp.zeros_like(stands[..., :size]).at[..., place].set(stands, mode="drop")

    def pools(stands: Array) -> Array:
        own = jnp.arange(size, dtype=stands.dtype)
        return jnp.full(2 * leaves, size, stands.dtype).at[stands].min(own)[stands]

    return groups, stands, jax.vmap(pools)(stands.reshape(-1, size)).reshape(stands.shape)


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


def table_sizes(leaves: int) -> tuple[int, ...]:
    """Those in which a tree's contexts may be analysed."""
    return *(size for size in tuning.COMPACT_CONTEXTS if size < leaves), leaves


def map_within_memory(function: Callable[[Any], T], items: Any, cells: int) -> T:
    """Map over a leading axis: all at once for small tables, one at a time for large ones."""
    return jax.vmap(function)(items) if cells <= _BATCH_CELLS else jax.lax.map(function, items)


def _visits(groups: Groups, stands: Stands) -> tuple[Array, Array]:
    """Each leaf's deepest standing node, which has the highest number; and the nodes' visits."""
    finest = stands.reshape(-1, stands.shape[-1]).max(0)
    visits = stored(groups.sum(1)).sum(-1).max(0)
    return finest, jnp.zeros(2 * len(finest), visits.dtype).at[finest].add(visits)
