"""The learned score's features, of the data and of the paths of two fitted simulators.

The features' constants hold a predictor of the next reading, which favours the simulator that it
was fitted to. So they are fitted once to each. One set is computed for the first paths, and the
other for the last, which are the same ones if there are few.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxctw.base.tracing import float_dtype
from jaxctw.comparison.by_design import design_features
from jaxctw.data.symbols import symbol_dtype
from jaxctw.fitting.predictive import Predictive
from jaxctw.fitting.windows import Observed
from jaxctw.learned.estimator import every_feature
from jaxctw.learned.features.encoding import EXACT
from jaxctw.learned.features.feature_map import FeatureMap, fit_features, kind_sizes
from jaxctw.learned.features.kinds import SETS
from jaxctw.learned.layout import Layout, sizes_for
from jaxctw.runtime.compiling import Effort, compiled
from jaxctw.settings.mixing import correlation_time

_MOST_BLOCKS = 2**14  # of each simulator for one classifier, which keeps it quicker than a fit
_CALIBRATED, _CALIBRATED_PATHS = 2**16, (32, 4096)  # the readings that fit the features' constants
_SIZES = sizes_for(0)  # more features took twice as long, and gave the same errors
# A block is the first of these that holds so many correlation times. Short blocks of two simulators
# overlap where whole series never would, and half of the shortest still holds the recent lags.
_BLOCKS, _CORRELATION_TIMES = (36, 72, 144, 288), 4


class Features(NamedTuple):
    """What one classifier reads. The last feature is 1.

    Attributes:
        simulated: `(2, paths, blocks, m)`. A run is one block.
        observed: `(blocks, m)`, for all the blocks of the data.
        shares: how much of each observed block counts, since the last of a series may overlap
            others.
        groups: a number for each feature, which those with one prior share. The first set has 0.
        replicates: `(parts, m)`. Features that were learned for each design are noisy, and these
            are their sums over the data as learned from each part of the runs. The rest are 0.
        reach: over how many earlier blocks the distant lags of one can read, if there are any.
        shared: the share of the paths that the other classifier reads too.
    """

    simulated: np.ndarray
    observed: np.ndarray
    shares: np.ndarray
    groups: np.ndarray
    replicates: np.ndarray
    reach: int
    shared: float

    def with_more(
        self,
        simulated: np.ndarray,
        observed: np.ndarray,
        groups: np.ndarray,
        replicates: np.ndarray,
    ) -> "Features":
        """Put further features of the same runs before these, in groups of their own."""
        return self._replace(
            simulated=np.concatenate([simulated[:, :, None], self.simulated], 3),
            observed=np.hstack([observed, self.observed]),
            groups=np.append(self.groups.max() + 1 + groups, self.groups),
            replicates=np.pad(replicates, ((0, 0), (0, len(self.groups)))),
        )


def features_of(first: Predictive, second: Predictive) -> list[Features]:
    """Compute the features that are fitted to the first simulator, and those to the second."""
    layout = _layout(first, second)
    count = min(len(first.paths), len(second.paths), 2 * _most_paths(layout))
    if max(first.designs.count, second.designs.count) == 1:
        observed = Observed(first.observed, layout)
        paths = np.stack([x.paths[:count, -layout.length :] for x in (first, second)])
        paths = _blanked(paths, first.unrelated_gaps(observed.windows().readings))
        return [_fitted_to(number, paths, observed) for number in (0, 1)]

    own = design_features(first, second, count)
    observed = Observed(own.runs, Layout(0, layout.block, 0, _SIZES))
    return [
        _fitted_to(number, own.paths, observed).with_more(
            _end(own.simulated, layout, number), own.observed, own.groups, own.replicates
        )
        for number in (0, 1)
    ]


def _layout(first: Predictive, second: Predictive) -> Layout:
    """Read runs whole, and series in blocks that hold the memory of both simulators."""
    symbols = 0
    if first.letters and second.letters:
        has_gaps = any(np.isnan(x).any() for x in (first.paths, second.paths, *first.observed))
        symbols = max(first.letters, second.letters) + has_gaps
    if not first.is_stationary:
        return Layout(symbols, first.paths.shape[1], 0, _SIZES)
    length = min(first.paths.shape[1], second.paths.shape[1], *map(len, first.observed))
    time = max(correlation_time(x.paths[: _CALIBRATED_PATHS[0]].T) for x in (first, second))
    fitting = [block for block in _BLOCKS if 3 * block <= length] or _BLOCKS[:1]
    block = next((x for x in fitting if x >= _CORRELATION_TIMES * time), fitting[-1])
    return Layout(symbols, block, (length - block // 2) // block, _SIZES)


def _blanked(paths: np.ndarray, is_gap: np.ndarray) -> np.ndarray:
    """Give the paths `(2, paths, time, channels)` the gaps of the observed windows in turn."""
    turns = np.resize(np.random.default_rng(0).permutation(len(is_gap)), paths.shape[1])
    return np.where(is_gap[turns], np.nan, paths)


def _most_paths(layout: Layout) -> int:
    """Count the paths of each simulator that one classifier may read."""
    return _MOST_BLOCKS // max(layout.blocks, 1)


def _end(values: np.ndarray, layout: Layout, number: int) -> np.ndarray:
    """Return, along the second axis, the first paths for classifier 0 and the last for 1."""
    return values[:, -_most_paths(layout) :] if number else values[:, : _most_paths(layout)]


def _fitted_to(number: int, paths: np.ndarray, observed: Observed) -> Features:
    """Fit the features to the simulator with this number, and compute them for both."""
    layout, shape, read = observed.layout, paths.shape[2:], _end(paths, observed.layout, number)
    calibrated = int(np.clip(_CALIBRATED // np.prod(shape), *_CALIBRATED_PATHS))
    both = _end(paths, layout, 1 - number)[:, np.arange(calibrated) % read.shape[1]]
    least = np.nan_to_num(both[number], nan=np.inf).min((0, 1))
    origin = np.where(np.isfinite(least) & (least > EXACT), least, 0)

    def as_read(readings: np.ndarray) -> np.ndarray:
        readings = readings.reshape(-1, *shape)
        if size := layout.alphabet_size:
            return np.nan_to_num(readings, nan=size - 1).astype(symbol_dtype(size))
        return (readings - origin).astype(float_dtype())

    sample = as_read(both[number]).T
    features = compiled(_fitted, layout, effort=Effort.QUICK)(sample, as_read(both).T)
    counted = int(np.sum(features.counted))

    def computed(readings: np.ndarray) -> np.ndarray:
        values = every_feature(features, as_read(readings))[:, -counted:]
        return np.pad(values, ((0, 0), (0, 0), (0, 1)), constant_values=1)

    sizes = kind_sizes(features, sample[..., :1])
    groups = np.append(np.repeat([kind.set for kind in sizes], list(sizes.values())), SETS)
    windows = observed.windows(counted)
    skipped = max(layout.blocks - counted, 0)  # at the start of a path, for want of distant lags
    return Features(
        simulated=computed(read).reshape(2, -1, counted, len(groups)),
        observed=computed(windows.readings).reshape(-1, len(groups)),
        shares=counted * windows.weights[:, -counted:].ravel(),
        groups=groups,
        replicates=np.zeros((2, len(groups))),
        reach=min(skipped + bool(skipped), counted - 1),
        shared=2 - paths.shape[1] / read.shape[1],
    )


def _fitted(layout: Layout, own: Array, both: Array) -> FeatureMap:
    """Fit the features to one simulator's paths, but read the distant lags that either has."""
    return fit_features(own, layout, d=0, with_lags=both)[0]
