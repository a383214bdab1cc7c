"""Observed runs and series, read in the shape and the coding of a simulator's own."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxctw.base.checks import warn
from jaxctw.base.tracing import float_dtype, is_traced
from jaxctw.data.independence import RunsAtPoint, dependence, numbered
from jaxctw.data.screening import refuse_run_numbers, sorted_columns
from jaxctw.data.tables import aligned_in_time, is_list, labels_of, read_runs, with_shape

_JUMP = 1.5  # times the usual spacing of an index, which the lengths of months stay under


def observed_runs(runs: Any, name: str, shape: tuple[int, int], missing: float | None) -> Any:
    """Floats `(n, steps, channels)` of this `shape`, in which NaN is a gap."""
    if not is_traced(runs):
        runs = aligned_in_time({name: runs}, shape[0])[name]
    values = read_runs(runs, name, missing, None if is_traced(runs) else labels_of(runs))
    return with_shape(values, runs, shape, name, missing)


def runs_to_fit(runs: Any, name: str, shape: tuple[int, int], missing: float | None) -> np.ndarray:
    """The same, where one run may also come by itself, and a column of run numbers is refused."""
    if not is_list(runs) or np.ndim(next(iter(runs))) == 0:
        is_one_run = shape[0] > 1 and (*np.shape(runs), 1)[:2] == shape and np.ndim(runs) < 3
        runs = [runs] if is_one_run else runs
    if not is_list(runs):
        refuse_run_numbers(read_runs(runs, name, missing), name, labels_of(runs))
    return observed_runs(runs, name, shape, missing)


def observed_series(series: Any, channels: int, missing: float | None) -> list[np.ndarray]:
    """Floats `(time, channels)` for each series, in which NaN is a gap."""
    one_step = int(channels > 1)  # the axes of one time step
    if is_list(series):
        are_several = np.ndim(next(iter(series))) > one_step
    else:
        is_column = np.ndim(series) == 2 and np.shape(series)[1] == 1
        are_several = np.ndim(series) > 1 + one_step and not (is_column or labels_of(series))
    several = list(series) if are_several else [series]
    names = [f"series[{k}]" for k in range(len(several))] if are_several else ["series"]

    found = []
    for name, own in zip(names, several, strict=True):
        _warn_if_uneven(own, name)
        values = read_runs(own, name, missing, labels_of(several[0]))  # a row for each time step
        if values[0].size != channels:
            raise ValueError(
                f"{name} has {values[0].size} channels, and the simulator returns {channels}. Put "
                "time along the first axis, drop any other columns, and pass several series as a "
                "list."
            )
        found.append(values.reshape(-1, channels))
    return found


def as_symbols(values: Any, name: str, size: int, has_gaps: bool = False) -> Any:
    """Readings for a simulator of `size` symbols, the last of which stands for a gap if it has any.

    In traced values, any other reading becomes infinite.
    """
    count = size - has_gaps
    is_symbol = (values >= 0) & (values < count) & (values % 1 == 0)
    if is_traced(values):
        return jnp.where(is_symbol, values, jnp.inf)
    for place in np.argwhere(~is_symbol & ~(has_gaps & np.isnan(values)))[:1]:
        coding = "False as 0 and True as 1" if count == 2 else f"them as 0 to {count - 1}"
        raise ValueError(
            f"The simulator returns {'bools' if count == 2 else 'symbols'}, but {name} holds "
            f"{values[tuple(place)]:g} in row {place[0]}, on channel {place[-1]}. Code {coding}."
        )
    return np.nan_to_num(values, nan=count)


def refuse_dependent_runs(runs: np.ndarray, name: str, simulated: np.ndarray) -> None:
    """Refuse observed runs that are not independent. The `simulated` show how often runs repeat."""
    own, nearby = numbered([runs.astype(float_dtype()), simulated.astype(float_dtype())])
    strata = None if sorted_columns(runs).any() else np.zeros(len(runs))
    if found := dependence(RunsAtPoint(name, runs, own, nearby, strata)):
        raise ValueError(found)


def _warn_if_uneven(series: Any, name: str) -> None:
    if not hasattr(series, "reindex") or series.index.dtype.kind not in "iufmM" or len(series) < 3:
        return
    gaps = np.diff(series.index.values).astype(float)
    if gaps.min() <= 0 or gaps.max() > _JUMP * np.median(gaps):
        warn(
            f"The index of {name} does not rise evenly, and its rows are read as consecutive time "
            "steps. Sort it, give each time that it lacks a row of NaN, and pass "
            "missing=numpy.nan. If the rows are consecutive, pass series.to_numpy()."
        )
