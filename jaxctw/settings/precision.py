"""Spend a budget in stages, until the intervals are as tight as was asked."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxctw.base.status import FATAL, Status
from jaxctw.estimate.pooling import ABOUT_THE_MATRIX, pooled
from jaxctw.estimate.result import Estimate
from jaxctw.settings.choice import Choice
from jaxctw.settings.given import Settings
from jaxctw.steps.budget import PILOT_SHARE

# A first stage's steps for each parameter, and its paths if their length is set: by whether the
# method counts contexts. With less, the intervals' widths are too rough to plan from.
_FIRST_STEPS, _FIRST_PATHS = {True: 2**16, False: 2**19}, {True: 100, False: 700}
_MARGIN = 1.15  # on the predicted total: a stage that falls just short costs another compilation
# Of a stage, over all before it. Only a larger stage learns more, so a learned one grows faster.
_LEAST_GROWTH, _MOST_GROWTH = {False: 0.35, True: 2}, 24
_TRUSTED_GROWTH = 3  # a small stage can overstate the need threefold, so a leap goes a third of it
# A learned score takes minutes to spend a large cap. It stops once its intervals are tight enough
# to plan from, if they show that this many times the cap would be needed.
_TELLING, _HOPELESS = 0.5, 10


class _Stage(NamedTuple):
    estimate: Estimate
    burn_in: int


def estimate_to_precision(
    choose: Callable[[Array, Settings], Choice],
    estimate: Callable[[Array, Settings], Estimate],
    least_budget: Callable[[Settings], int],
    given: Settings,
    key: Array,
    precision: float,
) -> Estimate:
    """Pool independent stages, each sized by the widths so far. `given.budget` caps their total.

    Settings are chosen afresh for each stage that is larger than all before it, since a larger
    sample shows weaker memory.
    """
    stages: list[_Stage] = []
    spent, wanted, choice = 0, least_budget(given), None
    while True:
        keys = jax.random.split(jax.random.fold_in(key, spent % 2**32))
        budget = min(wanted, given.budget - spent)
        if choice is None or budget > 3 * spent:
            choice = choose(keys[0], dataclasses.replace(given, budget=budget))
            spent += choice.spent
            if choice.spent > PILOT_SHARE * budget:  # events were rare
                budget = _rounded(choice.spent / PILOT_SHARE)
        least = least_budget(choice.settings)
        budget = min(max(budget, least), given.budget - spent)
        stage = estimate(keys[1], dataclasses.replace(choice.settings, budget=budget))
        spent += stage.symbols
        if stage.status & int(FATAL):
            return dataclasses.replace(stage, symbols=spent, notes=choice.reasons)
        stages.append(_Stage(stage, choice.settings.burn_in or 0))
        result = dataclasses.replace(pooled(_still_sound(stages)), notes=choice.reasons)
        width, useful = _relative_width(result), result.symbols
        result = dataclasses.replace(result, symbols=spent)
        if width <= precision:
            return result
        more, is_learned = useful * (_MARGIN * (width / precision) ** 2 - 1), stage.depth is None
        hopeless = is_learned and width < _TELLING and more > _HOPELESS * given.budget
        if hopeless or given.budget - spent < max(least, useful // 20):
            return _out_of_budget(result, width, precision, spent + more)
        more = min(more, max(_TRUSTED_GROWTH * useful, more / _TRUSTED_GROWTH))
        wanted = _rounded(np.clip(more, _LEAST_GROWTH[is_learned] * useful, _MOST_GROWTH * useful))


def _still_sound(stages: list[_Stage]) -> list[Estimate]:
    """The stages that the largest has not superseded, and that have no fault which it lacks."""
    best, burn_in = max(stages, key=lambda stage: stage.estimate.symbols)
    return [
        estimate
        for estimate, dropped in stages
        if estimate.method == best.method
        and (estimate.depth or 0) >= (best.depth or 0)
        and dropped >= burn_in
        and not int(estimate.status) & ~int(best.status) & ~int(ABOUT_THE_MATRIX)
    ]


def first_budget(settings: Settings, d: int) -> int:
    """The least that a stage of a rate's estimate is given."""
    counts = settings.method is None or settings.method._counts_contexts
    length = settings.path_length or 8 * ((settings.burn_in or 0) + (settings.depth or 0))
    return d * max(_FIRST_STEPS[counts], _FIRST_PATHS[counts] * length)


def _rounded(budget: float) -> int:
    """To a power of √2, so that repeated calls share compiled programs."""
    return round(2 ** (round(2 * math.log2(budget)) / 2))


def _relative_width(estimate: Estimate) -> float:
    """The furthest that a diagonal entry's 95% interval reaches, over the entry."""
    value, lower, upper = (np.diag(x) for x in (estimate.matrix, *estimate.interval()))
    if not np.all(value > 0):
        return math.inf
    return float(np.max(np.maximum(upper - value, value - lower) / value))


def _out_of_budget(result: Estimate, width: float, precision: float, needed: float) -> Estimate:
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
