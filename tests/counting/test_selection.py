import jax
import numpy as np
from numpy.testing import assert_allclose

from jaxctw.counting.scores.selection import extended, weigh_splits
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
    """The node that stands for each context, in CTW's tree and in the extended one."""
    tree = full_tree(2, 8)
    nodes = tree.node_counts(counts[:, None])
    splits = weigh_splits(tree, nodes)
    kept = jax.numpy.stack([splits.likely, extended(tree, nodes, splits)], 1)
    return tree.pruned(kept)[tree.leaves].T


def test_a_tree_is_extended_only_where_many_weak_splits_add_up():
    """A chain of order 6. Lag 7 adds 2 to each of 64 deviances, where CTW asks for about 9."""
    rng, visits = np.random.default_rng(0), 4000

    def extends(effect):
        ones = np.tile(np.repeat([0.4, 0.6], 4), 32) + effect * np.tile([-1, -1, 1, 1], 64)
        drawn = rng.binomial(visits, ones)
        return len(np.unique(both_trees(np.stack([visits - drawn, drawn], axis=1))[1])) == 256

    assert all(extends(np.sqrt(2 * 0.25 / (4 * visits))) for _ in range(20))
    # A normal score passes 1.5 in 7% of runs: 14 of 200, give or take 3.6.
    assert 2 < sum(extends(0) for _ in range(200)) < 29


def test_a_single_weak_split_is_kept_under_the_lighter_penalty():
    """Order 2, and lag 3 matters in one context. CTW asks a deviance of about 12, and this 3."""

    def leaves(deviance, visits=40_000):
        weak = np.sqrt(deviance * 0.25 / (64 * visits)) * np.repeat([-1, 1, 0], [32, 32, 192])
        ones = np.round(visits * (np.repeat([0.5, 0.2, 0.7, 0.9], 64) + weak)).astype(int)
        return [len(np.unique(tree)) for tree in both_trees(np.stack([visits - ones, ones], 1))]

    assert [leaves(deviance) for deviance in (2, 6, 26)] == [[4, 4], [4, 5], [5, 5]]
