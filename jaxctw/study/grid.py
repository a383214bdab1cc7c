"""The grid of a study: arrays with one row per point, and the sizes that points may differ in."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxctw.base.checks import warn
from jaxctw.base.order import KeyOrders, restore_order
from jaxctw.base.point_labels import Columns, field_columns, leaf_columns
from jaxctw.base.points import (
    as_arrays,
    as_points,
    as_typed,
    have_fields,
    is_array,
    without_frame,
)


class Grid(NamedTuple):
    """Points that share a program.

    Attributes:
        leaves: the arrays of the traced fields, with a row for each point.
        point: the type of those, as an argument list.
        orders: the order of the keys of the dicts among them.
        places: the places of the points in the whole grid. None if there is no grid.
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

    def only(self, places: list[int]) -> "Grid":
        """Keep the points at these places of the whole grid, in this order."""
        row_of = {place: row for row, place in enumerate(self.places or ())}
        rows = [row_of[place] for place in places]
        return self._replace(leaves=[leaf[rows] for leaf in self.leaves], places=places)


def split_grid(over: Any, static: Any) -> tuple[list[Grid], Columns | None]:
    """Check `replicate`'s `over` and `static`, and group the points by their static values."""
    static = (static,) if isinstance(static, str) else tuple(static)
    over = without_frame(over)
    if not static:
        grid = as_grid(over)
        return [grid], None if over is None else leaf_columns(over)
    points = as_points(over)
    if not have_fields(points):
        raise ValueError(
            "static names fields of a point, so over must be a data frame, a dict of columns, or a "
            "list of dicts that have the same keys."
        )
    if unknown := [name for name in static if name not in points[0]]:
        raise ValueError(
            f"static names {unknown}, but the fields of a point are {list(points[0])}."
        )
    points = as_typed(points, static)
    groups: dict[Any, list[int]] = {}
    for place, point in enumerate(points):
        groups.setdefault(tuple(_identity(point[name]) for name in static), []).append(place)
    grids = []
    for places in groups.values():
        traced = [{k: x for k, x in points[place].items() if k not in static} for place in places]
        grid = as_grid(traced) if traced[0] else Grid([], ({},), ((),))
        grids.append(grid._replace(places=places, fields=points[places[0]]))
    return grids, field_columns(points)


def as_grid(over: Any) -> Grid:
    """Make a grid of points that are traced whole."""
    if over is None:
        return Grid([], (), ())
    tree, orders = as_arrays(over)
    entries, treedef = jax.tree.flatten_with_path(tree, is_leaf=is_array)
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


def _identity(value: Any) -> Any:
    try:
        return type(value), hash(value), value
    except TypeError:
        return id(value)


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
