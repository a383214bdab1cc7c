import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jaxctw.counting.spending import divide_budget
from jaxctw.counting.tallies import sizing
from jaxctw.counting.tallies import tally as tallying
from jaxctw.counting.tallies.histograms import Histograms
from jaxctw.counting.tallies.schedule import Contexts, Schedule, group_count, make_schedule
from jaxctw.runtime.loops import reporting_to
from jaxctw.simulate.parameters import flatten
from jaxctw.simulate.simulator import Simulator
from jaxctw.steps.problem import Problem
from tests.oracles import count_by_loop
from tests.simulators import KEY, logit_coin

SIMULATOR = Simulator(logit_coin, flatten(0.0)[1], 2)


POINTS = np.array([[[0.0], [1.0]], [[-1.0], [2.0]]], "f4")


def paths_at(row, member):
    keys = [jax.random.fold_in(jax.random.fold_in(KEY, 0), 2 * i + row) for i in range(6)]
    return np.array([logit_coin(key, POINTS[row, member, 0], 107)[4:] for key in keys], int)


@pytest.mark.parametrize("block", [1, 2**20])
def test_counts_equal_a_loop_whatever_the_block_size(block, monkeypatch):
    monkeypatch.setattr(tallying, "_CPU_BLOCK", block)
    schedule = Schedule(107, 4, 2, 3, 2, Contexts(2, depth=2, counted_depth=3), sampled=200)
    counted = jax.jit(Histograms.finish, static_argnums=1)(
        tallying.tally(SIMULATOR, schedule, POINTS, KEY), schedule
    )
    for point, place in enumerate(np.ndindex(2, 2)):
        paths = paths_at(*place)
        assert_array_equal(counted.totals[point], count_by_loop(paths, 2, 3))
        assert_array_equal(counted.groups[point, 3], count_by_loop(paths[1::2, 51:], 2, 2))
        assert_array_equal(counted.sample[:, point].T, paths[:3, -66:])


def test_a_plain_call_reports_every_symbol_in_short_blocks():
    schedule, reports = Schedule(4096, 0, 32, 8, 1, Contexts(2, 1, 1)), []
    with reporting_to(reports.append):
        tallying.tally(SIMULATOR, schedule, POINTS, KEY)
    assert sum(reports) == 4 * schedule.symbols
    assert len(reports) == 4


@pytest.mark.parametrize("paths", [1009, 100_003, 4_000_037])
def test_a_prime_number_of_paths_still_fills_the_blocks(paths):
    schedule = make_schedule(paths * 100, 100, 0, 32, Contexts(2, 1, 1))
    assert schedule.paths > 0.98 * paths
    assert 0.4 < tallying.block_width(schedule, 5, 2**20) / min(2**20 / 500, paths) < 2.5


def test_all_tables_together_stay_within_int32(monkeypatch):
    monkeypatch.setattr(sizing, "device_bytes", lambda: 2**45)
    for depth in range(20, 32):
        contexts = sizing.choose_contexts(2, depth, 2**30, 19, 10_000, prefer_full=True)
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
    problem = Problem(theta, theta, theta, SIMULATOR, depth, budget, path_length, burn_in)
    try:
        pilot, schedule = divide_budget(problem, 5 * d, with_pilot, 32, warm_up=True)
    except ValueError:
        assert budget < 5 * d * 20 * max(path_length or 0, burn_in + depth + 32)
        return
    spent = 5 * d * schedule.symbols + (pilot.symbols if pilot else 0)
    assert (0.9 if path_length is None else 0.45) * budget < spent <= budget
    assert schedule.dropped >= burn_in
