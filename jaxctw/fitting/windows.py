"""Observed data, cut as the learned score reads simulated paths.

The score of a step reads the steps before it, and the start of a series has none. So it is given
its own mirror image as a past. Simulated paths are treated in the same way, as often as the data
are, which removes any bias that the made-up past puts in the score.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxctw.data.designs import Designs
from jaxctw.diagnostics.samples import Windows
from jaxctw.learned.layout import Layout


class Observed(NamedTuple):
    """The data of a fit.

    Attributes:
        series: the runs of an experiment, or the series of a process, each `(time, channels)`.
        layout: what the learned score reads of a path.
        designs: the designs of the runs.
    """

    series: np.ndarray | list[np.ndarray]
    layout: Layout
    designs: Designs = Designs.none()

    def windows(self, counted: int | None = None) -> Windows:
        """Cut the data into windows whose last `counted` blocks are scored. By default all are."""
        layout = self.layout
        if layout.is_experiment:
            return self._runs(np.asarray(self.series), self.designs.of_runs)
        counted = counted or layout.blocks
        span, readings, shares = counted * layout.block, [], []
        block_ends = layout.block * np.arange(1 - layout.blocks, 1)  # from the end of a window
        for series in self.series:
            padded = _with_mirrored_past(series, layout.length - span, span)
            for done in range(0, len(series), span):
                start = min(done, len(series) - span)  # the last window overlaps the one before
                readings.append(padded[start : start + layout.length])
                shares.append(np.clip((start + span + block_ends - done) / layout.block, 0, 1))
        return Windows(np.stack(readings), np.stack(shares) / counted)

    def alike(self, paths: np.ndarray, counted: int) -> Windows:
        """Make windows of simulated paths. As large a share begin a series as of the data's."""
        layout = self.layout
        if layout.is_experiment:
            return self._runs(paths, self.designs.of_simulated(len(paths)))
        span, paths = counted * layout.block, paths.copy()
        beginnings = len(self.series) * span / sum(map(len, self.series))
        for k in range(math.floor(beginnings * len(paths) + 0.5)):
            paths[k] = _with_mirrored_past(paths[k, -span:], layout.length - span, span)
        is_counted = np.arange(layout.blocks) >= layout.blocks - counted
        return Windows(paths, np.tile(is_counted / counted, (len(paths), 1)))

    def _runs(self, runs: np.ndarray, designs: np.ndarray) -> Windows:
        several = designs if self.designs.count > 1 else None
        return Windows(runs, np.ones((len(runs), 1)), designs=several)


def _with_mirrored_past(series: np.ndarray, steps: int, span: int) -> np.ndarray:
    """Put so many `steps` before a series, which mirror its first `span`."""
    past = np.pad(series[:span], ((steps, 0), (0, 0)), "reflect")[:steps]
    return np.concatenate([past, series])
