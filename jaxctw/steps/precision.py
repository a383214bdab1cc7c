"""Add rounds until an estimate's intervals are as tight as was asked."""

import dataclasses
import math
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array

from jaxctw.base.checks import check_fraction
from jaxctw.base.status import FATAL, Status
from jaxctw.estimate.result import Estimate
from jaxctw.steps.driver import Outcome, Run, Source, gains_from_width, is_plain
from jaxctw.steps.method import Plan
from jaxctw.steps.problem import Problem
from jaxctw.steps.widening import widened_for_precision

_MARGIN = 1.15  # on the predicted total, since falling just short costs another look
_LEAST_GROWTH, _MOST_GROWTH = 0.15, 1  # of the rounds so far, between two looks at the intervals
# Small rounds can overstate the need threefold, so larger ones are sized for a share of it.
_TRUSTED, _LONGEST_LEAP = 0.4, 30
# A large cap takes minutes to spend. So the search for a precision ends once the intervals are
# tight enough to plan from, if they show that this many times the cap would be needed.
_TELLING, _HOPELESS = 0.5, 10

NOT_PLAIN = (
    "precision reads the intervals as it goes, so it cannot run under jit, vmap or replicate. Run "
    "it once outside, and pass that estimate's symbols as runs, or to jaxctw.suggest_settings as "
    "the budget."
)

Planner = Callable[[Array, int, int], tuple[Plan, Problem, int]]
"""`planner(key, budget, left)` gives a plan for about `budget`, its problem, and what it spent."""


def drive_to_precision(
    planner: Planner, cap: int, key: Array, precision: float, source: Source | None = None
) -> Outcome:
    """Spend at most `cap`. The planner is first asked for a budget of 0: the least that is sound.

    The rounds go on from where they are, unless the need proves so far past their plan that larger
    ones should start again.
    """
    check_fraction(precision, "precision", 0.02)
    budget, left = 0, cap
    while True:
        plan, problem, spent = planner(key, budget, left)
        if not is_plain(plan, problem, key):
            raise TypeError(NOT_PLAIN)
        if gains_from_width(plan, problem):
            plan = widened_for_precision(plan)
        run, more, left = Run(plan, problem, key, source), plan.fewest, left - spent
        most, planned = (left - plan.cost(0)) // plan.rounds.cost, plan.cost(plan.count)
        while True:
            run.go_on(min(more, most - run.done))
            outcome, spent = run.outcome(), plan.cost(run.done)
            estimate = dataclasses.replace(outcome.estimate, symbols=cap - left + spent)
            width = 0 if int(estimate.status) & FATAL else relative_width(estimate)
            if width <= precision:
                return outcome._replace(estimate=estimate)
            needed = spent * _MARGIN * (width / precision) ** 2
            if run.done == most or (width < _TELLING and needed > _HOPELESS * cap):
                estimate = _out_of_budget(estimate, width, precision, cap - left + needed)
                return outcome._replace(estimate=estimate)
            if run.done >= plan.count and min(needed, left - spent) > plan.stretch * planned:
                break
            halfway = (needed - spent) / plan.rounds.cost / 2
            more = math.ceil(np.clip(halfway, _LEAST_GROWTH * run.done, _MOST_GROWTH * run.done))
        left, key = left - spent, jax.random.fold_in(key, np.uint32(2**31 + 1))
        budget = int(min(_TRUSTED * needed, _LONGEST_LEAP * planned, left))


def relative_width(estimate: Estimate) -> float:
    """The furthest that a diagonal entry's 95% interval reaches, over the entry."""
    value, lower, upper = (np.diag(x) for x in (estimate.matrix, *estimate.interval()))
    if not np.all(value > 0):
        return math.inf
    return float(np.max(np.maximum(upper - value, value - lower) / value))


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
