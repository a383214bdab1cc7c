"""How long a process takes to forget its start, from a sample `(channels, time, paths)`."""

import numpy as np

from jaxctw.diagnostics.stationarity import start_differs

_QUANTILES = (0.1, 0.5, 0.9)
_FIRST_WINDOW = 16
_FALSE_ALARMS = 1e-4  # in each window


def transient_length(paths: np.ndarray) -> int:
    """The end of the last of the windows 0-16, 16-32, 32-64... that is unlike the paths' ends."""
    events = _events(paths)
    kinds, length, count = events.shape
    late = events[:, length // 2 :]
    start, stop, transient = 0, _FIRST_WINDOW, 0
    while stop <= length // 2:
        width = stop - start
        whole_windows = late[:, : late.shape[1] // width * width].reshape(kinds, -1, width, count)
        groups = whole_windows.sum(2, dtype=float).reshape(kinds, -1).T
        early = events[:, start:stop].sum((1, 2), dtype=float)
        if start_differs(early, width * count, groups, np.full(len(groups), width), _FALSE_ALARMS):
            transient = stop
        start, stop = stop, 2 * stop
    return transient


def correlation_time(paths: np.ndarray) -> float:
    """The longest integrated autocorrelation time, by means over eighths of a path."""
    events = _events(paths)
    width = events.shape[1] // 8
    means = events[:, -8 * width :].reshape(len(events), 8, width, -1).mean(2)
    return float(np.max(width * means.var((1, 2)) / (events.var((1, 2)) + 1e-12)) / 2)


def correlation_time_of_blocks(paths: np.ndarray, block: int) -> float:
    """Estimate a long correlation time of paths `(paths, time, channels)`, from their blocks.

    Under an exponential decay, the means of neighbouring blocks have a correlation of about
    `exp(-2 block / 3 time)`.
    """
    events = _events(paths.T)[:, -((paths.shape[1] - 1) // block * block) :]
    means = events.reshape(len(events), -1, block, len(paths)).mean(2)
    means -= means.mean((1, 2), keepdims=True)
    correlations = np.mean(means[:, 1:] * means[:, :-1], (1, 2)) / (means.var((1, 2)) + 1e-12)
    return float(-2 * block / 3 / np.log(np.clip(correlations.max(), 1e-9, 0.99)))


def _events(paths: np.ndarray) -> np.ndarray:
    """Whether each value, and each change, is past a quantile: bounded, and free of units."""
    values = paths.astype(float)
    finite = values[np.isfinite(values)]
    values[np.isnan(values)] = np.median(finite) if finite.size else 0  # a missing reading
    series = np.concatenate([values[:, 1:], np.abs(np.diff(values, axis=1))])
    levels = np.quantile(series, _QUANTILES, axis=(1, 2), keepdims=True)
    events = np.concatenate([series[None] > levels, series[None] < levels[-1:]])
    return events.reshape(-1, *series.shape[1:]).astype(np.float32)
