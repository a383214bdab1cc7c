import jax
import numpy as np
from numpy.testing import assert_allclose

from jaxctw.ctw.candidates import full_tree
from jaxctw.scores.selection import extended, weigh_splits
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
def extra_splits(counts):
    tree = full_tree(2, 8)
    nodes = tree.node_counts(counts[:, None])
    splits = weigh_splits(tree, nodes)
    return (extended(tree, nodes, splits) & ~splits.likely).sum()


def test_a_tree_is_extended_only_where_many_weak_splits_add_up():
    """A chain of order 6. Lag 7 adds 2 to each of 64 deviances, where CTW asks for about 9."""
    rng, visits = np.random.default_rng(0), 4000

    def extends(effect):
        ones = np.tile(np.repeat([0.4, 0.6], 4), 32) + effect * np.tile([-1, -1, 1, 1], 64)
        drawn = rng.binomial(visits, ones)
        return extra_splits(np.stack([visits - drawn, drawn], axis=1)) > 0

    assert all(extends(np.sqrt(2 * 0.25 / (4 * visits))) for _ in range(20))
    # A normal score passes 1.5 in 7% of runs: 14 of 200, give or take 3.6.
    assert 2 < sum(extends(0) for _ in range(200)) < 29
