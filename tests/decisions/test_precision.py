"""Standard errors and identifiability, on estimates whose noise is drawn from a known law."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxctw
from jaxctw import Status, identifiability, standard_errors
from jaxctw.base.errors import Errors
from jaxctw.base.matrices import near_singular

SCORES = np.array([[1.0, 1, 0.5], [0, 0, 1]])  # the first two parameters act alike
FLAT, WEAK = SCORES.T @ SCORES, SCORES.T @ SCORES + 0.05 * np.eye(3)


def estimate(truth, noise, seed=0):
    """The mean of twelve groups, with its negative eigenvalues clipped."""
    draws = np.random.default_rng(seed).normal(size=(12, *truth.shape))
    groups = truth + noise * 6**0.5 * (draws + draws.mT)
    values, vectors = np.linalg.eigh(groups.mean(0))
    matrix, rows = vectors * values.clip(0) @ vectors.T, (groups - groups.mean(0)) / 132**0.5
    status = np.int32(Status.NEAR_SINGULAR * near_singular(matrix, rows, True))
    arrays = matrix, np.linalg.norm(rows, axis=0), np.ones(3), status, np.array([2.0, -4, 1])
    errors = Errors(rows, 0 * matrix, rows, 12)
    return jaxctw.Estimate(*arrays, errors, ("a", "b", "c"), 5000, None, "experiment_information")


def text(result):
    return " ".join(str(result).split())


@given(st.integers(0, 10**6))
def test_errors_are_those_of_the_inverse_in_any_units(seed):
    factor = np.random.default_rng(seed).normal(size=(3, 9)) * np.array([1e-4, 1, 1e4])[:, None]
    table = standard_errors(factor @ factor.T, 32, theta={"a": [1, -2], "b": 4})
    exact = np.diag(np.linalg.inv(32 * factor @ factor.T)) ** 0.5
    assert_allclose([table.absolute, table.relative * [1, 2, 4], *table.interval()], 4 * [exact])
    assert table.to_frame()["parameter"].tolist() == ["a[0]", "a[1]", "b"]


def test_intervals_cover():
    truth, count = FLAT + np.eye(3), 300
    exact = standard_errors(truth, 10).absolute
    lower, upper = np.stack(
        [standard_errors(estimate(truth, 0.05, k), 10).interval() for k in range(count)], 1
    )
    covered = np.mean((lower <= exact) & (exact <= upper), 0)
    assert_allclose(covered, 0.95, atol=4 * (0.95 * 0.05 / count) ** 0.5)


def test_a_flat_direction_is_told_from_one_that_is_only_unresolved():
    flat, noisy = estimate(FLAT, 1e-4), estimate(WEAK, 0.04)
    found = identifiability(flat)
    assert found.verdicts == ("flat", "identified", "identified")
    assert_allclose(abs(found.directions[0]), [0.5**0.5, 0.5**0.5, 0], atol=1e-3)
    assert found.to_frame().columns.tolist()[-3:] == ["a", "b", "c"]
    assert identifiability(noisy).verdicts[0] == "unresolved"
    assert identifiability(estimate(WEAK, 0.004)).verdicts == 3 * ("identified",)
    for one, said, unsaid in (
        (flat, "cannot identify", "too few"),
        (noisy, "too few", "cannot identify"),
    ):
        with pytest.raises(ValueError, match=r"0\.\d+·a -0\.\d+·b") as refusal:
            jaxctw.sample_size(one, 0.1)
        for shown in map(text, (one, identifiability(one), refusal.value)):
            assert said in shown.lower()
            assert unsaid not in shown.lower()
    assert_allclose(standard_errors(flat).absolute, [np.inf, np.inf, 1], rtol=0.01)
    table = standard_errors(noisy)
    assert np.isfinite(table.absolute).all()
    assert np.isinf(table.interval()[1]).tolist() == [True, True, False]
    assert "a, b is unresolved" in text(table)


def test_a_clipped_eigenvalue_does_not_erase_a_parameter_that_is_well_determined():
    truth = np.array([[12.9, 0, 0], [0, 1, 0.99], [0, 0.99, 1]])
    clipped = [
        x for x in (estimate(truth, 0.03, k) for k in range(40)) if np.linalg.det(x.matrix) < 1e-9
    ]
    assert len(clipped) > 5
    for found in (jaxctw.marginalize(x, ["b", "c"]) for x in clipped):
        assert abs(found.matrix - 12.9) < 4 * found.stderr < 1


def test_a_stack_gives_a_stack_and_a_singular_member_spoils_only_itself():
    members = [estimate(x, 1e-4) for x in (WEAK, FLAT, 2 * WEAK, WEAK)]
    stack = jax.tree.map(lambda *x: np.reshape(x, (2, 2, *np.shape(x[0]))), *members)
    bounds, left = jaxctw.cramer_rao(stack, 5), jaxctw.marginalize(stack, "c")
    assert np.isnan(bounds).any((2, 3)).tolist() == [[False, True], [False, False]]
    assert_allclose(bounds[1, 0], jaxctw.cramer_rao(members[2], 5))
    assert_allclose(left[1][0].interval(), jaxctw.marginalize(members[2], "c").interval())
    for given_ in (stack, np.reshape([WEAK, FLAT, 2 * WEAK, WEAK], (2, 2, 3, 3))):
        found = jaxctw.design_criterion(given_, "A", of=[2])
        assert_allclose(
            found.ravel(), [1 / np.linalg.pinv(x)[2, 2] for x in (WEAK, FLAT, 2 * WEAK, WEAK)], 0.01
        )
    assert_allclose(jax.jit(jaxctw.cramer_rao)(stack, 5)[1, 0], bounds[1, 0], 1e-3)
