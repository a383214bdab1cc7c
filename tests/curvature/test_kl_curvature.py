import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxctw
from benchmarks.paper import binomial
from jaxctw import KLCurvature, Status, fisher_information
from tests.oracles import assert_within_errors
from tests.simulators import CHAIN, KEY, SIZES, chain_information, runs

FOUR = jaxctw.sources.four_state_chain()
THETA = np.array([1.0, -1, 1])
PAPER = {"alphabet_size": 4, "budget": 1.9e6}


def test_four_state_chain_at_the_settings_of_the_paper():
    results = runs(
        FOUR, THETA, 200, method=KLCurvature(step=lambda n: 2.4 * n ** (-1 / 6)), **PAPER
    )
    summary = jaxctw.summarize(results, FOUR.fisher_information(THETA))
    assert results.symbols == 1_900_000
    assert_allclose(results.steps, 2.4 * 1e5 ** (-1 / 6), rtol=1e-6)
    assert summary.relative_error < 0.03
    assert_allclose(np.sqrt(np.mean(results.stderr**2, 0)), summary.spread, rtol=4 / np.sqrt(400))
    assert summary.flagged <= 10


@pytest.mark.slow
def test_estimates_have_the_mean_and_spread_that_binomial_counts_give():
    count, n, step = 1000, 120_000, 0.4
    options = {"alphabet_size": 2, "budget": 3 * n, "method": KLCurvature(step=step)}
    ours = runs(jaxctw.sources.symmetric_chain(), 2.0, count, **options).matrix
    model = binomial.estimates(np.random.default_rng(0), 2.0, np.array([step]), n, 200 * count)
    assert abs(ours.mean() - model.mean()) < 4 * model.std() / np.sqrt(count)
    assert_allclose(ours.std(), model.std(), rtol=4 / np.sqrt(2 * count))


@pytest.mark.parametrize(
    ("options", "weights"),
    [
        ({"scheme": "one_sided", "entropy": "sequential"}, {1: 2}),
        ({"scheme": "richardson"}, {1: -1 / 3, -1: -1 / 3, 0.5: 16 / 3, -0.5: 16 / 3}),
    ],
)
def test_schemes_combine_the_kl_rates_of_their_paths(options, weights):
    paths = {}

    def recorded(rng, theta, length):
        paths[float(theta)] = np.cumsum(rng.random(length) < 1 / (1 + np.exp(theta))) % 2
        return paths[float(theta)]

    length = 6 + 16 * 300  # 6 symbols of context for the depth check, then 16 equal groups
    method = KLCurvature(step=1.0, **options)
    sizes = SIZES | {"depth": 5, "budget": length * (1 + len(weights)), "path_length": length}
    estimate = fisher_information(jaxctw.host_simulator(recorded), 0.0, KEY, method=method, **sizes)
    rates = {x: jaxctw.kl_rate(paths[0][1:], paths[x][1:], 2, 5, method.entropy) for x in weights}
    assert_allclose(estimate.matrix, sum(weights[x] * rates[x] for x in weights), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        KLCurvature(
            [0.5, 0.3, 0.4], directions=2 * jaxctw.minimal_directions(3), model=jaxctw.FixedOrder()
        ),
        KLCurvature(0.35, recovery=jaxctw.LeastSquares("auto", weighting="full")),
        KLCurvature(0.35, recovery=jaxctw.ConstrainedFit(anchor="hard", weighting="diagonal")),
    ],
)
def test_refinements(method):
    estimate = fisher_information(FOUR, THETA, KEY, depth=1, method=method, **PAPER)
    assert_within_errors(estimate, FOUR.fisher_information(THETA))


def test_counting_at_too_great_a_depth_is_flagged():
    options = SIZES | {"depth": 12}
    counted = fisher_information(
        CHAIN, 1.0, KEY, method=KLCurvature(0.8, model=jaxctw.FixedOrder()), **options
    )
    assert counted.matrix > 1.5 * chain_information(1.0)
    assert counted.status & (Status.BIASED_HIGH | Status.BIASED_LOW) == Status.BIASED_HIGH
    assert all(word in repr(counted) for word in ("biased upward", "Lower depth", "CTW"))
    assert "noise is a large part" not in repr(counted)


def test_the_sequential_term_is_flagged_as_too_low():
    """Every context is counted, and the code pays to learn each."""
    method = KLCurvature(0.8, entropy="sequential", model=jaxctw.FixedOrder())
    coded = fisher_information(CHAIN, 1.0, KEY, method=method, **SIZES | {"depth": 7})
    assert coded.matrix + 4 * coded.stderr < chain_information(1.0)
    assert coded.status == Status.BIASED_LOW
    assert all(word in repr(coded) for word in ("biased downward", "frozen"))


def test_the_pilot_chooses_a_step():
    estimate = fisher_information(CHAIN, 1.0, KEY, method=KLCurvature(), **SIZES)
    assert_within_errors(estimate, chain_information(1.0))
    assert (
        fisher_information(CHAIN, 1.0, KEY, method=KLCurvature(), bounds=(0.7, 9), **SIZES).steps
        < 0.3
    )


def test_a_long_step_is_flagged():
    assert (
        fisher_information(CHAIN, 0.0, KEY, method=KLCurvature(4.0), **SIZES).status
        & Status.STEP_BIAS
    )


def test_a_short_step_is_flagged():
    estimate = fisher_information(CHAIN, 1.0, KEY, method=KLCurvature(0.01), **SIZES)
    assert estimate.status & Status.WEAK_SIGNAL


@pytest.mark.slow
def test_at_every_step_the_interval_covers_or_a_flag_is_set():
    count, truth = 100, chain_information(1.0)
    steps = [0.02, 0.05, 0.1, 0.5, 1.5, 2.0, 3.0]

    def estimate(key, step):
        return fisher_information(CHAIN, 1.0, key, method=KLCurvature(step), **SIZES)

    results = jaxctw.replicate(estimate, KEY, count, steps, batch_size=1, devices=1, progress=False)
    lower, upper = results.interval()
    flags = np.where(np.less(steps, 1), Status.WEAK_SIGNAL | Status.BIASED_HIGH, Status.STEP_BIAS)
    safe = ((lower <= truth) & (truth <= upper))[..., 0, 0] | (results.status & flags[:, None] > 0)
    assert np.all(safe.mean(1) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / count))


@pytest.mark.slow
def test_an_indefinite_fit_is_clipped_and_flagged():
    def confounded(key, theta, length):
        return CHAIN(key, theta.sum(), length)

    results = runs(confounded, [0.5, 0.5], 200, method=KLCurvature(0.2))
    smallest = np.linalg.eigvalsh(results.matrix)[:, 0]
    clipped = (results.status & Status.CLIPPED) > 0
    assert clipped.any()
    assert smallest.min() > -1e-6
    assert smallest[clipped].max() < 1e-6
    hasty = KLCurvature(0.2, recovery=jaxctw.ConstrainedFit(max_iterations=1))
    assert np.any(runs(confounded, [0.5, 0.5], 30, method=hasty).status & Status.NOT_CONVERGED)


def test_traced_steps_out_of_range_spoil_only_their_member():
    def at(step):
        return fisher_information(CHAIN, 1.0, KEY, method=KLCurvature(step), bounds=(0, 2), **SIZES)

    batch = jax.vmap(at)(np.array([0.8, 1.5, -0.1, 0.0]))
    assert batch.status.tolist() == [0] + 3 * [Status.INVALID_ARGUMENT]
    assert np.isnan(batch.matrix[1:]).all()
    assert_allclose(batch.matrix[0], at(0.8).matrix, rtol=1e-4)
