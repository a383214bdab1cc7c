"""How tight an estimate's intervals are, and what it would take to make them as tight as asked."""

import dataclasses
import math

import numpy as np

from jaxctw.base.status import Status
from jaxctw.estimate.result import Estimate

_MARGIN = 1.15  # on the predicted total, since falling just short costs another pass


def relative_width(estimate: Estimate) -> float:
    """The furthest that a diagonal entry's 95% interval reaches, over the entry."""
    value, lower, upper = (np.diag(x) for x in (estimate.matrix, *estimate.interval()))
    if not np.all(value > 0):
        return math.inf
    return float(np.max(np.maximum(upper - value, value - lower) / value))


def further_need(spent: int, width: float, precision: float) -> float:
    """The budget still to spend, if a width goes as the inverse square root of the total."""
    return spent * (_MARGIN * (width / precision) ** 2 - 1)


def out_of_budget(result: Estimate, width: float, precision: float, needed: float) -> Estimate:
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
