"""Readings that are missing, complex, rare, or too fine for float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctw
from jaxctw.diagnostics.memory import predictable_share
from tests.learned.test_learned_score import assert_right, learned
from tests.simulators import KEY, KL, SIZES


def with_gaps(simulate, marker):
    """A fifth of the readings are lost."""

    def lossy(key, theta, length):
        first, second = jax.random.split(key)
        lost = jax.random.uniform(first, (length,)) < 0.2
        return jnp.where(lost, marker, simulate(second, theta, length))

    return lossy


def normal(key, theta, length):
    return theta[0] + theta[1] * jax.random.normal(key, (length,))


def coin(key, theta, length):
    return jax.random.bernoulli(key, jax.nn.sigmoid(theta), (length,)).astype(int)


@pytest.mark.slow
def test_missing_numbers_hold_their_share_of_the_information():
    simulate = with_gaps(normal, np.nan)
    assert_right(learned(simulate, [0.0, 1.0], missing=np.nan), np.diag([0.8, 1.6]))
    with pytest.raises(ValueError, match="missing="):
        jaxctw.fisher_information(simulate, [0.0, 1.0], KEY)
    settings = jaxctw.suggest_settings(simulate, [0.0, 1.0], KEY, missing=np.nan)
    assert isinstance(settings["method"], jaxctw.LearnedScore)
    assert np.isnan(settings["missing"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("marker", "options"),
    [(np.nan, {"budget": 1e5}), (-999, SIZES), (np.nan, SIZES | {"method": KL})],
)
def test_missing_symbols_hold_their_share_too(marker, options):
    found = jaxctw.fisher_information(with_gaps(coin, marker), 0.0, KEY, missing=marker, **options)
    assert found.depth is not None
    assert_right(found, np.array([[0.8 / 4]]))


def test_a_failure_is_not_taken_for_a_missing_symbol():
    for failure in (2, np.nan):
        with pytest.raises(ValueError, match="alphabet_size"):
            jaxctw.fisher_information(with_gaps(coin, failure), 0.0, KEY, missing=-999, **SIZES)


@pytest.mark.slow
def test_both_parts_of_a_complex_reading_count():
    def signal(key, theta, length):
        noise = jax.random.normal(key, (2, length))
        return theta[0] + noise[0] + 1j * (theta[0] + theta[1] * noise[1])

    assert_right(learned(signal, [0.0, 1.0]), np.diag([2.0, 2.0]))
    host = jaxctw.host_simulator(lambda _, x, n: np.full(n, 1j * x), dtype=complex)
    assert host(KEY, 2.0, 1).tolist() == [2j]
    with pytest.raises(TypeError, match="dtype=complex"):
        jaxctw.host_simulator(host.fn, dtype=float)(KEY, 2.0, 1)


def test_noise_that_float32_would_round_away_is_refused():
    def clock(rng, theta, length):
        return theta[0] + 6e9 + theta[1] * rng.normal(size=length)

    with pytest.raises(ValueError, match=r"6e\+09 that vary .* Subtract"):
        jaxctw.fisher_information(jaxctw.host_simulator(clock, dtype=float), [0.0, 150.0], KEY)
    stored = clock(np.random.default_rng(0), [0, 150], (300, 4))
    with pytest.raises(ValueError, match="jax_enable_x64"):
        jaxctw.experiment_from_samples(stored, [stored], [1.0])


def test_time_stamps_and_totals_may_be_rounded():
    def record(rng, _, length):
        shares = rng.dirichlet(np.ones(3), length)
        return np.column_stack([shares[:, 0], shares.sum(1), 1.7e9 + 0.1 * np.arange(length)])

    host = jaxctw.host_simulator(record, dtype=float, channels=3)
    paths = jax.vmap(lambda key: host(key, 0.0, 50))(jax.random.split(KEY, 8))
    assert np.all(paths[:, :, 1] == 1)


@pytest.mark.slow
def test_counts_too_large_for_float32_keep_their_digits():
    def counter(key, theta, length):
        return 2 * 10**9 + jnp.round(normal(key, theta, length)).astype(jnp.int32)

    assert_right(learned(counter, [0.0, 20.0]), np.diag([1, 2]) / 400)
    assert_right(learned(with_gaps(counter, -1), [0.0, 20.0], missing=-1), np.diag([1, 2]) / 500)


def spikes(key, log_rate, length):
    return jax.random.bernoulli(key, jnp.exp(log_rate), (length,)).astype(int)


def test_the_sample_grows_until_it_sees_a_rare_event():
    for key in jax.random.split(KEY, 10):  # the first batch has no spike in 37% of runs
        assert jaxctw.suggest_settings(spikes, np.log(1e-4), key, 2e5)["alphabet"] == (0, 1)


@pytest.mark.parametrize("events", [3, 10, 30])
def test_events_too_rare_to_coincide_show_no_memory(events):
    spiked = np.zeros(2**18)
    spiked[np.arange(events) * 8000] = 1
    residuals = (spiked - spiked.mean()) / spiked.std()
    assert predictable_share(jnp.asarray(residuals).reshape(1, -1, 1024)) == 0


def test_memory_at_lags_that_are_skipped_is_not_counted():
    noise = np.random.default_rng(0).normal(size=2**16)
    for lag, expected in ((3, 0), (40, 0.25)):
        residuals = jnp.asarray(noise + np.roll(noise, lag)).reshape(1, -1, 1024) / 2**0.5
        assert predictable_share(residuals, 16) == pytest.approx(expected, abs=0.03)


@pytest.mark.slow
def test_a_precision_on_rare_events():
    found = jaxctw.fisher_information(spikes, np.log(1e-4), KEY, precision=0.2)
    assert_right(found, np.array([[1e-4 / (1 - 1e-4)]]))
