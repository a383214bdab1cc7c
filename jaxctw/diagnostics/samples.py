"""Runs, or stretches of a series, whose blocks each have a weight."""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy.sparse


@dataclasses.dataclass(frozen=True, eq=False)
class Windows:
    """Whole runs, or stretches of a series that each start with the past of their first block.

    Attributes:
        readings: `(n, time, channels)`, with NaN for a gap. The blocks are at the end.
        weights: `(n, blocks)`. Those of a whole window sum to 1, and no step is counted twice.
        designs: the number of each run's design, if there are several.
    """

    readings: np.ndarray
    weights: np.ndarray
    designs: np.ndarray | None = dataclasses.field(default=None, kw_only=True)

    @property
    def size(self) -> float:
        """How many whole windows they are worth."""
        return float(self.weights.sum())

    @property
    def labels(self) -> np.ndarray:
        """The number of each window's design, which is 0 if there is only one."""
        return np.zeros(len(self.readings), int) if self.designs is None else self.designs

    def sums(self, by_block: np.ndarray) -> np.ndarray:
        """Compute the weighted sums `(n, k)` of values `(n, blocks, k)`."""
        return np.einsum("nb,nbk->nk", self.weights, by_block)

    def mean(self, by_block: np.ndarray) -> np.ndarray:
        """Compute the weighted mean `(k,)` of values `(n, blocks, k)`."""
        return self.sums(by_block).sum(0) / self.size


@dataclasses.dataclass(frozen=True, eq=False)
class Sample(Windows):
    """Windows with their scores.

    Attributes:
        scores: `(n, blocks, d)`.
        block: the length of one.
        is_stationary: whether all time steps have one law.
    """

    scores: np.ndarray
    block: int
    is_stationary: bool

    @staticmethod
    def of_runs(runs: np.ndarray, scores: np.ndarray) -> "Sample":
        """Make a sample of whole runs and their scores `(n, d)`."""
        return Sample(runs, np.ones((len(runs), 1)), scores[:, None], runs.shape[1], False)

    def rows(self, chosen: slice | np.ndarray) -> "Sample":
        """Return the chosen windows."""
        arrays = {k: x[chosen] for k, x in vars(self).items() if isinstance(x, np.ndarray)}
        return dataclasses.replace(self, **arrays)  # type: ignore[arg-type]


class Comparison(NamedTuple):
    """Values of observed windows, against those of simulated ones with the same designs.

    Attributes:
        gap: the observed mean, less what the simulated windows lead one to expect.
        departures: the departures of the observed windows from the simulated means at their
            designs.
        residuals: the residuals of the simulated windows about those means. They are scaled so that
            their mean products are the covariance within the data's designs.
        size: how many simulated windows that expectation is worth.
    """

    gap: np.ndarray
    departures: np.ndarray
    residuals: np.ndarray
    size: float

    @property
    def covariance(self) -> np.ndarray:
        """The covariance of one window's values, within designs."""
        return self.residuals.T @ self.residuals / len(self.residuals)


def compared(
    observed: Windows, of_observed: np.ndarray, simulated: Windows, of_simulated: np.ndarray
) -> Comparison:
    """Compare values `(n, blocks, k)`. Every design must have several simulated windows."""
    values, labels = simulated.sums(of_simulated), simulated.labels
    shares = np.bincount(observed.labels, observed.weights.sum(1)) / observed.size
    means, counts = means_by_design(values, labels), np.bincount(labels)
    scales = np.sqrt(shares * len(values) / (counts - 1))
    departures = observed.sums(of_observed - means[observed.labels, None])
    return Comparison(
        gap=departures.sum(0) / observed.size,
        departures=departures,
        residuals=(values - means[labels]) * scales[labels, None],
        size=1 / np.sum(shares**2 / counts),
    )


def means_by_design(values: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Compute the mean of the rows that have each label, up to the largest."""
    shares = 1 / np.bincount(labels)[labels]
    averaging = scipy.sparse.coo_array((shares, (labels, np.arange(len(labels)))))
    return (averaging @ values.reshape(len(values), -1)).reshape(
        averaging.shape[0], *values.shape[1:]
    )
