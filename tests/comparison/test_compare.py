"""Comparisons against exact likelihood ratios. Fixed parameters spare these fits their search."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxctw
from benchmarks.simulators.rival_cases import RIVALS
from jaxctw.comparison import compare
from jaxctw.comparison.ratio import Ratio

N, TIMES = 40, np.arange(5.0)
RNG = np.random.default_rng(0)
DATA = 20 + TIMES + 3 * RNG.normal(size=(N, 5))


def line(key, theta):
    return theta[0] + TIMES + theta[1] * jax.random.normal(key, (5,))


def at(theta, data=DATA, simulate=line, seed=0, **options):
    options = {"runs": 4e4, "fixed": "theta", "missing": np.nan} | options
    return jaxctw.fit_experiment(simulate, data, theta, jax.random.key(seed), **options)


def exact(theta, data=DATA):
    return np.nansum(stats.norm.logpdf(data, theta[0] + TIMES, theta[1]))


def assert_near(table, log_likelihoods):
    """The classifier misses a little of the evidence, which its Monte Carlo error leaves out."""
    wanted = np.subtract(log_likelihoods, np.max(log_likelihoods))
    assert np.all(np.abs(table.log_likelihood - wanted) <= 3 * table.stderr - wanted / 10), table
    assert np.all(table.stderr < 1 - wanted / 5), table


THETAS = {"low": [19.0, 3.0], "right": [20.0, 3.0], "wide": [20.0, 4.5]}


@pytest.fixture(scope="module")
def fits():
    return {name: at(theta, seed=k) for k, (name, theta) in enumerate(THETAS.items())}


@pytest.fixture(scope="module")
def table(fits):
    return jaxctw.compare_fits(fits)


def test_ratios_are_in_the_order_given_and_print_from_the_best(table):
    assert_near(table, [*map(exact, THETAS.values())])
    assert (table.log_likelihood[1], table.stderr[1]) == (0, 0)
    assert_allclose(table.aic, -2 * table.log_likelihood)
    assert table.to_frame().fit.tolist() == list(THETAS)
    assert [row.split()[0] for row in repr(table).splitlines()[2:5]] == ["right", "low", "wide"]
    assert table.is_clear
    assert "'right' has the least AIC, and its lead over 'low'" in table.notes[0]


def test_pickled_fits_compare_alike_and_compile_nothing(fits, table, compilations):
    again = jaxctw.compare_fits([pickle.loads(pickle.dumps(fit)) for fit in fits.values()])
    assert_array_equal(again.log_likelihood, table.log_likelihood)
    assert again.names == ("fit 0", "fit 1", "fit 2")
    assert not compilations


@pytest.mark.parametrize("seed", [1, 5], ids=["same key", "other key"])
def test_a_model_has_no_lead_over_itself(fits, seed):
    table = jaxctw.compare_fits([fits["right"], at(THETAS["right"], seed=seed)])
    assert not table.is_clear
    assert "not clear of the noise" in table.notes[0]
    assert table.log_likelihood.min() > -1.5


def test_gaps_are_left_out_of_both_likelihoods():
    data, thetas = np.where(RNG.random(DATA.shape) < 0.3, np.nan, DATA), ([20.0, 3], [18.5, 3])
    table = jaxctw.compare_fits([at(theta, data, seed=k) for k, theta in enumerate(thetas)])
    assert_near(table, [exact(theta, data) for theta in thetas])


def test_with_as_many_observed_runs_as_simulated_the_error_still_holds():
    data, thetas = 20 + TIMES + 3 * RNG.normal(size=(4000, 5)), ([20.0, 3], [20.15, 3])
    table = jaxctw.compare_fits([at(theta, data, seed=k) for k, theta in enumerate(thetas)])
    ratio = table.log_likelihood[0] - table.log_likelihood[1]
    assert (
        abs(ratio - exact(thetas[0], data) + exact(thetas[1], data)) < 3 * table.stderr.max() < 75
    )


def test_a_density_is_rounded_beside_a_law_of_counts():
    counts = RNG.poisson(1 + TIMES, (N, 5))
    poisson = at([1.0, 0], counts, lambda key, theta: jax.random.poisson(key, theta[0] + TIMES))
    table = jaxctw.compare_fits([poisson, at([1.0, 1.7], counts)])
    rounded = np.diff(stats.norm.cdf([counts - 0.5, counts + 0.5], 1 + TIMES, 1.7), axis=0)
    assert_near(table, [stats.poisson.logpmf(counts, 1 + TIMES).sum(), np.log(rounded).sum()])
    assert "rounded" in table.notes[-1]


def test_a_model_far_from_the_data_gets_a_bound(fits):
    table = jaxctw.compare_fits({"far": at([40.0, 3.0]), "right": fits["right"]})
    assert exact([40, 3]) - exact([20, 3]) < table.log_likelihood[0] < -100
    assert table.stderr[0] == np.inf
    assert table.is_clear
    assert "under -" in repr(table)
    assert "Only a bound can be given for 'far'" in table.notes[1]


@pytest.mark.parametrize("levels", [(31.0, 32.0), (8.0, 32.0), (1e3, 2e3)])
def test_data_outside_the_runs_of_both_get_no_number(levels):
    table = jaxctw.compare_fits([at([level, 3.0]) for level in levels])
    assert np.isnan([table.log_likelihood, table.aic]).all()
    assert not table.is_clear
    assert "cannot be trusted" in repr(table)
    assert "unknown" in repr(table)


def test_an_outlier_that_only_one_model_can_make_gives_a_bound():
    data = DATA.copy()
    data[3, 2] += 30

    def heavy(key, theta):
        return theta[0] + TIMES + theta[1] * jax.random.t(key, 3, (5,))

    table = jaxctw.compare_fits([at([20.0, 2.5], data, heavy), at([20.0, 3.3], data)])
    assert table.stderr[1] == np.inf, table


def test_aic_charges_for_free_parameters_and_the_best_is_found_in_any_order(fits, monkeypatch):
    heights = dict(zip((id(x._predictive) for x in fits.values()), [-9, -0.5, 0], strict=True))
    monkeypatch.setattr(
        compare, "log_ratio", lambda a, b: Ratio(heights[id(a)] - heights[id(b)], 0)
    )
    names = (), ("a",), ("a", "b", "c")
    freed = [dataclasses.replace(x, names=y) for x, y in zip(fits.values(), names, strict=True)]
    for order in ([0, 1, 2], [2, 0, 1], [1, 2, 0]):
        table = jaxctw.compare_fits({k: freed[k] for k in order})
        assert_allclose(table.log_likelihood, np.array([-9, -0.5, 0])[order])
        assert_allclose(table.aic, np.array([15, 0, 3])[order])
        assert "'1' has the least AIC" in table.notes[0]
        assert "weak evidence" in table.notes[0]


def test_bad_input(fits):
    def with_gaps(key, theta):
        is_lost = jax.random.bernoulli(jax.random.fold_in(key, 1), 0.1, (5,))
        return jnp.where(is_lost, jnp.nan, line(key, theta))

    right, theta, gappy = fits["right"], THETAS["right"], np.where(DATA > 27, np.nan, DATA)
    for others in (DATA[1:], DATA[::-1], DATA + 1e-3, gappy):
        with pytest.raises(ValueError, match="different data"):
            jaxctw.compare_fits([right, at(theta, others)])
    with pytest.raises(ValueError, match="Let both make the gaps"):
        jaxctw.compare_fits([at(theta, gappy), at(theta, gappy, with_gaps)])
    with pytest.raises(ValueError, match="at least two"):
        jaxctw.compare_fits([right])
    for wrong in (right, [right, 1.0], "ab"):
        with pytest.raises(TypeError, match="dict or a list"):
            jaxctw.compare_fits(wrong)


def test_a_model_with_designs_against_one_without():
    doses = RNG.normal(size=N)
    data = DATA + 1.2 * doses[:, None]

    def dosed(key, theta, dose):
        return line(key, theta) + 1.2 * dose

    pair = at([20.0, 3], data, dosed, designs=doses, runs=3e5), at([20.0, 3.2], data, seed=1)
    assert_near(jaxctw.compare_fits(pair), [exact([20, 3]), exact([20, 3.2], data)])


def test_series_with_a_distant_lag():
    def seasonal(key, theta, length):
        shocks = jax.random.normal(key, (length // 50 + 4, 50))
        return jax.lax.scan(lambda x, e: (theta * x + e,) * 2, shocks[0], shocks)[1].ravel()[
            -length:
        ]

    series = np.asarray(seasonal(jax.random.key(3), 0.2, 1000), float)
    options = {"fixed": "theta", "budget": 3e6, "burn_in": 0}
    thetas = 0.2, 0.0
    pair = [jaxctw.fit_process(seasonal, series, x, jax.random.key(1), **options) for x in thetas]
    exacts = [stats.norm.logpdf(series[50:], x * series[:-50]).sum() for x in thetas]
    assert_near(jaxctw.compare_fits(pair), exacts)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["guess", "growth", "visits"])
def test_whole_fits(name):
    rivals = RIVALS[name]()
    pair = [rival.fit(jax.random.key(k)) for k, rival in enumerate(rivals)]
    exacts = [rival.log_likelihood(fit.theta) for rival, fit in zip(rivals, pair, strict=True)]
    assert_near(jaxctw.compare_fits(pair), exacts)
