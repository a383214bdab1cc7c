"""Derived quantities and draws, from fits whose estimates and errors are given."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxctw
from jaxctw.data.axis_labels import AxisLabels
from jaxctw.fitting.uncertainty import Uncertainty
from tests.simulators import KEY

THETA = {"rate": 0.5, "known": 7.0, "levels": np.array([3.0, -1.0])}
NAMES, ESTIMATE = ("rate", "levels[0]", "levels[1]"), np.array([0.5, 3, -1])
ERRORS, CORRELATIONS = (
    np.array([0.15, 0.02, 0.03]),
    np.array([[1, 0, 0.3], [0, 1, -0.8], [0.3, -0.8, 1]]),
)
COVARIANCE = CORRELATIONS * np.outer(ERRORS, ERRORS)


def fit_with(covariance=COVARIANCE, lower=0.0, upper=np.inf):
    known = Uncertainty(
        ESTIMATE, covariance, *np.array([[lower, -np.inf, -np.inf], [upper, np.inf, np.inf]])
    )
    results = known.stderr, covariance, None, True, 0.5, 0, ()
    private = known, covariance, None, "data", AxisLabels(), None
    return jaxctw.Fit(THETA, NAMES, ("known",), *results, *private)


def undetermined(**limits):
    covariance = COVARIANCE.copy()
    covariance[0] = covariance[:, 0] = np.nan
    covariance[0, 0] = np.inf
    return fit_with(covariance, **limits)


FIT = fit_with()


def test_a_sum_has_the_error_and_the_interval_of_a_normal_law():
    found = FIT.derive(lambda theta: theta["levels"].sum() * theta["known"])
    error = 7 * COVARIANCE[1:, 1:].sum() ** 0.5
    assert found.names == ("value",)
    assert_allclose([found.value, found.stderr], [[14], [error]], rtol=1e-9)
    # The 2.5% point of 10,000 draws has an error of 0.027 deviations.
    assert_allclose(
        np.ravel(found.interval()), 14 + np.array([-1.96, 1.96]) * error, atol=0.1 * error
    )


def test_a_ratio_has_the_error_of_the_delta_method():
    found = FIT.derive(lambda theta: {"z": theta["levels"] / theta["rate"], "a": theta["known"]})
    slopes = np.array([[-12, 2, 0], [4, 0, 2], [0, 0, 0]])
    assert found.names == ("z[0]", "z[1]", "a")
    assert_allclose(found.value, [6, -2, 7])
    assert_allclose(found.stderr, np.sqrt(np.diag(slopes @ COVARIANCE @ slopes.T)), rtol=2e-3)
    assert found.to_frame().upper.tolist() == found.interval()[1].tolist()
    assert repr(found).splitlines()[1].split()[:2] == ["z[0]", "6"]


@pytest.mark.parametrize(
    ("function", "level", "upper"),
    [
        (jnp.log, 0.95, np.inf),
        (jnp.exp, 0.99, 0.7),
        (np.log, 0.5, np.inf),
        (lambda x: -x if x > 0.4 else -math.sqrt(0.4 * x), 0.9, 0.7),
    ],
)
def test_a_monotone_function_has_the_function_of_the_interval(function, level, upper):
    fit = fit_with(upper=upper)
    wanted = sorted(float(function(ends[0])) for ends in fit.interval(level))
    found = fit.derive(lambda theta: function(theta["rate"])).interval(level)
    assert_allclose(np.ravel(found), wanted, rtol=1e-5)


def test_a_peak_and_a_step_get_no_small_error():
    found = FIT.derive(lambda x: [(x["levels"][0] - 3) ** 2, x["levels"][0] > 3.01])
    assert_allclose(found.stderr, [0.97 * 0.02**2, 0.5], rtol=0.05)
    assert_allclose(found.interval()[1], [stats.chi2.ppf(0.975, 1) * 0.02**2, 1], rtol=0.01)


@pytest.mark.parametrize(
    "function", [lambda x: x, lambda x: jnp.minimum(x, 0.4), lambda x: x > 300]
)
def test_what_an_undetermined_parameter_changes_gets_no_small_error(function):
    found = undetermined(lower=0.25).derive(lambda x: [function(x["rate"]), x["levels"][0]])
    assert_allclose(found.stderr, [np.inf, 0.02])
    assert_allclose(np.array(found.interval())[:, 0], [function(0.25), function(np.inf)], rtol=1e-6)
    assert "cannot determine changes value[0]." in repr(found)


def test_draws_that_give_nan_widen_the_interval_and_are_named():
    found = fit_with(lower=-np.inf).derive(lambda theta: jnp.log(theta["rate"] - 0.3))
    assert found.interval()[0] == -np.inf
    assert "NaN" in repr(found)


def test_draws_are_stacked_like_the_guess_and_agree_with_the_interval():
    fit, count = fit_with(upper=0.85), 40_000
    draws = fit.sample(KEY, count)
    assert [(name, x.shape[1:]) for name, x in draws.items()] == [
        (name, np.shape(x)) for name, x in THETA.items()
    ]
    assert_array_equal(draws["known"], 7)
    free = np.column_stack([draws["rate"], draws["levels"]])
    assert 0 <= free[:, 0].min() < free[:, 0].max() <= 0.85
    below = np.mean(free[None] < np.array(fit.interval(0.9))[:, None], 1)
    assert_allclose(below, [[0.05] * 3, [0.95] * 3], atol=4 * (0.05 / count) ** 0.5)
    assert_allclose(np.corrcoef(free.T), CORRELATIONS, atol=4 / count**0.5)
    assert not np.array_equal(fit.sample(jax.random.key(1), count)["rate"], draws["rate"])


def test_bad_input():
    with pytest.raises(ValueError, match=r"cannot determine rate.*fixed=\['rate'\]"):
        undetermined().sample(KEY, 10)
    with pytest.raises(ValueError, match="finite real"):
        FIT.derive(lambda theta: jnp.log(-theta["rate"]))
    with pytest.raises(ValueError, match="interrupted"):
        fit_with(np.full((3, 3), np.nan)).derive(lambda theta: theta["rate"])
    unsure = dataclasses.replace(FIT, converged=False)
    assert "not converged" in repr(unsure.derive(lambda theta: theta["rate"]))
    with pytest.warns(UserWarning, match="not converged"):
        unsure.sample(KEY, 10)
