"""Arguments that have labels, priors that must count once, and the truths of a study."""

import dataclasses
import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxctw
from jaxctw.base.errors import Errors
from jaxctw.base.labels import matched


def estimate_of(matrix, names=("a", "b"), error=1e-6, **labels):
    matrix, d = np.array(matrix, float), len(names)
    rows = np.full((1, d, d), error)
    fields = matrix, rows[0], np.ones(d), np.int32(0), np.ones(d), Errors(rows, 0 * matrix, rows, 9)
    return jaxctw.Estimate(
        *fields, **{"names": names, "symbols": 1, "depth": 1, "method": "A"} | labels
    )


def test_a_name_stands_for_itself_before_it_stands_for_a_subtree():
    assert matched(["k.on", "k"], ["k", "k.on", "k.off", "k[0]"], "x") == [1, 0, 1, 1]
    estimate = estimate_of(np.diag([1, 4]), ("k", "k.on"))
    assert jaxctw.sample_size(estimate, {"k": 1, "k.on": 0.1}) == 25
    assert jaxctw.marginalize(estimate, "k").names == ("k.on",)
    with pytest.raises(ValueError, match=r"lacks \['b'\] and has \['c'\] and repeats \['a'\]"):
        matched(["a", "a", "c"], ["a", "b"], "x")


@pytest.mark.parametrize("form", [pd.Series, dict])
def test_counts_and_costs_are_matched_by_label(form):
    parts, numbers = (
        {"early": np.diag([1.0, 0]), "late": np.diag([0.0, 1])},
        {"late": 9, "early": 1},
    )
    assert_allclose(jaxctw.combine(form(parts), form(numbers)), np.diag([1, 9]))
    assert_allclose(jaxctw.combine([*parts.values()], form({1: 9, 0: 1})), np.diag([1, 9]))
    assert_allclose(
        jaxctw.allocate(form(parts), costs=form(numbers)).weights, [0.9, 0.1], atol=1e-4
    )
    with pytest.raises(ValueError, match=r"lacks \['early'\]"):
        jaxctw.combine(form(parts), form({"late": 9}))


def test_the_order_of_a_counted_and_a_learned_estimate_does_not_matter():
    matrix = [[1, 1 - 2e-4], [1 - 2e-4, 1]]
    learned = dataclasses.replace(
        estimate_of(matrix, depth=None, method="B"), steps=np.array([9, 1.0])
    )
    first, second = map(jaxctw.combine, itertools.permutations([estimate_of(matrix), learned]))
    assert repr(first) == repr(second)
    assert repr(jaxctw.identifiability(first)) == repr(jaxctw.identifiability(second))


@pytest.mark.parametrize(
    "use",
    [
        lambda x: jaxctw.standard_errors(x, n=25),
        lambda x: jaxctw.cramer_rao(jax.jit(lambda x: x)(x), 25),
        lambda x: jaxctw.sample_size(x, 0.01),
        lambda x: jaxctw.sample_size_interval(x, 0.01),
        lambda x: jaxctw.combine([x], [25]),
        lambda x: jaxctw.combine([x, x]),
        lambda x: jaxctw.standard_errors(jaxctw.marginalize(x, "a"), n=25),
    ],
)
def test_a_prior_is_never_counted_twice(use):
    with pytest.raises(ValueError, match="prior"):
        use(jaxctw.add_prior(estimate_of(4 * np.eye(2)), 0.01, n=1))


def test_a_prior_counts_once_at_its_own_n_and_as_what_is_known():
    estimate, posterior = estimate_of(4 * np.eye(2)), (25 * 4 + 100) ** -0.5
    informed = jaxctw.add_prior(estimate, 0.01, n=25)
    for found in (
        jaxctw.standard_errors(informed, n=25),
        jaxctw.standard_errors(jaxctw.combine([informed], [25])),
        jaxctw.standard_errors(estimate, n=25, known=100 * np.eye(2)),
    ):
        assert_allclose(found.absolute, posterior, rtol=1e-5)


@given(seed=st.integers(0, 10**6), rank=st.integers(1, 3), tolerance=st.floats(0.003, 3))
def test_the_sample_size_beside_what_is_known_is_the_least_that_is_enough(seed, rank, tolerance):
    rng = np.random.default_rng(seed)
    per_run, known = (x @ x.T for x in (rng.normal(size=(3, 5)), 5 * rng.normal(size=(3, rank))))

    def is_enough(n):
        total = n * per_run + known
        return (
            np.linalg.matrix_rank(total) == 3
            and np.diag(np.linalg.inv(total)).max() <= tolerance**2
        )

    n = jaxctw.sample_size(per_run, tolerance, known=known)
    assert is_enough(n * (1 + 1e-5))
    assert n == 0 or not is_enough(n - 1)


def test_what_is_known_can_fill_a_direction_that_the_runs_miss():
    assert jaxctw.sample_size(np.diag([4.0, 0]), 0.1, known=np.diag([20.0, 400])) == 20
    assert jax.jit(lambda x: jaxctw.sample_size(x, 0.11, known=20 * np.eye(2)))(4 * np.eye(2)) == 16
    with pytest.raises(ValueError, match="No number of runs"):
        jaxctw.sample_size(np.diag([4.0, 0]), 0.1, known=np.diag([20.0, 50]))


RESULTS = np.array([2.0, 3.0])[:, None, None] + np.zeros((2, 5, 2))


@pytest.mark.parametrize("truth", [[[2.0], [3.0]], [[2.0, 2], [3, 3]], pd.DataFrame({"x": [2, 3]})])
def test_a_truth_for_each_point(truth):
    assert not jaxctw.summarize(RESULTS, truth, axis=1).bias.any()


def test_a_truth_that_could_be_for_the_points_or_for_the_entries_is_refused():
    with pytest.raises(ValueError, match=r"ambiguous.*\(2, 1\).*\(1, 2\)"):
        jaxctw.summarize(RESULTS, [2.0, 3.0], axis=1)
    assert jaxctw.summarize(RESULTS, [[2.0, 3.0]], axis=1).bias.tolist() == [[0, -1], [1, 0]]
    assert not jaxctw.summarize(RESULTS[..., [0, 0, 1]], [2.0, 3.0], axis=1).bias.any()


def test_a_frame_of_truths_is_matched_to_the_grid_and_a_matrix_to_the_names():
    def stack(matrices):
        return jaxctw.Estimate._stack([jaxctw.Estimate._stack(2 * [x]) for x in matrices])

    grid = {"gain": [0.1, 0.3, 0.1], "depth": [1, 1, 2]}
    results = stack([estimate_of([[1 / x]], ("a",)) for x in grid["gain"]])._on_grid(grid)
    truths = pd.DataFrame({"gain": np.float32([0.3, 0.2, 0.1]), "exact": [1 / 0.3, 5, 10]})
    for truth in (truths, truths.set_index("gain")["exact"]):
        assert not jaxctw.summarize(results, truth).bias.any()
    turned = pd.DataFrame(np.diag([4, 1]), ["b", "a"], ["b", "a"])
    assert not jaxctw.summarize(stack([estimate_of(np.diag([1, 4]))]), turned).bias.any()


def test_a_masked_result_has_failed():
    summary = jaxctw.summarize(np.ma.masked_equal([1.0, 2.0, 3.0, -999.0], -999.0), 2.0)
    assert (summary.bias, summary.failed) == (0, 1)
