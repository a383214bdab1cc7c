"""Observed data, cut as the learned score reads simulated paths."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxctw.diagnostics.goodness import Sample
from jaxctw.learned.estimator import Estimator
from jaxctw.learned.layout import Layout


class Windows(NamedTuple):
    """Whole runs, or stretches of a series that each start with a warm-up.

    Attributes:
        readings: `(n, time, channels)`.
        new_shares: `(n, blocks)`: how much of each block no other window holds.
    """

    readings: np.ndarray
    new_shares: np.ndarray

    def scored(self, estimator: Estimator, dtype: np.dtype) -> Sample:
        """With the score of each block, for a simulator that returns `dtype`."""
        layout, counted = estimator.features.layout, np.asarray(estimator.features.counted, float)
        scores = np.asarray(estimator.scores(self.readings, dtype), float)
        weights = self.new_shares * counted[None] / counted.sum()
        return Sample(self.readings, scores, weights, layout.block, not layout.is_experiment)


Observed = Callable[[int], Windows]
"""The data, from how many blocks of a window count. That depends on the lags that a score reads."""


def whole_windows(paths: np.ndarray, layout: Layout) -> Windows:
    """Of runs, or of independent paths that have the layout's length."""
    return Windows(paths, np.ones((len(paths), max(layout.blocks, 1))))


def windows_of(series: list[np.ndarray], layout: Layout, counted: int) -> Windows:
    """Tile each series from its end, with windows whose last `counted` blocks are scored.

    The first window starts with the series, so it may overlap the second. The steps before its
    scored blocks serve only as their past.
    """
    span, readings, shares = counted * layout.block, [], []
    block_starts = layout.block * np.arange(-layout.blocks, 0)  # from the end of a window
    for own in series:
        for k in range(1 + math.ceil((len(own) - layout.length) / span)):
            not_yet_scored = len(own) - k * span
            end = max(not_yet_scored, layout.length)
            readings.append(own[end - layout.length : end])
            shares.append(np.clip((not_yet_scored - end - block_starts) / layout.block, 0, 1))
    return Windows(np.stack(readings), np.stack(shares))
