"""A study whose points need several programs, and the grid's columns beside a checkpoint."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxctw.runtime.files import write_atomically
from jaxctw.study.batches import trace
from jaxctw.study.grid import Columns, Grid, as_points, split_grid

FORMAT, VERSION = "jaxctw-grid", 1
_FILE = "grid.json"


def read_grid(folder: Path) -> dict[str, Any]:
    """What `write_grid` stored. It is empty if the file is absent or damaged."""
    try:
        found = json.loads((folder / _FILE).read_bytes())
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return {}
    if not isinstance(found, dict) or found.get("format") != FORMAT:
        return {}
    if found.get("version") != VERSION:
        raise ValueError(
            f"{folder} has a grid of format version {found.get('version')}, and this release reads "
            f"version {VERSION}. Upgrade jaxctw."
        )
    return found


def described(grids: Sequence[Grid], columns: Columns | None) -> dict[str, Any]:
    """The contents of the file."""
    programs = None if grids[0].fields is None else [grid.places for grid in grids]
    return {"format": FORMAT, "version": VERSION, "columns": columns, "programs": programs}


def require_same_grid(folder: Path, grids: Sequence[Grid], columns: Columns | None) -> None:
    """Refuse results of another kind of grid or other static values. The rest is checked later."""
    stored, own = read_grid(folder), described(grids, columns)
    if any(folder.glob("runs-*.npz")):
        raise ValueError(f"{folder} holds an experiment's runs. Read it with jaxctw.load_runs.")
    is_same = not (own["programs"] and any(folder.glob("part-*.npz")))
    if any(folder.glob("program-*/part-*.npz")):
        names = [name for name in grids[0].fields or () if name not in grids[0].point[0]]
        is_same = (
            bool(own["programs"]) and stored.get("programs", own["programs"]) == own["programs"]
        )
        then = stored.get("columns", own["columns"])
        is_same = is_same and all(
            json.dumps(then.get(x)) == json.dumps(own["columns"][x]) for x in map(str, names)
        )
    if not is_same:
        raise ValueError(
            f"checkpoint={str(folder)!r} holds a study with another grid. Nothing in it was "
            "changed. Use a new folder, or read this one with jaxctw.load_study."
        )


def write_grid(folder: Path, grids: Sequence[Grid], columns: Columns | None) -> None:
    """Store the columns, and which points each program has, unless they are there already."""
    text = json.dumps(described(grids, columns))
    if json.dumps(read_grid(folder)) != text and (columns or read_grid(folder)):
        write_atomically(folder / _FILE, text.encode())


def program_folder(folder: Path, number: int) -> Path:
    """Where the study of one program is kept."""
    return folder / f"program-{number:03d}"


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
