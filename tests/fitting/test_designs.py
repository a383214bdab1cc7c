"""Fits of runs that each have a design, against least squares. All but the slow share one size."""

import pickle

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxctw
import jaxctw.plot
from benchmarks import by_design
from benchmarks.simulators.study_cases import STUDIES, births
from jaxctw.runtime.progress import reporting_to
from tests.simulators import KEY

N, RUNS, GUESS = 40, 150_000, {"slope": 0.0, "level": 1.0, "noise": 2.0}
RNG = np.random.default_rng(0)
DESIGNS = pd.DataFrame({"dose": RNG.normal(size=N), "age": RNG.uniform(20, 80, N)}, range(N, 0, -1))
DATA = pd.Series(3 + 2 * DESIGNS.dose + 0.5 * RNG.normal(size=N))


def response(key, theta, design):
    return (
        theta["level"] + theta["slope"] * design["dose"] + theta["noise"] * jax.random.normal(key)
    )


def fitted(data=DATA, simulate=response, **options):
    bounds = {"slope": None, "level": None, "noise": 0}, None
    options = {"designs": DESIGNS.sort_index(), "runs": RUNS, "progress": False} | options
    return jaxctw.fit_experiment(simulate, data, GUESS, KEY, bounds=bounds, **options)


def assert_near_least_squares(fit, data=DATA):
    """Weights from 250 runs of each design differ from the exact score by about 0.3 errors."""
    regressors = np.column_stack([DESIGNS.dose, np.ones(N)])
    weights, (squares,), *_ = np.linalg.lstsq(regressors, data)
    noise = (squares / N) ** 0.5
    errors = noise * np.append(np.diag(np.linalg.inv(regressors.T @ regressors)), 0.5 / N) ** 0.5
    assert fit.converged, fit
    assert np.all(np.abs(fit.to_frame().estimate - [*weights, noise]) < 1.1 * errors), fit
    assert_allclose(fit.stderr / fit.theta["noise"], errors / noise, rtol=0.25)


@pytest.fixture(scope="module")
def fit():
    return fitted()


def test_a_regression_is_found_with_its_rows_matched_by_their_index(fit):
    assert_near_least_squares(fit)
    assert "40 runs with 40 distinct designs" in repr(fit)
    assert fit.p_value > 0.01


def test_the_information_is_the_mean_over_the_runs(fit):
    rows = np.stack([DESIGNS.dose, np.ones(N), np.zeros(N)])
    exact = (rows @ rows.T / N + np.diag([0, 0, 2])) / fit.theta["noise"] ** 2
    assert np.all(np.abs(fit.information.matrix - exact) < 5 * fit.information.stderr), (
        fit.information
    )
    more = jaxctw.standard_errors(fit.information, 3 * N, known=fit)
    assert_allclose(more.absolute, fit.stderr / 2, rtol=0.2)


def test_all_that_is_simulated_is_counted_and_a_second_fit_compiles_nothing(fit, compilations):
    done = []
    with reporting_to(done.append):
        again = fitted()
    assert sum(done) == again.spent <= RUNS
    assert repr(again) == repr(pickle.loads(pickle.dumps(fit)))
    assert not compilations


def test_data_that_lie_far_away_are_reached():
    assert_near_least_squares(fitted(DATA + 20 * DESIGNS.dose), DATA + 20 * DESIGNS.dose)


@pytest.mark.parametrize(
    ("departure", "verdict"),
    [
        (0.06 * DESIGNS.age, "slope of the level in design['age'] is higher"),
        (DESIGNS.dose**2, "curvature of the level in"),
    ],
)
def test_the_check_names_an_effect_that_is_left_out_or_wrong(departure, verdict):
    found = fitted(DATA + departure)
    assert found.p_value < 0.01
    assert verdict in " ".join(found.notes)


def test_the_plot_shows_each_reading_against_its_own_design(fit):
    means, readings = jaxctw.plot.fit(fit)["channel 0"].lines[-1].get_data()
    expected = fit.theta["level"] + fit.theta["slope"] * DESIGNS.dose
    assert_allclose(np.sort(readings), np.sort(DATA))
    assert_allclose(means[np.argsort(readings)], expected.iloc[np.argsort(DATA)], atol=0.35)
    plt.close("all")


def test_a_host_simulator_gets_its_design_in_its_own_types():
    seen = []

    def on_host(rng, theta, design, steps):
        seen.append(design)
        return [theta]

    design = {"dose": jnp.float32(0.5), "group": jnp.int32(-2), "fed": jnp.array([True, False])}
    jaxctw.host_simulator(on_host, dtype=float).run(KEY, 1.0, (design,), 1)
    assert {k: (x.dtype.kind, x.tolist()) for k, x in seen[0].items()} == {
        "dose": ("f", 0.5),
        "group": ("i", -2),
        "fed": ("b", [True, False]),
    }


@pytest.mark.slow
def test_a_host_simulator_is_fitted_within_its_budget():
    calls = []

    def on_host(rng, theta, design, steps):
        calls.append(None)
        return rng.normal(theta["level"] + theta["slope"] * design["dose"], theta["noise"], steps)

    found = fitted(simulate=jaxctw.host_simulator(on_host, dtype=float), steps=1)
    assert_near_least_squares(found)
    assert len(calls) == found.spent <= RUNS
    with pytest.raises(TypeError, match=r"fn\(rng, theta, design, length\)"):
        fitted(simulate=jaxctw.host_simulator(lambda rng, theta, steps: 0, dtype=float), steps=1)


@pytest.mark.slow
def test_a_fit_leads_to_the_next_design(fit):
    start, limits = {"dose": 0.1}, (-3, 3)
    options = {"of": ["slope"], "known": fit, "n": 5, "runs": 1e5, "progress": False}
    best = jaxctw.optimize_design(response, fit.theta, start, KEY, limits, **options)
    assert abs(best.design["dose"]) > 2.5


def births_in_other_units():
    """The mother's weight is in grams and not centred, and smoking is in thousandths."""
    study, units = births(), np.array([1, 13_600, 1e-3, 1, 1])
    change = np.diag(units)
    change[0, 1] = 59_000
    return study._replace(designs={"x": study.designs["x"] @ change}), study, np.linalg.inv(change)


@pytest.mark.slow
def test_covariates_may_have_any_units():
    own, usual, change = births_in_other_units()
    with jax.numpy_rank_promotion("allow"):
        exact = usual.maximum()
        covariance = change @ np.linalg.inv(189 * usual.information(exact)) @ change.T
    found = by_design.fitted(own, 0)
    assert found.converged, found
    assert by_design.distance(found, change @ exact, np.linalg.inv(covariance)) < 0.8, found
    assert_allclose(found.stderr, np.diag(covariance) ** 0.5, rtol=0.35)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["theophylline", "tobit", "visits"])
def test_a_study_ends_near_its_exact_estimate(name):
    study = STUDIES[name]()
    with jax.numpy_rank_promotion("allow"):
        exact = study.maximum()
        information = len(study.observed) * study.information(exact)
    found = by_design.fitted(study, 0)
    assert found.converged, found
    assert by_design.distance(found, exact, information) < 0.8, found
    assert_allclose(found.stderr, np.diag(np.linalg.inv(information)) ** 0.5, rtol=0.3)
