"""The times and the channels' names that pandas data carry, for a picture of them."""

import numbers
from typing import Any, NamedTuple

import numpy as np

from jaxctw.base.labels import is_pandas
from jaxctw.data.tables import is_list, labels_of
from jaxctw.data.time_index import steps_of_rows


class AxisLabels(NamedTuple):
    """What the data call their steps and their channels. Each is None if they do not say.

    Attributes:
        times: a number, a date or a name for each step of a run, or of the first series.
        time_name: what those are.
        channels: the name of each.
    """

    times: np.ndarray | None = None
    time_name: str | None = None
    channels: tuple[str, ...] | None = None


def labels_of_runs(runs: Any, steps: int, channels: int) -> AxisLabels:
    """Read the labels of a table with a run in each row, of a list of runs, or of one run."""
    if is_list(runs):
        whole = [run for run in runs if is_pandas(run) and len(run) == steps]
        if not whole:
            return AxisLabels()
        names = _channel_names(next(iter(runs)), channels)
        # The groups of a frame number their rows on from one another, which are not times.
        if not all(_same_times(run, whole[0]) for run in whole):
            return AxisLabels(channels=names)
        times, name = _times(whole[0].index)
        is_sorted = len(runs) > 1 and times.dtype.kind in "fM"  # as the runs were, to align them
        return AxisLabels(np.sort(times) if is_sorted else times, name, names)
    if not is_pandas(runs):
        return AxisLabels()
    if steps == 1:
        return AxisLabels(channels=_channel_names(runs, channels))
    if (*runs.shape, 1)[:2] == (steps, channels):
        return AxisLabels(*_times(runs.index), _channel_names(runs, channels))
    return AxisLabels(*_times(runs.columns))


def labels_of_series(series: Any, channels: int) -> AxisLabels:
    """Read the labels of a series, or of the first of several. A skipped step gets a time too."""
    first = next(iter(series)) if is_list(series) else series
    if not is_pandas(first) or first.size != len(first) * channels:
        return AxisLabels()
    (times, name), steps = _times(first.index), steps_of_rows(first, "series")
    names = _channel_names(first, channels)
    if steps is None or steps[-1] < len(steps):
        return AxisLabels(times, name, names)
    if times.dtype.kind not in "fM":  # text gives no time to a step that was skipped
        return AxisLabels(channels=names)
    offsets = np.interp(np.arange(steps[-1] + 1), steps, (times - times[0]).astype(float))
    times = times[0] + offsets.astype((times - times[0]).dtype)
    return AxisLabels(times, name, names)


def _same_times(run: Any, other: Any) -> bool:
    return bool(run.index.get_level_values(-1).equals(other.index.get_level_values(-1)))


def _times(index: Any) -> tuple[np.ndarray, str | None]:
    """Return the last level of an index as floats, dates or text, and its name."""
    level = index.get_level_values(-1)
    name = None if level.name is None else str(level.name)
    dates = level.to_timestamp() if hasattr(level, "to_timestamp") else level
    if dates.dtype.kind == "M":
        return dates.tz_localize(None).to_numpy(), name
    if all(isinstance(x, numbers.Real) for x in level):
        return np.array(level, float), name
    return np.array([str(x) for x in level]), name


def _channel_names(table: Any, channels: int) -> tuple[str, ...] | None:
    """Return a frame's columns or a series' name, if they are text and name every channel."""
    names = labels_of(table) if np.ndim(table) == 2 else [getattr(table, "name", None)]
    texts = tuple(name for name in names or () if isinstance(name, str))
    return texts if len(texts) == channels else None
