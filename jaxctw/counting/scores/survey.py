"""What the counts of all groups together show: which trees to use, and whether they suffice."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxctw.base.tracing import as_float, einsum
from jaxctw.counting.scores import unheld
from jaxctw.counting.scores.cells import map_within_memory
from jaxctw.counting.scores.selection import extended, weigh_splits
from jaxctw.counting.scores.tables import mean_square
from jaxctw.ctw.candidates import CandidateTree, full_tree
from jaxctw.ctw.kt import kt_predictor
from jaxctw.ctw.levels import depth_of


class Survey(NamedTuple):
    """The findings for each line: a set of points that share a tree.

    Attributes:
        stands: the node that stands for each leaf, in CTW's tree and in the extended one.
        depth_change: how much memory that the trees do not hold changes each slope's information.
    """

    stands: Int[Array, "lines 2 leaves"]
    depth_change: Float[Array, "lines slopes"]


def survey(
    tree: CandidateTree,
    totals: Int[Array, "points counted A"],
    cells: Int[Array, "points windows window"],
    lines: Int[ArrayLike, "lines members"],
    weights: Float[ArrayLike, "lines slopes members"],
    beta: float = 0.5,
) -> Survey:
    """Select a tree for each row of points in `lines`, which starts with θ.

    Args:
        tree: the contexts that the estimate may use.
        totals: counts at its leaves or, for a full tree, perhaps a few levels deeper.
        cells: those of stretches of the paths, for the test of distant memory.
        lines: the points of each line.
        weights: of a line's points in each slope.
        beta: the prior weight of stopping at a node.
    """
    size = tree.alphabet_size
    counted = tree if tree.moves is not None else full_tree(size, depth_of(totals))
    allowed = np.arange(len(counted.parents)) < len(tree.parents)

    def of_line(line: tuple[Array, Array]) -> Survey:
        members, weights = line
        nodes = counted.node_counts(totals[members].swapaxes(0, 1))
        splits = weigh_splits(counted, nodes, beta)
        trees = [splits.likely & allowed, extended(counted, nodes, splits) & allowed, splits.likely]
        stands = counted.pruned(jnp.stack(trees[: 2 + (not allowed.all())], axis=1))
        tables = kt_predictor(nodes[stands[tree.leaves, 1]]).swapaxes(0, 1)
        visits = nodes[tree.leaves].sum(-1).T
        missed = functools.partial(unheld.missed_information, cells[members], tables, visits)
        change = jax.vmap(missed)(weights)
        if not allowed.all():
            deeper, own = (_information(counted, nodes, stands[:, i], weights) for i in (2, 0))
            change = jnp.maximum(change, jnp.abs(deeper - own))
        return Survey(stands[tree.leaves, :2].T, change)

    work = jnp.size(lines) * (totals[0].size + cells[0].size)
    return map_within_memory(of_line, (jnp.asarray(lines), as_float(weights)), work)


def _information(tree: CandidateTree, nodes: Array, stands: Array, weights: Array) -> Array:
    """Each slope's information on the pruned tree that `stands` describes."""
    tables = kt_predictor(nodes[stands[tree.leaves]])
    slopes = einsum("kp,spa->ksa", weights, jnp.log(tables / tables[:, :1]))
    visits = as_float(nodes[tree.leaves, 0].sum(-1, keepdims=True))
    return mean_square(slopes, (visits / jnp.maximum(visits.sum(), 1))[None], tables[None, :, 0])
