"""The exact values that a study is compared with, in any of the forms that users hold them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxctw.base.checks import real_array
from jaxctw.base.labels import matched
from jaxctw.decisions.information import as_information
from jaxctw.estimate.result import Estimate

Shape = tuple[int, ...]


def read_truth(truth: Any, points: Shape, entries: Shape, results: Estimate | None) -> np.ndarray:
    """An array of shape `points + entries`. If the `results` are estimates, their labels count."""
    if np.ma.is_masked(truth):
        raise ValueError("truth has masked entries. Leave those points or entries out of both.")
    names, grid = (results.names, results._columns or {}) if results else ((), {})
    if getattr(getattr(truth, "index", None), "name", None) in grid:
        truth = truth.reset_index()

    whole = points + entries
    per_point, per_entry = points + (1,) * len(entries), (1,) * len(points) + entries
    shapes = [whole, per_entry] if results else [whole, per_entry, per_point]
    if names and _is_labelled_matrix(truth, names):
        truth = as_information(truth, "truth").in_order(names, "results and truth").matrix
    elif hasattr(truth, "columns") and points:
        truth, shapes = _rows_of_points(truth, grid), [x for x in shapes if x is not per_entry]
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


def _rows_of_points(frame: Any, grid: Mapping[str, Sequence[Any]]) -> list[Any]:
    """A frame's values at each point. Columns that the grid has too say which row is whose."""
    shared = [name for name in frame.columns if name in grid]
    values = frame.drop(columns=shared).to_numpy().tolist()
    if not shared:
        return values

    def keys(table: Any) -> list[tuple[str, ...]]:
        """Numbers agree to six digits, since the grid may have been rounded to float32."""
        columns = ([_as_text(value) for value in table[name]] for name in shared)
        return list(zip(*columns, strict=True))

    given, wanted = keys(frame), keys(grid)
    rows = [row for row, key in enumerate(given) if key in wanted]
    return [values[rows[k]] for k in matched([given[row] for row in rows], wanted, "truth")]


def _as_text(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, int | float | np.number) else str(value)
