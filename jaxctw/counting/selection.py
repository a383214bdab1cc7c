"""Choose one context tree for several parameter points, by the product of their CTW evidence.

The choice cannot then differ between the points, and memory that only a perturbation creates is
still seen.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxctw.base.tracing import as_float, carry_like, einsum
from jaxctw.counting import missed_memory, tuning
from jaxctw.counting.cells import map_within_memory
from jaxctw.counting.schedule import Contexts
from jaxctw.counting.tables import centred
from jaxctw.ctw.candidates import VISITS_TO_GROW, CandidateTree, full_splits, full_tree
from jaxctw.ctw.kt import (
    deviance_terms,
    frequencies,
    kt_predictor,
    stirling_remainder,
    total_remainder,
)
from jaxctw.ctw.levels import deepest_within, depth_of
from jaxctw.runtime.workarounds import materialized

Nodes = Int[Array, "nodes points A"]

_TIE = 1e-3  # log odds; a node with one visited child, or none, has odds of 0 but for rounding


class Splits(NamedTuple):
    """What the counts of all points say about each split.

    Attributes:
        odds: the posterior log odds of stopping, as in `ctw.weighting.weigh`.
        gains: the log likelihood that is gained by fitting its children apart.
    """

    odds: Float[Array, " splits"]
    gains: Float[Array, " splits"]

    @property
    def likely(self) -> Bool[Array, " splits"]:
        """Whether each split is more likely made than not, given that its node is reached."""
        return self.odds < -_TIE


def weigh_splits(tree: CandidateTree, nodes: Nodes, beta: float = 0.5) -> Splits:
    """Run CTW. A symbol that never occurs is not counted among a node's parameters."""
    size, totals = tree.alphabet_size, materialized(nodes.sum(-1))
    letters = jnp.count_nonzero(nodes[0].sum(0)).clip(2)

    # Each node's log KT probability less its log likelihood at the best fit, over all points.
    leaf_evidence = _row_sums(stirling_remainder(nodes.ravel(), 0.5), len(nodes))
    leaf_evidence -= _row_sums(total_remainder(totals.ravel(), letters, size), len(nodes))
    parent_laws = frequencies(nodes[tree.parents])[:, None]
    expected = materialized(as_float(tree.children(totals))[..., None] * parent_laws)
    gains = _row_sums(deviance_terms(nodes[1:].ravel(), expected.ravel()), len(tree.parents))

    # P_w(s) = β P_KT(s) + (1 - β) Π P_w(children), on the same relative scale.
    stop = math.log(beta) + leaf_evidence[tree.parents]
    split = math.log1p(-beta) + gains
    weighted = tree.upward(leaf_evidence, lambda children: jnp.logaddexp(stop, split + children))
    return Splits(stop - split - tree.children(weighted).sum(1), gains)


def chosen_splits(tree: CandidateTree, nodes: Nodes, splits: Splits) -> Bool[Array, " splits"]:
    """The likely splits, and those at well visited nodes that a likelihood ratio supports.

    CTW drops memory that is too weak to pay for its parameters, and that can bias the scores by
    more than their noise. A fixed and lighter penalty keeps most of it.
    """
    totals = nodes.sum(-1)
    visited = totals.min(1)[tree.parents] > tuning.WELL_VISITED * tree.alphabet_size
    rows = jnp.count_nonzero(tree.children(totals), 1)
    columns = jnp.count_nonzero(nodes, -1)[tree.parents]
    parameters = as_float(jnp.sum((rows - 1) * (columns - 1), 1))
    profit = jnp.where(visited, 2 * splits.gains - tuning.SPLIT_PENALTY * parameters, -jnp.inf)
    nothing = carry_like(jnp.zeros(len(nodes), profit.dtype), profit)
    best = tree.upward(nothing, lambda below: (profit + below).clip(0))
    return splits.likely | (best[tree.parents] > _TIE)


def _row_sums(terms: Array, rows: int) -> Array:
    """Sum a flat array of terms in so many equal `rows`.

    Flat terms, stored before they are summed, vectorize on a CPU: that is four times as fast.
    """
    return materialized(terms).reshape(rows, len(terms) // max(rows, 1)).sum(1)


class SelectedTrees(NamedTuple):
    """The pruned tree of each line: a set of points that share one.

    Attributes:
        node_of_leaf: the node that stands for each leaf, in the tree that was chosen.
        depth_change: how much memory that the trees do not hold changes each slope's information.
    """

    node_of_leaf: Int[Array, "lines leaves"]
    depth_change: Float[Array, "lines slopes"]


def select_trees(
    tree: CandidateTree,
    totals: Int[Array, "points counted A"],
    cells: Int[Array, "points windows window"],
    lines: Int[ArrayLike, "lines members"],
    weights: Float[ArrayLike, "lines slopes members"],
    beta: float = 0.5,
) -> SelectedTrees:
    """Select a tree for each row of points in `lines`, which starts with θ.

    Args:
        tree: the contexts that the estimate may use.
        totals: counts at its leaves or, for a full tree, perhaps a few levels deeper.
        cells: the cells of stretches of the paths, for the test of distant memory.
        lines: the points of each line.
        weights: the weights of a line's points in each slope.
        beta: the prior weight of stopping at a node.
    """
    is_grown = tree.moves is not None
    counted = tree if is_grown else full_tree(tree.alphabet_size, depth_of(totals))
    is_within_depth = np.arange(len(counted.parents)) < len(tree.parents)
    was_counted_deeper = not is_within_depth.all()

    def of_line(line: tuple[Array, Array]) -> SelectedTrees:
        members, weights = line
        nodes = counted.node_counts(totals[members].swapaxes(0, 1))
        splits = weigh_splits(counted, nodes, beta)
        kept = chosen_splits(counted, nodes, splits) & is_within_depth
        choices = [kept, kept | splits.likely] if was_counted_deeper else [kept]
        chosen, *deeper = counted.pruned(jnp.stack(choices, 1)).T

        tables = kt_predictor(nodes[chosen[tree.leaves]]).swapaxes(0, 1)
        visits = nodes[tree.leaves].sum(-1).T
        missed = functools.partial(missed_memory.missed_information, cells[members], tables, visits)
        change = jax.vmap(missed)(weights)
        if was_counted_deeper:
            with_more, own = (_by_cell(counted, nodes, x, weights) for x in (*deeper, chosen))
            change = jnp.maximum(change, jnp.abs(jnp.sum(with_more - own, (1, 2))))
        if is_grown:
            change = jnp.maximum(change, _lost_in_thin_cells(tree, nodes, chosen, weights))
        return SelectedTrees(chosen[tree.leaves], change)

    work = jnp.size(lines) * (totals[0].size + cells[0].size)
    return map_within_memory(of_line, (jnp.asarray(lines), as_float(weights)), work)


def _by_cell(
    tree: CandidateTree, nodes: Nodes, node_of_leaf: Array, weights: Array
) -> Float[Array, "slopes leaves A"]:
    """Each slope's information `π T g²`, on the pruned tree that `node_of_leaf` describes."""
    tables = kt_predictor(nodes[node_of_leaf[tree.leaves]])
    slopes = einsum("kp,spa->ksa", weights, jnp.log(tables / tables[:, :1]))
    visits = as_float(nodes[tree.leaves, 0].sum(-1, keepdims=True))
    at_theta = tables[None, :, 0]
    return (visits / jnp.maximum(visits.sum(), 1))[None] * at_theta * centred(slopes, at_theta) ** 2


def _lost_in_thin_cells(
    tree: CandidateTree, nodes: Nodes, node_of_leaf: Array, weights: Array
) -> Array:
    """Approximate the information that a grown tree misses for want of data."""
    full_depth = deepest_within(len(tree.leaves) * tree.alphabet_size, tree.alphabet_size)
    own_nodes = node_of_leaf[tree.leaves]
    is_on_long_branch = tree.levels()[own_nodes] > full_depth
    share = tuning.THIN_COUNT / (as_float(nodes[own_nodes, 0]) + tuning.THIN_COUNT)
    share = jnp.where(is_on_long_branch[:, None], share, 0)
    return jnp.sum(_by_cell(tree, nodes, node_of_leaf, weights) * share[None], (1, 2))


class TreeFit(NamedTuple):
    """How a tree did.

    Attributes:
        missed: the share of the next symbol's variance that the past outside the tree explains,
            at the worst point. It is 0 unless that is significant.
        depth: the longest context that CTW keeps.
    """

    missed: Float[Array, ""]
    depth: Int[Array, ""]


def fit_tree(
    alphabet_size: int, depth: int, paths: Int[ArrayLike, "points paths length"]
) -> TreeFit:
    """Fit one tree of at most `depth` to paths at several parameter points, as an estimate does.

    The sizes are static. After its first `depth`, a path needs 16 symbols, or 1024 for all lags.
    """
    paths = jnp.asarray(paths)
    points, count, length = paths.shape
    parameters = alphabet_size * max(alphabet_size - 2, 1)  # of a split, but for a spare symbol
    max_splits = max(paths.size // (VISITS_TO_GROW * parameters), 1)
    is_grown = full_splits(alphabet_size, depth) > max_splits
    tree = Contexts(alphabet_size, depth, depth, is_grown * max_splits).tree(paths)

    sample = jnp.moveaxis(paths, 2, 0)
    point_of_path = jnp.arange(points, dtype=jnp.int32).repeat(count)[None]
    empty = jnp.zeros((points, len(tree.leaves), alphabet_size), jnp.int32)
    counts = tree.count(empty, sample.reshape(length, -1), point_of_path)
    nodes = tree.node_counts(counts.swapaxes(0, 1))
    splits = weigh_splits(tree, nodes)
    kept = jnp.stack([splits.likely, chosen_splits(tree, nodes, splits)], 1)
    likely_nodes, chosen_nodes = tree.pruned(kept)[tree.leaves].T

    tables = kt_predictor(nodes[chosen_nodes]).swapaxes(0, 1)
    visits = nodes[tree.leaves].sum(-1).T
    cells = missed_memory.window_cells(tree, sample)
    visited = jnp.where(nodes[likely_nodes].any((1, 2)), likely_nodes, 0)
    depth_in_use = tree.levels()[visited.max()]  # a deeper node has a higher number
    return TreeFit(missed_memory.predictable_share(cells, tables, visits), depth_in_use)
