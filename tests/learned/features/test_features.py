"""The features of a path, against sums of their terms that NumPy takes over whole paths."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from jaxctw.diagnostics.memory import distant_lags
from jaxctw.learned.features import feature_map, kinds, recursions
from jaxctw.learned.features.distant import fit_distant_lags, fit_distant_regression
from jaxctw.learned.features.encoding import encode, fit_encoder
from jaxctw.learned.features.inputs import fit_time, inputs_of
from jaxctw.learned.features.memory import first_states, recall
from jaxctw.learned.layout import Layout, sizes_for
from jaxctw.learned.linear import gram, regression

RNG = np.random.default_rng(0)


def test_each_block_sums_its_terms_after_a_warm_up_of_its_own():
    """There are 150 blocks, so that they fill more than one batch of lanes, and leave padding."""
    layout, paths = Layout(2, 16, 3, sizes_for(2e4)), RNG.random((1, 56, 50)) < 0.4

    @jax.jit
    def found(paths):
        fitted, errors = feature_map.fit_features(paths, layout, 1)
        inputs = fitted.inputs(paths)
        last = jax.tree.map(lambda x: x[:, 32:], inputs)
        memory, whole = (
            recall(fitted.memory, first_states(x, layout), x, layout)[0] for x in (last, inputs)
        )
        pairs = kinds.last_layer(last, memory, layout)[0]
        return fitted, feature_map.all_features(fitted, inputs), pairs, last, (errors, whole.errors)

    fitted, values, (errors, units), last, fitted_and_applied = jax.device_get(found(paths))
    sizes = feature_map.kind_sizes(fitted, paths)
    names = np.repeat([kind.function.__name__ for kind in sizes], list(sizes.values()))
    assert values.shape == (feature_map.set_ends(fitted, paths)[-1], 3, 50)
    expected = np.einsum("ktn,ptn->kpn", errors[:, 8:], units[:, 8:]).reshape(-1, 50)
    assert_allclose(values[names == "last_layer", -1], expected, atol=2e-3)
    weights, scale = (x.ravel() for x in fitted.distant_regression)
    predicted = weights[0] + np.einsum("k,ktn->tn", weights[1:], last.lags[-4:])
    products = (scale * (last.encoded.innovations - predicted) * last.previous)[0, 8:].sum(0)
    assert_allclose(values[names == "autoregression", -1][0], products, atol=1e-4)
    assert_allclose(*fitted_and_applied, atol=5e-3)


@pytest.mark.parametrize(
    "layout", [Layout(0, 1, 0, sizes_for(1)), Layout(5, 20, 4, sizes_for(1e6))]
)
@pytest.mark.parametrize("channels", [1, 16])
def test_the_search_reads_the_first_sets_and_every_set_adds_features(layout, channels):
    paths = jax.ShapeDtypeStruct((channels, layout.length, 200), "u1" if layout.blocks else "f4")
    fitted, _ = jax.eval_shape(lambda x: feature_map.fit_features(x, layout, 2), paths)
    first = jax.eval_shape(lambda f, x: feature_map.search_features(f, f.inputs(x)), fitted, paths)
    ends = feature_map.set_ends(fitted, paths)
    assert len(first) == ends[kinds.SEARCH_SETS - 1]
    assert np.all(np.diff(ends) > 0)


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
    layout = Layout(0, 5, 0, sizes_for(1))
    encoded = jax.jit(lambda x: encode(fit_encoder(x, layout), x, layout).innovations[0])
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


def test_the_direct_features_read_innovations_without_the_distant_lag():
    """A reading is its shock plus 0.7 of the reading 40 steps back."""
    shocks, layout = RNG.normal(size=(1, 1000, 40)), Layout(0, 64, 4, sizes_for(1))
    paths = lfilter([1], [1, *39 * [0], -0.7], shocks, axis=1)[:, -layout.length :]

    @jax.jit
    def residuals(paths):
        encoded = encode(fit_encoder(paths, layout), paths, layout)
        lags, _ = fit_distant_lags(encoded, layout)
        inputs = inputs_of(encoded, lags, fit_time(encoded, layout), layout)
        fitted = fit_distant_regression(inputs, lags, layout)
        return fitted.applied(inputs, layout).encoded.innovations[:, -150:].ravel()

    found = np.asarray(residuals(paths))
    # Ten coefficients from 8,000 steps cost 0.1% of the variance. The innovations' own give 0.71.
    assert np.corrcoef(found, shocks[:, -150:].ravel())[0, 1] > 0.99
    assert abs(found.var() - 1) < 4 * (2 / len(found)) ** 0.5


@pytest.mark.parametrize("count", [1, 7, 451, 830])
def test_a_symmetric_product_in_bands_is_the_whole_product(count):
    rows = np.random.default_rng(count).normal(size=(count, 3, 5)).astype("f4")
    np.testing.assert_allclose(gram(rows), np.einsum("ijk,ljk->il", rows, rows), atol=1e-4)
