"""What is already known counts once, and tables for a stack of matrices."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxctw

EACH_ALONE = [np.diag([1.0, 0]), np.diag([0, 1.0])]


@given(st.integers(0, 30), st.sampled_from("ADE"))
def test_the_next_runs_fill_what_is_lacking(held, kind):
    """The totals `held + a` and `b` should be equal, as far as `a + b = 20` allows."""
    plan = jaxctw.allocate(EACH_ALONE, kind, known=np.diag([held, 0.0]), n=20)
    first = max(20 - held, 0) / 2
    assert_allclose(20 * plan.weights, [first, 20 - first], atol=0.02)
    assert abs(plan.runs(20)[0] - first) <= 0.5
    assert_allclose(plan.information, np.diag(plan.weights))


def test_with_costs_n_is_the_whole_cost():
    """`(6 + a) b` is largest under `a + 2 b = 20` at `a = 7`."""
    plan = jaxctw.allocate(EACH_ALONE, costs=[1, 2], known=np.diag([6.0, 0]), n=20)
    assert_allclose(plan.weights, np.array([7, 6.5]) / 13.5, atol=1e-3)
    assert plan.runs(22).tolist() == [8, 7]


def test_what_is_known_may_stand_for_a_candidate_and_is_matched_by_name():
    candidate = pd.DataFrame(EACH_ALONE[0], ["a", "b"], ["a", "b"])
    known = pd.DataFrame(np.diag([5.0, 0]), ["b", "a"], ["b", "a"])
    assert jaxctw.allocate([candidate], known=known, n=3).runs(3).tolist() == [3]
    with pytest.raises(TypeError, match="known and n go together"):
        jaxctw.allocate([candidate], known=known)


def test_a_stack_gives_a_stack_of_tables():
    stack = np.array([[np.diag([4.0, 1]), np.full((2, 2), np.nan)], [np.diag([1.0, 0]), np.eye(2)]])
    errors = jaxctw.standard_errors(stack, n=4)
    assert_allclose(errors.absolute, [[[0.25, 0.5], [np.nan] * 2], [[0.5, np.inf], [0.5, 0.5]]])
    assert_allclose(errors.interval()[1], errors.absolute)
    assert_allclose(errors[1][0].absolute, [0.5, np.inf])
    frame = errors.to_frame()
    assert frame[["point", "replication"]].drop_duplicates().values.tolist() == [
        [0, 0],
        [1, 0],
        [1, 1],
    ]
    assert "cannot identify theta[1]" in repr(errors)
    verdicts = jaxctw.identifiability(stack).verdicts[..., 0]
    assert verdicts.tolist() == [["identified", "failed"], ["flat", "identified"]]
