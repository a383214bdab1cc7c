"""Fits against least squares. The cases have two sizes, and so share their compiled programs."""

import dataclasses
import pickle
import re

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxctw
import jaxctw.plot
from jaxctw.fitting.search import iteration
from jaxctw.learned import rounds
from jaxctw.runtime.progress import reporting_to
from jaxctw.steps import driver
from jaxctw.steps.driver import PlainCall
from jaxctw.steps.source import Simulation
from tests.simulators import KEY

TIMES, RUNS, N = np.arange(5) - 1.0, 16_000, 40
MORE_RUNS = 100_000  # for a search that must go far
START = {"slope": -3.0, "noise": 1.5, "level": 5.0}
BOUNDS = ({"slope": None, "noise": 0, "level": None}, None)
DATA = 10 + 2 * TIMES + 0.5 * np.random.default_rng(0).normal(size=(N, 5))


def line(key, theta):
    return theta["level"] + theta["slope"] * TIMES + theta["noise"] * jax.random.normal(key, (5,))


def fitted(simulate=line, data=DATA, start=START, **options):
    options = {"bounds": BOUNDS, "runs": RUNS, "progress": False} | options
    return jaxctw.fit_experiment(simulate, data, start, KEY, **options)


def least_squares(data):
    """The maximum-likelihood estimate and its errors, for slope, noise and level."""
    is_seen = ~np.isnan(data.ravel())
    design = np.column_stack([np.ones(data.size), np.tile(TIMES, len(data))])[is_seen]
    data = data.ravel()[is_seen]
    (level, slope), (squares,), *_ = np.linalg.lstsq(design, data)
    noise = (squares / data.size) ** 0.5
    errors = noise * np.diag(np.linalg.inv(design.T @ design)) ** 0.5
    return np.array([slope, noise, level]), np.insert(
        errors[::-1], 1, noise / (2 * data.size) ** 0.5
    )


def assert_near_least_squares(fit, data=DATA):
    """Weights from 2,500 runs differ from the exact score by about 0.3 standard errors."""
    exact, errors = least_squares(data)
    assert fit.converged, fit
    assert np.all(np.abs([fit.theta[name] for name in fit.names] - exact) < 1.1 * errors), fit
    assert_allclose(fit.stderr, errors, rtol=0.3)


def said(fit):
    return " ".join(fit.notes)


@pytest.fixture(scope="module")
def fit():
    return fitted()


def test_a_far_start_ends_at_the_maximum_of_the_likelihood(fit):
    assert_near_least_squares(fit)
    assert fit.information.per == "run"
    assert fit.spent <= RUNS
    assert fit.p_value > 0.01


def test_all_of_a_fit_is_in_the_order_of_the_guess(fit):
    information, design = fit.information, np.stack([TIMES, 0 * TIMES, TIMES**0])
    assert list(fit.theta) == list(fit.names) == list(information.names) == list(START)
    assert_allclose(information.theta, list(fit.theta.values()), rtol=1e-6)
    exact = (design @ design.T + np.diag([0, 10, 0])) / fit.theta["noise"] ** 2
    assert np.all(np.abs(information.matrix - exact) < 5 * information.stderr)
    assert_allclose(np.diag(fit.covariance), fit.stderr**2)


def test_functions_of_theta_follow_that_order(fit):
    information, variances = fit.information, np.diag(np.linalg.inv(fit.information.matrix))
    size = jaxctw.sample_size(information, 1e-3, lambda theta: theta["slope"], fit.theta)
    assert_allclose(size, 1e6 * variances[0], rtol=1e-3)
    logarithms = {name: np.log(value) for name, value in fit.theta.items()}
    found = jaxctw.reparameterize(information, lambda x: jax.tree.map(jnp.exp, x), logarithms)
    level = found.names.index("level")
    wanted = information.matrix[2, 2] * fit.theta["level"] ** 2
    assert_allclose(found.matrix[level, level], wanted, rtol=1e-4)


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


def test_fits_add_and_give_their_own_errors(fit):
    own, twice = jaxctw.standard_errors(fit), jaxctw.standard_errors(fit, known=[fit, fit, fit])
    assert own.names == fit.names
    assert_allclose(own.theta, list(fit.theta.values()))
    assert_allclose([own.absolute, 2 * twice.absolute], [fit.stderr, fit.stderr])
    prior = pd.DataFrame(np.diag([1e12, 0, 0]), *2 * [["noise", "level", "slope"]])
    assert_allclose(jaxctw.standard_errors(fit, known=[prior]).absolute[1], 1e-6, rtol=1e-3)


def test_a_fit_is_not_taken_for_one_run(fit):
    with pytest.raises(ValueError, match=r"per run.*all of its 40 runs"):
        jaxctw.standard_errors(fit.information, N, known=fit.information)
    with pytest.raises(TypeError, match="takes no n"):
        jaxctw.standard_errors(fit, N)
    with pytest.raises(TypeError, match=r"Pass fit\.information"):
        jaxctw.cramer_rao(fit, N)
    whole = jaxctw.combine([fit.information], [N])
    doubled = jaxctw.standard_errors(fit.information, N, known=whole).absolute
    assert_allclose(doubled, jaxctw.standard_errors(fit.information, 2 * N).absolute, rtol=0.05)


def test_a_fit_pickles(fit):
    assert repr(pickle.loads(pickle.dumps(fit))) == repr(fit)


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
    low, high = (x[0] for x in found.interval())
    assert low < 1.97 - found.stderr[0] < found.theta["slope"] < high == np.float32(1.97)
    assert found.converged, found


def test_a_bound_that_holds_the_estimate_is_named_with_its_distance(fit):
    (slope, *_), (error, *_) = least_squares(DATA)
    bound = round(slope - 5 * error, 3)
    found = fitted(bounds=(BOUNDS[0], {"slope": bound, "noise": None, "level": None}))
    past = re.search(
        rf"slope is held at its upper bound, {bound}\..* is (\S+) standard", said(found)
    )
    assert found.converged, found
    assert abs(float(past[1]) - 5) < 2  # the spread grows to take up the misfit
    assert "bound" not in said(fit)


def test_a_start_at_the_estimate_stays_there_whatever_its_size():
    data = DATA + 3e4
    start = dict(zip(START, least_squares(data)[0], strict=True))
    assert_near_least_squares(fitted(data=data, start=start), data)


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_data_in_other_units_are_reached(unit):
    assert_near_least_squares(fitted(data=unit * DATA, runs=MORE_RUNS), unit * DATA)


def saturating(key, theta):
    """The slope reaches 3, so `theta["slope"]` has no effect past about 10."""
    return line(key, theta | {"slope": 3 - jnp.exp(-theta["slope"])})


def test_the_search_leaves_a_plateau():
    found = fitted(saturating, start=START | {"slope": 60.0}, runs=MORE_RUNS)
    (slope, *_), (error, *_) = least_squares(DATA)
    assert found.converged, found
    assert abs(3 - np.exp(-found.theta["slope"]) - slope) < 1.5 * error


def test_a_parameter_that_is_bounded_on_one_side_leaves_the_other_errors_right():
    data = DATA + 1.05 * TIMES[None]
    found = fitted(saturating, data, START | {"slope": 8.0}, runs=MORE_RUNS)
    assert found.converged, found
    assert "bound slope on one side only" in said(found)
    (low, *_), (high, *_) = found.interval()
    assert (found.stderr[0], high) == (np.inf, np.inf)
    assert -3 < low < 3  # at 3, the slope is two errors from its limit
    assert_allclose(found.stderr[1:], 0.5 / np.sqrt([2 * DATA.size, DATA.size]), rtol=0.3)
    assert_allclose(jaxctw.standard_errors(found).absolute, found.stderr)


def test_a_marker_for_a_gap_is_named():
    data = DATA.copy()
    data[3, 4] = -999
    found = fitted(data=data)
    assert not found.converged
    assert re.search(r"-999 at step 4 of run 3\..*missing=-999", said(found))
    assert found.p_value < 0.001


def test_the_order_of_the_runs_does_not_matter(fit):
    found = fitted(data=DATA[np.argsort(DATA[:, 0] - DATA[:, 4])])
    gaps = np.subtract(list(found.theta.values()), list(fit.theta.values()))
    assert np.all(np.abs(gaps) < fit.stderr)  # rounding can change the search's path


@pytest.mark.parametrize("flag", [jaxctw.Status.STEP_BIAS, jaxctw.Status.WEAK_SIGNAL])
def test_flags_that_bear_on_the_errors_are_shown(flag, monkeypatch):
    monkeypatch.setattr(PlainCall, "completed", flagging(PlainCall.completed, flag))
    assert f"{flag.name}: " in said(fitted())


def flagging(completed, flag):
    def flagged(call):
        outcome = completed(call)
        status = outcome.estimate.status | int(flag)
        return outcome._replace(estimate=dataclasses.replace(outcome.estimate, status=status))

    return flagged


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
    assert "cannot determine slope, level" in said(found)
    assert found.converged, found


def test_data_that_the_model_cannot_make_fail_the_check():
    shared_shocks = DATA + np.random.default_rng(1).normal(size=(N, 1))
    found = fitted(data=shared_shocks, start={"slope": 2.0, "noise": 1.0, "level": 10.0})
    assert found.p_value <= 0.01
    assert "correlation at lag" in said(found)


@pytest.mark.parametrize("share", [0.2, 0.95])
def test_an_interrupt_returns_the_best_so_far(fit, share):
    done = []

    def interrupt(work):
        done.append(work)
        if sum(done) > share * fit.spent:
            raise KeyboardInterrupt

    with reporting_to(interrupt):
        found = fitted()
    assert not found.converged
    assert "interrupted" in repr(found)
    assert found.theta["slope"] > START["slope"]
    assert np.isfinite(found.stderr).all() == (share > 0.5)
    with pytest.raises(ValueError, match="not converged"):
        jaxctw.standard_errors(np.eye(3), known=found)
    with pytest.raises(ValueError, match="interrupted"):
        jaxctw.compare_fits([fit, found])


def test_data_that_are_out_of_reach_get_their_true_distance():
    found = fitted(data=DATA + 3e4, bounds=({"slope": -4, "noise": 0, "level": 0}, 6))
    assert not found.converged
    said_distance = float(re.search(r"(\S+) standard errors away", said(found))[1].replace(",", ""))
    assert_allclose(said_distance, 3e4 / found.theta["noise"] * DATA.size**0.5, rtol=0.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": DATA.T}, "one run of 5 steps"),
        ({"data": np.where(DATA > 16.5, np.nan, DATA)}, "missing=numpy.nan"),
        ({"data": np.tile(DATA, (3, 1))}, "read twice"),
        ({"runs": 500}, "Use at least"),
        ({"start": START | {"noise": -1.0}}, "not inside its bounds"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        fitted(**options)


def test_gaps_that_the_simulator_does_not_make_are_taken_as_they_are():
    lengths = np.random.default_rng(2).integers(1, 6, N)
    data = np.where(np.arange(5)[None] < lengths[:, None], DATA, np.nan)
    ragged = [run[:length] for run, length in zip(DATA, lengths, strict=True)]
    found = fitted(data=ragged, missing=np.nan, runs=MORE_RUNS)
    assert_near_least_squares(found, data)
    assert f"{np.isnan(data).sum()} gaps, which were taken to be unrelated" in repr(found)
    assert found.spent <= MORE_RUNS


def test_gaps_that_the_simulator_makes_only_near_the_estimate_are_its_own():
    def censored(key, theta):
        readings = line(key, theta)
        return jnp.where(readings > 15.8, jnp.nan, readings)

    start = {"slope": 1.0, "noise": 0.5, "level": 9.0}  # whose readings stay under 14
    found = fitted(
        censored, np.where(DATA > 15.8, np.nan, DATA), start, missing=np.nan, runs=22_000
    )
    assert "gaps" not in said(found)
    assert found.converged, found
    uncensored, errors = least_squares(DATA)  # whose errors are smaller than these data allow
    assert np.all(np.abs(found.to_frame().estimate - uncensored) < 1.5 * errors), found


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
        np.abs(np.array([found.theta[k] for k in found.names]) - [2, 0.5, 10]) < 3.5 * found.stderr
    )
    assert "gaps" not in said(found)
    assert "Fit to 1 run\n" in repr(fitted(data=DATA[0]))


def test_on_an_accelerator_a_fit_has_one_wide_size_of_round(monkeypatch):
    narrow, sizes, draw = fitted(), [], Simulation.drawing

    def recorded(source, batch):
        return lambda request: sizes.append(batch.paths) or draw(source, batch)(request)

    monkeypatch.setattr(Simulation, "drawing", recorded)
    monkeypatch.setattr(driver, "on_cpu", lambda: False)
    monkeypatch.setattr(rounds, "on_cpu", lambda: False)
    wide = fitted()
    single, merged = sorted(set(sizes))  # the search for steps cannot be merged
    assert merged >= 10 * single
    assert_near_least_squares(wide)
    assert_allclose(wide.stderr, narrow.stderr, rtol=0.15)


def test_a_late_visit_that_has_missed_a_parameter_is_left_out_of_the_mean(monkeypatch):
    visit, spoiled = iteration._visit, []

    def with_one_blind(task, state):
        """Its score barely responds to the level, so its noise alone is a move of twenty errors."""
        found = visit(task, state)
        if spoiled or not state.has_converged:
            return found
        spoiled.append(found.equations.slope * np.array([[0.01, 1, 1]]))
        return found._replace(equations=found.equations._replace(slope=spoiled[0]))

    monkeypatch.setattr(iteration, "_visit", with_one_blind)
    monkeypatch.setattr(iteration, "_FRESH_NOISE", 0)  # so that it goes on after it has converged
    assert_near_least_squares(fitted(runs=MORE_RUNS))
    assert spoiled
