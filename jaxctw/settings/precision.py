"""Spend a budget in stages, until the intervals are as tight as was asked."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxctw.base.status import FATAL
from jaxctw.estimate.pooling import ABOUT_THE_MATRIX, pooled
from jaxctw.estimate.precision import further_need, out_of_budget, relative_width
from jaxctw.estimate.result import Estimate
from jaxctw.learned.method import LearnedScore
from jaxctw.settings.choice import Choice
from jaxctw.settings.given import Settings
from jaxctw.steps.budget import PILOT_SHARE

# A first stage's steps for each parameter, and its paths if their length is set. With less, the
# intervals' widths are too rough to plan from.
_FIRST_STEPS, _FIRST_PATHS = 2**16, 100
_LEARNED_CHOICE = 2**20  # steps; a sample for less is too short to show a long memory's burn-in
_LEAST_GROWTH, _MOST_GROWTH = 0.35, 24  # of a stage, over all before it
_TRUSTED_GROWTH = 3  # a small stage can overstate the need threefold, so a leap goes a third of it


class _Stage(NamedTuple):
    estimate: Estimate
    burn_in: int


def estimate_to_precision(
    choose: Callable[[Array, Settings], Choice],
    estimate: Callable[..., Estimate],
    least_budget: Callable[[Settings], int],
    given: Settings,
    key: Array,
    precision: float,
) -> Estimate:
    """Pool independent stages, each sized by the widths so far. `given.budget` caps their total.

    Settings are chosen afresh for each stage that is larger than all before it, since a larger
    sample shows weaker memory. The learned score has no need of stages: once it is chosen,
    `estimate(key, settings, precision)` gets all that is left.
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
        if isinstance(choice.settings.method, LearnedScore):
            if choice.spent and budget < min(_LEARNED_CHOICE, given.budget - spent):
                wanted, choice = _LEARNED_CHOICE, None
                continue
            rest = dataclasses.replace(choice.settings, budget=given.budget - spent)
            found = estimate(keys[1], rest, precision)
            notes = (*choice.reasons, *found.notes)
            return dataclasses.replace(found, symbols=spent + found.symbols, notes=notes)
        least = least_budget(choice.settings)
        budget = min(max(budget, least), given.budget - spent)
        stage = estimate(keys[1], dataclasses.replace(choice.settings, budget=budget))
        spent += stage.symbols
        if stage.status & int(FATAL):
            return dataclasses.replace(stage, symbols=spent, notes=choice.reasons)
        stages.append(_Stage(stage, choice.settings.burn_in or 0))
        result = dataclasses.replace(pooled(_still_sound(stages)), notes=choice.reasons)
        width, useful = relative_width(result), result.symbols
        result = dataclasses.replace(result, symbols=spent)
        if width <= precision:
            return result
        more = further_need(useful, width, precision)
        if given.budget - spent < max(least, useful // 20):
            return out_of_budget(result, width, precision, spent + more)
        more = min(more, max(_TRUSTED_GROWTH * useful, more / _TRUSTED_GROWTH))
        wanted = _rounded(np.clip(more, _LEAST_GROWTH * useful, _MOST_GROWTH * useful))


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
    length = settings.path_length or 8 * ((settings.burn_in or 0) + (settings.depth or 0))
    return d * max(_FIRST_STEPS, _FIRST_PATHS * length)


def _rounded(budget: float) -> int:
    """To a power of √2, so that repeated calls share compiled programs."""
    return round(2 ** (round(2 * math.log2(budget)) / 2))
