"""The main run's counts against a loop, and its share of the budget."""

import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jaxctw.counting import histograms, schedule
from jaxctw.counting.division import Needs, divide_budget
from jaxctw.counting.schedule import Contexts, Schedule, group_count
from jaxctw.simulate.readout import Readout
from jaxctw.steps.problem import Problem
from tests.oracles import count_by_loop

PATHS = np.random.default_rng(0).integers(2, size=(107, 4, 6), dtype=np.uint8)  # time, point, path


def counted(sizes):
    def add(counts, index):
        paths = jax.lax.dynamic_slice_in_dim(PATHS, index * sizes.width, sizes.width, 2)
        valid = np.ones(paths[0].size, bool)
        return histograms.add_round(counts, paths.reshape(107, -1), valid, index, sizes), None

    rounds = np.arange(6 // sizes.width)
    empty = histograms.empty(sizes, 4, watched=np.array([0, 3]))
    return jax.jit(lambda: histograms.finish(jax.lax.scan(add, empty, rounds)[0], sizes))()


@pytest.mark.parametrize("width", [1, 2, 6])
def test_counts_equal_a_loop_whatever_the_width_of_a_round(width):
    found = counted(Schedule(107, 4, 6, width, 2, 2, Contexts(2, 2, counted_depth=3), sampled=200))
    for point in range(4):
        paths = PATHS[4:, point].T
        assert_array_equal(found.totals[point], count_by_loop(paths, 2, 3))
        assert_array_equal(found.groups[point, 3], count_by_loop(paths[1::2, 51:], 2, 2))
        assert_array_equal(found.sample[:, point].T, paths[:3, -66:])
    assert_array_equal(found.clock_sums[0][0], PATHS[-50:, [0, 3]])


def test_a_grown_tree_counts_every_path_once_those_that_it_grew_on_too():
    sizes = Schedule(107, 4, 6, 2, 3, 1, Contexts(2, 3, 3, max_splits=20), sampled=200)
    found, whole = counted(sizes), counted(dataclasses.replace(sizes, width=6))
    assert_array_equal(found.groups, whole.groups)
    for point in range(4):
        assert_array_equal(found.totals[point, :8], count_by_loop(PATHS[4:, point].T, 2, 3))


def test_all_tables_together_stay_within_int32(monkeypatch):
    monkeypatch.setattr(schedule, "device_bytes", lambda: 2**45)
    for depth in range(20, 32):
        contexts = schedule.choose_contexts(2, depth, 2**30, 19, 10_000, prefer_full=True)
        assert contexts.cells * 19 * group_count(2**30, contexts.cells, 32) < 2**31


@settings(max_examples=400)
@given(
    exponent=st.floats(3, 9.3),
    d=st.integers(1, 20),
    depth=st.integers(0, 40),
    path_length=st.none() | st.integers(200, 100_000),
    burn_in=st.integers(0, 150),
    with_pilot=st.booleans(),
)
def test_the_budget_is_never_exceeded(exponent, d, depth, path_length, burn_in, with_pilot):
    budget, theta = int(10**exponent), np.zeros(d)
    problem = Problem(theta, theta, theta, None, Readout(2), depth, budget, path_length, burn_in)
    needs = Needs(points=4 * d + 1, most_groups=32, has_pilot=with_pilot, warms_up=True)
    try:
        parts = divide_budget(problem, needs)
    except ValueError:
        assert budget < 5 * d * 20 * max(path_length or 0, burn_in + depth + 32)
        return
    spent = needs.points * parts.symbols + sum(pilot.cost for pilot in parts.pilots)
    assert (0.9 if path_length is None else 0.45) * budget < spent <= budget
    assert parts.schedule.dropped >= burn_in
    assert parts.count * parts.schedule.width >= parts.schedule.path_sets


@given(size=st.integers(2, 30), exponent=st.floats(3, 7), depth=st.integers(1, 20))
def test_a_greater_depth_never_gives_a_smaller_tree(size, exponent, depth):
    shallow, deep = (
        schedule.choose_contexts(size, n, int(10**exponent), 5, n) for n in (depth, depth + 1)
    )
    assert deep.cells >= shallow.cells
