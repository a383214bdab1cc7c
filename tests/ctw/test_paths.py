"""Every entry point that takes symbols gets the same table of inputs."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxctw
from jaxctw import Status, context_tree
from jaxctw.ctw.paths import as_paths
from tests.oracles import count_by_loop

CLEAN = [0, 1, 1, 0, 1]
ENTRY_POINTS = {
    "context_tree": lambda x: context_tree(x, 2, 1).log_prob(),
    "update": lambda x: context_tree(CLEAN, 2, 1).update(x).log_prob(),
    "score": lambda x: context_tree(CLEAN, 2, 1).score(x),
    "sequential_predict": lambda x: jaxctw.sequential_predict(x, 2, 1),
    "entropy_rate": lambda x: jaxctw.entropy_rate(x, 2, 1),
    "kl_rate reference": lambda x: jaxctw.kl_rate(x, [0, 0, 1], 2, 1),
    "kl_rate other": lambda x: jaxctw.kl_rate([0, 0, 1], x, 2, 1),
}
SAME = [
    *(np.array(CLEAN, dtype) for dtype in (bool, "i1", "u1", "u8", "i8", "f4", "f8", object)),
    jnp.array(CLEAN, jnp.int8),
    jnp.array(CLEAN, bool),
    tuple(CLEAN),
    [[symbol] for symbol in CLEAN],
    pd.Series(CLEAN, index=[9, 3, 2, 1, 0]),
    pd.Series(CLEAN, dtype="Int64"),
    pd.DataFrame({"x": CLEAN}),
]
BAD = [
    ([-1, 1, 1, -1], "encode"),
    (jnp.array([-1, 1, 1, -1]), "encode"),
    ([0.5, 1.7, 2.5], "quantize"),
    ([0, np.nan, 1], "position 1"),
    ([0, 1, None], "position 2"),
    (pd.Series([0, None, 1], dtype="Int64"), "position 1"),
    (np.ma.masked_array([0, 1, 1], [0, 1, 0]), "position 1"),
    ([1, 2, 2, 1], "start at 0"),
    (np.array([0, 2**32, 1]), "out of range"),
    ([[0, 1, 1], [0, 5]], r"\[1\] at position 1"),
    ("0101", "encode"),
    (["a", "b"], "encode"),
    (np.zeros((2, 3, 4), int), "shape"),
]


@pytest.mark.parametrize("call", ENTRY_POINTS.values(), ids=ENTRY_POINTS)
def test_equivalent_forms_give_one_result(call):
    for form in SAME:
        assert_allclose(call(form), call(CLEAN), rtol=1e-6)


@pytest.mark.parametrize("call", ENTRY_POINTS.values(), ids=ENTRY_POINTS)
def test_bad_symbols_name_a_remedy(call):
    for symbols, message in BAD:
        with pytest.raises((ValueError, TypeError), match=message):
            call(symbols)


@pytest.mark.parametrize("call", ENTRY_POINTS.values(), ids=ENTRY_POINTS)
def test_traced_bad_symbols_spoil_only_their_member(call):
    batch = jnp.array([CLEAN, [0, 1, 2, 0, 1], [0, -1, 1, 0, 1], [0, 0.5, 1, 0, 1]])
    results = jax.vmap(call)(batch)
    assert_allclose(results[0], call(CLEAN), rtol=1e-6)
    assert np.isnan(results[1:]).all()


def test_bad_constants_raise_inside_jit():
    constant = jnp.array([0, 2, 1])
    with pytest.raises(ValueError, match="out of range"):
        jax.jit(lambda: context_tree(constant, 2, 1))()


@given(st.lists(st.integers(0, 6), min_size=3, max_size=3), st.integers(0, 99))
def test_lists_and_padding_equal_a_loop(lengths, seed):
    lengths = [*lengths, 6]
    padded = np.random.default_rng(seed).integers(0, 3, (4, 6))
    paths = [row[:n].copy() for row, n in zip(padded, lengths, strict=True)]
    padded[np.arange(6)[None, :] >= np.array(lengths)[:, None]] = -7
    expected = count_by_loop(paths, 3, 2)
    assert_array_equal(context_tree(paths, 3, 2).counts[2], expected)
    assert_array_equal(context_tree(padded, 3, 2, lengths).counts[2], expected)
    assert_array_equal(_traced(padded, np.array(lengths)).counts[2], expected)


@jax.jit
def _traced(padded, lengths):
    return context_tree(padded, 3, 2, lengths)


def test_no_context_crosses_paths():
    assert context_tree([[0, 0, 0], [1, 1, 1, 1]], 2, 1).counts[1].tolist() == [[2, 0], [0, 3]]


def test_nothing_to_score():
    for symbols in ([], [0, 1], [[0, 1], [1]]):
        with pytest.raises(ValueError, match="nothing to score"):
            context_tree(symbols, 2, 2)
    zeros = np.zeros((4, 6), int)
    assert _traced(zeros, np.array([2, 1, 0, 2])).status == Status.NOTHING_SCORED
    assert _traced(zeros, np.array([2, 1, 7, 2])).status & Status.INVALID_ARGUMENT


@pytest.mark.parametrize("lengths", [[5], [-1], [1.5], [2, 2]])
def test_bad_lengths(lengths):
    with pytest.raises(ValueError, match="lengths"):
        context_tree([[0, 1, 1]], 2, 1, lengths)


@pytest.mark.parametrize(("size", "depth"), [(1, 1), (2.5, 1), (2, -1), (2, "3"), (2, True)])
def test_bad_sizes(size, depth):
    with pytest.raises((ValueError, TypeError), match=r"alphabet_size|depth"):
        context_tree(CLEAN, size, depth)


def chains(runs, length):
    return np.cumsum(np.random.default_rng(0).random((runs, length)) < 0.2, axis=1) % 3


@pytest.mark.parametrize(
    ("table", "other_reading"),
    [
        (np.eye(3)[chains(1, 3000)[0]], "one-hot: for one path of 3000"),
        (np.eye(3, dtype=int)[chains(1, 100)[0]].tolist(), "one-hot: for one path of 100"),
        (pd.DataFrame(chains(40, 500).T), "40 runs of 500"),
        (jnp.asarray(np.random.default_rng(0).integers(0, 3, (3000, 4))), "4 runs of 3000"),
    ],
)
def test_time_down_the_rows_is_warned_of(table, other_reading):
    with pytest.warns(UserWarning, match=f"read as {len(table)} paths.*{other_reading}"):
        as_paths(table, None, 3, "symbols")
    as_paths(table, [np.shape(table)[1]] * len(table), 3, "symbols")


@pytest.mark.parametrize("shape", [(3000, 4), (500, 40), (40, 500)])
def test_many_short_paths_are_not(shape):
    assert len(as_paths(chains(*shape), None, 3, "symbols").starts) == shape[0]


def test_runs_laid_end_to_end():
    with pytest.raises(ValueError, match=r"numpy\.split"):
        context_tree([0, 1, 1, 0, 1], 2, 1, lengths=[2, 3])
