"""The grid of a study, as arrays with one row per point."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxctw.base.checks import warn
from jaxctw.base.order import KeyOrders, key_orders


class Grid(NamedTuple):
    """A grid's leaves, the type of one point as an argument list, and its dicts' orders."""

    leaves: list[np.ndarray]
    point: tuple[Any, ...]
    orders: KeyOrders


def as_grid(over: Any) -> Grid:
    """Check `replicate`'s `over`."""
    if over is None:
        return Grid([], (), ())
    if isinstance(over, list | range) or (type(over) is tuple and not any(map(np.ndim, over))):
        points = list(over)
        orders = key_orders(points[:1])
        over = jax.tree.map(lambda *x: np.stack(x), *points, is_leaf=_is_array) if points else []
    else:
        orders = key_orders(over)
    leaves, treedef = jax.tree.flatten(over, is_leaf=_is_array)
    if any(map(np.ma.is_masked, leaves)):
        raise ValueError("over has masked points. Leave them out.")
    leaves = [np.asarray(leaf) for leaf in leaves]
    sizes = {leaf.shape[:1] for leaf in leaves}
    if len(sizes) != 1 or sizes & {(), (0,)} or any(x.dtype.kind not in "biufc" for x in leaves):
        raise ValueError(
            f"over has leaves of shapes {[x.shape for x in leaves]}. They must be numeric, with "
            "one leading axis of points, not empty."
        )
    leaves = [_narrowed(leaf) for leaf in leaves]
    point = [jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for leaf in leaves]
    return Grid(leaves, (jax.tree.unflatten(treedef, point),), orders)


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
            "rescale the grid."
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
