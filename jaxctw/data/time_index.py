"""The time step of each row of a pandas series, as its index shows it."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxctw.base.labels import is_pandas

_JUMP = 1.5  # times the usual spacing of an index, which the lengths of months stay under
_OFF_GRID = (
    0.25  # of a step; months, and days in which the clocks change, are off by under half that
)
_LEAST_PRESENT = 0.1  # of the steps; a sparser index more likely holds the times of events
_IN_ORDER = "If the rows are consecutive time steps all the same, pass series.to_numpy()."


def steps_of_rows(series: Any, name: str) -> np.ndarray | None:
    """Number the rows by their time steps, from 0; or return None if the index does not show them.

    Raises:
        ValueError: if the index repeats a time, falls, or does not rise by whole steps.
    """
    if hasattr(series, "dims") and series.ndim <= 2:  # one of xarray's
        series = series.to_pandas()
    if not is_pandas(series) or len(series) < 3:
        return None
    levels = [series.index.get_level_values(k) for k in range(series.index.nlevels)]
    varying = [level for level in levels if level.nunique() > 1] or levels[-1:]
    if len(varying) > 1:
        raise ValueError(
            f"The index of {name} has several levels, which may stand for several series or for "
            f"one. Pass several series as a list, as from groupby. {_IN_ORDER}"
        )
    readings = [_steps_between(times) for times in _readings_of(varying[0])]
    if not readings:
        return None
    if not (usable := [steps for steps in readings if steps.all()]):
        before, after = varying[0][max(np.argmin(steps > 0) for steps in readings) :][:2]
        raise ValueError(
            f"The index of {name} does not rise by whole steps: {before} is followed by {after}. "
            "Sort it, and give each time one row. If its times are irregular, round them to a "
            f"grid. {_IN_ORDER}"
        )
    steps = min(usable, key=np.sum)  # so weekends are no gaps among working days
    if len(steps) < _LEAST_PRESENT * steps.sum():
        raise ValueError(
            f"The index of {name} has {len(series):,} rows among {steps.sum() + 1:,.0f} steps, "
            "so nearly all would be gaps. Round its times to a coarser grid, or pass its unbroken "
            f"stretches as a list. {_IN_ORDER}"
        )
    return np.append(0, steps.cumsum()).astype(int)


def _readings_of(index: Any) -> Iterator[np.ndarray]:
    """Yield the index as numbers, in each way that it can be read. Mere labels yield nothing."""
    import pandas

    if isinstance(index, pandas.PeriodIndex):
        index = index.to_timestamp()
    if index.dtype.kind in "iufm":
        yield np.asarray(index).astype(float)
        return
    if index.dtype.kind != "M":
        index = index.astype(str)
        if not (numbers := pandas.to_numeric(index, errors="coerce")).hasnans:
            yield np.asarray(numbers, float)
            return
    for day_first in (False, True):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of formats that it has to guess
            dates = pandas.to_datetime(index, errors="coerce", dayfirst=day_first, utc=True)
        if not dates.hasnans:
            yield from _readings_of_dates(dates.tz_localize(None).to_numpy(), index)


def _readings_of_dates(dates: np.ndarray, index: Any) -> Iterator[np.ndarray]:
    """Yield dates as times; and as numbers of working days, if none falls on a weekend."""
    yield dates.astype(float)
    local = index.tz_localize(None).to_numpy() if index.dtype.kind == "M" else dates
    if np.is_busday(days := local.astype("datetime64[D]")).all():
        yield np.busday_count(days[:1], days).astype(float)


def _steps_between(times: np.ndarray) -> np.ndarray:
    """Count the steps from each row to the next. It is 0 where that is no positive whole number."""
    spacings = np.diff(times)
    usual = np.median(spacings)
    if np.all((usual / _JUMP < spacings) & (spacings < _JUMP * usual)):
        return np.ones(len(spacings))
    if not np.all(spacings > 0):
        return 1.0 * (spacings > 0)
    steps = spacings / spacings[spacings < _JUMP * spacings.min()].mean()
    return np.where(np.abs(steps - steps.round()) < _OFF_GRID, steps.round(), 0)
