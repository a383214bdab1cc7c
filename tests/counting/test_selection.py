import jax
import numpy as np
from numpy.testing import assert_allclose

from jaxctw.counting.selection import chosen_splits, weigh_splits
from jaxctw.ctw.candidates import full_tree
from tests.oracles import all_trees, count_by_loop, lagged_sequence, tree_likelihood


def test_the_odds_are_those_of_one_tree_for_all_points():
    paths = [lagged_sequence(2, 40, seed, lag=2) for seed in (1, 2)]
    posterior = [
        prior * np.prod([tree_likelihood(leaves, [path], 2, 3)[0] for path in paths])
        for leaves, prior in all_trees(2, 3, 0.3)
    ]

    @jax.jit
    def odds(counts):
        tree = full_tree(2, 3)
        return weigh_splits(tree, tree.node_counts(counts), 0.3).odds

    counts = np.stack([count_by_loop([path], 2, 3) for path in paths], axis=1)
    assert_allclose(odds(counts)[0], np.log(posterior[0] / sum(posterior[1:])), atol=1e-4)


@jax.jit
def both_trees(counts):
    """The node that stands for each context, in CTW's tree and in the one that is chosen."""
    tree = full_tree(2, 8)
    nodes = tree.node_counts(counts[:, None])
    splits = weigh_splits(tree, nodes)
    kept = jax.numpy.stack([splits.likely, chosen_splits(tree, nodes, splits)], 1)
    return tree.pruned(kept)[tree.leaves].T


def test_a_single_weak_split_is_kept_under_the_lighter_penalty():
    """Order 2, and lag 3 matters in one context. CTW asks a deviance of about 12, and this 3."""

    def leaves(deviance, visits=40_000):
        weak = np.sqrt(deviance * 0.25 / (64 * visits)) * np.repeat([-1, 1, 0], [32, 32, 192])
        ones = np.round(visits * (np.repeat([0.5, 0.2, 0.7, 0.9], 64) + weak)).astype(int)
        return [len(np.unique(tree)) for tree in both_trees(np.stack([visits - ones, ones], 1))]

    assert [leaves(deviance) for deviance in (2, 6, 26)] == [[4, 4], [4, 5], [5, 5]]
