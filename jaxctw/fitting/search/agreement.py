"""The estimates of successive fine visits, and whether one more agrees with them.

Two such estimates differ by the noise of their learned weights and of their fresh runs. So the move
from the mean of those so far, in its own standard deviations, has a χ² law once the fit is done.
"""

from typing import NamedTuple

import numpy as np
import scipy.special

from jaxctw.base.status import Status
from jaxctw.fitting.search.equations import Equations

INVALIDATING = Status.NOT_STATIONARY | Status.SUPPORT_MOVES
"""The flags under which a fit's errors mean nothing."""

_WEIGHT_NOISE = 0.06  # the variance that a score's own noise adds, over that of the estimate
_FAR_NOISIER = 3  # times another visit's standard error; sound visits differ by a tenth or two


class Estimates(NamedTuple):
    """Estimates that agree.

    Attributes:
        points: the estimate of θ from each visit.
        fresh: how many fresh runs or windows those visits had in all.
        precisions: `Jᵀ V⁻¹ J` of the visits that held no parameter. The first is left out, since it
            may have been made far from where it led.
    """

    points: tuple[np.ndarray, ...] = ()
    fresh: float = 0
    precisions: tuple[np.ndarray, ...] = ()

    def added(self, point: np.ndarray, equations: Equations) -> "Estimates":
        """Return these estimates with that of one more visit."""
        counts = bool(self.points) and equations.is_free.all()
        precisions = self.precisions + (equations.slope.T @ equations.slope,) * int(counts)
        return Estimates((*self.points, point), self.fresh + equations.simulated, precisions)

    def quantile_of(self, move: np.ndarray, equations: Equations) -> float:
        """Place a move from their mean in the law of its noise. It is 1 if there are none."""
        if not self.points:
            return 1
        of_weights = _WEIGHT_NOISE * (1 + 1 / len(self.points)) / equations.observed
        variance = of_weights + 1 / self.fresh + 1 / equations.simulated
        freedom = max(equations.is_free.sum(), 1)
        return scipy.special.chdtr(freedom, equations.length(move) ** 2 / variance)


def invalidating_flags(statuses: tuple[Status, ...]) -> Status:
    """Keep the flags that rule a fit out, if half of the visits raise them. One may be chance."""
    kept = [
        x for x in INVALIDATING if 2 * sum(x in own for own in statuses) >= max(len(statuses), 1)
    ]
    return Status(sum(kept))


def is_far_noisier(equations: Equations, other: Equations) -> bool:
    """Whether a visit measured some parameter far worse than another visit that solved for it."""
    is_shared = equations.is_free & other.is_free
    own, usual = (np.diag(x.covariance)[is_shared] for x in (equations, other))
    return bool(np.any(own > _FAR_NOISIER**2 * usual))


def is_within_an_error(move: np.ndarray, equations: Equations) -> bool:
    """Whether a move is under one standard error, as a root mean square over the directions."""
    variance = 1 / equations.observed + 1 / equations.simulated
    return bool(equations.length(move) ** 2 <= variance * equations.is_free.sum())
