"""The parts of a fit's search that need no learned score."""

import jax
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxctw.experiment import pose_experiment
from jaxctw.fitting.model import Model
from jaxctw.fitting.search.afar import search_from_afar
from jaxctw.fitting.search.equations import Equations
from jaxctw.fitting.search.ladder import ladder
from jaxctw.fitting.search.moves import Course, follow, solve
from jaxctw.fitting.search.quasi_likelihood import QuasiLikelihood
from jaxctw.learned.plan import experiment_stages
from tests.simulators import KEY

NOISE = np.random.default_rng(0).normal(size=(40, 3, 1))


def normal(key, theta):
    return theta[0] + theta[1] * jax.random.normal(key, (3,))


def model_with(bounds):
    problem = pose_experiment(normal, [0.5, 0.5], KEY, bounds, None, None)
    return Model(problem, experiment_stages(problem, 7000), 10**6, KEY)


@pytest.fixture(scope="module")
def model():
    return model_with(([-np.inf, 0], None))


def equations_for(slope, score, theta=(0.5, 0.5)):
    free = np.ones(2, bool)
    return Equations(np.array(theta), np.full(2, 9.0), np.eye(2), score, slope, free, 1e12, 1e12, 1)


@given(st.floats(1e-6, 1e6), st.floats(1e-3, 1))
def test_a_ladder_crosses_orders_of_magnitude_inside_the_bounds(model, size, step):
    theta = np.array([size, size])
    for axis in np.diag([step * size, step * size]):
        (k,), up, down = (
            np.flatnonzero(axis),
            ladder(model, theta, axis),
            ladder(model, theta, -axis),
        )
        assert np.all(np.diff(up[:, k]) >= 0)
        assert np.all(np.diff(down[:, k]) <= 0)
        assert up[-1, k] > 1e6 * size
        assert np.abs(down[:, k]).min() < 1e-6 * size
        assert (down[-1, k] > 0) == (k == 1)


@given(st.integers(0, 10**6))
def test_the_whole_move_is_least_squares_within_the_bounds(seed):
    rng, bounded = np.random.default_rng(seed), model_with((0, 1))
    slope, score = rng.normal(size=(2, 2)) + 3 * np.eye(2), 3 * rng.normal(size=2)
    move = solve(bounded, equations_for(slope, score))
    exact = scipy.optimize.minimize(
        lambda x: np.sum((slope @ x - score) ** 2), [0, 0], bounds=2 * [(-0.5, 0.5)], tol=1e-12
    )
    assert_allclose(move.whole, exact.x, atol=1e-4)
    assert np.all(np.abs(move.trusted) < 0.4)


@pytest.mark.parametrize("sharpness", [1.5, 2.5])
def test_the_secant_solves_a_linear_score_that_is_steeper_than_expected(model, sharpness):
    solution, misfit = np.array([0.52, 0.5]), QuasiLikelihood(0.5 + 0.5 * NOISE, False)
    theta, course = np.array([0.5, 0.5]), Course()
    for _ in range(2):
        equations = equations_for(np.eye(2), sharpness * (solution - theta), theta)
        theta, course = follow(model, misfit, equations, solve(model, equations), course)
    assert_allclose(theta, solution)


def test_a_move_that_plainly_harms_the_fit_is_shortened(model):
    equations, misfit = (
        equations_for(np.eye(2), np.array([2.0, 0])),
        QuasiLikelihood(0.5 + 0.5 * NOISE, False),
    )
    theta, _ = follow(model, misfit, equations, solve(model, equations), Course())
    assert 0.5 < theta[0] <= 1


@pytest.mark.parametrize(("level", "spread"), [(3e4, 2), (-1e-3, 1e-4), (0.5, 0.5)])
def test_the_search_from_afar_comes_within_reach_and_keeps_a_good_guess(model, level, spread):
    misfit, spent = QuasiLikelihood(level + spread * NOISE, False), model.spent
    found = search_from_afar(model, misfit, model.guess, np.full(2, 0.1), 30_000)
    assert model.spent - spent <= 30_000
    assert abs(found[0] - level) < 3 * found[1] < 0.1 * abs(level) + 30 * spread
    assert np.array_equal(found, model.guess) == (level == 0.5)
