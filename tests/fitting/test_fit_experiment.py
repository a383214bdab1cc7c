"""Fits against least squares. All cases have one size, and so share their compiled programs."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxctw
import jaxctw.plot
from jaxctw.runtime.progress import reporting_to
from tests.simulators import KEY

TIMES, RUNS, N = np.arange(5) - 1.0, 16_000, 40
START = {"slope": -3.0, "noise": 1.5, "level": 5.0}
BOUNDS = ({"slope": None, "noise": 0, "level": None}, None)
DATA = 10 + 2 * TIMES + 0.5 * np.random.default_rng(0).normal(size=(N, 5))


def line(key, theta):
    return theta["level"] + theta["slope"] * TIMES + theta["noise"] * jax.random.normal(key, (5,))


def fitted(simulate=line, data=DATA, start=START, **options):
    options = {"bounds": BOUNDS, "runs": RUNS, "progress": False} | options
    return jaxctw.fit_experiment(simulate, data, start, KEY, **options)


def least_squares(data):
    """The maximum-likelihood estimate and its errors, for level, noise and slope."""
    design = np.column_stack([np.ones(data.size), np.tile(TIMES, len(data))])
    (level, slope), (squares,), *_ = np.linalg.lstsq(design, data.ravel())
    noise = (squares / data.size) ** 0.5
    errors = noise * np.diag(np.linalg.inv(design.T @ design)) ** 0.5
    return np.array([level, noise, slope]), np.insert(errors, 1, noise / (2 * data.size) ** 0.5)


def assert_near_least_squares(fit, data=DATA):
    """Weights from 2,500 runs differ from the exact score by about 0.3 standard errors."""
    exact, errors = least_squares(data)
    assert fit.converged, fit
    assert np.all(np.abs([fit.theta[name] for name in fit.names] - exact) < 1.1 * errors), fit
    assert_allclose(fit.stderr, errors, rtol=0.3)


@pytest.fixture(scope="module")
def fit():
    return fitted()


def test_a_far_start_ends_at_the_maximum_of_the_likelihood(fit):
    assert_near_least_squares(fit)
    assert list(fit.theta) == list(START)
    assert_allclose(fit.information.theta, [fit.theta[name] for name in fit.names])
    assert fit.information.per == "run"
    assert fit.spent <= RUNS
    assert fit.p_value > 0.01


def test_it_prints_and_draws(fit):
    frame = fit.to_frame().set_index("parameter")
    assert_allclose(frame.upper - frame.lower, 2 * 1.96 * fit.stderr, rtol=0.05)
    assert f"{fit.theta['slope']:.4g}" in repr(fit)
    assert "It has converged" in repr(fit)
    axes = jaxctw.plot.fit(fit)
    assert len(axes["channel 0"].lines) == N + 1
    assert f"{fit.p_value:.2g}" in axes["check"].get_title()
    plt.close("all")


def test_a_fit_is_known_once(fit):
    assert_allclose(jaxctw.standard_errors(np.zeros((3, 3)), 9, known=fit).absolute, fit.stderr)
    more = jaxctw.standard_errors(fit.information, 3 * N, known=fit)
    assert_allclose(more.absolute, fit.stderr / 2, rtol=0.2)
    assert jaxctw.sample_size(fit.information, 1.01 * fit.stderr.max(), known=fit) == 0


def test_a_data_frame_gives_the_same_fit_and_nothing_is_compiled(fit, compilations):
    assert fitted(data=pd.DataFrame(DATA, columns=list("abcde"))).theta == fit.theta
    assert not compilations


def test_a_host_simulator_stays_inside_the_bounds_and_the_budget_and_ends_near_one():
    calls = []

    def on_host(rng, theta, steps):
        calls.append(theta["slope"])
        return rng.normal(theta["level"] + theta["slope"] * TIMES, theta["noise"])

    upper = {"slope": 1.97, "noise": None, "level": None}
    simulate = jaxctw.host_simulator(on_host, dtype=float)
    found = fitted(simulate, steps=5, bounds=(BOUNDS[0], upper))
    assert len(calls) == found.spent <= RUNS
    assert max(calls) <= np.float32(1.97)
    low, high = (x[2] for x in found.interval())
    assert low < 1.97 - found.stderr[2] < found.theta["slope"] < high == np.float32(1.97)
    assert found.converged, found


def test_the_search_retreats_from_nan():
    def fragile(key, theta):
        fails = (theta["noise"] < 0.3) | (theta["slope"] > 2.6) | (theta["level"] < 4.5)
        return jnp.where(fails, jnp.nan, line(key, theta))

    assert_near_least_squares(fitted(fragile, bounds=None))
    with pytest.raises(ValueError, match="start at which the simulator works"):
        fitted(fragile, start=START | {"level": 4.0})


def test_parameters_that_the_data_cannot_tell_apart_are_named_and_get_no_error():
    def confounded(key, theta):
        return line(
            key, {"level": 10, "slope": theta["level"] + theta["slope"], "noise": theta["noise"]}
        )

    found, (exact, errors) = fitted(confounded), least_squares(DATA)
    assert np.isinf(found.stderr).tolist() == [True, False, True]
    assert abs(found.theta["noise"] - exact[1]) < 1.5 * errors[1]
    assert "determine level, slope" in " ".join(repr(found).split())


def test_data_that_the_model_cannot_make_fail_the_check():
    shared_shocks = DATA + np.random.default_rng(1).normal(size=(N, 1))
    found = fitted(data=shared_shocks)
    assert found.p_value <= 0.01
    assert "correlation at lag" in " ".join(repr(found).split())


@pytest.mark.parametrize("share", [0.05, 0.6])
def test_an_interrupt_returns_the_best_so_far(share):
    done = []

    def interrupt(work):
        done.append(work)
        if sum(done) > share * RUNS:
            raise KeyboardInterrupt

    with reporting_to(interrupt):
        found = fitted()
    assert not found.converged
    assert "interrupted" in repr(found)
    assert found.theta["slope"] > START["slope"]
    assert np.isfinite(found.stderr).all() == (share > 0.5)
    with pytest.raises(ValueError, match="not converged"):
        jaxctw.standard_errors(np.eye(3), known=found)


def test_data_out_of_reach_of_the_budget_do_not_converge():
    found = fitted(data=DATA + 3e4, start=START | {"level": 1e-3})
    assert not found.converged
    assert "has not converged" in repr(found)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": DATA.T}, "one run of 5 steps"),
        ({"data": np.where(DATA > 16.5, np.nan, DATA)}, "missing=numpy.nan"),
        ({"data": np.tile(DATA, (3, 1))}, "copies|repeat"),
        ({"data": np.ma.masked_greater(DATA, 16.5)}, "simulator leaves no gaps"),
        ({"runs": 500}, "Use at least"),
        ({"start": START | {"noise": -1.0}}, "not inside its bounds"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        fitted(**options)


def test_it_is_refused_under_jit():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda data: fitted(data=data))(DATA)


@pytest.mark.slow
def test_runs_of_unequal_lengths_and_one_run_by_itself():
    def with_dropout(key, theta):
        length = jax.random.randint(jax.random.fold_in(key, 1), (), 3, 6)
        return jnp.where(jnp.arange(5) < length, line(key, theta), jnp.nan)

    lengths = np.random.default_rng(2).integers(3, 6, N)
    found = fitted(
        with_dropout, [x[:n] for x, n in zip(DATA, lengths, strict=True)], missing=np.nan
    )
    assert found.converged, found
    assert np.all(
        np.abs(np.array([found.theta[k] for k in found.names]) - [10, 0.5, 2]) < 3.5 * found.stderr
    )
    assert "Fit to 1 run\n" in repr(fitted(data=DATA[0]))
