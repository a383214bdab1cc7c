"""Add rounds until an estimate's intervals are as tight as was asked."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxctw.base.checks import check_fraction
from jaxctw.base.status import FATAL, Status
from jaxctw.estimate.result import Estimate
from jaxctw.steps.driver import Outcome, PlainCall, gains_from_width, is_plain
from jaxctw.steps.method import Plan
from jaxctw.steps.source import Source
from jaxctw.steps.widening import widened_for_precision

_MARGIN = 1.15  # on the predicted need, since falling just short costs another look
_LEAST_GROWTH, _MOST_GROWTH = 0.15, 1  # of the rounds so far, between two looks at the intervals
_TRUSTED_SHARE = 0.4  # of a need that small rounds predict, since they can overstate it threefold
_LARGEST_RESTART = 30  # times the plan before it
# A large cap takes minutes to spend. So the search ends early if intervals of this relative width,
# which are tight enough to predict from, show that so many times the cap would be needed.
_RELIABLE_WIDTH, _HOPELESS = 0.5, 10

NOT_PLAIN = (
    "precision reads the intervals as it goes, so it cannot run under jit, vmap or replicate. Run "
    "it once outside, and pass that estimate's symbols as runs, or to jaxctw.suggest_settings as "
    "the budget."
)

Planner = Callable[[Array, int, int], tuple[Plan, Source, int]]
"""`planner(key, budget, left)` gives a plan for about `budget`, its source, and what it spent."""


class _Attempt(NamedTuple):
    """Where one plan ended.

    Attributes:
        outcome: the plan's result.
        width: the `relative_width` of that.
        needed: the cost that it predicts for the precision.
        is_outgrown: whether a larger plan should take over.
    """

    outcome: Outcome
    width: float
    needed: float
    is_outgrown: bool


def drive_to_precision(planner: Planner, cap: int, key: Array, precision: float) -> Outcome:
    """Spend at most `cap`. The planner is first asked for a budget of 0: the least that is sound.

    The rounds go on from where they are, unless the need proves so far past their plan that larger
    ones should start again.
    """
    check_fraction(precision, "precision", 0.02)
    budget, left = 0, cap
    while True:
        plan, source, spent_on_planning = planner(key, budget, left)
        left -= spent_on_planning
        attempt = _approach(plan, source, precision, left, cap)
        needed_in_all = cap - left + attempt.needed
        left -= attempt.outcome.estimate.symbols
        if not attempt.is_outgrown:
            break
        largest = _LARGEST_RESTART * plan.cost(plan.count)
        budget = int(min(_TRUSTED_SHARE * attempt.needed, largest, left))
        key = jax.random.fold_in(key, np.uint32(2**31 + 1))  # no path has this stream

    estimate = dataclasses.replace(attempt.outcome.estimate, symbols=cap - left)
    if attempt.width > precision:
        estimate = _out_of_budget(estimate, attempt.width, precision, needed_in_all)
    return attempt.outcome._replace(estimate=estimate)


def relative_width(estimate: Estimate) -> float:
    """The furthest that a diagonal entry's 95% interval reaches, over the entry."""
    value, lower, upper = (np.diag(x) for x in (estimate.matrix, *estimate.interval()))
    if not np.all(value > 0):
        return math.inf
    return float(np.max(np.maximum(upper - value, value - lower) / value))


def _approach(plan: Plan, source: Source, precision: float, left: int, cap: int) -> _Attempt:
    """Add a plan's rounds and look at the intervals, in turn, for as long as that is of use."""
    if not is_plain(plan, source):
        raise TypeError(NOT_PLAIN)
    if gains_from_width(plan.rounds.batch, source):
        plan = widened_for_precision(plan, (left - plan.cost(0)) // plan.rounds.cost)
    call, more = PlainCall(plan, source), plan.fewest
    affordable = (left - plan.cost(0)) // plan.rounds.cost
    while True:
        call.add_rounds(min(more, affordable - call.done))
        outcome, spent = call.outcome(), plan.cost(call.done)
        has_failed = int(outcome.estimate.status) & FATAL
        width = 0 if has_failed else relative_width(outcome.estimate)
        needed = spent * _MARGIN * (width / precision) ** 2  # a width goes as 1 / sqrt(cost)

        is_hopeless = width < _RELIABLE_WIDTH and needed > _HOPELESS * cap
        if width <= precision or call.done == affordable or is_hopeless:
            return _Attempt(outcome, width, needed, is_outgrown=False)
        longest = plan.max_growth * plan.cost(plan.count)
        if call.done >= plan.count and min(needed, left - spent) > longest:
            return _Attempt(outcome, width, needed, is_outgrown=True)
        halfway = (needed - spent) / plan.rounds.cost / 2
        more = math.ceil(np.clip(halfway, _LEAST_GROWTH * call.done, _MOST_GROWTH * call.done))


def _out_of_budget(result: Estimate, width: float, precision: float, needed: float) -> Estimate:
    """The result, with a flag, and a note on the budget that is `needed`."""
    note = f"precision={precision:g} was not reached: "
    if width < 1:
        note += f"the widest interval is ±{width:.1%}. A budget of about {needed:.1e} would do."
    else:
        note += (
            "a diagonal entry cannot be told from zero. If its parameter has any effect, that "
            f"needs a budget of {min(needed, result.symbols / precision**2):.0e} or more."
        )
    status = result.status | int(Status.BUDGET_EXHAUSTED)
    return dataclasses.replace(result, status=status, notes=(*result.notes, note))
