"""Stored runs as users hold them. What is read and what is refused is decided before any fit."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import jaxctw
from jaxctw.data.missing import is_missing
from jaxctw.data.observed import observed_series, runs_to_fit
from jaxctw.data.screening import (
    refuse_crossed_index,
    refuse_dependent,
    refuse_run_numbers,
    unsorted,
    warn_if_transposed,
)
from jaxctw.data.tables import aligned_in_time, read_runs
from jaxctw.steps.offsets import checked_offsets

TIMES, COLUMNS = np.arange(8) - 3.5, list("abcdefgh")
OFFSETS = jaxctw.suggest_offsets([0.05, 0.025])


def arms(count=400, seed=0):
    """A line under noise, with the information diag(89, 467) about its level and its slope."""
    rng = np.random.default_rng(seed)
    return [
        2 + level + (0.3 + slope) * TIMES + 0.3 * rng.normal(size=(count * (3 - 2 * (k > 0)), 8))
        for k, (level, slope) in enumerate([(0, 0), *OFFSETS])
    ]


def estimate(tables, **options):
    return jaxctw.experiment_from_samples(tables[0], tables[1:], OFFSETS, **options)


def test_frames_in_any_order_with_nullable_columns_and_sorted_rows_give_the_information():
    rng, frames = np.random.default_rng(1), []
    for runs in arms(1300):
        frame = pd.DataFrame(runs, columns=COLUMNS).sort_values("h").astype("Float64")
        frames.append(frame.mask(rng.random(runs.shape) < 0.01)[rng.permutation(COLUMNS)])
    found, truth = estimate(frames), 0.99 * np.diag([8, 42]) / 0.09
    assert np.all(np.abs(found.matrix - truth) < 3.5 * found.stderr)
    assert np.all(np.diag(found.stderr) < 0.1 * np.diag(truth))


@pytest.mark.parametrize(
    ("runs", "missing"),
    [
        ([[1, 2], [3], []], np.nan),
        (np.array([np.array([1, 2]), np.array([3]), np.array([])], object), -1),
        ([[1, 2], [3, None], [None, None]], None),
        (np.ma.masked_equal([[1, 2], [3, 0], [0, 0]], 0), None),
        (np.array([[1, 2], [3, np.inf], [np.inf, np.inf]]), np.inf),
        (np.array([[1, 2], [3, -9.9], [-9.9, -9.9]], "f4"), -9.9),
        (pd.DataFrame({"y": [2, None, None], "x": [1, 3, None]}, dtype="Int64"), None),
        (pd.DataFrame([[1, 2], [3, -9.9], [-9.9, -9.9]], dtype="Float32"), -9.9),
        (pd.DataFrame([[1, 2], [3, -9.9], [-9.9, -9.9]]).astype({0: "f4"}), -9.9),
        ([np.array([1, 2.0]), np.array([3, -9.9], "f4"), []], -9.9),
        (
            pd.DataFrame({0: pd.Categorical([1, 3, None]), 1: pd.Categorical([2, None, None])}),
            np.nan,
        ),
        (xarray.DataArray([[1, 2], [3, np.nan], [np.nan, np.nan]], dims=["run", "time"]), np.nan),
        ([xarray.DataArray([1, 2]), xarray.DataArray([3]), []], np.nan),
        (pd.Series([[1, 2], [3], []], index=[7, 8, 9]), np.nan),
        ([pd.Series({"y": 2, "x": 1}), pd.Series({"x": 3, "y": np.nan}), []], np.nan),
    ],
)
def test_forms_of_runs_with_gaps(runs, missing):
    expected = [[1, 2], [3, np.nan], [np.nan, np.nan]]
    assert_array_equal(read_runs(runs, "runs", missing, ["x", "y"])[..., 0], expected)


@pytest.mark.parametrize("times", [range(3), [0.5, 2, 8], pd.date_range("2024-03-01", periods=3)])
def test_runs_that_are_indexed_by_time_are_aligned(times):
    whole = np.array([[1, 2, np.nan], [np.nan, 3, 4], [5, np.nan, 6]])
    for kind in (pd.Series, pd.DataFrame):
        runs = [kind(run, index=times).dropna() for run in whole]
        found = read_runs(aligned_in_time({"runs": runs})["runs"], "runs", None)
        assert_array_equal(found[..., 0], whole)
    with pytest.raises(ValueError, match="reindex"):
        aligned_in_time({"runs": [run.iloc[::-1] for run in runs]}, steps=2)


def test_one_run_and_the_last_level_of_an_index_are_aligned_with_the_steps():
    run = pd.Series([1.0, 3], pd.MultiIndex.from_tuples([("ann", 0), ("ann", 2)]))
    found = read_runs(aligned_in_time({"runs": [run]}, steps=4)["runs"], "runs", None)
    assert_array_equal(found.ravel(), [1, np.nan, 3, np.nan])


def test_the_row_numbers_of_a_frames_groups_are_no_times():
    frame = pd.DataFrame({"run": [0, 0, 1, 1], "y": [1.0, 2, 3, 4]})
    runs = [group["y"] for _, group in frame.groupby("run")]
    assert read_runs(aligned_in_time({"x": runs})["x"], "x", None)[..., 0].tolist() == [
        [1, 2],
        [3, 4],
    ]


def in_long_format(runs):
    return (
        pd.DataFrame(runs)
        .rename_axis("run")
        .reset_index()
        .melt("run", var_name="time")
        .astype(float)
    )


def test_a_run_may_be_one_number():
    assert (
        read_runs([1, 2, 3], "runs", None).shape
        == read_runs(np.ones(3), "x", None).shape
        == (3, 1, 1)
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: np.tile(x, (4, 1)), "4 times each"),
        (lambda x: np.repeat(x > 2, 3, 0), "3 times each"),
        (lambda x: np.vstack([x, x[:200]]), "2 times each"),
        (lambda x: pd.DataFrame(x).assign(run=np.arange(len(x))[::-1] * 10), "column 'run'"),
        (
            lambda x: np.column_stack([np.flatnonzero(np.arange(2 * len(x)) % 3)[: len(x)], x]),
            "column 0",
        ),
        (in_long_format, "pivot"),
        (lambda x: in_long_format(x).sample(frac=1, random_state=0), "pivot"),
        (lambda x: in_long_format(x).astype({"run": str}), "pivot"),
        (lambda x: x * (np.arange(len(x)) < 0.7 * len(x))[:, None], "zeros"),
        (lambda x: x + np.eye(8)[3] * 2_460_000 * 4, "step 3 of channel 0. Subtract"),
        (lambda x: np.where(x > 3.5, -np.inf, x), r"missing=-numpy\.inf"),
        (lambda x: pd.DataFrame(x).rename(columns={0: len(x)}), "matched by name"),
    ],
)
def test_tables_that_would_mislead_are_refused(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        estimate([change(runs) for runs in arms()])


@given(st.integers(0, 10**6), st.integers(1, 14), st.floats(0.05, 0.5), st.integers(200, 5000))
def test_repeats_and_whole_numbers_that_chance_explains_pass(seed, steps, chance, count):
    rng = np.random.default_rng(seed)
    runs = {str(k): (rng.random((count, steps, 1)) < chance) * 1.0 for k in range(5)}
    assert refuse_dependent(runs) is None
    assert refuse_run_numbers(rng.poisson(10.0**steps, (count, 2, 1)) * 1.0, "runs", None) is None


def test_only_rows_that_were_sorted_by_an_outcome_are_shuffled():
    plain = [x[..., None] for x in arms()]
    dosed = [np.hstack([x, np.sort(np.arange(len(x)) % 4)[:, None, None]]) for x in plain]
    assert unsorted(plain) is plain
    assert unsorted(dosed) is dosed
    ordered = [x[np.argsort(x.sum((1, 2)))] for x in plain]
    assert abs(np.corrcoef(*(x.sum((1, 2)) for x in unsorted(ordered)[1:3]))[0, 1]) < 4 / 400**0.5


def test_time_along_the_last_axis_gets_a_hint_and_many_subjects_do_not():
    with pytest.warns(UserWarning, match="transpose"):
        warn_if_transposed(arms()[0][:, None, :], "reference has")
    warn_if_transposed(
        np.random.default_rng(0).normal(size=(300, 6, 16)).cumsum(1), "reference has"
    )


def test_a_frame_of_offsets_is_read_by_its_labels():
    frame = pd.DataFrame(OFFSETS, columns=["level", "slope"])
    assert checked_offsets(frame, 8, None)[1] == ("level", "slope")
    assert_array_equal(checked_offsets(frame, 8, ["slope", "level"])[0], OFFSETS[:, ::-1])


def test_short_groups_that_do_not_say_which_steps_they_lack_are_refused():
    frame = pd.DataFrame({"run": [0, 0, 0, 1, 1], "time": [0, 1, 2, 0, 2], "y": [1.0, 2, 3, 4, 6]})
    with pytest.raises(ValueError, match="set_index"):
        aligned_in_time({"x": [group["y"] for _, group in frame.groupby("run")]})
    runs = [group["y"] for _, group in frame.set_index("time").groupby("run")]
    assert_array_equal(runs_to_fit(runs, "x", (3, 1), np.nan)[1, :, 0], [4, np.nan, 6])


def test_a_table_in_long_format_under_two_levels_is_refused_until_it_is_unstacked():
    long = pd.DataFrame(arms()[0]).rename_axis(index="run", columns="time").stack()
    for table in (long, long.to_frame("y"), pd.concat([long, -long], axis=1).swaplevel()):
        with pytest.raises(ValueError, match="unstack"):
            estimate([table, *arms()[1:]])
    by_site = pd.concat({"north": long, "south": -long}, names=["site"])
    refuse_crossed_index(by_site.unstack(), "runs")


def test_data_arrays_are_read_as_runs_and_as_series():
    values = np.random.default_rng(0).normal(size=(100, 2))
    labelled = xarray.DataArray(values, {"time": np.arange(100), "channel": ["a", "b"]})
    assert_array_equal(runs_to_fit(labelled, "x", (2, 1), None)[..., 0], values)
    assert_array_equal(runs_to_fit(list(labelled), "x", (2, 1), None)[..., 0], values)
    assert_array_equal(observed_series(labelled, 2, None)[0], values)
    assert_array_equal(observed_series([labelled[:, 0]], 1, None)[0], values[:, :1])
    values[40:42] = np.nan
    assert_array_equal(observed_series(labelled.drop_sel(time=[40, 41]), 2, None)[0], values)


def test_a_marker_is_found_in_single_precision_under_x64(x64):
    assert is_missing(jnp.array([-999.9, 1], "f4"), -999.9).tolist() == [True, False]
