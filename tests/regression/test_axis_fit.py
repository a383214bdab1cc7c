"""The score along one coordinate, from tables that have no noise to speak of."""

import jax
import numpy as np
import pytest
import scipy.special

from jaxctw.counting.tables import ReferenceLaw
from jaxctw.regression.axis_fit import fit_axis

OFFSETS = np.array([0, -1, -0.5, 0.5, 1], np.float32)


@pytest.mark.parametrize(
    ("curve", "slope", "step"),
    [(np.tanh, 1, 0.7), (np.arctan, 1, 0.6), (scipy.special.erf, 2 / np.sqrt(np.pi), 0.7)],
)
def test_the_safe_slope_is_that_of_a_cubic_and_near_the_derivative(curve, slope, step):
    ones = 0.5 + 0.1 * curve(step * OFFSETS) + np.random.default_rng(0).normal(0, 1e-6, (9, 5))
    tables = np.stack([1 - ones, ones], axis=-1)[:, :, None].astype(np.float32)
    fit = jax.jit(fit_axis)(
        tables, OFFSETS, ReferenceLaw(np.ones((9, 1, 1), np.float32), tables[:, 0])
    )
    exact, cubic = 0.2 * slope * step, np.polyfit(OFFSETS, 2 * ones[0], 3)[2]
    assert abs(fit.slopes[1, 0, 0, 1] - cubic) < 0.2 * abs(cubic - exact) < 0.002 * exact


def test_a_curve_with_no_slope_leaves_a_finite_error():
    """With shared keys, a very weak parameter can change one symbol at both ends alike."""
    ones = np.tile(0.5 + 1e-4 * (abs(OFFSETS) == 1), (9, 1))
    ones[1:] += 1e-5 * np.outer(np.tile([-1, 1], 4), OFFSETS)  # the groups disagree on the slope
    tables = np.stack([1 - ones, ones], axis=-1)[:, :, None].astype(np.float32)
    fit = jax.jit(fit_axis)(
        tables, OFFSETS, ReferenceLaw(np.ones((9, 1, 1), np.float32), tables[:, 0])
    )
    assert np.isfinite(fit.truncation)
