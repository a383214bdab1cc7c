"""What must hold on an accelerator, shown by lowering, by XLA's memory analysis, and on a CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctw
from jaxctw.learned.features import feature_map
from jaxctw.runtime import devices
from tests.learned.test_learned_score import autoregression, learned
from tests.simulators import KEY, SIZES

GIB = 2**30


def network(key, gain, length):
    """A bit that is read from 256 noisy units."""
    weights = jax.random.normal(jax.random.key(1), (256, 256)) / 16

    def step(state, noise):
        state = jnp.tanh(gain * weights @ state + noise)
        return state, state[0] > 0

    return jax.lax.scan(step, jnp.zeros(256), jax.random.normal(key, (length, 256)))[1]


def lowered(**options):
    return jax.jit(lambda key: jaxctw.fisher_information(network, 0.5, key, **options)).lower(KEY)


@pytest.mark.slow
def test_blocks_fit_the_device_however_much_the_simulator_needs(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(devices, "_bytes_of", lambda _: 8 * GIB)
    program = lowered(depth=2, budget=1e9, method=jaxctw.ScoreRegression(0.1)).compile()
    assert GIB / 16 < program.memory_analysis().temp_size_in_bytes < 2 * GIB


@pytest.mark.parametrize(("chosen", "expected"), [(None, "HIGHEST"), ("high", "HIGH,")])
def test_a_simulator_multiplies_at_full_precision_unless_its_user_says_otherwise(chosen, expected):
    with jax.default_matmul_precision(chosen):
        module = lowered(**SIZES, method=jaxctw.KLCurvature(0.1)).as_text()
    products = [x for x in module.splitlines() if "dot_general" in x and "256x256" in x]
    assert products
    assert all(expected in product for product in products)


def test_a_cpu_that_is_made_the_default_device_is_known_as_one(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert not devices.on_cpu()
    for chosen in (jax.devices("cpu")[1], "cpu"):
        with jax.default_device(chosen):
            assert devices.on_cpu()
            assert devices.default_device().platform == "cpu"


@pytest.mark.slow
def test_lanes_side_by_side_give_the_numbers_of_lanes_in_turn(monkeypatch):
    """Both are jitted, so that the features' constants are rounded alike."""

    def estimate():
        jax.clear_caches()
        return jax.jit(lambda key: learned(autoregression, [12.0, 0.8], key, budget=2e6))(KEY)

    in_turn = estimate()
    monkeypatch.setattr(feature_map, "on_cpu", lambda: False)
    together = estimate()
    assert np.all(np.abs(together.matrix - in_turn.matrix) < 0.1 * in_turn.stderr)


@pytest.mark.slow
def test_a_round_of_the_learned_score_fits_the_device(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(devices, "_bytes_of", lambda _: 16 * GIB)
    call = jax.jit(lambda key: learned(autoregression, [12.0, 0.8], key, budget=1e9))
    assert GIB / 4 < call.lower(KEY).compile().memory_analysis().temp_size_in_bytes < 4 * GIB


def test_an_accelerator_without_statistics_is_not_taken_for_the_host():
    class Card:
        platform = "gpu"

        def memory_stats(self):
            return None

    assert devices._bytes_of(Card()) == 4 * GIB
