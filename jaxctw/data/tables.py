"""Runs as users hold them: arrays, data frames, and lists of runs of any lengths."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxctw.base.labels import is_pandas, matched
from jaxctw.base.tracing import as_float, float_dtype, is_traced
from jaxctw.data.missing import advice_on, is_none_or_na, marked
from jaxctw.data.runs import as_real, check_run, refuse_rounding
from jaxctw.data.symbols import as_numpy

_INSPECTED = 64  # runs, which show how large the noise is

LONG_FORMAT = (
    "If the table is in long format, with a row for each run and time, give each run one row, as "
    "with frame.pivot(index='run', columns='time', values='y')."
)


def labels_of(runs: Any) -> list[Any] | None:
    """The columns of a table of runs, or the labels of a list's first run, if they have names."""
    if is_list(runs):
        runs = next(iter(runs))
        labels = runs.index if getattr(runs, "ndim", 0) == 1 and is_pandas(runs) else None
        if labels is not None:
            return list(labels) if all(isinstance(x, str) for x in labels) else None
    labels = getattr(runs, "columns", getattr(getattr(runs, "dtype", None), "names", None))
    return None if labels is None else list(labels)


def aligned_in_time(tables: dict[str, Any], steps: int | None = None) -> dict[str, Any]:
    """Align lists of runs that are indexed by time, with a gap at each time that a run lacks.

    Indexes that never overlap, as those of a frame's groups, only number the rows, and are ignored
    if the runs are whole. `steps` is the length of a whole run, if that is known.
    """
    times = {name: [*map(_times_of, runs)] for name, runs in tables.items() if is_list(runs)}
    indexes = [index for table in times.values() for index in table if index is not None]
    every = sorted({time for index in indexes for time in index})
    are_steps = steps is not None and 0 in every and set(every) <= set(range(steps))
    every = list(range(steps or 0)) if are_steps else every
    are_times = are_steps or any(map(_overlap, times.values()))
    if not are_times:
        for name, own in times.items():
            _refuse_untimed_gaps(name, own, steps)
    if not are_times or all(index == every[: len(index)] for index in indexes):
        return tables
    if any(len(set(index)) < len(index) for index in indexes) or steps not in (None, len(every)):
        raise ValueError(
            f"The runs are indexed by {len(every)} different times, which do not show each "
            "reading's step. Give every run the same index, with run.reindex(times), or pass "
            "run.to_numpy() to read them in order."
        )

    def aligned(run: Any) -> Any:
        if (own := _times_of(run)) is None:
            return run
        filled = run.set_axis(own).astype(object).reindex(every)
        filled.loc[~filled.index.isin(own)] = None
        return filled

    return tables | {name: [aligned(run) for run in tables[name]] for name in times}


def read_runs(runs: Any, name: str, missing: float | None, labels: list[Any] | None = None) -> Any:
    """Read runs as floats `(n, steps, channels)` with NaN for a gap, in float64 unless traced.

    Columns are put in the order of `labels`. A list's runs are padded to the longest. In traced
    runs, a reading that failed is infinite.
    """
    if is_traced(runs):
        values = _shaped(jnp.asarray(runs), name)
        if missing is not None:
            return marked(as_float(values), missing)
        return jnp.nan_to_num(as_float(values), nan=np.inf, posinf=np.inf, neginf=np.inf)
    if is_list(runs):
        table = _stacked([_numbers(run, name, labels) for run in runs], name, missing)
    else:
        table = _numbers(runs, name, labels)
    gaps = np.ma.getmaskarray(table) * (1 + 1j if table.dtype.kind == "c" else 1)
    values = _shaped(np.ma.getdata(table), name).astype(float)
    gaps = _shaped(gaps, name) > 0
    if missing is not None:
        gaps |= np.isnan(values) if np.isnan(missing) else np.isin(values, _markers(missing, table))
    if (failed := ~np.isfinite(values) & ~gaps).any():
        rows = failed.any((1, 2))
        raise ValueError(
            f"{rows.sum()} runs of {name} hold NaN or infinity, first in row {rows.argmax()}. "
            f"Leaving them out would bias the result. {advice_on(values[~gaps | np.isinf(values)])}"
        )
    return np.where(gaps, np.nan, values)


def with_shape(
    values: Any, given: Any, shape: tuple[int, ...], name: str, missing: float | None
) -> Any:
    """Give runs so many steps and channels. Those that were `given` as a list may be padded."""
    lacking = shape[0] - values.shape[1]
    if lacking > 0 and missing is not None and is_list(given) and not is_traced(values):
        values = np.pad(values, ((0, 0), (0, lacking), (0, 0)), constant_values=np.nan)
    if values.shape[1:] != shape:
        hint = " Transpose each run." * (values.shape[:0:-1] == shape)
        raise ValueError(
            f"{name} has {len(values)} runs of shape {values.shape[1:]}, but each of its rows must "
            f"be one run of {shape[0]} steps and {shape[1]} channels.{hint}"
        )
    return values


def narrowed(values: Any, name: str) -> Any:
    """Convert runs to the working precision, or refuse if that would round their noise away."""
    if is_traced(values):
        return as_float(values)
    some = np.random.default_rng(0).permutation(len(values))[:_INSPECTED]
    refuse_rounding(values[some], float_dtype(), name)
    return np.asarray(values, float_dtype())  # JAX would compile this for each number of runs


def is_list(runs: Any) -> bool:
    """Whether the runs come one by one, and so may differ in length."""
    is_objects = getattr(runs, "ndim", 0) == 1 and runs.dtype == np.dtype(object)
    return (isinstance(runs, list | tuple) or is_objects) and len(runs) > 0


def _numbers(table: Any, name: str, labels: list[Any] | None) -> Any:
    """An array in which a mask stands for None, and for the gaps of pandas's nullable columns."""
    own = labels_of([table]) if hasattr(table, "dtype") or hasattr(table, "columns") else None
    if own is not None:
        is_related = labels is not None and own != labels and set(own) & set(labels)
        columns = [own[k] for k in matched(own, labels or (), name)] if is_related else own
        table = table if columns == own else table[columns]
        if getattr(table, "dtype", None) is not None and getattr(table.dtype, "names", None):
            table = np.stack([table[column] for column in columns], -1)
    array = as_numpy(table)
    if array.dtype == object:
        is_gap = is_none_or_na(array)
        array = np.ma.array(np.where(is_gap, 0, array).tolist(), mask=is_gap)
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"{name} must hold numbers or bools. Drop any column of labels, or code it as numbers. "
            + LONG_FORMAT
        )
    return array


def _markers(missing: float, table: np.ndarray) -> list[float]:
    """List the values that a marker may have, since a column may be widened from float32."""
    types = (table.dtype.type, np.float32) if table.dtype.kind in "fc" else ()
    fitting = (np.finfo(x) for x in types if abs(missing) < float(np.finfo(x).max))
    return [missing, *(float(x.dtype.type(missing)) for x in fitting)]


def _refuse_untimed_gaps(name: str, indexes: list[list[Any] | None], steps: int | None) -> None:
    """Refuse short runs whose indexes only number rows, and so do not say which steps they lack."""
    lengths = [len(index) for index in indexes if index is not None]
    if lengths and min(lengths) < max(*lengths, steps or 0):
        raise ValueError(
            f"Some runs of {name} are short, and their index does not say which steps they lack. "
            "Index them by time, as with frame.set_index('time').groupby('run'). If each lacks "
            "only its last steps, pass run.to_numpy()."
        )


def _times_of(run: Any) -> list[Any] | None:
    """The index of one run that is a pandas series or frame, unless it names the readings."""
    if not is_pandas(run) or (run.ndim == 1 and labels_of([run])):
        return None
    return list(run.index.get_level_values(-1))


def _overlap(indexes: list[list[Any] | None]) -> bool:
    labels = [label for index in indexes for label in index or ()]
    return len(set(labels)) < len(labels)


def _stacked(runs: Sequence[Any], name: str, missing: float | None) -> Any:
    """Stack runs into one array, and pad the shorter ones with the `missing` marker."""
    runs = [np.atleast_1d(run) for run in runs]
    shapes, longest = {run.shape[1:] for run in runs if run.size} or {()}, max(map(len, runs))
    if len(shapes) > 1:
        raise ValueError(
            f"The runs of {name} differ in their channels: {sorted(shapes)}. Time must be along "
            "the first axis of each. If it is along the second, transpose them."
        )
    if missing is None and any(len(run) < longest for run in runs):
        raise ValueError(
            f"The runs of {name} differ in length. To pad them with gaps, pass missing=numpy.nan, "
            "here or when the score is learned."
        )
    dtype = np.result_type(*{run.dtype for run in runs if run.size} or {float})
    values = np.zeros((len(runs), max(longest, 1), *shapes.pop()), dtype)
    gaps = np.ones(values.shape, bool)
    for row, run in enumerate(runs):
        if run.size:
            values[row, : len(run)], gaps[row, : len(run)] = run, np.ma.getmaskarray(run)
    return np.ma.array(values, mask=gaps)


def _shaped(array: Any, name: str) -> Any:
    """Reshape a table of runs to `(runs, steps, channels)`, and check its size."""
    if array.ndim not in (1, 2, 3) or not array.size:
        raise ValueError(
            f"{name} has shape {array.shape}. Pass (n,), (n, steps) or (n, steps, channels), with "
            "one run in each row."
        )
    found = as_real(array.reshape(len(array), (*array.shape, 1)[1], -1), axes=2)
    check_run(found.shape[1:], f"A run of {name} has")
    return found
