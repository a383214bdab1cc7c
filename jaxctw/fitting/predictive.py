"""A fit's data, beside runs of its simulator at the estimate.

A fit keeps these in place of the simulator. So it can be pickled, drawn and compared with others,
whatever has become of the user's code.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxctw.data.designs import Designs
from jaxctw.fitting.gaps import Data
from jaxctw.fitting.model import Model

# Shares of the budget. A search must leave the first, and the second once it has converged and only
# refines its estimate. With the first alone, a ratio on a short series had a sixth more error.
_LEAST_SHARE, _WANTED_SHARE = 0.04, 0.1
_MOST_READINGS = 2**21  # which take 16 MiB


class Predictive(NamedTuple):
    """Observed and simulated readings, as floats with NaN for a gap.

    Attributes:
        observed: the runs, or the series.
        paths: `(paths, time, channels)`, simulated at the estimate.
        designs: the designs of the observed runs. The paths take turns among them.
        letters: how many symbols the simulator has, without one for a gap. It is 0 for numbers.
        is_stationary: whether the data are series.
        blanked: the channels whose gaps are taken to be unrelated to the readings.
        is_fresh: whether the paths were made for this, without those gaps. If that was interrupted
            or failed, they are those of the search's last visit, and serve only to be drawn.
        is_impossible: whether the simulator could hardly have made some of the readings.
    """

    observed: Data
    paths: np.ndarray
    designs: Designs
    letters: int
    is_stationary: bool
    blanked: tuple[int, ...] = ()
    is_fresh: bool = True
    is_impossible: bool = False

    @staticmethod
    def of(
        model: Model,
        observed: Data,
        paths: np.ndarray,
        blanked: tuple[int, ...] = (),
        is_fresh: bool = True,
    ) -> "Predictive":
        """Put the data beside these paths of the model."""
        readout, designs = model.problem.readout, model.designs
        letters = readout.alphabet_size and readout.alphabet_size - (readout.missing is not None)
        if letters:
            paths = np.where(paths == letters, np.nan, paths)
        if designs.count == 1:
            designs = dataclasses.replace(designs, of_runs=np.zeros(len(observed), np.int32))
        is_stationary = not model.stages.layout.is_experiment
        return Predictive(observed, paths, designs, letters, is_stationary, blanked, is_fresh)

    @property
    def labels(self) -> np.ndarray:
        """The number of each path's design."""
        return self.designs.of_simulated(len(self.paths))

    def unrelated_gaps(self, windows: np.ndarray) -> np.ndarray:
        """Mark the gaps of observed `windows` that simulated paths must be given too."""
        return np.isnan(windows) & np.isin(np.arange(windows.shape[2]), self.blanked)


def reserved_cost(model: Model, has_converged: bool = False) -> int:
    """Compute the part of the budget that the search must leave for the predictive paths."""
    share = _WANTED_SHARE if has_converged else _LEAST_SHARE
    return model.cost_of(_paths_within(model, int(share * model.budget)))


def predictive_paths(plain: Model, searched: Model, theta: np.ndarray) -> np.ndarray | None:
    """Simulate paths at θ with what the search has left, or return None if the simulator fails.

    The `plain` model makes them. The one that `searched`, which may blank its paths, is charged.
    """
    plain.continue_from(searched)
    cost = min(searched.budget - searched.spent, int(_WANTED_SHARE * searched.budget))
    (paths,), (is_valid,) = plain.paths(theta[None], _paths_within(plain, cost), plain.final_key)
    searched.continue_from(plain)
    return paths if is_valid else None


def _paths_within(model: Model, cost: int) -> int:
    """Count the paths in the whole rounds that cost so much, but give each design a few."""
    stages = model.stages
    readings = stages.layout.length * model.problem.output().shape[1]
    rounds = min(cost // stages.cost, math.ceil(_MOST_READINGS / readings / stages.batch.paths))
    return max(rounds * stages.batch.paths, stages.batch.paths, model.centring_cost)
