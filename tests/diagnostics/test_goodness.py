"""The check of a fit, on laws whose scores are known."""

import numpy as np
import pytest
import scipy.stats

from benchmarks.false_alarms import NORMAL, RARE, checked
from jaxctw.diagnostics.goodness import check_fit
from jaxctw.diagnostics.samples import Sample


def trials(rng, count):
    """Choices, and times that are cut off at 1.5."""
    times = np.minimum(rng.exponential(1, (count, 6)), 1.5)
    return np.stack([rng.random((count, 6)) < 0.6, times], 2)


def unscored(runs):
    return Sample.of_runs(runs, np.zeros((len(runs), 1)))


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda x: x * [[[1, 0.001]]], "of channel 1"),
        (lambda x: x * [[[0.5, 1]]], "readings of channel 0 that are not whole"),
        (lambda x: np.where(x == 1.5, np.nan, x), "share of gaps of channel 1 is higher"),
        (lambda x: np.where(x < 0.2, 0, x), "share of zeros of channel 1 is higher"),
        (
            lambda x: np.dstack([x[..., 0], x[:, [0, 0, 2, 2, 4, 4], 1]]),
            "lag 1 of channel 1 is high",
        ),
        (lambda x: np.dstack([x[..., 1] > 0.5, x[..., 1]]), "channels 0 and 1 is higher"),
    ],
)
def test_what_differs_is_named(change, named):
    rng = np.random.default_rng(0)
    check = check_fit(unscored(change(trials(rng, 100))), unscored(trials(rng, 1200)))
    assert check.p_value < 0.01
    assert named in check.verdict()


@pytest.mark.parametrize(("count", "simulated"), [(1, 600), (30, 600), (600, 300)])
def test_the_p_value_is_uniform_for_awkward_laws(count, simulated):
    rng, repeats = np.random.default_rng(1), 100

    def runs(n):
        gaps = np.where(rng.random((n, 4)) < 0.1, np.nan, rng.poisson(0.05, (n, 4)))
        return np.dstack([rng.standard_cauchy((n, 4)).cumsum(1), gaps, np.ones((n, 4))])

    checks = [check_fit(unscored(runs(count)), unscored(runs(simulated))) for _ in range(repeats)]
    for level in (0.05, 0.5):
        share = np.mean([check.p_value <= level for check in checks])
        assert abs(share - level) < 3.5 * (level * (1 - level) / repeats) ** 0.5
    assert not any(check.is_gross for check in checks)


@pytest.mark.parametrize(("family", "channels"), [(NORMAL, 1), (NORMAL, 2), (RARE, 3)])
def test_long_runs_give_no_more_false_alarms_than_short_ones(family, channels):
    rng, repeats = np.random.default_rng(3), 40
    found = [checked(family, (60, 300 // channels, channels), 100, rng) for _ in range(repeats)]
    p_values, named = np.transpose(found)
    assert np.sum(p_values <= 0.05) <= scipy.stats.binom.isf(1e-3, repeats, 0.05)
    assert not named.any()


def test_what_a_nearby_theta_explains_is_no_discrepancy():
    rng = np.random.default_rng(2)
    shifted, simulated = 0.08 + rng.normal(size=(1000, 5, 1)), rng.normal(size=(5000, 5, 1))
    assert check_fit(unscored(shifted), unscored(simulated)).p_value < 0.05
    scored = [Sample.of_runs(runs, runs.sum(1)) for runs in (shifted, simulated)]
    assert check_fit(*scored).p_value > 0.05
