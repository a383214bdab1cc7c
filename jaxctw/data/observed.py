"""Observed runs and series, read in the shape and the coding of a simulator's own."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxctw.base.tracing import is_traced
from jaxctw.data.copies import refuse_copies, refuse_long_format
from jaxctw.data.designs import Designs
from jaxctw.data.screening import refuse_run_numbers
from jaxctw.data.tables import aligned_in_time, is_list, labels_of, read_runs, with_shape
from jaxctw.data.time_index import steps_of_rows


def observed_runs(runs: Any, name: str, shape: tuple[int, int], missing: float | None) -> Any:
    """Read observed runs as floats `(n, steps, channels)` of this `shape`, with NaN for a gap."""
    if not is_traced(runs):
        runs = aligned_in_time({name: runs}, shape[0])[name]
    values = read_runs(runs, name, missing, None if is_traced(runs) else labels_of(runs))
    return with_shape(values, runs, shape, name, missing)


def runs_to_fit(
    runs: Any,
    name: str,
    shape: tuple[int, int],
    missing: float | None,
    designs: Designs | None = None,
) -> np.ndarray:
    """Read runs as `observed_runs` does, or one by itself. Refuse copies and long format."""
    if not is_list(runs) or np.ndim(next(iter(runs))) == 0:
        is_one_run = shape[0] > 1 and (*np.shape(runs), 1)[:2] == shape and np.ndim(runs) < 3
        runs = [runs] if is_one_run else runs
    if not is_list(runs):
        table = read_runs(runs, name, missing)
        refuse_long_format(table, name)
        refuse_run_numbers(table, name, labels_of(runs))
    values = observed_runs(runs, name, shape, missing)
    if designs is not None and len(designs.of_runs) != len(values):
        raise ValueError(
            f"designs has {len(designs.of_runs):,} rows, and {name} has {len(values):,} runs. Give "
            "each run one row in both, and close the simulator over what all runs share."
        )
    refuse_copies(values, name, None if designs is None else designs.of_runs)
    return values


def observed_series(series: Any, channels: int, missing: float | None) -> list[np.ndarray]:
    """Read each series as floats `(time, channels)`, with NaN for a gap or a skipped step."""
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
        steps = steps_of_rows(own, name)
        values = read_runs(own, name, missing, labels_of(several[0]))  # a row for each time step
        if values[0].size != channels:
            raise ValueError(
                f"{name} has {values[0].size} channels, and the simulator returns {channels}. Put "
                "time along the first axis, drop any other columns, and pass several series as a "
                "list."
            )
        steps = np.arange(len(values)) if steps is None else steps
        found.append(np.full((steps[-1] + 1, channels), np.nan))
        found[-1][steps] = values.reshape(-1, channels)
    return found


def as_symbols(values: Any, name: str, size: int) -> Any:
    """Return readings for a simulator of `size` symbols. If traced, any other becomes infinite."""
    if is_traced(values):
        return jnp.where(_is_symbol(values, size), values, jnp.inf)
    refuse_other_symbols(values, name, size)
    return values


def refuse_other_symbols(
    values: np.ndarray, name: str, size: int, allows_gaps: bool = False
) -> None:
    """Refuse a reading that a simulator of `size` symbols cannot return."""
    for place in np.argwhere(~_is_symbol(values, size) & ~(allows_gaps & np.isnan(values)))[:1]:
        coding = "False as 0 and True as 1" if size == 2 else f"them as 0 to {size - 1}"
        raise ValueError(
            f"The simulator returns {'bools' if size == 2 else 'symbols'}, but {name} holds "
            f"{values[tuple(place)]:g} in row {place[0]}, on channel {place[-1]}. Code {coding}."
        )


def _is_symbol(values: Any, size: int) -> Any:
    return (values >= 0) & (values < size) & (values % 1 == 0)
