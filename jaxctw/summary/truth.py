"""The exact values that a study is compared with, in any of the forms that users hold them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxctw.base.checks import real_array
from jaxctw.base.labels import matched
from jaxctw.base.point_labels import Columns, label, label_text
from jaxctw.base.points import python_values
from jaxctw.decisions.information import as_information
from jaxctw.estimate.result import Estimate

Shape = tuple[int, ...]


def read_truth(
    truth: Any,
    points: Shape,
    entries: Shape,
    names: Sequence[str] | None,
    grid: Columns,
    takes_numbers: bool,
) -> np.ndarray:
    """Return the truth as an array of shape `points + entries`, matched to the results' labels.

    `takes_numbers` allows one number for each point, or for all, to stand for every entry.
    """
    if np.ma.is_masked(truth):
        raise ValueError("truth has masked entries. Leave those points or entries out of both.")
    whole = points + entries
    per_point, per_entry = points + (1,) * len(entries), (1,) * len(points) + entries
    shapes = [whole, per_entry] + [per_point, (1,) * len(whole)] * takes_numbers
    if names and _is_labelled_matrix(truth, names):
        truth = as_information(truth, "truth").in_order(names, "results and truth").matrix
    elif points and _has_a_row_for_each_point(truth, entries, grid):
        truth, shapes = _rows_of_points(truth, grid), [whole] + [per_point] * takes_numbers
    elif getattr(truth, "dtype", None) == np.dtype(object):
        truth = list(truth)
    exact = real_array(truth, "truth")
    return np.broadcast_to(exact.reshape(_only_reading(exact, shapes)), whole)


def _only_reading(exact: np.ndarray, shapes: list[Shape]) -> Shape:
    """The one of the `shapes` that `exact` has, but for axes of length 1."""
    if exact.shape in shapes:
        return exact.shape
    fitting = {x for x in shapes if exact.squeeze().shape == tuple(n for n in x if n != 1)}
    if exact.ndim == 2 and exact.shape == (shapes[0][0], np.prod(shapes[0][1:])):
        fitting = fitting or {shapes[0]}  # a row of flattened entries for each point
    if len(fitting) > 1:
        raise ValueError(
            f"truth of shape {exact.shape} is ambiguous, since there are as many grid points as "
            f"entries. For a value at each point, give it the shape {shapes[2]}, or pass a data "
            f"frame with a row for each. For a value for each entry, give it the shape {shapes[1]}."
        )
    if not fitting:
        allowed = " or ".join(map(str, dict.fromkeys(shapes)))
        raise ValueError(f"truth has shape {exact.shape}. Pass an array of shape {allowed}.")
    return fitting.pop()


def _is_labelled_matrix(truth: Any, names: Sequence[str]) -> bool:
    if isinstance(truth, Estimate):
        return not truth.status.ndim
    is_square = hasattr(truth, "columns") and truth.shape == (len(names), len(names))
    return is_square and set(truth.columns) == set(truth.index)


def _has_a_row_for_each_point(truth: Any, entries: Shape, grid: Columns) -> bool:
    """Say whether the truth is a data frame, or a series that is not one of the entries."""
    if not hasattr(truth, "reset_index"):
        return False
    is_indexed_by_grid = any(name in grid for name in truth.index.names)
    return truth.ndim == 2 or is_indexed_by_grid or truth.shape != entries


def _rows_of_points(table: Any, grid: Columns) -> list[Any]:
    """Return a table's values at each point. The labels that it shares say which row is whose."""
    frame = table if table.ndim == 2 else table.to_frame("")
    frame = _with_index_as_columns(frame, grid)
    shared = [name for name in frame.columns if name in grid]
    values = frame.drop(columns=shared).to_numpy().tolist()
    if not shared:
        return values
    given, wanted = (list(zip(*(_texts(x[k]) for k in shared), strict=True)) for x in (frame, grid))
    needed = set(wanted)
    rows = [row for row, key in enumerate(given) if key in needed]
    return [values[rows[k]] for k in matched([given[row] for row in rows], wanted, "truth")]


def _with_index_as_columns(frame: Any, grid: Columns) -> Any:
    """Move the labels of a frame's index into columns that are named as the grid's are."""
    index = frame.index
    if levels := [name for name in index.names if name in grid and name not in frame.columns]:
        return frame.reset_index(levels)
    only_counts = index.dtype.kind in "iu" and index.name is None and index.is_monotonic_increasing
    if only_counts or any(name in grid for name in frame.columns):
        return frame
    fields = [name for name, labels in grid.items() if set(_texts(labels)) <= set(_texts(index))]
    if len(fields) != 1 or grid[fields[0]] == list(range(len(index))):  # or points have no labels
        raise ValueError(
            f"truth has an index, {index[:3].tolist()} and so on, that cannot be matched to the "
            f"labels of the points, whose fields are {list(grid)}. Name the index as the grid's "
            "field is named, and for a plain array pass the grid as over=. If the rows are in the "
            "grid's order, pass truth.to_numpy()."
        )
    return frame.rename_axis(fields[0]).reset_index()


def _texts(labels: Any) -> list[str]:
    """Write labels so that they agree even if the grid was rounded to float32."""
    return [label_text(label(value)) for value in python_values(labels)]
