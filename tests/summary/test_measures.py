"""Each measure against a plain loop, and each Monte Carlo error against the measure's scatter."""

import math
import statistics

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxctw
from tests.studies import study_of, symmetric_noise

TRUTH = np.array([[4.0, -1, 0.5], [-1, 3, 1], [0.5, 1, 5]])
DISTINCT = [(0, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 2)]
Z = statistics.NormalDist().inv_cdf(0.95)


def with_error(numbers):
    return statistics.fmean(numbers), statistics.stdev(numbers) / math.sqrt(len(numbers))


def root_mean_square(numbers):
    return math.sqrt(statistics.fmean(x * x for x in np.ravel(numbers)))


def biased(rng, *shape, bias=0.05, over=None):
    matrix = TRUTH * (1 + bias) + 0.1 * symmetric_noise(rng, *shape, d=3)
    return study_of(matrix, 0.1 * np.exp(0.3 * symmetric_noise(rng, *shape, d=3)), over)


@given(st.integers(0, 99), st.sampled_from(DISTINCT), st.integers(0, 5))
def test_the_measures_of_an_entry(seed, entry, failures):
    study = biased(np.random.default_rng(seed), 12)
    study.matrix[:failures, 2, 2] = np.nan
    values, stderr = (x[(slice(failures, None), *entry)] for x in (study.matrix, study.stderr))
    exact = TRUTH[entry]
    expected = {
        "mean": with_error(values),
        "bias": with_error(values - exact),
        "relative_bias": with_error(values / exact - 1),
        "mean_stderr": with_error(stderr),
        "interval_width": with_error(2 * Z * stderr),
        "coverage": with_error([float(x) for x in abs(values - exact) <= Z * stderr]),
    }
    whole, alone = (jaxctw.summarize(study, TRUTH, level=0.9, entry=x) for x in (None, entry))
    for name, figure in expected.items():
        assert_allclose([getattr(whole, name)[entry], whole.stderr[name][entry]], figure, 1e-6)
        assert_allclose([getattr(alone, name), alone.stderr[name]], figure, 1e-6)
    assert_allclose(alone.spread, statistics.stdev(values))
    assert_allclose(alone.rmse, root_mean_square(values - exact))
    assert alone.failed == failures


def test_the_measures_of_a_whole_matrix():
    study = biased(np.random.default_rng(0), 30)
    row = jaxctw.summarize(study, TRUTH, level=0.9).to_frame().iloc[0]
    errors = study.matrix - TRUTH
    covered = [
        statistics.fmean(abs(error[at]) <= Z * stderr[at] for at in DISTINCT)
        for error, stderr in zip(errors, study.stderr, strict=True)
    ]
    expected = {
        "coverage": with_error(covered),
        "relative_bias": with_error([np.vdot(x, TRUTH) / np.vdot(TRUTH, TRUTH) for x in errors]),
        "reported_stderr": with_error(list(map(root_mean_square, study.stderr))),
        "interval_width": with_error([2 * Z * root_mean_square(x) for x in study.stderr]),
    }
    for name, figure in expected.items():
        assert_allclose([row[name], row[f"{name}_stderr"]], figure, 1e-6)
    products = [np.mean(errors[i] * errors[j]) for i in range(30) for j in range(i)]
    assert_allclose(row["bias"] ** 2, statistics.fmean(products))
    assert_allclose(row["rmse"], root_mean_square(errors))
    assert_allclose(row["rmse"] ** 2, row["bias"] ** 2 + row["spread"] ** 2)


SEEDS = 1500


def test_each_error_matches_the_scatter_of_its_measure_over_many_studies():
    summary = jaxctw.summarize(biased(np.random.default_rng(0), SEEDS, 100, bias=0.02), TRUTH)
    tolerance = 4 / math.sqrt(2 * SEEDS)
    for name, errors in summary.stderr.items():
        scatter = np.std(getattr(summary, name), 0)
        assert_allclose(np.sqrt(np.mean(errors**2, 0)), scatter, tolerance, err_msg=name)
    whole = summary.to_frame()
    for name in ("bias", "relative_bias", "spread", "reported_stderr", "rmse", "coverage"):
        assert_allclose(root_mean_square(whole[f"{name}_stderr"]), whole[name].std(), tolerance)


def test_noise_alone_shows_no_bias_in_a_large_matrix():
    """The plain norm of the measured biases would lie six of its errors above zero."""
    study = study_of(np.eye(8) + symmetric_noise(np.random.default_rng(0), 400, 50, d=8), 1.0)
    table = jaxctw.summarize(study, np.eye(8)).to_frame()
    assert np.mean(table["bias"] > 2 * table["bias_stderr"]) < 0.05


@pytest.mark.parametrize("failing", [0, 0.2])
def test_the_paired_error_matches_the_scatter_of_the_ratio_over_many_seeds(failing):
    rng = np.random.default_rng(1)
    shared = rng.standard_t(12, size=(SEEDS, 1, 200))
    values = shared * np.array([1, 1.5])[:, None] + 0.05 * rng.normal(size=(SEEDS, 2, 200))
    values[rng.random(values.shape) < failing] = np.nan
    over = [{"seed": seed, "method": name} for seed in range(SEEDS) for name in ("old", "new")]
    summary = jaxctw.summarize(values.reshape(-1, 200), 0, over=over, reference={"method": "old"})
    ratio, error = summary.error_ratio[1::2], summary.stderr["error_ratio"][1::2]

    both = ~np.isnan(values[0]).any(0)
    assert_allclose(
        ratio[0], root_mean_square(values[0, 1, both]) / root_mean_square(values[0, 0, both])
    )
    assert_allclose(root_mean_square(error), ratio.std(), 4 / math.sqrt(2 * SEEDS))
    unpaired = ratio * np.hypot(*(summary.stderr["rmse"] / summary.rmse).reshape(-1, 2).T)
    assert error.mean() < unpaired.mean() / 10
    assert (summary.error_ratio[::2] == 1).all()


def test_the_ratio_is_that_of_whole_matrices_at_the_same_other_fields():
    over = {"budget": [10, 10, 20, 30, 20], "step": np.float32([0.1, 0.3, 0.3, 0.3, 0.1])}
    study = biased(np.random.default_rng(0), 5, 20, over=over)
    rmse = [root_mean_square(point.matrix - TRUTH) for point in study]
    found = jaxctw.summarize(study, TRUTH, reference={"step": 0.1}).error_ratio
    assert_allclose(found, [1, rmse[1] / rmse[0], rmse[2] / rmse[4], np.nan, 1])


def test_a_point_whose_runs_all_failed_spoils_no_other():
    study = biased(np.random.default_rng(0), 2, 5, over={"method": ["a", "b"]})
    study.matrix[1] = np.nan
    summary = jaxctw.summarize(study, TRUTH, reference={"method": "a"})
    assert summary.to_frame().isna().any(axis=1).tolist() == [False, True]
    assert summary.failed.tolist() == [0, 5]
    assert "nan" not in repr(summary)
