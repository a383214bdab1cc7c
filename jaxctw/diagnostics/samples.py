"""Runs, or stretches of a series, whose blocks each have a weight."""

import dataclasses

import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class Windows:
    """Whole runs, or stretches of a series that each start with the past of their first block.

    Attributes:
        readings: `(n, time, channels)`, with NaN for a gap. The blocks are at the end.
        weights: `(n, blocks)`. Those of a whole window sum to 1, and no step is counted twice.
    """

    readings: np.ndarray
    weights: np.ndarray

    @property
    def size(self) -> float:
        """How many whole windows they are worth."""
        return float(self.weights.sum())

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
