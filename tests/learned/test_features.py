"""The features of a path, against sums of their terms that NumPy takes over whole paths."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxctw.diagnostics.memory import distant_lags
from jaxctw.learned import recursions, terms
from jaxctw.learned.encoding import encode
from jaxctw.learned.features import features_of, fit_reader
from jaxctw.learned.fitting import Fitted, regression
from jaxctw.learned.memory import no_states
from jaxctw.learned.plan import richness_for

RNG = np.random.default_rng(0)


def test_each_block_sums_its_terms_after_a_warm_up_of_its_own():
    """There are 150 blocks, so that they fill more than one batch of lanes, and leave padding."""
    shape, paths = terms.Shape(2, 16, 3, richness_for(10**6, False)), RNG.random((1, 56, 50)) < 0.4

    @jax.jit
    def found(paths):
        reader, encoded, _ = fit_reader(paths, shape, 1)
        last = jax.tree.map(lambda x: x[:, 32:], terms.inputs_of(encoded, reader.lags, shape))
        states, clock = no_states(encoded, True, 2), reader.clock[:, 32:]
        first, finest, _ = terms.terms_of(last, clock, states, shape, Fitted(reader.terms))[0]
        return features_of(reader, encoded, shape), first + finest, reader.size

    features, pairs, size = jax.device_get(found(paths))
    sums = [np.einsum("ktn,ptn->kpn", a[:, 8:], b[:, 8:]).reshape(-1, 50) for a, b in pairs]
    assert features.shape == (size, 3, 50)
    assert_allclose(features[:, -1], np.concatenate(sums), atol=2e-3)


def test_a_layer_knows_only_the_past_and_its_running_means_are_exponential():
    wires = jax.tree.map(lambda x: x[0], recursions.wire(1, 5, 1, 3, longest=16))
    signals, first = RNG.normal(size=(5, 20, 1)), np.zeros((recursions.state_count(5, 1), 1))
    run = jax.jit(lambda x: recursions.run(wires, first, x, np.ones((recursions.LEVELS, 20, 1)))[1])
    held, changed = run(signals), run(signals + (np.arange(20) >= 12)[:, None])
    assert_allclose(held[:, :13], changed[:, :13])
    assert not np.allclose(held[:, 13], changed[:, 13])
    weights = (15 / 16) ** np.arange(19)[::-1] / 16
    assert_allclose(held[3, -1], weights @ signals[0, :19], atol=1e-5)


def test_the_encoding_has_no_units_and_whitens_each_step():
    walks = RNG.normal(size=(1, 5, 4000)).cumsum(1).astype("f4")
    encoded = jax.jit(lambda x: encode(x, Fitted(), 0, clocked=True).innovations[0])
    assert_allclose(np.cov(encoded(walks)), np.eye(5), atol=0.01)
    assert_allclose(encoded(3e-6 * walks + 1e-4), encoded(walks), atol=0.01)


def test_a_regression_recovers_what_can_be_predicted_and_shrinks_what_cannot():
    regressors, noise = RNG.normal(size=(40, 1, 2000)), RNG.normal(size=(2, 1, 2000))
    regressors[0] = 1
    targets = noise * [[[0.01]], [[1]]] + [5 + 2 * regressors[3], 0 * regressors[3]]
    weights = np.asarray(jax.jit(regression)(regressors, targets))
    assert_allclose(weights[:, 0], 5 * np.eye(40)[0] + 2 * np.eye(40)[3], atol=5 * 0.01 / 2000**0.5)
    assert np.sum(weights[1:, 1] ** 2) < 0.3 * 39 / 2000  # least squares would give 39 / 2000


@pytest.mark.parametrize(("weight", "expected"), [(0.2, [90, 15]), (0, [15, 16])])
def test_a_distant_lag_is_chosen_only_if_it_stands_out(weight, expected):
    noise = RNG.normal(size=(1, 1000, 20))
    assert distant_lags(noise + weight * np.roll(noise, 90, 1), 14, 300, 2).tolist() == expected
