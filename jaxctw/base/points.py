"""The points of a study's grid, read from the forms in which users write them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxctw.base.order import KeyOrders, key_orders


def without_frame(over: Any) -> Any:
    """Turn a data frame into a dict of its columns, and leave any other grid as it is."""
    return (
        {name: over[name].to_list() for name in over.columns} if hasattr(over, "columns") else over
    )


def as_points(over: Any) -> list[Any]:
    """List the points of a grid. The list is empty unless it is a sequence or a flat table."""
    over = without_frame(over)
    if not isinstance(over, Mapping):
        return list(over) if isinstance(over, Sequence | np.ndarray) else []
    if not all(hasattr(x, "__len__") and not isinstance(x, Mapping) for x in over.values()):
        return []
    if len(set(map(len, over.values()))) != 1:
        return []
    return [dict(zip(over, row, strict=True)) for row in zip(*over.values(), strict=True)]


def have_fields(points: Sequence[Any]) -> bool:
    """Say whether there are points, and all are dicts with the same keys."""
    return bool(points) and all(
        isinstance(point, Mapping) and point.keys() == points[0].keys() for point in points
    )


def as_arrays(over: Any) -> tuple[Any, KeyOrders]:
    """Return a grid as a pytree with a row for each point, and the written order of its dicts."""
    is_flat_tuple = type(over) is tuple and not any(map(np.ndim, over))
    if not (isinstance(over, list | range) or is_flat_tuple):
        return over, key_orders(over)
    points = list(over)
    tree = jax.tree.map(lambda *x: np.stack(x), *points, is_leaf=is_array) if points else []
    return tree, key_orders(points[:1])


def is_array(node: Any) -> bool:
    """Say whether a node is a list that spells one array, and not a container of several."""
    try:
        return isinstance(node, list | range) and np.asarray(node).dtype != object
    except ValueError:  # its items differ in shape
        return False


def as_typed(points: Sequence[Mapping[Any, Any]], fields: Iterable[Any]) -> list[dict[Any, Any]]:
    """Return the points with the values of these fields as Python's own, as they were typed."""
    columns = {name: python_values([point[name] for point in points]) for name in fields}
    return [
        {name: columns[name][k] if name in columns else x for name, x in point.items()}
        for k, point in enumerate(points)
    ]


def python_values(column: Iterable[Any]) -> list[Any]:
    """Turn a column's NumPy numbers into Python's, and undo what a data frame does to a None.

    It turns None into NaN or NA, and so the whole numbers beside a NaN into floats.
    """
    values = [x.item() if getattr(x, "shape", None) == () else x for x in column]
    is_nan = [isinstance(x, float) and math.isnan(x) for x in values]
    values = [
        None if nan or type(x).__name__ == "NAType" else x
        for x, nan in zip(values, is_nan, strict=True)
    ]
    if any(is_nan) and all(x is None or (isinstance(x, float) and x.is_integer()) for x in values):
        return [x if x is None else int(x) for x in values]
    return values
