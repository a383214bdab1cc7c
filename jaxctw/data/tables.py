"""Runs as users hold them: arrays, data frames, and lists of runs of any lengths."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxctw.base.tracing import as_float, float_dtype, is_traced
from jaxctw.data.missing import advice_on, marked
from jaxctw.data.runs import as_real, check_run, refuse_rounding

_INSPECTED = 64  # runs, which show how large the noise is


def labels_of(runs: Any) -> list[Any] | None:
    """The columns of a table of runs, or the labels of a list's first run, if they have names."""
    if is_list(runs):
        runs = runs[0]
        labels = runs.index if getattr(runs, "ndim", 0) == 1 and hasattr(runs, "reindex") else None
        if labels is not None:
            return list(labels) if all(isinstance(x, str) for x in labels) else None
    labels = getattr(runs, "columns", getattr(getattr(runs, "dtype", None), "names", None))
    return None if labels is None else list(labels)


def read_runs(runs: Any, name: str, missing: float | None, labels: list[Any] | None = None) -> Any:
    """Floats `(n, steps, channels)`, in which NaN is a gap. They are NumPy's float64 unless traced.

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
        is_narrow = table.dtype.kind == "f" and abs(missing) < np.finfo(table.dtype).max
        marker = table.dtype.type(missing) if is_narrow else missing
        gaps |= np.isnan(values) if np.isnan(missing) else values == marker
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
    """Runs of so many steps and channels. Those that were `given` as a list may be padded to it."""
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
    """In the working precision, unless that would round their noise away."""
    if not is_traced(values):
        some = np.random.default_rng(0).permutation(len(values))[:_INSPECTED]
        refuse_rounding(values[some], float_dtype(), name)
    return as_float(values)


def is_list(runs: Any) -> bool:
    """Whether the runs come one by one, and so may differ in length."""
    is_objects = isinstance(runs, np.ndarray) and runs.dtype == object and runs.ndim == 1
    return (isinstance(runs, list | tuple) or is_objects) and len(runs) > 0


def _numbers(table: Any, name: str, labels: list[Any] | None) -> Any:
    """An array in which a mask stands for None, and for the gaps of pandas's nullable columns."""
    own = labels_of([table]) if hasattr(table, "dtype") or hasattr(table, "columns") else None
    if own is not None:
        columns = _matched(own, labels, name)
        table = table if columns == own else table[columns]
        if getattr(table, "dtype", None) is not None and getattr(table.dtype, "names", None):
            table = np.stack([table[column] for column in columns], -1)
    kinds = list(table.dtypes) if hasattr(table, "columns") else [getattr(table, "dtype", None)]
    if any(getattr(kind, "na_value", np.nan) is not np.nan for kind in kinds):
        table = table.astype(object)
    array = np.asanyarray(table)
    if array.dtype == object:
        is_gap = np.vectorize(lambda x: x is None or type(x).__name__ == "NAType", [bool])(array)
        array = np.ma.array(np.where(is_gap, 0, array).tolist(), mask=is_gap)
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"{name} must hold numbers or bools. Drop any column of labels, or code it as numbers."
        )
    return array


def _matched(own: list[Any], wanted: list[Any] | None, name: str) -> list[Any]:
    """The order in which to read a table's columns. Names that are all different say nothing."""
    if wanted is None or own == wanted or not set(own) & set(wanted):
        return own
    if set(own) != set(wanted) or len(set(own)) < len(own):
        raise ValueError(
            f"{name} has the columns {own}, and the reference has {wanted}. Give every table the "
            "same columns, each once. They are matched by name."
        )
    return wanted


def _stacked(runs: Sequence[Any], name: str, missing: float | None) -> Any:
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
    if array.ndim not in (1, 2, 3) or not array.size:
        raise ValueError(
            f"{name} has shape {array.shape}. Pass (n,), (n, steps) or (n, steps, channels), with "
            "one run in each row."
        )
    found = as_real(array.reshape(len(array), (*array.shape, 1)[1], -1), axes=2)
    check_run(found.shape[1:], f"A run of {name} has")
    return found
