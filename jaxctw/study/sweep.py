"""A study whose points need several programs, or lie in several folders."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxctw.base.point_labels import Columns, told_apart
from jaxctw.base.points import as_points
from jaxctw.study.batches import trace
from jaxctw.study.grid import split_grid


def joined(results: Sequence[Any], places: Sequence[Sequence[int]]) -> Any:
    """One result with an axis of all the points in order, from those of the programs.

    If a program's points have no traced field, they are all alike, and it has only one.
    """
    if len(results) == 1 and list(places[0]) == list(range(len(jax.tree.leaves(results)[0]))):
        return results[0]
    owners = sorted((place, k, i) for k, row in enumerate(places) for i, place in enumerate(row))

    def join(*parts: Any) -> Any:
        points = [parts[k][i % len(parts[k])] for _, k, i in owners]
        return parts[0]._stack(points) if _is_whole(parts[0]) else np.stack(points)

    return jax.tree.map(join, *results, is_leaf=_is_whole)


def require_stackable(first: Any, other: Any) -> None:
    """Refuse the results of two programs, as shapes, if `joined` could not take them."""

    def outline(outputs: Any) -> Any:
        leaves, structure = jax.tree.flatten(outputs, is_leaf=_is_whole)
        return structure, [x.names if _is_whole(x) else x.shape for x in leaves]

    if outline(first) != outline(other):
        raise ValueError(
            "fn's results differ in shape from point to point, so they do not stack: "
            f"{outline(first)[1]} and {outline(other)[1]}. Return estimates, or summaries of one "
            "shape."
        )


def on_grid(result: Any, columns: Columns | None) -> Any:
    """Give the grid's columns to each estimate in a result, for its tables."""
    labels = columns and told_apart(columns)
    return jax.tree.map(
        lambda x: x._on_grid(labels) if _is_whole(x) else x, result, is_leaf=_is_whole
    )


def needed_static(fn: Callable[..., Any], key: Any, over: Any, static: Any) -> list[str] | None:
    """Which fields `fn` cannot take traced, after it failed. None if that was not the cause."""
    points = as_points(over)[:1]
    is_named = bool(points) and isinstance(points[0], dict)
    points = points if is_named else [{"": point} for point in points]

    def works(names: list[str]) -> bool:
        try:
            trace(
                fn if is_named else lambda key, x: fn(key, x[""]),
                key,
                split_grid(points, names)[0][0],
            )
        except Exception:
            return False
        return True

    needed = list(points[0]) if points else []
    if not needed or not works(needed):
        return None
    given = [static] if isinstance(static, str) else list(static)
    for name in [name for name in needed if name not in given]:
        if len(needed) > 1 and works(rest := [x for x in needed if x != name]):
            needed = rest
    return None if set(needed) <= set(given) else needed


def _is_whole(node: Any) -> bool:
    """Whether it stacks by a rule of its own, as an estimate does, whose labels may differ."""
    return hasattr(node, "_stack")
