"""Try a context tree on a short sample, to learn whether it holds the memory."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxctw.counting.scores import unheld
from jaxctw.counting.scores.selection import extended, weigh_splits
from jaxctw.counting.tallies.schedule import Contexts
from jaxctw.ctw.candidates import CandidateTree, full_splits
from jaxctw.ctw.growth import VISITS_TO_GROW
from jaxctw.ctw.kt import kt_predictor


class Trial(NamedTuple):
    """How a tree did.

    Attributes:
        unheld: the share of the next symbol's variance that the past outside the tree explains,
            at the worst point. It is 0 unless that is significant.
        depth: the longest context that CTW keeps.
        comb: the share of symbols whose context in that tree ends with the current run.
    """

    unheld: Float[Array, ""]
    depth: Int[Array, ""]
    comb: Float[Array, ""]


def try_tree(paths: Int[ArrayLike, "points paths length"], alphabet_size: int, depth: int) -> Trial:
    """Fit one tree of at most `depth` to paths at several parameter points, as an estimate does.

    The sizes are static. After its first `depth`, a path needs 16 symbols, or 1024 for all lags.
    """
    paths = jnp.asarray(paths)
    points, _, length = paths.shape
    cost = alphabet_size * max(alphabet_size - 2, 1)  # a split's parameters, but for a spare symbol
    room = max(paths.size // (VISITS_TO_GROW * cost), 1)
    grown = full_splits(alphabet_size, depth) > room
    tree = Contexts(alphabet_size, depth, depth, grown * room).tree(paths)
    sample = jnp.moveaxis(paths, 2, 0)
    owners = jnp.arange(points, dtype=jnp.int32).repeat(paths.shape[1])[None]
    empty = jnp.zeros((points, len(tree.leaves), alphabet_size), jnp.int32)
    nodes = tree.node_counts(tree.count(empty, sample.reshape(length, -1), owners).swapaxes(0, 1))
    splits = weigh_splits(tree, nodes)
    kept = jnp.stack([splits.likely, extended(tree, nodes, splits)], 1)
    own, deeper = tree.pruned(kept)[tree.leaves].T
    tables = kt_predictor(nodes[deeper]).swapaxes(0, 1)
    visits = nodes[tree.leaves].sum(-1).T
    share = unheld.predictable_share(unheld.window_cells(tree, sample), tables, visits)
    used = jnp.where(nodes[own].any((1, 2)), own, 0)  # a deeper node has a higher number
    comb = jnp.where(_ends_with_run(tree)[own], visits.sum(0), 0).sum() / visits.sum()
    return Trial(share, tree.level(used.max()), comb)


def _ends_with_run(tree: CandidateTree) -> Array:
    """For each node, whether all of its context but the oldest symbol is one run."""
    size = tree.alphabet_size
    ends = tree.cells(jnp.tile(jnp.arange(size), (tree.depth + 1, 1))) // size
    marked = jnp.zeros(len(tree.splits), jnp.int32).at[tree.leaves[ends]].set(1)
    is_run = tree.upward(marked, lambda below: below) > 0
    return tree.made_by(is_run[tree.parents])
