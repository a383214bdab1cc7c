import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxctw.counting.curves import cubic_weights, truncation_bias
from jaxctw.steps.problem import Region, usable_steps
from jaxctw.steps.stencil import span, stencil

distances = st.sampled_from([np.inf]) | st.floats(0.01, 10)


@jax.jit
def design(theta, lower, upper, wanted):
    problem = Region(theta, lower, upper)
    found = stencil(problem, usable_steps(problem, wanted))
    return found._replace(moves=problem.move(found.moves)), cubic_weights(found.offsets[0])


@given(below=st.just(0.0) | distances, above=distances, wanted=st.floats(0.01, 10))
def test_points_stay_inside_and_differentiate_a_cubic_exactly(below, above, wanted):
    theta = np.array([0.5, -1], "f4")
    (steps, points, offsets), weights = design(
        theta, theta - below, theta + above, np.full(2, wanted)
    )
    moves = np.asarray(points) - theta[None]
    assert moves.shape == (9, 2)
    assert_allclose(moves[:5], np.outer(offsets[0] * steps[0], [1, 0]), atol=1e-6)
    assert np.all((-below <= moves) & (moves <= above))
    assert np.all(steps <= wanted * 1.04)
    if min(below, above) > 1.1 * wanted:
        assert_allclose(offsets[0], [0, -1, -0.5, 0.5, 1], atol=1e-4)
    cubic = np.polynomial.Polynomial([2, -3, 1, 4])
    assert_allclose(weights @ cubic(np.asarray(offsets[0])), cubic.coef, atol=2e-3)


def test_the_bias_past_the_cubic_is_that_of_a_logarithm():
    radius, offsets = 0.2, np.array([0, -1, -0.5, 0.5, 1])
    slope = np.polyfit(offsets, np.log1p(radius * offsets), 3)[-2]
    predicted = truncation_bias(*span(offsets), radius**2 / 3)
    assert_allclose(predicted, 1 - (slope / radius) ** 2, rtol=2 * radius**2)
