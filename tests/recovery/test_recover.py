import cvxpy as cp
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxctw import (
    ConstrainedFit,
    LeastSquares,
    conditioning,
    default_directions,
    minimal_directions,
    recover,
)


def curvatures_of(matrix, directions):
    return np.einsum("mk,kl,ml->m", directions, matrix, directions)


def noisy_problem(d, rank, design, seed=0):
    rng = np.random.default_rng(seed)
    factor = rng.normal(size=(d, rank))
    directions = minimal_directions(d) if design == "minimal" else default_directions(d)
    if design == "random":
        extra = rng.normal(size=(d * (d + 1) // 2 + d, d))
        directions = np.vstack([np.eye(d), extra / np.linalg.norm(extra, axis=1, keepdims=True)])
    exact = curvatures_of(factor @ factor.T / rank, directions)
    return directions, exact + 0.2 * rng.normal(size=len(exact))


def solve_with_cvxpy(directions, curvatures, fit, covariance):
    m, d = directions.shape
    x = cp.Variable((d, d), PSD=True)
    covariance = np.ones(m) if covariance is None else covariance
    root = np.linalg.inv(
        np.linalg.cholesky(np.diag(covariance) if covariance.ndim == 1 else covariance)
    )
    outer = np.einsum("mk,ml->mkl", directions, directions).reshape(m, -1)
    cost = cp.sum_squares((root @ outer) @ cp.vec(x, order="C") - root @ curvatures)
    cost += fit.ridge * (cp.sum_squares(x) + cp.sum_squares(cp.diag(x))) / 2
    held = [cp.diag(x) == np.maximum(curvatures[:d], 0)] if fit.anchor == "hard" else []
    if isinstance(fit.anchor, float):
        cost += fit.anchor * cp.sum_squares(cp.diag(x) - curvatures[:d])
    cp.Problem(cp.Minimize(cost), held).solve(solver=cp.SCS, eps=1e-8)
    return x.value


@pytest.mark.parametrize(
    ("d", "rank", "design", "fit", "weights"),
    [
        (1, 1, "default", ConstrainedFit(anchor="hard"), None),
        (3, 1, "minimal", ConstrainedFit(), None),
        (3, 3, "default", ConstrainedFit(anchor=4.0), "full"),
        (6, 2, "random", ConstrainedFit(ridge=0.1, anchor="hard"), "diagonal"),
        (10, 3, "random", ConstrainedFit(), "diagonal"),
        (20, 4, "default", ConstrainedFit(), None),
        (20, 2, "minimal", ConstrainedFit(anchor="hard"), None),
        (20, 20, "minimal", ConstrainedFit(anchor=0.5), "diagonal"),
    ],
)
def test_constrained_fits_agree_with_cvxpy(d, rank, design, fit, weights):
    directions, curvatures = noisy_problem(d, rank, design)
    curvatures[:d] = np.abs(curvatures[:d])
    variances = np.exp(np.random.default_rng(1).normal(size=len(curvatures)))
    covariance = {None: None, "diagonal": variances, "full": np.diag(variances) + 0.5}[weights]
    expected = solve_with_cvxpy(directions, curvatures, fit, covariance)
    for scale in (1e-6, 1, 1e6):
        found = recover(directions, scale * curvatures, fit, covariance) / scale
        assert np.linalg.norm(found - expected) < 1e-3 * np.linalg.norm(expected)


@given(st.integers(0, 10_000), st.sampled_from([LeastSquares(), ConstrainedFit(anchor="hard")]))
def test_exact_curvatures_give_the_matrix_back(seed, recovery):
    factor = np.random.default_rng(seed).normal(size=(4, 4))
    matrix, directions = factor @ factor.T, 3 * minimal_directions(4)
    assert_allclose(
        recover(directions, curvatures_of(matrix, directions), recovery), matrix, atol=1e-4
    )


@pytest.mark.parametrize("ridge", [0.0, 0.3, "auto"])
@pytest.mark.parametrize("covariance", [None, np.array([1, 2, 3, 4.0]), np.eye(4) + 0.4])
def test_least_squares_equals_the_normal_equations(ridge, covariance):
    u = np.array([[1, 0, 0], [0, 1, 0], [0.5, 0.5, 1], [0.5, 0.5, -1]])
    v = np.array([2.0, 1.0, 2.1, 1.2])
    w = (
        np.eye(4)
        if covariance is None
        else np.linalg.inv(covariance * (np.eye(4) if covariance.ndim == 1 else 1))
    )
    penalty = 1e-3 * np.trace(u.T @ w @ u) / 3 if ridge == "auto" else ridge
    a, b, c = np.linalg.solve(u.T @ w @ u + penalty * np.eye(3), u.T @ w @ v)
    found = jax.jit(lambda *x: recover(*x[:2], LeastSquares(ridge), x[2]))(
        default_directions(2), v, covariance
    )
    assert_allclose(found, [[a, c], [c, b]], rtol=1e-5)


def test_negative_eigenvalues_are_clipped():
    directions = minimal_directions(2)
    found = recover(directions, curvatures_of(np.array([[1, 2], [2, 1]]), directions))
    assert_allclose(found, np.full((2, 2), 1.5), rtol=1e-5)


def test_a_negative_anchor_is_held_at_zero():
    found = recover(minimal_directions(2), [-1.0, 2.0, 3.0], ConstrainedFit(anchor="hard"))
    assert_allclose(found, [[0, 0], [0, 2]], atol=1e-6)
    assert_allclose(
        recover(minimal_directions(2), [-1.0, -2.0, -1.0], ConstrainedFit()), 0, atol=1e-6
    )


def test_a_fit_that_has_not_converged_says_so():
    directions, curvatures = noisy_problem(6, 1, "minimal")
    hasty = ConstrainedFit(max_iterations=2)
    with pytest.raises(ValueError, match="not converged"):
        recover(directions, curvatures, hasty)
    assert np.isnan(jax.jit(lambda v: recover(directions, v, hasty))(curvatures)).all()


def test_opposite_diagonals_halve_the_conditioning_constant():
    assert_allclose(
        conditioning(default_directions(3)) / conditioning(minimal_directions(3)), 0.5, atol=0.05
    )
    assert_allclose(conditioning([[2.0]]), 0.25)


def test_directions_that_miss_an_entry():
    directions = np.array([[1.0, 0], [0, 1], [-1, 0]])
    with pytest.raises(ValueError, match=r"Entry \(0, 1\)"):
        recover(directions, np.ones(3))
    assert np.isnan(jax.jit(recover)(directions, np.ones(3))).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: recover(np.eye(2), [1, 1]), "do not determine"),
        (lambda: recover([[1.0]], [1, 1]), "curvatures has shape"),
        (lambda: recover([[1.0]], [np.nan]), "not finite"),
        (lambda: recover([[1.0]], [1], covariance=[0.0]), "positive definite"),
        (lambda: recover([[1.0], [2.0]], [1, 4], covariance=np.ones((2, 2))), "positive definite"),
        (lambda: recover([[1.0]], [1], LeastSquares(weighting="full")), "needs covariance"),
        (lambda: recover([[1, 0], [1, 1], [1, -1]], [1, 1, 1], ConstrainedFit(anchor=1)), r"\[1\]"),
        (lambda: LeastSquares(ridge=-1), "ridge"),
        (lambda: ConstrainedFit(anchor="soft"), "anchor"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
