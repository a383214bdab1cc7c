"""Planning, transforms, summaries and display: what is done with a finished estimate."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxctw
from jaxctw import Status, cramer_rao, sample_size
from tests.simulators import runs
from tests.studies import study_of

FOUR, THETA = jaxctw.sources.four_state_chain(), np.array([1.0, -1, 1])
SINGULAR = np.array([[1.0, 2], [2, 4]])


@pytest.fixture(scope="module")
def study():
    return runs(
        FOUR, THETA, 200, alphabet_size=4, budget=300_000, method=jaxctw.ScoreRegression(1.0)
    )


@pytest.fixture
def estimate(study):
    return jax.tree.map(lambda leaf: leaf[0], study)


def random_information(seed):
    """Well conditioned, but with parameters whose units span eight decades."""
    factor = np.random.default_rng(seed).normal(size=(3, 9)) * np.array([1e-4, 1, 1e4])[:, None]
    return factor @ factor.T


def assert_same_in_any_units(found, expected):
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert_allclose(found / scale, expected / scale, atol=1e-4)


@pytest.mark.parametrize("double", [False, True])
def test_the_analytic_budgets_of_the_paper(double):
    with jax.enable_x64(double):
        theta = np.log([1, 3 / 7, 17 / 3, 3 / 17])
        information = jaxctw.sources.pattern_chain().fisher_information(theta)
        sizes = [
            sample_size(information, t, lambda x: jax.nn.sigmoid(x[2]), theta)
            for t in (0.1, 0.05, 0.02, 0.01)
        ]
    assert sizes == [153, 612, 3825, 15300]


def test_sample_size_rounds_up_and_uses_the_whole_matrix():
    assert sample_size(1 / 1.0001, 0.1) == 101
    assert sample_size([[2, 1], [1, 1]], 0.1, lambda t: t["b"], {"a": 0, "b": 0}) == 200
    assert sample_size([[2, 1], [1, 1]], [0.05, 0.1]) == 400
    assert sample_size(1e-6, 1e-3) == pytest.approx(1e12, rel=1e-5)


@given(st.integers(0, 10_000))
def test_algebra_in_any_units(seed):
    matrix = random_information(seed)
    inverse = np.linalg.inv(matrix)
    assert_same_in_any_units(cramer_rao(matrix, 50), inverse / 50)
    assert_same_in_any_units(jaxctw.marginalize(matrix, [1]), np.linalg.inv(inverse[::2, ::2]))
    assert_same_in_any_units(cramer_rao(jaxctw.add_prior(matrix, inverse, 3), 3), inverse / 4)
    expected = [
        3 / np.trace(inverse),
        np.linalg.det(matrix) ** (1 / 3),
        1 / np.linalg.eigvalsh(inverse)[-1],
    ]
    assert_allclose([jaxctw.design_criterion(matrix, kind) for kind in "ADE"], expected, rtol=1e-3)


def test_reparameterizing_equals_the_information_of_the_composed_source():
    def to_theta(phi):
        return jnp.stack([phi["u"] ** 2, -phi["v"], phi["u"] * phi["v"]])

    composed = jaxctw.sources.MarkovSource(lambda phi: FOUR.transition(to_theta(phi)), 4)
    phi = {"u": 1.0, "v": 1.0}
    found = jaxctw.reparameterize(FOUR.fisher_information(THETA), to_theta, phi)
    assert_allclose(found, composed.fisher_information(phi), rtol=1e-4)


def test_a_singular_matrix_names_its_direction():
    for call in (lambda m: cramer_rao(m, 10), lambda m: sample_size(m, 0.1)):
        with pytest.raises(ValueError, match=r"0.89·theta\[0\] -0.45·theta\[1\]"):
            call(SINGULAR)
        assert np.isnan(jax.jit(call)(SINGULAR)).all()
    assert jaxctw.design_criterion(SINGULAR, "A") == jaxctw.marginalize(SINGULAR, 0) == 0
    assert np.isfinite(cramer_rao(jaxctw.add_prior(SINGULAR, [1, np.inf], 10), 10)).all()


@pytest.mark.slow
def test_an_entry_that_is_mere_rounding_does_not_make_an_estimate_unusable():
    matrix = np.array([[1, 1.5e-4], [1.5e-4, 2e-8]])  # which has a correlation of 1.06
    rounded = study_of(matrix[None, None], np.full((1, 1, 2, 2), 1e-6))[0, 0]
    assert_allclose(
        jaxctw.standard_errors(rounded, known=np.eye(2)).absolute, [0.5**0.5, 1], rtol=1e-3
    )
    with pytest.raises(ValueError, match="positive semidefinite"):
        jaxctw.standard_errors(matrix)


def test_errors_carry_into_derived_quantities(study):
    def quantity(theta):
        return theta[0] - theta[1]

    def derive(estimate):
        return jaxctw.marginalize(estimate, "theta[1]"), jaxctw.sample_size_interval(
            estimate, 0.01, quantity, THETA
        )

    marginal, (lower, upper) = jax.jit(jax.vmap(derive))(study)
    truth = FOUR.fisher_information(THETA)
    size = sample_size(truth, 0.01, quantity, THETA)
    coverage = [
        *jaxctw.summarize(marginal, jaxctw.marginalize(truth, 1)).coverage.ravel(),
        np.mean((lower <= size) & (size <= upper)),
    ]
    assert marginal.names == ("theta[0]", "theta[2]")
    assert_allclose(coverage, 0.95, atol=4 * np.sqrt(0.95 * 0.05 / 200))


def test_reparameterizing_an_estimate(estimate):
    doubled = jaxctw.reparameterize(estimate, lambda phi: 2 * phi, THETA / 2)
    assert doubled.names[0] == "phi[0]"
    assert_allclose(
        [doubled.stderr, *doubled.interval()],
        4 * np.array([estimate.stderr, *estimate.interval()]),
        rtol=1e-5,
    )
    with pytest.raises(ValueError, match="was made at"):
        jaxctw.reparameterize(estimate, lambda phi: 2 * phi, THETA)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cramer_rao([[1, 2], [2, 1]], 1), "positive semidefinite"),
        (lambda: cramer_rao([[1, 0.5], [0, 1]], 1), "symmetric"),
        (lambda: cramer_rao(np.ones((2, 3)), 1), "shape"),
        (lambda: cramer_rao(1.0, 0), "positive"),
        (lambda: sample_size(1.0, -1), "positive"),
        (lambda: sample_size(1.0, 0.1, jnp.sin), "theta="),
        (lambda: sample_size(1.0, 0.1, jnp.cos, 0.0), "zero gradient"),
        (lambda: sample_size(1.0, 0.1, jnp.sum, [1, 2]), "2 entries"),
        (lambda: jaxctw.sample_size_interval(1.0, 0.1), "no errors"),
        (lambda: jaxctw.marginalize(np.eye(2), 2), "no parameter"),
        (lambda: jaxctw.marginalize(np.eye(2), [0, 1]), "leave some"),
        (lambda: jaxctw.add_prior(np.eye(2), [1, 0], 1), "positive variances"),
        (lambda: jaxctw.design_criterion(1.0, "G"), "kind"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_summary_of_a_grid_leaves_out_failed_runs(study):
    grid = jax.tree.map(lambda leaf: leaf.reshape(2, 100, *leaf.shape[1:]).copy(), study)
    grid.matrix[1, 0], grid.status[:], grid.status[1, :3] = np.nan, 0, 1
    truth, kept = np.asarray(FOUR.fisher_information(THETA)), grid.matrix[1, 1:].astype(float)
    summary = jaxctw.summarize(grid, truth)
    assert (summary.flagged.tolist(), summary.failed.tolist()) == ([0, 3], [0, 1])
    assert_allclose(summary.bias[1], kept.mean(0) - truth)
    assert_allclose(summary.monte_carlo_error[1], kept.std(0, ddof=1) / np.sqrt(99))
    assert_allclose(
        summary.relative_error[1],
        np.linalg.norm(kept - truth, axis=(1, 2)).mean() / np.linalg.norm(truth),
        rtol=1e-6,
    )
    assert "(3 of 200)" in repr(grid)


def test_display_and_conversion(estimate):
    shown = dataclasses.replace(
        estimate,
        names=("<b>", "x&y", "z"),
        matrix=np.diag([0.123456, 2.5e9, 1.0]),
        stderr=np.diag([0.00123, 3.1e7, 0.0]),
        status=np.int32(Status.DEPTH_TOO_SMALL),
    )
    for text in (repr(shown), shown._repr_html_()):
        assert all(part in text for part in ("0.1235 ± 0.0012", "(2.500 ± 0.031)e9", "Raise depth"))
    assert "<b>" not in shown._repr_html_()
    assert "x&amp;y" in shown._repr_html_()
    assert json.loads(json.dumps(shown.to_dict()))["flags"] == ["DEPTH_TOO_SMALL"]
    assert_allclose(np.asarray(estimate), estimate.matrix)
    assert len(Status(2 ** len(Status) - 1).explain()) == len(Status)
