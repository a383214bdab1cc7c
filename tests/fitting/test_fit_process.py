"""Series: how they are read and cut, and a fit against an autoregression's own estimate."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxctw
from jaxctw.data.observed import observed_series
from jaxctw.fitting.windows import windows_of
from jaxctw.learned.layout import Layout, sizes_for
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


def test_a_series_that_lacks_rows_or_has_other_columns_is_noticed():
    with pytest.warns(UserWarning, match="does not rise evenly"):
        observed_series(pd.Series([1, 2, np.nan, 4, 5, 6]).dropna(), 1, None)
    with pytest.raises(ValueError, match="2 channels, and the simulator returns 1"):
        observed_series(pd.DataFrame(PAIRS, columns=["year", "flow"]), 1, None)


@given(st.lists(st.integers(90, 700), min_size=1, max_size=3), st.integers(1, 4))
def test_windows_score_each_step_past_the_first_lead_once(lengths, counted):
    layout = Layout(0, block=20, blocks=4, sizes=sizes_for(0))
    found = windows_of([np.arange(n, dtype=float)[:, None] for n in lengths], layout, counted)
    lead, shares = layout.length - 20 * counted, found.new_shares[:, -counted:]
    assert_allclose(20 * shares.sum(), sum(lengths) - lead * len(lengths))
    whole_blocks = found.readings[:, lead:, 0].reshape(-1, counted, 20)[shares == 1]
    assert np.bincount(whole_blocks.astype(int).ravel()).max() <= len(lengths)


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
    # Weights from 2e5 steps, and the steps of the warm-up, leave about 0.4 standard errors.
    assert np.all(np.abs(fit.theta - [weight, spread]) < 1.4 * errors), fit
    assert_allclose(fit.stderr, errors, rtol=0.3)
    assert fit.p_value > 0.01
