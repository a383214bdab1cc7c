"""Observed runs that were read twice, or are in long format, are told from sound ones."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.false_alarms import SOUND_TABLES, is_refused
from jaxctw.data.observed import runs_to_fit

RNG = np.random.default_rng(0)
RUNS, HEIGHTS = RNG.normal(size=(60, 4)), np.round(RNG.normal(170, 8, 100))
TRIALS = RNG.random(1000) < 0.3


def read(table):
    return runs_to_fit(table, "observed", (np.prod(np.shape(table)[1:], dtype=int), 1), None)


@pytest.mark.parametrize("name", SOUND_TABLES)
@given(seed=st.integers(0, 10**6), count=st.sampled_from([12, 200, 2000]))
def test_rounded_and_sorted_runs_pass(name, seed, count):
    assert not is_refused(SOUND_TABLES[name](np.random.default_rng(seed), count))


@pytest.mark.parametrize(
    "table",
    [
        np.arange(10_000) < 3000,
        np.tile([1, 0, 0, 1, 0], 200),
        np.repeat([0, 1, 2, 3, 4, 5], [100, 300, 200, 200, 100, 100]),
        np.sort(HEIGHTS),
    ],
)
def test_a_table_of_frequencies_that_was_typed_out_passes(table):
    assert np.array_equal(read(table).ravel(), table)


@pytest.mark.parametrize(
    "table",
    [
        np.tile(RUNS, (2, 1)),
        np.tile(RUNS[:4], (2, 1)),
        RUNS.repeat(3, 0),
        np.concatenate([RUNS, RUNS[20:30]]),
        RNG.permutation(np.concatenate([RUNS, RUNS[:10]])),
        np.tile(RUNS[:12, 0], 2),
        np.tile(HEIGHTS, 2),
        np.sort(np.tile(HEIGHTS, 2)),
        np.concatenate([HEIGHTS, HEIGHTS[50:]]),
        np.tile(TRIALS, 2),
    ],
)
def test_a_file_that_was_read_twice_is_refused(table):
    with pytest.raises(ValueError, match="read twice"):
        read(table)


@pytest.mark.parametrize("rows", [slice(None), slice(None, -3), RNG.permutation(48)])
def test_a_table_in_long_format_is_refused(rows):
    wide = pd.DataFrame(RUNS[:12]).rename_axis("run").reset_index()
    table = wide.melt("run", var_name="time").astype(float).iloc[rows]
    with pytest.raises(ValueError, match=r"long format.*pivot"):
        read(table)
