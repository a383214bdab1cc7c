"""How designs are read, matched to the runs, merged and put in order."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jaxctw.data.designs import MOST_DESIGNS, Designs, read_designs
from jaxctw.data.observed import runs_to_fit

FRAME = pd.DataFrame(
    {"dose": [2.5, 1, 2.5], "group": [1, 0, 1], "fed": [True, False, True]}, list("abc")
)


def by_run(designs, name):
    return designs.values[name][designs.of_runs]


@pytest.mark.parametrize(
    "given",
    [
        FRAME,
        FRAME.convert_dtypes(),
        FRAME.astype({"group": "category"}),
        dict(FRAME.items()),
        FRAME.to_dict("list"),
        FRAME.to_dict("records"),
    ],
)
def test_every_form_keeps_its_types_and_equal_rows_are_merged(given):
    designs = read_designs(given)
    assert designs.count == 2
    assert [designs.values[name].dtype.kind for name in FRAME] == ["f", "i", "b"]
    for name in FRAME:
        assert_array_equal(by_run(designs, name), FRAME[name])


def test_rows_are_matched_by_their_index_and_a_pivot_stays_a_matrix():
    hours = pd.DataFrame([[5.0, 6], [1, 2], [3, 4]], list("cab"))
    designs = read_designs({"dose": FRAME.dose, "hours": hours}, pd.Index(list("bca")))
    assert_array_equal(by_run(designs, "dose"), [1, 2.5, 2.5])
    assert_array_equal(by_run(designs, "hours"), [[3, 4], [5, 6], [1, 2]])
    among_themselves = read_designs({"dose": FRAME.dose, "hours": hours})
    assert_array_equal(by_run(among_themselves, "hours")[:, 0], [1, 3, 5])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (FRAME.reset_index(drop=True), r"index of designs\['dose'\] does not match.* lacks 3"),
        (FRAME.iloc[[0, 0, 1]], "a label repeats"),
        (FRAME.assign(dose=[1, np.nan, 2]), r"designs\['dose'\] holds NaN.* row 1"),
        (FRAME.assign(group=pd.array([1, 2, None])), r"designs\['group'\] holds NaN.* row 2"),
        (FRAME.assign(arm=list("xyx")), r"designs\['arm'\] holds text"),
        (FRAME.assign(day=pd.date_range("2020", periods=3)), "holds text, dates"),
        (FRAME.assign(clock=1.7e9 + np.arange(3.0)), "Subtract a constant"),
        (FRAME.assign(record=2**40 + np.arange(3)), "too large for int32"),
        ({"dose": [1, 2, 3], "hours": [1, 2]}, r"shape \(2,\), and the arrays before it have 3"),
        ({"dose": 5.0}, "a row for every run"),
        ([[1, 2], [1], [3, 4]], "differ in length"),
        ({}, "no arrays"),
        (np.arange(MOST_DESIGNS + 1), "limit is 20,000. Round"),
    ],
)
def test_bad_designs_are_refused_with_their_cause(given, message):
    with pytest.raises((ValueError, TypeError), match=message):
        read_designs(given, FRAME.index)


def test_runs_are_copies_only_if_their_designs_are_too():
    runs, doses = np.tile(np.random.default_rng(0).normal(size=(30, 3)), (2, 1)), np.arange(60)
    assert len(runs_to_fit(runs, "observed", (3, 1), None, read_designs(doses))) == 60
    with pytest.raises(ValueError, match="read twice"):
        runs_to_fit(runs, "observed", (3, 1), None, read_designs(doses % 30))
    with pytest.raises(ValueError, match="designs has 59 rows, and observed has 60 runs"):
        runs_to_fit(runs, "observed", (3, 1), None, read_designs(doses[1:]))


@given(st.lists(st.integers(1, 3000), min_size=1, max_size=40))
def test_the_weighted_turns_give_every_design_its_share(counts):
    designs = Designs(np.arange(len(counts)).repeat(counts))
    simulated = designs.of_simulated(designs.cycle)
    shares = np.bincount(simulated, designs.weights[simulated]) / len(simulated)
    assert_allclose(shares, np.divide(counts, sum(counts)))
    assert designs.weights.max() < 3
    assert len(designs.order) <= 2 * max(len(counts), 16) + 8
