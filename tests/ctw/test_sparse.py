import dataclasses
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxctw
from benchmarks.simulators.deep_sequences import sequence
from jaxctw import Status, context_tree, entropy_rate, kl_rate
from jaxctw.ctw.sparse.radix import sort_order
from jaxctw.study.structure import describe, rebuild

BCT = json.loads((Path(__file__).parents[1] / "data/bct_deep.json").read_text())
SPIKES = sequence("renewal", 2, 240, 1, 64)
DEEP = 40


def recursive(paths, size, depth, beta=0.5):
    """The log CTW probability by its definition, over the contexts that occur."""

    def weighted(events, level):
        counts, own = {}, 0.0
        for seen, (_, symbol) in enumerate(events):
            own += np.log((counts.get(symbol, 0) + 0.5) / (seen + size / 2))
            counts[symbol] = counts.get(symbol, 0) + 1
        if level == depth:
            return own
        children = {}
        for event in events:
            children.setdefault(event[0][level], []).append(event)
        below = sum(weighted(child, level + 1) for child in children.values())
        return np.logaddexp(np.log(beta) + own, np.log1p(-beta) + below)

    return weighted([(p[:t][::-1], p[t]) for p in paths for t in range(depth, len(p))], 0)


@pytest.mark.parametrize(("kind", "depth"), [("renewal", 100), ("lagged", 4)])
def test_matches_bct(kind, depth):
    cases = [case for case in BCT if (case["kind"], case["depth"]) == (kind, depth)]
    path = sequence(*(cases[0][name] for name in ("kind", "alphabet_size", "n", "seed", "lag")))
    tree = context_tree(path, cases[0]["alphabet_size"], depth, sparse=True)
    for case in cases:
        assert_allclose(tree.log_prob(case["beta"]), case["log_prob"], rtol=1e-5)


@pytest.mark.slow
@settings(max_examples=40)
@given(data=st.data(), beta=st.floats(0.02, 0.98))
def test_sparse_equals_dense(data, beta):
    size, depth = 3, 3

    def sample():
        path = st.lists(st.integers(0, size - 1), min_size=20, max_size=20)
        lengths = st.tuples(st.integers(0, 20), st.integers(depth + 1, 20), st.integers(0, 20))
        return np.array(data.draw(st.tuples(path, path, path))), np.array(data.draw(lengths))

    (a, a_lengths), (b, b_lengths) = sample(), sample()
    contexts = [tuple(b[0, :length]) for length in range(depth + 2)]

    def everything(sparse):
        tree = context_tree(a, size, depth, a_lengths, sparse=sparse)
        best, options = tree.map_tree(beta), {"beta": beta, "sparse": sparse}
        return best.leaves, [
            best.log_posterior,
            *tree.counts,
            tree.predictor(beta),
            tree.predict(contexts, beta),
            tree.update(b, lengths=b_lengths).log_prob(beta, whole_block=True),
            tree.score(b, beta, lengths=b_lengths),
            tree.score(b, beta, lengths=b_lengths, whole_block=True),
            entropy_rate(a, size, depth, lengths=a_lengths, **options),
            kl_rate(a, b, size, depth, lengths=(a_lengths, b_lengths), **options),
            kl_rate(a, b, size, depth, "sequential", lengths=(a_lengths, b_lengths), **options),
        ]

    (leaves, sparse), (dense_leaves, dense) = everything(True), everything(False)
    assert leaves == dense_leaves
    for found, expected in zip(sparse, dense, strict=True):
        assert_allclose(found, expected, rtol=1e-5, atol=1e-6)


def test_predict_reads_the_table():
    tree = context_tree(sequence("lagged", 3, 200, 1, 2), 3, 2)
    assert_allclose(tree.predict([2, 1, 0]), tree.predictor()[7], rtol=1e-6)
    assert_allclose(tree.predict([[[0, 1]], [[1, 0]]])[:, 0], tree.predictor()[1:4:2], rtol=1e-6)
    assert_allclose(tree.predict(()), (tree.counts[0][0] + 0.5) / 199.5, rtol=1e-6)
    with pytest.raises(ValueError, match="contexts"):
        tree.predict([0, 3])
    assert_array_equal(np.isnan(jax.jit(tree.predict)(np.array([[0, 3], [0, 2]]))[:, 0]), [1, 0])


def test_a_deep_prediction_is_a_ratio_of_probabilities():
    before = recursive([SPIKES], 2, DEEP)
    law = [np.exp(recursive([[*SPIKES, a]], 2, DEEP) - before) for a in (0, 1)]
    assert_allclose(context_tree(SPIKES, 2, DEEP).predict(SPIKES[::-1]), law, rtol=1e-5)


def test_a_list_of_paths_on_a_huge_alphabet(x64):
    words = np.random.default_rng(0).choice([0, 7, 70_000, 999_999], 200, p=[0.7, 0.1, 0.1, 0.1])
    paths = [words[:90], words[:0], words[:2], words[60:]]
    assert_allclose(context_tree(paths, 1e6, 3).log_prob(), recursive(paths, 1e6, 3), rtol=1e-10)


def test_map_tree_finds_a_long_memory():
    best = context_tree(np.arange(2000) % 31 == 0, 2, DEEP).map_tree()
    assert set(best.leaves) == {(0,) * k + (1,) for k in range(30)} | {(0,) * 30}


def test_a_nearly_certain_sequence_keeps_its_digits():
    path, n = np.arange(400_000 + DEEP) % 2, 200_000
    tree = context_tree(path, 2, DEEP)
    assert_allclose(tree.log_prob(), np.log(0.5) - np.log(np.pi * n), rtol=1e-5)
    assert_allclose(tree.score(path), 2 * n * np.log((n + 0.5) / (n + 1)), rtol=1e-4)


def test_a_scan_carries_a_fixed_capacity_and_flags_what_goes_wrong():
    quiet = np.eye(4, 60, 55, np.uint8)
    blocks = jnp.stack([quiet, SPIKES.reshape(4, 60), 2 * quiet, quiet])

    def pooled(key, case):
        paths, beta = blocks[case], jnp.where(case == 3, 1.0, 0.5)
        start = context_tree(paths[0], 2, DEEP, capacity=100)
        tree, _ = jax.lax.scan(lambda tree, path: (tree.update(path), None), start, paths[1:])
        return tree.log_prob(beta), tree.status

    values, status = jaxctw.replicate(pooled, jax.random.key(0), 4, over=np.arange(4))
    assert status[:, 0].tolist() == [0, Status.TREE_OVERFLOW, Status.INVALID_SYMBOLS, 0]
    assert_allclose(values[0], recursive(quiet, 2, DEEP), rtol=1e-5)
    assert np.isnan(values[1:]).all()


def test_a_plain_update_grows():
    tree = context_tree(SPIKES[:41], 2, DEEP, capacity=41).update(SPIKES).update([])
    assert tree.capacity > 41
    assert_allclose(tree.log_prob(), recursive([SPIKES[:41], SPIKES], 2, DEEP), rtol=1e-5)


def test_the_gradient_in_beta():
    slope = (recursive([SPIKES], 2, DEEP, 0.3001) - recursive([SPIKES], 2, DEEP, 0.2999)) / 2e-4
    assert_allclose(jax.grad(context_tree(SPIKES, 2, DEEP).log_prob)(0.3), slope, rtol=1e-3)


def test_it_lowers_for_cuda():
    def everything(path):
        tree = context_tree(path, 3, DEEP).update(path)
        return tree, tree.log_prob(), tree.predict(path[:DEEP]), kl_rate(path, path, 3, DEEP)

    exported = jax.export.export(jax.jit(jax.vmap(everything)), platforms=["cuda"])(SPIKES[None])
    assert "custom_call" not in exported.mlir_module()


def test_a_stored_tree_opens():
    tree = context_tree(SPIKES, 2, DEEP)
    stored = json.loads(json.dumps(describe(tree)))
    opened = rebuild(stored, map(np.asarray, jax.tree.leaves(tree)))
    assert isinstance(opened, jaxctw.ContextTree)
    assert opened.log_prob() == tree.log_prob()


def test_counts_never_overflow_silently():
    tree = context_tree(SPIKES, 2, DEEP)
    full = dataclasses.replace(tree, _counts=tree._counts.at[0].add(2**31 - 300))
    with pytest.raises(ValueError, match="2147483647"):
        full.update(SPIKES)


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda: context_tree(SPIKES, 2, DEEP).predictor(), r"predict\(contexts\)"),
        (lambda: context_tree(SPIKES, 2, DEEP).counts, r"predict\(contexts\)"),
        (lambda: jaxctw.sequential_predict(SPIKES, 2, DEEP), "log_prob"),
        (lambda: context_tree(SPIKES, 2, DEEP, sparse=False), "leave out sparse"),
        (lambda: context_tree(SPIKES, 2, DEEP, sparse="yes"), "True, False"),
        (lambda: context_tree(SPIKES, 2, DEEP, capacity=10), "Raise capacity"),
        (lambda: context_tree(SPIKES, 2, DEEP, capacity=1e12), "at most"),
        (lambda: context_tree(SPIKES, 2**30, DEEP), "encode"),
        (lambda: entropy_rate(np.broadcast_to(0, 10**9), 2, 1000), "tree.update"),
    ],
)
def test_refusals_name_the_alternative(call, remedy):
    with pytest.raises(ValueError, match=remedy):
        call()


@pytest.mark.parametrize("depth", [2, DEEP])
def test_no_nan_on_a_good_path(depth):
    with jax.debug_nans():
        tree = context_tree(SPIKES, 2, depth)
        values = [tree.log_prob(), tree.predict(SPIKES[::-1])]
        values += jaxctw.sequential_predict([SPIKES[:9], SPIKES[:5]], 2, 2)
    assert all(np.isfinite(value).all() for value in values)


def test_long_keys_sort_stably():
    words = np.random.default_rng(0).choice(np.array([0, 1, 2**20, 2**32 - 1], "u4"), (3, 5000))
    assert_array_equal(sort_order(jnp.asarray(words), [32] * 3), np.lexsort(words[::-1]))
