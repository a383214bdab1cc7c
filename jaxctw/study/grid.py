"""The grid of a study: arrays with one row per point, and the sizes that points may differ in."""

import dataclasses
import numbers
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxctw.base.checks import warn
from jaxctw.base.order import KeyOrders, key_orders, restore_order

Columns = dict[str, list[Any]]
"""A plain value for each point, under each field's name."""


class Grid(NamedTuple):
    """Points that share a program.

    Attributes:
        leaves: of the traced fields, with a row for each point.
        point: the type of those, as an argument list.
        orders: of the dicts among them.
        places: of the points in the whole grid. None if there is no grid.
        fields: all of a point's, in order, with the values of the static ones. None if none is.
    """

    leaves: list[np.ndarray]
    point: tuple[Any, ...]
    orders: KeyOrders
    places: list[int] | None = None
    fields: dict[str, Any] | None = None

    def arguments(self, point: tuple[Any, ...]) -> tuple[Any, ...]:
        """What `fn` is given after its key."""
        point = restore_order(point, self.orders)
        return point if self.fields is None else (self.fields | point[0],)


def split_grid(over: Any, static: Any) -> tuple[list[Grid], Columns | None]:
    """Check `replicate`'s `over` and `static`, and group the points by their static values."""
    static = (static,) if isinstance(static, str) else tuple(static)
    if hasattr(over, "columns"):
        over = {name: over[name].to_list() for name in over.columns}
    if not static:
        grid = as_grid(over)
        return [grid], None if over is None else _columns(over)
    points = as_points(over)
    if not points or not all(
        isinstance(x, Mapping) and x.keys() == points[0].keys() for x in points
    ):
        raise ValueError(
            "static names fields of a point, so over must be a data frame, a dict of columns, or a "
            "list of dicts that have the same keys."
        )
    if unknown := [name for name in static if name not in points[0]]:
        raise ValueError(
            f"static names {unknown}, but the fields of a point are {list(points[0])}."
        )
    points = [{k: _python_value(x) if k in static else x for k, x in p.items()} for p in points]
    groups: dict[Any, list[int]] = {}
    for place, point in enumerate(points):
        groups.setdefault(tuple(_identity(point[name]) for name in static), []).append(place)
    grids = []
    for places in groups.values():
        traced = [{k: x for k, x in points[place].items() if k not in static} for place in places]
        grid = as_grid(traced) if traced[0] else Grid([], ({},), ((),))
        grids.append(grid._replace(places=places, fields=points[places[0]]))
    return grids, {str(k): [_label(point[k]) for point in points] for k in points[0]}


def as_points(over: Any) -> list[Any]:
    """A list of points, from one or from a dict of columns."""
    if isinstance(over, Mapping):
        if len({len(x) if hasattr(x, "__len__") else None for x in over.values()} | {None}) != 2:
            return []
        return [dict(zip(over, row, strict=True)) for row in zip(*over.values(), strict=True)]
    return list(over) if isinstance(over, Sequence | np.ndarray) else []


def as_grid(over: Any) -> Grid:
    """Points that are traced whole."""
    if over is None:
        return Grid([], (), ())
    tree, orders = _as_arrays(over)
    entries, treedef = jax.tree.flatten_with_path(tree, is_leaf=_is_array)
    if any(np.ma.is_masked(leaf) for _, leaf in entries):
        raise ValueError("over has masked points. Leave them out.")
    leaves = [np.asarray(leaf) for _, leaf in entries]
    for (path, _), leaf in zip(entries, leaves, strict=True):
        if leaf.dtype.kind not in "biufc" and path and leaf.size:
            name = jax.tree_util.keystr(path[:1], simple=True)
            raise ValueError(f"over's field {name!r} is not numeric. Pass static=({name!r},).")
    sizes = {leaf.shape[:1] for leaf in leaves}
    if len(sizes) != 1 or sizes & {(), (0,)} or any(x.dtype.kind not in "biufc" for x in leaves):
        raise ValueError(
            f"over has leaves of shapes {[x.shape for x in leaves]}. They must be numeric, with "
            "one leading axis of points, not empty."
        )
    leaves = [_narrowed(leaf) for leaf in leaves]
    point = [jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for leaf in leaves]
    return Grid(leaves, (jax.tree.unflatten(treedef, point),), orders, list(range(len(leaves[0]))))


def _as_arrays(over: Any) -> tuple[Any, KeyOrders]:
    if not (
        isinstance(over, list | range) or (type(over) is tuple and not any(map(np.ndim, over)))
    ):
        return over, key_orders(over)
    points = list(over)
    tree = jax.tree.map(lambda *x: np.stack(x), *points, is_leaf=_is_array) if points else []
    return tree, key_orders(points[:1])


def _columns(over: Any) -> Columns:
    tree, orders = _as_arrays(over)
    arrays = restore_order(jax.tree.map(np.asarray, tree, is_leaf=_is_array), orders)
    first = list(map(str, arrays)) if isinstance(arrays, dict) else []
    entries = [
        (jax.tree_util.keystr(path, simple=True, separator=".") or "point", _label(leaf))
        for path, leaf in jax.tree.flatten_with_path(arrays)[0]
    ]
    return dict(sorted(entries, key=lambda x: first.index(x[0]) if x[0] in first else len(first)))


def _python_value(value: Any) -> Any:
    """A data frame turns None into NaN or NA, and so a column of whole numbers into floats."""
    value = value.item() if getattr(value, "shape", None) == () else value
    if type(value).__name__ == "NAType" or (isinstance(value, float) and np.isnan(value)):
        return None
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _identity(value: Any) -> Any:
    try:
        return type(value), hash(value), value
    except TypeError:
        return id(value)


def _label(value: Any) -> Any:
    """A value as a table and a checkpoint hold it. A method shows the options that were set."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return value.tolist() if value.dtype.kind != "c" else np.asarray(value).astype(str).tolist()
    if value is None or isinstance(value, str | numbers.Real):
        return value
    if isinstance(value, list | tuple):
        return list(map(_label, value))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = ((f.name, getattr(value, f.name), f.default) for f in dataclasses.fields(value))
        options = (f"{k}={_label(x)}" for k, x, usual in fields if repr(x) != repr(usual))
        return f"{type(value).__name__}({', '.join(options)})"
    return getattr(value, "__qualname__", None) or re.sub(r" at 0x[0-9a-f]+", "", repr(value))


def _is_array(node: Any) -> bool:
    """Whether it is a list that spells one array, and not a container of several."""
    try:
        return isinstance(node, list | range) and np.asarray(node).dtype != object
    except ValueError:  # its items differ in shape
        return False


def _narrowed(wide: np.ndarray) -> np.ndarray:
    """The values in JAX's type for them, which must hold them up to rounding."""
    with np.errstate(over="ignore"):
        narrow = wide.astype(jax.dtypes.canonicalize_dtype(wide.dtype))
    if wide.dtype.kind in "biu":
        lost = narrow != wide
    else:  # XLA flushes subnormal numbers to zero
        limits = np.finfo(narrow.dtype)
        vanishes = (abs(narrow) < limits.tiny) & (abs(wide) >= np.finfo(wide.dtype).tiny)
        lost = vanishes | (np.isfinite(wide) & ~np.isfinite(narrow))
    if lost.any():
        raise ValueError(
            f"over holds {wide[lost][0]}, which {narrow.dtype} cannot. Enable jax_enable_x64, or "
            "rescale the grid. If it is a size, name its field in static=."
        )
    if wide.dtype.kind == "f":
        order = np.argsort(wide, axis=None)
        before, after = wide.ravel()[order], narrow.ravel()[order]
        merged = (after[1:] == after[:-1]) & ~np.isclose(before[1:], before[:-1], 1e-14, 0, True)
        for k in np.flatnonzero(merged)[:1] if wide.ndim == 1 else ():
            warn(
                f"over holds {before[k]} and {before[k + 1]}, which are one number in "
                f"{narrow.dtype}. Enable jax_enable_x64, or centre the grid."
            )
    return narrow
