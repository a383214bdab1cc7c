"""What the picture of a fit shows, and that it says what it leaves out."""

import matplotlib.dates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal

from jaxctw import plot
from tests.plot.fits import fit_of

RNG = np.random.default_rng(1)
HOURS = pd.Index([0, 0.5, 2, 8], name="hours")


@pytest.fixture(autouse=True)
def _closed():
    yield
    plt.close("all")


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_runs_are_drawn_at_the_times_of_a_frames_columns_or_at_those_given():
    fit = fit_of(pd.DataFrame(RNG.normal(size=(50, 4)), columns=HOURS), steps=4)
    ax = plot.fit(fit)["channel 0"]
    assert_array_equal(ax.lines[-1].get_xdata(), HOURS)
    assert (ax.get_xlabel(), legend_of(ax)[-1]) == ("hours", "observed, 40 of 50 runs")
    ax = plot.fit(fit, times=[1, 2, 3, 9], channels="cost in $")["channel 0"]
    assert_array_equal(ax.lines[-1].get_xdata(), [1, 2, 3, 9])
    assert ax.get_ylabel() == r"cost in \$"


def test_a_list_of_frames_names_its_channels_in_the_check_too():
    runs = [pd.DataFrame(RNG.normal(size=(4, 2)), HOURS, ["prey", "lynx"]) for _ in range(3)]
    axes = plot.fit(fit_of(runs, channels=2, steps=4))
    assert [axes[f"channel {k}"].get_ylabel() for k in (0, 1)] == ["prey", "lynx"]
    assert_array_equal(axes["channel 1"].lines[-1].get_xydata().T, [HOURS, runs[-1].lynx])
    assert axes["check"].get_yticklabels()[0].get_text().endswith("correlation of lynx")


def test_the_row_numbers_of_groups_are_no_times():
    frame = pd.DataFrame({"y": RNG.normal(size=8)})
    ax = plot.fit(fit_of([frame.y[:4], frame.y[4:]], steps=4))["channel 0"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("step", "y")


def test_runs_whose_times_fall_are_drawn_at_their_own_times():
    runs = [pd.Series(10 * HOURS + k, HOURS).iloc[::-1] for k in range(2)]
    times, values = plot.fit(fit_of(runs, steps=4))["channel 0"].lines[-1].get_data()
    assert_array_equal(values, 10 * times + 1)


def test_the_index_of_several_series_is_no_time():
    several = pd.Series([RNG.normal(size=200) for _ in range(3)], [7, 2, 2])
    assert plot.fit(fit_of(several))["channel 0"].get_xlabel() == "step"


def test_every_channel_is_drawn():
    runs = RNG.normal(size=(5, 3, 13))
    axes = plot.fit(fit_of(runs, 13, steps=3))
    assert_array_equal([axes[f"channel {k}"].lines[-1].get_ydata() for k in range(13)], runs[-1].T)


def test_runs_of_one_step_are_a_distribution():
    ax = plot.fit(fit_of(np.repeat([0, 1, 3], [10, 25, 15]), steps=1))["channel 0"]
    shares, edges, _ = ax.patches[-1].get_data()
    assert_allclose(shares[np.searchsorted(edges, [0, 1, 2, 3]) - 1], [0.2, 0.5, 0, 0.3])


def test_a_series_is_whole_at_its_dates_with_its_distribution_and_autocorrelation():
    values = scipy.signal.lfilter([1], [1, -0.6], RNG.normal(size=2400))
    series = pd.Series(values, pd.date_range("2020", periods=2400), name="flow")
    axes = plot.fit(fit_of(series.drop(series.index[100:103])))
    days, drawn = axes["channel 0"].lines[-1].get_data()
    assert_allclose(days, matplotlib.dates.date2num(series.index), rtol=0, atol=1e-6)
    assert_array_equal(np.flatnonzero(drawn != values), [100, 101, 102])
    assert axes["distribution 0"].get_xlabel() == "flow"
    median, seen = (line.get_ydata()[:3] for line in axes["autocorrelation 0"].lines)
    # Stretches of 120 steps take about 4 / 120 off each, and the error is under 0.03.
    assert_allclose(seen, 0.6 ** np.arange(1, 4) - 0.03, atol=0.09)
    assert_allclose(median, 0, atol=0.02)


def test_long_or_several_series_say_what_is_left_out():
    ax = plot.fit(fit_of([RNG.normal(size=6000), RNG.normal(size=200)]))["channel 0"]
    assert legend_of(ax)[-1] == "observed, 1 of 2 series, 5,000 of 6,000 steps"


@pytest.mark.parametrize("options", [{"times": [1, 2]}, {"channels": ["a", "b"]}])
def test_labels_of_the_wrong_length_are_refused(options):
    with pytest.raises(ValueError, match="The data need"):
        plot.fit(fit_of(RNG.normal(size=(5, 4)), steps=4), **options)
