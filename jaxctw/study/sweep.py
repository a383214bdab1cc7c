"""A study whose points need several programs, and the grid's columns beside a checkpoint."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxctw.runtime.folder import GRID, Folder, Manifest
from jaxctw.study.batches import trace
from jaxctw.study.grid import Columns, Grid, as_points, split_grid
from jaxctw.study.resume import refusal


def described(grids: Sequence[Grid], columns: Columns | None) -> Manifest:
    """The contents of `grid.json`, as they read back."""
    programs = None if grids[0].fields is None else [grid.places for grid in grids]
    return json.loads(json.dumps(GRID.header | {"columns": columns, "programs": programs}))


def claim_for_programs(folder: Folder, grids: Sequence[Grid], columns: Columns | None) -> None:
    """Refuse a folder with other programs or static values. Each program checks the rest."""
    own = described(grids, columns)
    folder.claim(own)
    stored = folder.manifest() or own
    static = [str(name) for name in grids[0].fields or () if name not in grids[0].point[0]]
    if stored["programs"] != own["programs"] or any(
        json.dumps(stored["columns"].get(name)) != json.dumps(own["columns"][name])  # NaN is alike
        for name in static
    ):
        raise refusal(folder, "grid")


def write_grid(path: Path, grids: Sequence[Grid], columns: Columns | None) -> None:
    """Store the columns, and which points each program has, unless they are there already."""
    folder = Folder(path, GRID)
    if columns or folder.manifest():
        folder.mend(described(grids, columns), [])


def program_folder(path: Path, number: int) -> Path:
    """Where the study of one program is kept."""
    return path / f"program-{number:03d}"


def joined(results: Sequence[Any], places: Sequence[Sequence[int]]) -> Any:
    """One result with an axis of all the points in order, from those of the programs.

    If a program's points have no traced field, they are all alike, and it has only one.
    """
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
    """With the grid's columns given to each estimate in it, for its tables."""
    return jax.tree.map(
        lambda x: x._on_grid(columns) if _is_whole(x) else x, result, is_leaf=_is_whole
    )


def needed_static(fn: Callable[..., Any], key: Any, over: Any, static: Any) -> list[str] | None:
    """Which fields `fn` cannot take traced, after it failed. None if that was not the cause."""
    if hasattr(over, "columns"):
        over = {name: over[name].to_list() for name in over.columns}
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
