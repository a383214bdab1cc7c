"""How long a process takes to forget its start, from a sample of paths."""

import numpy as np

_QUANTILES = (0.1, 0.5, 0.9)
_SIGNIFICANT = 4.5  # standard errors, for one of about fifty comparisons
_FIRST_WINDOW = 16


def transient_length(paths: np.ndarray) -> int:
    """The end of the last of the windows 0-16, 16-32, 32-64... that is unlike the paths' ends."""
    marks = _indicators(paths)
    length, count = marks.shape[1:]
    late, last = marks[:, length // 2 :], 0
    start, stop = 0, _FIRST_WINDOW
    while stop <= length // 2:
        width = stop - start
        blocks = late[:, : late.shape[1] // width * width].reshape(len(late), -1, width, count)
        means = blocks.mean(2).reshape(len(late), -1)
        # One event in the window must not look like a change, however rare events are.
        variance = means.var(1, ddof=1) * (1 / count + 1 / means.shape[1]) + (width * count) ** -2
        gap = marks[:, start:stop].mean((1, 2)) - means.mean(1)
        if np.any(gap**2 > _SIGNIFICANT**2 * variance):
            last = stop
        start, stop = stop, 2 * stop
    return last


def correlation_time(paths: np.ndarray) -> float:
    """The longest integrated autocorrelation time, by means over eighths of a path."""
    marks = _indicators(paths)
    width = marks.shape[1] // 8
    means = marks[:, -8 * width :].reshape(len(marks), 8, width, -1).mean(2)
    return float(np.max(width * means.var((1, 2)) / (marks.var((1, 2)) + 1e-12)) / 2)


def _indicators(paths: np.ndarray) -> np.ndarray:
    """Whether each value, and each change, is past a quantile: bounded, and free of units."""
    values = paths.astype(float)
    finite = values[np.isfinite(values)]
    values[np.isnan(values)] = np.median(finite) if finite.size else 0  # a missing reading
    series = np.concatenate([values[:, 1:], np.abs(np.diff(values, axis=1))])
    levels = np.quantile(series, _QUANTILES, axis=(1, 2), keepdims=True)
    marks = np.concatenate([series[None] > levels, series[None] < levels[-1:]])
    return marks.reshape(-1, *series.shape[1:]).astype(np.float32)
