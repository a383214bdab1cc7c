"""Whether the index of a pandas series shows that its rows are consecutive time steps."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxctw.base.labels import is_pandas

_JUMP = 1.5  # times the usual spacing of an index, which the lengths of months stay under
_IN_ORDER = "If the rows are consecutive time steps all the same, pass series.to_numpy()."


def require_even_index(series: Any, name: str) -> None:
    """Refuse a series whose index skips a step, repeats one, or does not rise."""
    series = (
        series.to_pandas() if hasattr(series, "dims") and series.ndim <= 2 else series
    )  # xarray
    if not is_pandas(series) or len(series) < 3:
        return
    levels = [series.index.get_level_values(k) for k in range(series.index.nlevels)]
    varying = [level for level in levels if level.nunique() > 1] or levels[-1:]
    if len(varying) > 1:
        raise ValueError(
            f"The index of {name} has several levels, which may stand for several series or for "
            f"one. Pass several series as a list, as from groupby. {_IN_ORDER}"
        )
    faults = [_first_fault(times) for times in _readings_of(varying[0])]
    if faults and None not in faults:
        before, after = varying[0][faults[0] :][:2]
        raise ValueError(
            f"The index of {name} does not rise evenly: {before} is followed by {after}. Its rows "
            "would be read as consecutive time steps. Sort it, and pass its unbroken stretches as "
            "a list. Or give each time that it lacks a row of NaN, pass missing=numpy.nan, and let "
            f"the simulator leave such gaps. {_IN_ORDER}"
        )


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


def _first_fault(times: np.ndarray) -> int | None:
    """Find the first row that the next does not follow at about the usual spacing."""
    spacings = np.diff(times)
    usual = np.median(spacings)
    is_even = (usual / _JUMP < spacings) & (spacings < _JUMP * usual)
    return None if is_even.all() else int(is_even.argmin())
