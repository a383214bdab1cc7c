import dataclasses
import itertools
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxctw
from jaxctw import Status, context_tree
from jaxctw.ctw.counting import GramCounter
from tests.oracles import all_trees, brute_force, count_by_loop, lagged_sequence, tree_likelihood

REFERENCE = json.loads((Path(__file__).parents[1] / "data/bct_log_prob.json").read_text())


@pytest.mark.parametrize(("size", "depth"), [(2, 0), (2, 1), (2, 3), (3, 2)])
@given(data=st.data(), beta=st.floats(0.05, 0.95))
def test_equals_the_mixture_over_all_trees(size, depth, data, beta):
    path = st.lists(st.integers(0, size - 1), min_size=14, max_size=14)
    paths = data.draw(st.tuples(path, path))
    log_prob, table, log_posterior = brute_force(paths, size, depth, beta)
    tree = context_tree(paths, size, depth)
    assert_allclose(tree.log_prob(beta), log_prob, rtol=1e-5)
    assert_allclose(tree.predictor(beta), table, rtol=2e-5)
    assert_allclose(
        tree.score(paths[0], beta),
        (count_by_loop(paths[:1], size, depth) * np.log(table)).sum(),
        rtol=2e-5,
    )
    best = tree.map_tree(beta)
    prior = next(p for leaves, p in all_trees(size, depth, beta) if set(leaves) == set(best.leaves))
    attained = np.log(prior * tree_likelihood(best.leaves, paths, size, depth)[0]) - log_prob
    assert_allclose([best.log_posterior, attained], log_posterior, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("double", "tolerance"), [(False, 1e-5), (True, 1e-10)])
def test_matches_bct(double, tolerance):
    with jax.enable_x64(double):
        for case in REFERENCE:
            size = case["alphabet_size"]
            tree = context_tree(
                lagged_sequence(size, case["n"], case["seed"], case["lag"]), size, case["depth"]
            )
            assert_allclose(tree.log_prob(case["beta"]), case["log_prob"], rtol=tolerance)


@pytest.mark.parametrize(
    ("size", "depth", "shape"),
    [
        (2, 0, (1, 5003)),
        (2, 1, (1, 30011)),
        (2, 7, (3, 20002)),
        (3, 2, (40, 501)),
        (300, 1, (2, 900)),
    ],
)
def test_counts_equal_a_loop(size, depth, shape):
    paths = np.random.default_rng(0).integers(0, size, shape)
    expected, tree = count_by_loop(paths, size, depth), context_tree(paths, size, depth)
    for level in range(depth + 1):
        assert_array_equal(tree.counts[level], expected.reshape(size**level, -1, size).sum(1))


@pytest.mark.parametrize(
    ("size", "depth", "shape"), [(2, 3, (1, 7)), (3, 2, (1, 4)), (2, 2, (2, 4))]
)
def test_whole_block_probabilities_sum_to_one(size, depth, shape):
    blocks = np.array(list(itertools.product(range(size), repeat=np.prod(shape)))).reshape(
        -1, *shape
    )
    frozen = context_tree(lagged_sequence(size, 60, 1, 2), size, depth)

    def both(block):
        own = context_tree(block, size, depth).log_prob(0.3, whole_block=True)
        return own, frozen.score(block, 0.3, whole_block=True)

    assert_allclose(np.exp(jax.vmap(both)(blocks)).sum(1), 1, rtol=1e-5)


def test_whole_block_learns_from_the_first_symbols():
    # Both trees give the first 0 one half. The root alone then gives 3/4, and the split 1/2.
    assert_allclose(
        np.exp(context_tree([0, 0], 2, 1).log_prob(whole_block=True)), 5 / 16, rtol=1e-6
    )


@pytest.mark.slow
def test_float32_predictor_holds_at_1e8_symbols():
    source = jaxctw.sources.hidden_markov()
    block = jax.vmap(lambda key: source(key, 0.0, 5000))
    first, *rest = jax.random.split(jax.random.key(0), (100, 200))
    start = context_tree(block(first), 2, 10)
    tree, _ = jax.lax.scan(lambda t, keys: (t.update(block(keys)), None), start, jnp.stack(rest))
    assert tree.counts[0].sum() == 100 * 200 * 4990
    single = np.asarray(tree.predictor())
    with jax.enable_x64():
        double = np.asarray(jax.tree.map(np.asarray, tree).predictor())
    assert (single.dtype, double.dtype) == (np.float32, np.float64)
    assert_allclose(single, double, atol=1e-5)


def test_a_nearly_certain_sequence_keeps_its_digits():
    path = np.arange(2_000_001) % 2
    n = 1_000_000  # each context sees one symbol n times: P_e = 1 / sqrt(pi n), to O(1/n)
    tree = context_tree(path, 2, 1)
    assert_allclose(tree.log_prob(), np.log(0.5) - np.log(np.pi * n), rtol=1e-5)
    assert_allclose(tree.score(path), 2 * n * np.log((n + 0.5) / (n + 1)), rtol=1e-4)


def test_update_pools_paths():
    a, b = lagged_sequence(3, 50, 1, 2), lagged_sequence(3, 31, 2, 2)
    updated, pooled = context_tree(a, 3, 2).update(b).update([1]), context_tree([a, b, [1]], 3, 2)
    assert_array_equal(updated.counts[2], count_by_loop([a, b], 3, 2))
    assert updated.log_prob(whole_block=True) == pooled.log_prob(whole_block=True)


def test_counts_never_overflow_silently():
    tree = context_tree([0, 0, 0], 2, 0)
    full = dataclasses.replace(tree, counts=(jnp.array([[2**31 - 4, 0]]),))
    assert full.update([1, 1, 1]).counts[0].sum() == 2**31 - 1
    with pytest.raises(ValueError, match="2147483647"):
        full.update([1, 1, 1, 1])
    traced = jax.jit(lambda t: t.update([1, 1, 1, 1]))(full)
    assert traced.status == Status.COUNT_OVERFLOW
    assert np.isnan(traced.log_prob())


@pytest.mark.parametrize(("size", "depth"), [(2, 20), (4, 10)])
def test_large_trees_fit(size, depth):
    # Each context is followed by one symbol once, so every tree gives it probability 1/A.
    assert_allclose(
        context_tree(np.arange(depth + 1) % size, size, depth).log_prob(), -np.log(size), rtol=1e-5
    )


def test_a_table_too_large_is_refused_with_a_depth_that_fits():
    with pytest.raises(ValueError, match=r"largest depth that fits is [23]"):
        context_tree(np.arange(100), 100, 5, sparse=False)


def test_an_unseen_symbol_scores_finitely():
    tree = context_tree([0, 1, 0, 1], alphabet_size=3, depth=1)
    assert_allclose(tree.log_prob(), -3.0445224, rtol=1e-6)
    assert np.isfinite(tree.score([0, 1, 2]))


def test_map_tree_finds_the_pattern_chain():
    path = jaxctw.sources.pattern_chain()(jax.random.key(0), [0, -1, 1.7, -1.7], 50_000)
    best = context_tree(path, 2, 8).map_tree()
    assert set(best.leaves) == {(0,), (1, 0), (1, 1, 0), (1, 1, 1)}
    assert best.depth == 3


@pytest.mark.parametrize("beta", [0, 1, -0.1, 1.5, np.nan])
def test_bad_beta(beta):
    tree = context_tree([0, 1, 1], 2, 1)
    with pytest.raises(ValueError, match="beta"):
        tree.log_prob(beta)
    assert np.isnan(jax.jit(tree.predictor)(float(beta))).all()


def test_a_batch_of_trees_asks_for_vmap():
    trees = jax.vmap(lambda path: context_tree(path, 2, 1))(jnp.zeros((3, 5), int))
    with pytest.raises(ValueError, match="vmap"):
        trees.log_prob()


def test_cell_offsets_never_wrap():
    counter, paths = GramCounter(2, 20, 1), np.zeros((1, 30, 1), np.int8)
    with pytest.raises(ValueError, match="32-bit offsets"):
        jax.eval_shape(counter.add, jax.ShapeDtypeStruct((2**10, 2**21), np.int32), paths)
