"""The points of a study's grid, read from the forms in which users write them."""

from collections.abc import Mapping, Sequence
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


def python_value(value: Any) -> Any:
    """Return a static field's value as it was typed.

    A data frame turns None into NaN or NA, and so a column of whole numbers into floats.
    """
    value = value.item() if getattr(value, "shape", None) == () else value
    if type(value).__name__ == "NAType" or (isinstance(value, float) and np.isnan(value)):
        return None
    return int(value) if isinstance(value, float) and value.is_integer() else value
