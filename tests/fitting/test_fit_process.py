"""Series: how they are read and cut, and a fit against an autoregression's own estimate."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.signal
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxctw
from jaxctw.data.observed import observed_series
from jaxctw.fitting.windows import Observed
from jaxctw.learned.layout import Layout, sizes_for
from jaxctw.settings.mixing import correlation_time_of_blocks
from tests.simulators import KEY

PAIRS = np.arange(12.0).reshape(6, 2)


def autoregression(key, theta, length):
    shocks = theta[1] * jax.random.normal(key, (length,))
    return jax.lax.scan(lambda x, e: (theta[0] * x + e,) * 2, 0.0, shocks)[1]


@pytest.mark.parametrize(
    ("series", "expected"),
    [
        (PAIRS[:, 0], [PAIRS[:, :1]]),
        (PAIRS[:, :1], [PAIRS[:, :1]]),
        (PAIRS[:, 0].tolist(), [PAIRS[:, :1]]),
        (pd.Series(PAIRS[:, 0], pd.date_range("2020", periods=6, freq="MS")), [PAIRS[:, :1]]),
        ([PAIRS[:, 0], PAIRS[:4, 1]], [PAIRS[:, :1], PAIRS[:4, 1:]]),
        (PAIRS.T, [PAIRS[:, :1], PAIRS[:, 1:]]),
        (PAIRS, [PAIRS]),
        (PAIRS.tolist(), [PAIRS]),
        (
            [
                pd.DataFrame(PAIRS, columns=["x", "y"]),
                pd.DataFrame(PAIRS[:, ::-1], columns=["y", "x"]),
            ],
            [PAIRS, PAIRS],
        ),
    ],
)
def test_forms_of_series(series, expected):
    found = observed_series(series, expected[0].shape[1], None)
    for own, wanted in zip(found, expected, strict=True):
        assert_array_equal(own, wanted)


DAYS = pd.date_range("2020-01-01", periods=40)
EVEN_INDEXES = {
    "numbers": pd.RangeIndex(0, 80, 2),
    "days": DAYS,
    "periods": DAYS.to_period("D"),
    "months": pd.period_range("2020-01", periods=40, freq="M"),
    "working days": pd.bdate_range("2020-01-01", periods=40),
    "local days": pd.date_range("2020-03-10", periods=40, tz="Europe/Oslo"),
    "durations": DAYS - DAYS[0],
    "date objects": pd.Index(DAYS.date),
    "text": DAYS.strftime("%Y-%m-%d"),
    "text, the day first": DAYS.strftime("%d/%m/%Y"),
    "text, the month first": DAYS.strftime("%m/%d/%Y"),
    "quarters as text": pd.period_range("2001Q1", periods=40, freq="Q").astype(str),
    "years as text": pd.RangeIndex(1980, 2020).astype(str),
    "one group's": pd.MultiIndex.from_product([["a"], DAYS]),
}


@pytest.mark.parametrize("name", EVEN_INDEXES)
def test_an_index_that_skips_gives_gaps_and_one_that_repeats_or_falls_is_refused(name):
    series = pd.Series(np.arange(40.0), EVEN_INDEXES[name])
    assert_array_equal(observed_series(series, 1, None)[0][:, 0], series)
    for lacking in ([21], [*range(3, 17), 18, 20, 22, 24, 26, 28, 30, 32]):
        (found,) = observed_series(series.iloc[np.delete(np.arange(40), lacking)], 1, None)
        assert_array_equal(found[:, 0], series.mask(series.isin(lacking)))
    for rows in (np.arange(40)[::-1], np.arange(80) % 40):
        with pytest.raises(ValueError, match="does not rise by whole steps"):
            observed_series(series.iloc[rows], 1, None)


def test_times_that_lie_on_no_grid_or_on_too_fine_a_one_are_refused():
    times = np.random.default_rng(0).exponential(100, 200).cumsum()
    for index, message in ((times, "whole steps"), (np.unique(times.round()), "nearly all")):
        with pytest.raises(ValueError, match=message):
            observed_series(pd.Series(1.0, index), 1, None)


def test_labels_are_no_times_and_a_panel_is_not_one_series():
    labelled = pd.Series([1.0, 2, 3], ["first", "second", "fourth"])
    assert_array_equal(observed_series(labelled, 1, None)[0][:, 0], labelled)
    with pytest.raises(ValueError, match="several levels"):
        observed_series(pd.Series(1.0, pd.MultiIndex.from_product([[1, 2], DAYS])), 1, None)
    with pytest.raises(ValueError, match="2 channels, and the simulator returns 1"):
        observed_series(pd.DataFrame(PAIRS, columns=["year", "flow"]), 1, None)


@given(st.lists(st.integers(80, 700), min_size=1, max_size=3), st.integers(1, 4))
def test_windows_score_the_whole_of_each_series_once(lengths, counted):
    layout = Layout(0, block=20, blocks=4, sizes=sizes_for(0))
    found = Observed([np.arange(n, dtype=float)[:, None] for n in lengths], layout).windows(counted)
    shares = counted * found.weights[:, -counted:]
    assert_allclose(20 * shares.sum(), sum(lengths))
    assert_allclose(found.weights[:, :-counted], 0)
    whole_blocks = found.readings[:, -20 * counted :, 0].reshape(-1, counted, 20)[shares == 1]
    times = np.bincount(whole_blocks.astype(int).ravel())
    assert times[0] == times.max() == len(lengths)


def test_simulated_windows_begin_a_series_as_often_as_the_data_do():
    layout = Layout(0, block=20, blocks=4, sizes=sizes_for(0))
    paths = np.random.default_rng(0).normal(size=(12, layout.length, 1))
    observed = Observed([paths[0, 10:], np.zeros((400, 1))], layout)
    found = observed.alike(paths, 4).readings
    assert_array_equal(found[0], observed.windows().readings[0])
    assert np.any(found != paths, (1, 2)).sum() == 12 * 2 // 6


def test_a_short_series_is_sent_to_fit_experiment():
    with pytest.raises(ValueError, match=r"at least 96.*fit_experiment"):
        jaxctw.fit_process(autoregression, np.zeros(50), [0.5, 1], KEY)


def test_a_series_is_fitted_as_by_its_likelihood():
    series = np.asarray(autoregression(jax.random.key(5), [0.8, 2.0], 3100), float)[100:]
    past, now = series[:-1], series[1:]
    weight = past @ now / (past @ past)
    spread = np.std(now - weight * past)
    errors = np.array([1 - weight**2, spread**2 / 2]) ** 0.5 / len(now) ** 0.5

    options = {"bounds": ([-1, 0], [1, None]), "budget": 1.2e6, "progress": False}
    fit = jaxctw.fit_process(autoregression, series, [0.3, 1.0], KEY, **options)
    assert fit.converged, fit
    assert fit.information.per == "time step"
    assert fit.spent <= 1.2e6
    # Weights from 2e5 steps leave about 0.4 standard errors.
    assert np.all(np.abs(fit.theta - [weight, spread]) < 1.4 * errors), fit
    assert_allclose(fit.stderr, errors, rtol=0.3)
    assert fit.p_value > 0.01


def test_days_that_are_absent_are_gaps():
    values = np.asarray(autoregression(jax.random.key(5), [0.8, 2.0], 3100), float)[100:]
    series = pd.Series(values, pd.period_range("2010-01-01", periods=3000, freq="D"))
    days = np.flatnonzero(np.random.default_rng(0).random(3000) < 0.6)

    def loss(theta):
        keep = theta[0] ** np.diff(days)
        spread = theta[1] * np.sqrt((1 - keep**2) / (1 - theta[0] ** 2))
        return -scipy.stats.norm.logpdf(values[days[1:]], keep * values[days[:-1]], spread).sum()

    exact = scipy.optimize.minimize(loss, [0.7, 1.5], bounds=[(0, 0.99), (0.1, 9)]).x
    options = {"bounds": ([-1, 0], [1, None]), "budget": 1.2e6, "progress": False}
    fit = jaxctw.fit_process(autoregression, series.iloc[days], [0.3, 1.0], KEY, **options)
    assert fit.converged, fit
    assert f"{np.ptp(days) + 1 - len(days):,} gaps, which were taken to be unrelated" in repr(fit)
    # Read as consecutive steps, these rows would give a correlation that is nine errors too low.
    assert np.all(np.abs(fit.theta - exact) < 1.5 * fit.stderr), fit
    assert np.all(fit.stderr < [0.016, 0.055]), fit  # the exact errors are 0.012 and 0.04


def test_a_long_correlation_time_is_measured():
    noise = np.random.default_rng(0).normal(size=(200, 6000, 1))
    for time in (5, 500):
        paths = scipy.signal.lfilter([1], [1, -np.exp(-1 / time)], noise, axis=1)[:, -2000:]
        assert (100 < correlation_time_of_blocks(paths, 120) < 1000) == (time == 500)


@pytest.mark.slow
def test_the_start_of_a_short_series_counts():
    def normal(key, theta, length):
        return theta[0] + theta[1] * jax.random.normal(key, (length,))

    # The shift moves the mean by seven errors. It is slight and in many series, since a large one
    # is also an autocorrelation, which the noise of the score's weights turns into a distance.
    series = np.random.default_rng(0).normal(size=(400, 200))
    series[:, :20] += 0.25
    fit = jaxctw.fit_process(normal, series, [0.5, 2.0], KEY, budget=3e6, progress=False)
    assert fit.converged
    assert abs(fit.theta[0] - series.mean()) < 2 * series.std() / series.size**0.5
