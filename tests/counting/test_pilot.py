import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxctw
from jaxctw.counting import tuning
from jaxctw.counting.measurement import StageCounts, measure, select_contexts
from jaxctw.ctw.candidates import full_tree
from tests.oracles import count_by_loop
from tests.simulators import KEY, SIZES, chain_information

OFFSETS = np.array([[0, -1, -0.5, 0.5, 1]])
reader = jax.jit(measure)


def reading_of(logits, visits=10**6):
    """Of a coin with these logits at the five points, in eight groups."""
    ones = np.random.default_rng(0).binomial(visits, 1 / (1 + np.exp(-logits[:, None])), (5, 8))
    groups = np.stack([visits - ones, ones], axis=-1)[None, :, :, None]
    counted = StageCounts(groups, groups[0, 0], np.ones(1, bool), 1.0, 0.0)
    return reader(counted, np.ones(1), OFFSETS)


def test_a_reading_has_the_closed_forms_of_a_fair_coin():
    reading = reading_of(0.2 * OFFSETS[0] + 0.04 * OFFSETS[0] ** 3)
    assert reading.has_effect
    assert_allclose(reading.effects.observed[0], np.array([0.24, 0.105]) ** 2 / 4, rtol=0.04)
    assert_allclose(reading.amplitude, 0.24 / 2, rtol=0.02)
    assert_allclose(reading.cubic, 0.04 / 0.24, rtol=0.2)
    assert not reading_of(np.zeros(5)).has_effect


def test_a_stage_measures_the_context_that_is_too_short_for_it():
    counts = np.tile(count_by_loop([(np.arange(2004) % 10 == 0) * 1], 2, 4), (5, 8, 1, 1))
    stage = jax.jit(
        lambda shallow: select_contexts(full_tree(2, 4), counts, np.ones(5, bool), shallow)
    )
    # Four zeros precede six of every ten steps, and five of those six are zeros again.
    expected = 0.6 * (5 / 6) ** tuning.LONG_RUN
    assert_allclose(stage(True).long_run_share, expected, rtol=1e-2)
    assert stage(False).long_run_share == 0


def tried(theta, scale, **options):
    """An estimate for the symmetric chain at `theta / scale`, and the values simulated."""
    values = []

    def simulate(rng, theta, length):
        values.append(float(theta))
        return np.cumsum(rng.random(length) < (1 - np.tanh(theta / scale / 2)) / 2) % 2

    estimate = jaxctw.fisher_information(
        jaxctw.host_simulator(simulate), theta, KEY, **SIZES, **options
    )
    return estimate, np.array(values)


@pytest.mark.parametrize(("theta", "scale"), [(1e-12, 1e-12), (1e-4, 1e-3), (1e-17, 1)])
def test_the_pilot_finds_the_scale_and_stays_near_it(theta, scale):
    estimate, values = tried(theta, scale)
    assert estimate.status == 0
    assert abs(estimate.matrix * scale**2 - chain_information(theta / scale)) < (
        5 * estimate.stderr * scale**2
    )
    assert 0.3 < estimate.steps / scale / (2 * tuning.LARGEST_CHANGE) < 1.3  # g = ±1/2 near 0
    assert np.abs(values).max() < 40 * scale


def test_an_idle_parameter_of_a_host_stays_near_and_the_estimate_says_how_to_look_further():
    estimate, values = tried(3.4, 1e30)
    assert estimate.status & jaxctw.Status.WEAK_SIGNAL
    assert np.exp(np.abs(values - 3.4).max()) < 40
    assert "no effect" in estimate.notes[-1]
    assert "bounds" in estimate.notes[-1]


def test_bounds_let_a_host_look_further():
    estimate, _ = tried(0.0, 1e3, bounds=(-1e4, 1e4))
    assert abs(estimate.matrix * 1e6 - 0.25) < 5 * estimate.stderr * 1e6 < 0.05
