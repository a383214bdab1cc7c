"""Fits that hold parameters fixed. Three are free, so they share the programs of the plain fits."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxctw
from jaxctw.steps.problem import pose
from tests.fitting.test_fit_experiment import (
    BOUNDS,
    DATA,
    START,
    TIMES,
    assert_near_least_squares,
    fitted,
    line,
)
from tests.simulators import KEY

WHOLE, LOWER = {"slope": START["slope"], "curve": 0.3} | START, BOUNDS[0] | {"curve": None}


def parabola(key, theta):
    return line(key, theta) + theta["curve"] * TIMES**2


def with_curve(curve=0.3, **options):
    options = {"bounds": (LOWER, None), "fixed": ["curve"]} | options
    return fitted(parabola, DATA + curve * TIMES**2, WHOLE | {"curve": curve}, **options)


@pytest.fixture(scope="module")
def fit():
    return with_curve()


def test_a_fixed_parameter_keeps_its_value_and_is_marked(fit):
    assert_near_least_squares(fit)
    assert (list(fit.theta), fit.theta["curve"]) == (list(WHOLE), 0.3)
    assert (fit.names, fit.information.names, fit.fixed) == (*2 * [tuple(START)], ("curve",))
    assert repr(fit).splitlines()[3].split() == ["curve", "0.3", "fixed"]
    assert repr(pickle.loads(pickle.dumps(fit))) == repr(fit)


def test_an_index_and_equal_bounds_do_the_same(fit):
    bounds = LOWER | {"curve": 0.3}, dict.fromkeys(START) | {"curve": 0.3}
    assert with_curve(fixed=1).theta == with_curve(fixed=None, bounds=bounds).theta == fit.theta


def test_another_fixed_value_compiles_nothing(fit, compilations):
    assert_near_least_squares(with_curve(0.5))
    assert not compilations


def test_planning_takes_the_whole_theta(fit):
    own = jaxctw.standard_errors(fit)
    assert_allclose([own.theta, own.absolute], [fit.to_frame().estimate, fit.stderr])
    variance = np.linalg.inv(fit.information.matrix)[0, 0]
    size = jaxctw.sample_size(fit.information, 1e-3, lambda x: x["slope"] * x["curve"], fit.theta)
    assert_allclose(size, 1e6 * 0.3**2 * variance, rtol=2e-3)


def test_fits_that_fix_different_entries_of_a_vector_are_not_added():
    def of_vector(key, theta):
        return line(key, {"slope": theta[0] + theta[1], "noise": theta[2], "level": theta[3]})

    start = [1.0, 1.0, 0.6, 10.0]
    fits = [fitted(of_vector, start=start, bounds=None, fixed=k) for k in (0, 1)]
    assert fits[0].names == ("theta[1]", "theta[2]", "theta[3]")
    with pytest.raises(ValueError, match="different parameters"):
        jaxctw.standard_errors(fits[0], known=fits[1])


def test_with_all_fixed_the_simulator_is_only_checked():
    truth = {"slope": 2.0, "noise": 0.5, "level": 10.0}
    right, wrong = (fitted(start=truth | {"level": x}, fixed=list(truth)) for x in (10.0, 10.2))
    assert (right.names, right.theta, right.converged) == ((), truth, True)
    assert right.p_value > 0.05 > 0.005 > wrong.p_value


@pytest.mark.parametrize(
    "bounds", [[(0, 5), (0.3, 0.3)], [[0, 0.3], [5, 0.3]], ([0, 0.3], [5, 0.3])]
)
def test_equal_bounds_in_each_form(bounds):
    problem = pose(line, [1.0, 0.3], bounds, KEY, fixed=())
    assert_allclose([problem.lower, problem.theta, problem.upper], [[0], [1], [5]])
    assert_allclose(jax.jit(problem.simulator.layout.unflatten)(np.array([2.0])), [2, 0.3])
    with pytest.raises(ValueError, match=r"theta\[1\] are both 0.3.*take it out of theta"):
        pose(line, [1.0, 0.3], bounds, KEY)


def test_bad_input():
    with pytest.raises(TypeError, match="Put the values in the guess"):
        with_curve(fixed={"curve": 1.0})
    with pytest.raises(ValueError, match=r"no parameter 'curv'.*'curve'"):
        with_curve(fixed=["curv"])
    with pytest.raises(ValueError, match="give it that value in the guess"):
        with_curve(bounds=(LOWER | {"curve": 1}, dict.fromkeys(START) | {"curve": 1}))
