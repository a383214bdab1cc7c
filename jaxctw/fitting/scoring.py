"""The whole search: come near, then iterate Fisher scoring until the moves are noise.

Small iterations close in. Large ones then each give an estimate, and θ is their mean, which quiets
the noise of the learned weights. The last iteration does not move θ. It tests that θ has converged,
and gives the information, the errors and the simulated runs for the check.

In a small data set the likelihood can be much flatter than expected, and the moves then fall short.
So as in Kesten's rule, averaging starts only once they stop pointing the same way.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.special

from jaxctw.estimate.result import Estimate
from jaxctw.fitting.approach import approach
from jaxctw.fitting.model import Model
from jaxctw.fitting.visit import TO_BOUND, Visit, learn_at, visit
from jaxctw.fitting.windows import Observed
from jaxctw.learned.plan import Stages

_APPROACH, _SMALL, _LARGE = 0.15, 0.04, 0.16  # shares of the budget
_LEAST_SMALL = 1.25  # times the least plan, so that there are fresh runs too
_FEWEST_ITERATIONS = 6
_AVERAGED = 2  # estimates, at the least
# Root mean square moves over the directions. Within the first, in deviations of one run or block, a
# move's own error is small. Within the second, in standard errors, it is mostly noise.
_NEAR, _CLOSE = 0.4, 2
# A move drifts if its cosine with the one before is above the first number. That one must have been
# longer than the second, in deviations of one run or block, or a shortfall would be lost in noise.
_SAME_WAY, _LONG_MOVE, _MOST_GAIN = 0.5, 0.25, 2
_WEIGHT_NOISE = 0.12  # the variance that two learned scores differ by, over that of the estimate
# The last move has converged if it is under the first quantile of its noise. Under the second, it
# is not worth the rest of the budget.
_CONVERGED, _DONE = 0.999, 0.5


class Shares(NamedTuple):
    """A budget; and what the approach, a small iteration and a large one may each spend of it."""

    whole: int
    approach: int
    small: int
    large: int


def divide(budget: int, stages_for: Callable[[int], Stages]) -> tuple[Shares, Stages] | None:
    """None if the budget is too small. All iterations have rounds of one size."""
    stages = stages_for(int(_LARGE * budget / 2))
    small = int(max(_SMALL * budget, _LEAST_SMALL * stages.least))
    if _FEWEST_ITERATIONS * small > (1 - _APPROACH) * budget:
        return None
    return Shares(budget, int(_APPROACH * budget), small, int(_LARGE * budget)), stages


@dataclasses.dataclass
class Search:
    """The best so far, which outlasts an interrupt.

    Attributes:
        theta: where the simulator was last seen to work.
        last: the iteration there, if there has been one.
        failure: the last estimate that came to nothing.
        gain: by which the last move should be lengthened. It is 1 unless the moves drift.
        averaged: how many estimates θ is the mean of.
        fresh: the fresh runs or stretches that those rest on.
    """

    theta: np.ndarray
    last: Visit | None = None
    failure: Estimate | None = None
    gain: float = 1
    averaged: int = 0
    fresh: float = np.inf

    @property
    def has_converged(self) -> bool:
        """Whether the last move is no more than noise."""
        return self._quantile_of_move() < _CONVERGED

    def come_near(self, model: Model, observed: np.ndarray, budget: int) -> None:
        """The search from afar."""
        for theta in approach(model, observed, budget):
            self.theta = theta

    def iterate(self, model: Model, observed: Observed, shares: Shares) -> None:
        """Fisher scoring, until it has converged or the budget is spent."""
        theta, is_near, estimates, fresh = self.theta, False, list[np.ndarray](), 0.0
        windows = len(observed(model.stages.layout.blocks).readings)
        while (left := shares.whole - model.spent) >= shares.small:
            to_come = max(_AVERAGED + 1 - len(estimates), 1)
            size = np.clip(left // to_come, shares.small, shares.large) if is_near else shares.small
            local = learn_at(model, theta, windows, int(size))
            if isinstance(local, Estimate):  # retreat halfway to where the simulator worked
                safe = self.theta if self.last else np.asarray(model.problem.theta, float)
                self.failure, theta, estimates, fresh = local, (theta + safe) / 2, [], 0
                continue
            found, before = visit(model, local, observed), self.last
            self.theta, self.last, self.gain = found.theta, found, _gain(before, found)
            self.averaged, self.fresh = len(estimates), fresh or found.simulated.size
            if self.averaged >= _AVERAGED and self._quantile_of_move() < _DONE:
                return

            theta = _short_of_bounds(model, found.theta, self.gain * found.move)
            if is_near and self.gain == 1 and _is_close(found):
                estimates.append(theta)
                theta, fresh = np.mean(estimates, 0), fresh + found.simulated.size
            else:
                estimates, fresh = [], 0
            is_steady = is_near or (before is not None and self.gain == 1)
            is_near = is_steady and (_is_close(found) or _is_near(found))

    def _quantile_of_move(self) -> float:
        """In the law of the noise from the weights and from the fresh runs. 1 if it is no noise."""
        last = self.last
        if last is None or last.is_cut:
            return 1
        noise = _WEIGHT_NOISE / last.observed.size + 1 / self.fresh + 1 / last.simulated.size
        return scipy.special.chdtr(len(self.theta), self.gain**2 * last.squared_move / noise)


def _gain(before: Visit | None, found: Visit) -> float:
    """Moves that shrink by a ratio `r` add up to `1 / (1 - r)` times the first (Aitken)."""
    if before is None or found.is_cut:
        return 1
    moved = found.theta - before.theta
    along, squared = (x @ found.precision @ moved for x in (found.move, moved))
    is_same_way = along > _SAME_WAY * np.sqrt(squared * found.squared_move)
    if not is_same_way or _deviations(found, squared) < _LONG_MOVE:
        return 1
    return 1 / max(1 - along / squared, 1 / _MOST_GAIN)


def _short_of_bounds(model: Model, theta: np.ndarray, move: np.ndarray) -> np.ndarray:
    lower, upper = (
        theta + TO_BOUND * (x - theta) for x in (model.problem.lower, model.problem.upper)
    )
    return np.clip(theta + move, lower, upper)


def _deviations(found: Visit, squared: float) -> float:
    """A move's root mean square over the directions, in deviations of one run or block."""
    blocks = np.count_nonzero(found.simulated.weights[0])
    return float(np.sqrt(abs(squared) / blocks / len(found.theta)))


def _is_near(found: Visit) -> bool:
    return not found.is_cut and _deviations(found, found.squared_move) < _NEAR


def _is_close(found: Visit) -> bool:
    variance = 1 / found.observed.size + 1 / found.simulated.size
    return found.squared_move / variance < _CLOSE**2 * len(found.theta)
