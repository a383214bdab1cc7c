import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jaxctw.design.problem import Problem
from jaxctw.design.spending import divide_budget
from jaxctw.sampling import tally as tallying
from jaxctw.sampling.parameters import flatten
from jaxctw.sampling.schedule import Schedule
from jaxctw.sampling.simulator import Simulator
from tests.oracles import count_by_loop
from tests.simulators import KEY, logit_coin

SIMULATOR = Simulator(logit_coin, flatten(0.0)[1], 2)


@pytest.mark.parametrize("block", [1, 2**20])
def test_counts_equal_a_loop_whatever_the_block_size(block, monkeypatch):
    monkeypatch.setattr(tallying, "_CPU_BLOCK", block)
    schedule = Schedule(
        length=107, dropped=4, bundles=2, bundle_size=3, segments=2, depth=2, probe_depth=3
    )
    points = np.array([[[0.0], [1.0]], [[-1.0], [2.0]]], "f4")
    counted = jax.jit(lambda: tallying.tally(SIMULATOR, schedule, points, KEY))()
    for stream, point in np.ndindex(2, 2):
        keys = [jax.random.fold_in(KEY, 2 * i + stream) for i in range(6)]
        paths = np.array([logit_coin(key, points[stream, point, 0], 107)[4:] for key in keys], int)
        assert_array_equal(counted.deep[stream, point], count_by_loop(paths, 2, 3))
        assert_array_equal(counted.groups[stream, 3, point], count_by_loop(paths[1::2, 51:], 2, 2))


@settings(max_examples=400)
@given(
    exponent=st.floats(3, 9.3),
    d=st.integers(1, 20),
    depth=st.integers(0, 14),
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
