import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctw
from benchmarks import accuracy
from benchmarks.simulators import cases
from jaxctw import Status, fisher_information
from tests.oracles import assert_within_errors
from tests.simulators import CHAIN, KEY, SIZES, chain_information, flipping, runs


def sigmoid_chain(link):
    return cases.binary(lambda t: jax.nn.sigmoid(link(t) * np.array([-1, 1])), order=1)


def assert_covers(*studies):
    """Pooled over `(results, truth)` pairs, the intervals cover and few runs are flagged.

    A run's entries are not independent, so the standard error is that of the runs' own shares.
    """
    shares, flagged = [], []
    for results, truth in studies:
        lower, upper = results.interval()
        truth = np.atleast_2d(truth)[None]
        shares += list(((lower <= truth) & (truth <= upper)).mean((1, 2)))
        flagged += list(results.status > 0)
    least = 0.95 - 3 * np.std(shares) / np.sqrt(len(shares))
    assert 0.89 < least < np.mean(shares) < 0.995
    assert np.mean(flagged) <= 0.05


def test_errors_and_intervals_are_calibrated():
    results = runs(CHAIN, 1.0, 300)
    assert_covers((results, chain_information(1.0)))
    summary = jaxctw.summarize(results, chain_information(1.0))
    assert abs(summary.bias) < 4 * summary.monte_carlo_error
    slack = 2 * summary.stderr["rmse"] / summary.rmse
    assert 0.9 * (1 - slack) < summary.mean_stderr / summary.rmse < 1.25 * (1 + slack)
    lower, upper = results.interval()
    place = (results.matrix - lower) / (upper - lower)
    assert np.all((place >= 0) & (place <= 1))
    assert np.mean(np.abs(place - 0.5) > 0.4) < 0.05


def test_intervals_hold_where_a_curve_is_too_slight_to_detect():
    assert_covers((runs(sigmoid_chain(lambda t: t + 0.005 * t**3), 0.0, 300), 0.25))


@pytest.mark.slow
def test_units_do_not_matter():
    def simulate(units):
        return lambda key, theta, length: CHAIN(key, (theta - units[1]) / units[0], length)

    units = np.array([(1, 0), (1e-4, 0), (1e4, 0), (1, 100)])
    truth = chain_information(1.0) / units[:, :1, None] ** 2
    reference, *errors = jaxctw.summarize(runs(simulate, jnp.sum, 100, units), truth).relative_error
    assert max(errors) < 1.5 * reference


@pytest.mark.slow
def test_a_symbol_that_never_occurs_changes_little():
    plain, spare = (
        fisher_information(CHAIN, 1.0, KEY, **SIZES | {"alphabet_size": size}) for size in (2, 5)
    )
    assert spare.status == 0
    assert abs(spare.matrix - plain.matrix) < plain.stderr / 2
    assert spare.stderr < 1.1 * plain.stderr


@pytest.mark.slow
def test_two_standard_errors_cover_four_times_in_five_at_the_worst_hidden_curve():
    """At 80% coverage, 73% is three standard errors down. The noise alone would cover far less."""
    results = runs(sigmoid_chain(lambda t: t + 0.005 * t**3), 0.0, 300)
    errors, rows = np.abs(results.matrix - 0.25), results._errors
    noise = np.linalg.norm(rows.deviations[:, : rows.groups], axis=1)
    assert np.mean(errors < 2 * results.stderr) > 0.73 > np.mean(errors < 2 * noise)


def test_a_tiny_scale_is_found_from_zero():
    estimate = fisher_information(sigmoid_chain(lambda t: 1 + 1e4 * t), 0.0, KEY, **SIZES)
    assert_within_errors(estimate, 1e8 * chain_information(1.0))


def test_the_simulator_is_only_called_inside_bounds():
    called = []

    def recorded(rng, p, length):
        called.append(np.float32(p))
        return np.cumsum(rng.random(length) < p) % 2

    def strict(key, p, length):
        return jnp.where((p >= 0.2) & (p <= 0.6), flipping(key, p, length), -1)

    for p in (0.2, 0.201, 0.4, 0.6):
        simulate = jaxctw.host_simulator(recorded)
        sizes = SIZES | {"budget": 160_000}
        estimate = fisher_information(simulate, p, KEY, bounds=(0.2, 0.6), **sizes)
        assert_within_errors(estimate, 1 / (p * (1 - p)))
    assert (min(called), max(called)) == (np.float32(0.2), np.float32(0.6))
    # Without bounds, the pilot backs away from where the simulator fails.
    assert_within_errors(fisher_information(strict, 0.4, KEY, **SIZES), 1 / 0.24)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["impossible transitions", "memory only nearby", "fixed start"])
def test_awkward_sources(name):
    case = cases.AWKWARD[name]
    sizes = {"alphabet_size": case.source.alphabet_size, "depth": case.depth, "budget": case.budget}
    estimate = fisher_information(case.simulate or case.source, case.theta, KEY, **sizes)
    assert_within_errors(estimate, case.truth())


@pytest.mark.slow
def test_curved_sources_get_sound_steps():
    """One has a bound close by. The other's curve saturates at the steps that the pilot finds."""
    curved = (cases.AWKWARD[name] for name in ("small rate", "emission logits"))
    assert_covers(*((accuracy.run(case, 50), case.truth()) for case in curved))


@pytest.mark.parametrize("method", [jaxctw.ScoreRegression(), jaxctw.KLCurvature()])
def test_no_nan_is_made(method):
    with jax.debug_nans():
        assert fisher_information(CHAIN, 1.0, KEY, method=method, **SIZES).status == 0


@pytest.mark.slow
def test_a_parameter_with_no_effect():
    def simulate(key, theta, length):
        return CHAIN(key, theta["used"], length)

    estimate = fisher_information(simulate, {"used": 1, "idle": 2}, KEY, **SIZES)
    lower, upper = estimate.interval()
    assert lower[0, 0] <= 0 <= upper[0, 0] < 1e-3
    assert_within_errors(estimate, np.diag([0, chain_information(1.0)]))
    assert "The direction is idle" in " ".join(repr(estimate).split())


@pytest.mark.slow
def test_fixed_steps_and_independent_keys():
    method = jaxctw.ScoreRegression(step=0.1)
    errors = []
    for one in (method, dataclasses.replace(method, share_keys=False)):
        found = [
            fisher_information(flipping, 0.3, key, method=one, **SIZES)
            for key in jax.random.split(KEY, 10)
        ]
        assert_within_errors(found[0], 1 / 0.21)
        assert found[0].steps == np.float32(0.1)
        errors.append(np.mean([estimate.stderr for estimate in found]))
    assert errors[0] < errors[1]  # by about a third, where each is good to a tenth


def test_a_step_far_too_long_is_flagged():
    estimate = fisher_information(
        sigmoid_chain(jnp.tanh), 0.0, KEY, method=jaxctw.ScoreRegression(3.0), **SIZES
    )
    assert estimate.status & Status.STEP_BIAS
