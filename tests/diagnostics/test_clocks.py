"""A process with a clock has no rate. Every method must say so, and seldom say so wrongly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctw
from jaxctw import Status
from jaxctw.diagnostics.stationarity import paths_agree
from tests.learned.test_learned_score import learned
from tests.simulators import KEY, KL, SIZES, runs


def stimulus(length):
    return jax.random.normal(jax.random.key(7), (length,))


def forced(key, theta, length):
    shocks = theta[1] * stimulus(length) + jax.random.normal(key, (length,))
    return jax.lax.scan(lambda x, e: (theta[0] * x + e,) * 2, 0.0, shocks)[1]


def seasonal(key, theta, length):
    noise = jax.random.normal(key, (length,))
    return theta[0] * jnp.sin(jnp.arange(length) / 58 + theta[1]) + noise


def decaying(key, theta, length):
    return theta[0] * jnp.exp(-theta[1] * jnp.arange(length)) + jax.random.normal(key, (length,))


def modulated(key, theta, length):
    return theta[0] + jnp.exp(theta[1] * stimulus(length)) * jax.random.normal(key, (length,))


@pytest.mark.slow
def test_an_input_that_wanders_has_no_clock_but_is_flagged_as_its_information_grows():
    def wandering(key, gain, length):
        shocks, noise = jax.random.normal(key, (2, length))
        level = jnp.cumsum(shocks) / 20
        return jnp.column_stack([level, gain * level + noise])

    assert learned(wandering, 0.5).status & Status.NOT_STATIONARY


@pytest.mark.slow
@pytest.mark.parametrize(
    ("simulate", "theta"),
    [
        (forced, [0.5, 0.5]),
        (forced, [0.5, 0.0]),
        (seasonal, [0.5, 1.0]),
        (decaying, [8.0, 0.3]),
        (modulated, [0.0, 0.3]),
    ],
)
def test_the_learned_score_names_the_clock_and_both_remedies(simulate, theta):
    estimate = learned(simulate, theta)
    assert estimate.status & Status.NOT_STATIONARY
    text = " ".join(repr(estimate).split())
    assert "experiment_information" in text
    assert "draw the input or the phase from the key" in text
    assert "almost nothing" not in text


def driven(weights):
    """Flips whose odds follow a fixed input, a season with a fixed phase, or one with its own."""

    def simulate(key, theta, length):
        first, second = jax.random.split(key)
        phases = jnp.array([0, 2 * np.pi * jax.random.uniform(first)])[:, None]
        inputs = jnp.vstack([stimulus(length), jnp.sin(jnp.arange(length)[None] / 9 + phases)])
        odds = theta + weights @ inputs
        return jnp.cumsum(jax.random.bernoulli(second, jax.nn.sigmoid(odds))) % 2

    return simulate


@pytest.mark.slow
@pytest.mark.parametrize("method", [jaxctw.ScoreRegression(), KL])
def test_the_counting_methods_tell_a_clock_from_a_random_phase_under_jit(method):
    weights = np.vstack([np.eye(3), np.zeros(3)]).astype("f4")
    status = runs(driven, lambda _: -1.0, 40, over=weights, method=method).status
    shares = np.mean(status & Status.NOT_STATIONARY > 0, axis=1)
    assert shares[:2].tolist() == [1, 1]
    assert shares[2:].max() <= 0.05


@pytest.mark.parametrize("bounds", [(0, None), (None, 0)])
def test_a_clock_that_acts_only_away_from_theta_is_seen(bounds):
    def switched_on(rng, theta, length):
        odds = theta * np.random.default_rng(7).normal(size=length) + theta
        return rng.random(length) < 1 / (1 + np.exp(-odds))

    simulate = jaxctw.host_simulator(switched_on)
    estimate = jaxctw.fisher_information(simulate, 0.0, KEY, bounds=bounds, **SIZES)
    assert estimate.status & Status.NOT_STATIONARY


@pytest.mark.parametrize("groups", [4, 8, 16])
def test_false_alarms_are_rare_whatever_the_memory(groups):
    """The rate is 1e-4 at the worst, so five alarms in 4,000 have a chance under 1e-4."""
    noise = np.random.default_rng(0).normal(size=(1000, 1, 64, 1, groups))
    one_shape = noise[:, :, :1] * np.arange(64).reshape(-1, 1, 1)
    cases = np.concatenate([noise, noise.cumsum(2), one_shape, noise > 2.5])
    assert jax.vmap(paths_agree)(cases).sum() < 5
    assert not paths_agree(np.full((1, 64, 1, groups), 0.1))
    assert paths_agree(np.arange(64.0).reshape(1, -1, 1, 1) + noise[0])


@pytest.mark.slow
def test_a_start_that_fades_is_burnt_in_and_not_flagged():
    def settling(key, theta, length):
        shocks = theta[0] * jax.random.normal(key, (length,))
        return jax.lax.scan(lambda x, e: (theta[1] * x + e,) * 2, 50.0, shocks)[1]

    estimate = jaxctw.fisher_information(settling, [1.0, 0.8], KEY, budget=5e5)
    assert estimate.notes[-1].startswith("burn_in=")
    assert not estimate.status
    lower, upper = estimate.interval(0.9999)
    truth = np.diag([2, 1 / 0.36])
    assert np.all((lower <= truth) & (truth <= upper))
