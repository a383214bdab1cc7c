"""The driver, with a method so simple that its result and its errors are known."""

import dataclasses
import itertools
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxctw
from jaxctw import Status
from jaxctw.base.errors import Errors
from jaxctw.diagnostics.paths import invalid_flag
from jaxctw.estimate.assembly import Result, labelled
from jaxctw.runtime.callbacks import raising_host_errors
from jaxctw.runtime.progress import reporting_to
from jaxctw.steps import driver
from jaxctw.steps.batch import Batch, Request
from jaxctw.steps.budget import size_class
from jaxctw.steps.driver import drive
from jaxctw.steps.method import Pilot, Plan, Rounds
from jaxctw.steps.precision import drive_to_precision
from jaxctw.steps.problem import pose
from jaxctw.steps.source import Simulation
from tests.simulators import KEY


class Sums(NamedTuple):
    total: Any
    count: Any
    status: Any


@dataclasses.dataclass(frozen=True)
class Mean(Rounds):
    """The mean of readings with unit noise. It claims a further error of `bias`."""

    bias: float = 0

    def init(self, region, count, given, found):
        return Sums(jnp.zeros(()), jnp.zeros(()), jnp.int32(0))

    def ask(self, state, index):
        return Request(jnp.zeros((self.batch.paths, 1)), jnp.arange(self.batch.paths))

    def read(self, state, drawn):
        return drawn.paths.sum()

    def step(self, state, reading, valid, index):
        status = state.status | invalid_flag(valid, 0)
        return Sums(state.total + reading, state.count + self.cost, status)

    def finish(self, state):
        mean, one = (state.total / state.count).reshape(1, 1), jnp.ones(1)
        rows = jnp.sqrt(1 / state.count + self.bias**2).reshape(1, 1, 1)
        result = Result(mean, mean, Errors(rows, 0 * mean, rows, 1000), 0)
        return labelled(result, state.status, one, one, "Mean"), state.count


def plan(budget, bias=0):
    """Two rounds are pilots, whose results go unused."""
    rounds = Mean(Batch(10, 10), bias)
    return Plan(rounds, budget // 100 - 2, fewest=3, pilots=(Pilot(rounds, 1), Pilot(rounds, 1)))


def noisy(key, theta, length):
    return theta["level"] + jax.random.normal(key, (length,))


def source(simulate=noisy, key=KEY):
    return Simulation(pose(simulate, {"level": 1.0}, None, KEY), key)


def to_precision(precision, cap, first=5000, bias=lambda _: 0):
    def planner(key, budget, left):
        budget = max(budget, first)
        return plan(budget, bias(budget)), source(key=key), 0

    return drive_to_precision(planner, cap, KEY, precision)


def recording(fail_after=np.inf):
    draws = []

    def normal(rng, theta, length):
        draws.append(rng.normal(size=length))
        return theta["level"] + draws[-1] + (np.nan if len(draws) > fail_after else 0)

    return jaxctw.host_simulator(normal, dtype=float), draws


def test_whole_rounds_are_spent_each_with_keys_of_its_own():
    simulate, draws = recording()
    with raising_host_errors():
        found = drive(plan(1290), source(simulate)).estimate
    assert (found.symbols, found.names) == (1200, ("level",))
    assert np.unique(draws, axis=0).size == 1200
    assert_allclose(found.matrix, 1 + np.mean(draws[20:]), rtol=1e-5)


def test_jit_gives_the_plain_numbers():
    def estimate(key):
        return drive(plan(1000), source(key=key)).estimate

    plain, traced = estimate(KEY), jax.jit(estimate)(KEY)
    assert_allclose(traced.matrix, plain.matrix, rtol=1e-6)
    assert traced.symbols == plain.symbols


def test_another_budget_compiles_nothing(compilations):
    drive(plan(1000), source())
    compilations.clear()
    assert int(drive(plan(7000), source()).kept) == 6800
    assert not compilations


def test_a_plain_call_stops_at_the_round_that_fails():
    simulate, draws = recording(fail_after=45)
    with raising_host_errors():
        found = drive(plan(10_000), source(simulate)).estimate
    assert found.status == Status.NOT_FINITE
    assert found.symbols == 10 * len(draws) == 500


def test_a_plain_call_waits_for_the_device_only_as_often_as_progress_needs(monkeypatch):
    def reports(seconds_a_reading):
        clock = itertools.count(step=seconds_a_reading)
        monkeypatch.setattr(driver, "time", SimpleNamespace(perf_counter=lambda: next(clock)))
        with reporting_to((spent := []).append):
            drive(plan(25_700), source())
        assert sum(spent) == 25_700
        return len(spent)

    assert reports(0) == 2 + 8  # the pilots' two rounds, and then 1, 2, 4 ... 128 at a time
    assert reports(1) == 257


def test_a_precision_goes_on_from_where_it_is_and_spends_little_more_than_it_needs():
    outcome = to_precision(0.02, 10**6)
    needed = (1.96 / 0.02) ** 2
    assert not outcome.estimate.status
    assert outcome.kept == outcome.estimate.symbols - 200
    assert 0.9 * needed < outcome.kept < 1.3 * needed


def test_sizes_that_are_outgrown_give_way_to_larger_ones():
    outcome = to_precision(0.05, 10**6, 1000, lambda budget: 0.1 * (budget < 5000))
    assert not outcome.estimate.status
    assert outcome.kept < outcome.estimate.symbols - 400


@pytest.mark.parametrize(("precision", "most"), [(0.02, 5000), (0.001, 500)])
def test_a_precision_that_is_out_of_reach_says_so_and_early_if_it_is_far(precision, most):
    found = to_precision(precision, 5000).estimate
    assert found.status == Status.BUDGET_EXHAUSTED
    assert found.symbols == most
    assert "would do" in found.notes[-1]


@given(st.integers(17, 10**12))
def test_a_class_of_sizes_is_near_its_budget(budget):
    assert budget / 4.2 < size_class(budget) <= budget
    assert size_class(size_class(budget)) == size_class(budget)
