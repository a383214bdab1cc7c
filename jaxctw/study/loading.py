"""Read the results of a study from its checkpoint, without its function."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from jaxctw.base.checks import warn
from jaxctw.runtime.folder import GRID, STUDY, Folder
from jaxctw.study import checkpoint as files
from jaxctw.study import sweep
from jaxctw.study.layout import folder_of, stored_grid
from jaxctw.study.results import Results
from jaxctw.study.structure import rebuild

_RESUME = "Run replicate again with this checkpoint"


def load_study(checkpoint: str | os.PathLike[str]) -> Any:
    """The stacked results in a checkpoint folder, as NumPy arrays, without `fn`.

    Estimates, trees, dicts, lists, tuples and named tuples come back as such; other classes as
    dicts of their fields. An unfinished study gives its finished replications, with a warning.
    Points that differ in a static field, or were added later, run in turn. It then gives the points
    that are furthest on.

    Raises:
        ValueError: if the folder holds no results, or a damaged part leaves a gap.
    """
    folder = Path(checkpoint)
    grid = stored_grid(folder) or {}
    if not grid.get("programs"):
        if any(folder.glob(GRID.parts)) or folder_of(folder, 1, has_static=False).exists():
            raise ValueError(f"{folder} has lost its grid.json. {_RESUME} to write it again.")
        return sweep.on_grid(_load(folder)[0], grid.get("columns"))
    has_static = not Folder(folder, STUDY).has_parts
    folders = [folder_of(folder, k, has_static) for k in range(len(grid["programs"]))]
    begun = {k: _load(x) for k, x in enumerate(folders) if not k or any(x.glob(STUDY.parts))}
    most = max(count for _, count in begun.values())
    whole = {k: result for k, (result, count) in begun.items() if count == most}
    places = [grid["programs"][k] for k in whole]
    kept = sorted(place for row in places for place in row)
    if len(whole) < len(folders):
        warn(f"{folder} is unfinished: returning only the points {kept}. {_RESUME} to finish it.")
    columns = {name: [values[i] for i in kept] for name, values in grid["columns"].items()}
    return sweep.on_grid(sweep.joined(list(whole.values()), places), columns)


def _load(folder: Path) -> tuple[Any, int]:
    """The results of one program, and how many replications they have."""
    manifest, by_path, damaged = files.read(Folder(folder, STUDY))
    parts = list(by_path.values())
    if manifest is None or not (parts or damaged):
        raise ValueError(f"{folder} holds no results. Pass a folder that replicate has written to.")
    planned = max((part.replications for part in parts), default=1)
    results = Results(manifest, planned)
    for part in parts:
        results.add(part)
    count, names = results.complete_replications(), [path.name for path in damaged]
    if damaged and count < planned:
        raise ValueError(f"{folder} has damaged parts: {names}. {_RESUME} to recompute them.")
    if damaged:
        warn(f"{folder} has damaged files: {names}. {_RESUME} to mend it.")
    if count < planned:
        warn(
            f"{folder} is unfinished: returning the first {count} of {planned} replications. "
            f"{_RESUME} to finish it.",
        )
    return rebuild(manifest["structure"], iter(results.stacked())), count
