"""The sequential steps that an accelerator takes, and that merging rounds changes no number."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxctw
from jaxctw.counting.division import Needs, divide_budget
from jaxctw.regression.method import _RegressionRounds
from jaxctw.runtime.progress import reporting_to
from jaxctw.simulate.readout import Readout
from jaxctw.steps.problem import Problem
from jaxctw.steps.widening import mergeable_count, widened, widened_for_precision
from tests.simulators import KEY, SIZES

BLOCK, LONGEST_PATH = 2**26, 8000
many = settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])


def planned(budget, d):
    theta = np.zeros(d)
    problem = Problem(theta, theta, theta, None, Readout(2), depth=3, budget=int(budget))
    needs = Needs(points=4 * d + 1, most_groups=32, has_pilot=True, warms_up=True)
    parts = divide_budget(problem, needs)
    return parts.plan(_RegressionRounds(parts.batch, parts.schedule, True), None)


def sequential_steps(plan):
    return sum(stage.count * stage.rounds.batch.length for stage in (*plan.pilots, plan))


@many
@given(exponent=st.floats(6, 10), d=st.integers(1, 20))
def test_steps_grow_smoothly_with_the_budget(accelerator, exponent, d):
    budget = 10**exponent
    narrow = planned(budget, d)
    wide = widened(narrow)
    assert wide.cost(wide.count) == narrow.cost(narrow.count)
    assert wide.pilots[0].count == sum(wide.pilots[0].rounds.stages)
    assert wide.rounds.cost < 2 * BLOCK
    assert sequential_steps(wide) <= LONGEST_PATH * (2 + 1.5 * budget / BLOCK)
    assert sequential_steps(widened(planned(1.1 * budget, d))) < 3 * sequential_steps(wide)


@many
@given(exponent=st.floats(6, 10), d=st.integers(1, 20))
def test_a_search_for_precision_is_widened_and_can_still_take_its_first_look(
    accelerator, exponent, d
):
    narrow = planned(10**exponent, d)
    tight = widened_for_precision(narrow, affordable=narrow.count)
    assert tight.cost(tight.fewest) <= narrow.cost(narrow.count)
    wide = widened_for_precision(narrow, affordable=2 * narrow.count)
    assert narrow.cost(narrow.fewest) <= wide.cost(wide.fewest)
    assert wide.pilots[0].count == sum(wide.pilots[0].rounds.stages)
    assert wide.fewest <= 8 + 4 * 10**exponent / BLOCK


@many
@given(count=st.integers(1, 10**5), cost=st.integers(1, 2**28))
def test_few_rounds_are_dropped_to_make_whole_blocks(count, cost):
    assert 0 <= count - mergeable_count(count, cost) <= count**0.5


@pytest.mark.slow
def test_a_plain_call_on_an_accelerator_takes_fewer_rounds_to_the_same_numbers(request):
    def run(**options):
        with reporting_to((reports := []).append):
            source, sizes = jaxctw.sources.symmetric_chain(), SIZES | options
            found = jaxctw.fisher_information(source, 1.0, KEY, progress=False, **sizes)
        return found, reports[-1]

    narrow, _ = run()
    request.getfixturevalue("accelerator")
    wide, last_round = run()
    assert_allclose(wide.matrix, narrow.matrix, rtol=1e-4)
    assert last_round > 0.8 * wide.symbols
    precise, _ = run(precision=0.03, budget=10**7)
    assert not precise.status
    assert np.ptp(precise.interval()) < 2 * 0.03 * precise.matrix
