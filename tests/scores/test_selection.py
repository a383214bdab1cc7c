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
