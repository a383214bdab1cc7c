"""The whole search: come near, then iterate Fisher scoring until the moves are noise.

Small iterations close in. Large ones then each give an estimate, and θ is their mean, which quiets
the noise of the learned weights. The last iteration does not move θ. It tests that θ has converged,
and gives the information, the errors and the simulated runs for the check.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.special

from jaxctw.estimate.result import Estimate
from jaxctw.fitting.approach import approach
from jaxctw.fitting.model import Model
from jaxctw.fitting.visit import Visit, learn_at, visit
from jaxctw.fitting.windows import Observed
from jaxctw.learned.plan import Stages

_APPROACH, _SMALL, _LARGE = 0.15, 0.04, 0.2  # shares of the budget
_LEAST_SMALL = 1.25  # times the least plan, so that there are fresh runs too
_FEWEST_ITERATIONS = 6
_AVERAGED = 2  # estimates, at the least
# Root mean square moves over the directions. Within the first, in deviations of one run or block, a
# move's own error is small. Within the second, in standard errors, it is mostly noise.
_NEAR, _CLOSE = 0.4, 2
_WEIGHT_NOISE = 0.12  # the variance that two learned scores differ by, over that of the estimate
_LEVEL = 0.999  # of the test that the last move is noise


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
        averaged: how many estimates θ is the mean of.
        fresh: the fresh runs or stretches that those rest on.
    """

    theta: np.ndarray
    last: Visit | None = None
    failure: Estimate | None = None
    averaged: int = 0
    fresh: float = np.inf

    @property
    def has_converged(self) -> bool:
        """Whether the last move is no more than the noise of the weights and of the fresh runs."""
        last = self.last
        if last is None or last.is_cut or not self.averaged:
            return False
        noise = _WEIGHT_NOISE / last.observed.size + 1 / self.fresh + 1 / last.simulated.size
        return last.squared_move / noise < scipy.special.chdtri(len(self.theta), 1 - _LEVEL)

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
            found = visit(model, local, observed)
            self.theta, self.last = found.theta, found
            self.averaged, self.fresh = len(estimates), fresh or found.simulated.size
            if self.averaged >= _AVERAGED and self.has_converged:
                return

            if is_near and _is_close(found):
                estimates.append(found.theta + found.move)
                theta, fresh = np.mean(estimates, 0), fresh + found.simulated.size
            else:
                theta, estimates, fresh = found.theta + found.move, [], 0
            is_near = _is_close(found) or _is_near(found)


def _is_near(found: Visit) -> bool:
    blocks = np.count_nonzero(found.simulated.weights[0])
    return not found.is_cut and found.squared_move / blocks < _NEAR**2 * len(found.theta)


def _is_close(found: Visit) -> bool:
    variance = 1 / found.observed.size + 1 / found.simulated.size
    return found.squared_move / variance < _CLOSE**2 * len(found.theta)
