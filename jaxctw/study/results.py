"""The results of a study, gathered on the host."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxctw.base.checks import warn
from jaxctw.runtime.folder import GRID, STUDY, Folder, Manifest
from jaxctw.study import checkpoint as files
from jaxctw.study import sweep
from jaxctw.study.layout import folder_of, stored_grid
from jaxctw.study.structure import leaf_nodes, rebuild

_RESUME = "Run replicate again with this checkpoint"


class Results:
    """One array for each leaf, with a row for each task, and which rows are filled."""

    def __init__(self, manifest: Manifest, replications: int) -> None:
        self.points = manifest["points"]
        self.done = np.zeros(replications * (self.points or 1), bool)
        self.widths = np.zeros(len(self.done), np.int32)
        self.leaves = [
            np.zeros((len(self.done), *node["shape"]), jnp.dtype(node["dtype"]))
            for node in leaf_nodes(manifest["structure"])
        ]

    def add(self, part: files.Part) -> None:
        """Take the tasks of `part` that belong to this many replications."""
        count = max(min(part.stop, len(self.done)) - part.start, 0)
        self.done[part.start : part.stop] = True
        self.widths[part.start : part.stop] = part.width
        for leaf, rows in zip(self.leaves, part.leaves, strict=True):
            leaf[part.start : part.stop] = rows[:count]

    def missing(self, size: int) -> Iterator[tuple[int, int]]:
        """Spans of at most `size` tasks that cover those not yet done."""
        return spans(~self.done, size)

    def complete_replications(self) -> int:
        """How many replications, from the first on, are done at every point."""
        return int(np.argmin(np.append(self.done, False))) // (self.points or 1)

    def stacked(self) -> list[np.ndarray]:
        """The complete replications: `(replications, ...)` or `(points, replications, ...)`."""
        count = self.complete_replications()
        if self.points is None:
            return [leaf[:count] for leaf in self.leaves]
        by_replication = (
            x.reshape(len(x) // self.points, self.points, *x.shape[1:]) for x in self.leaves
        )
        return [np.ascontiguousarray(leaf[:count].swapaxes(0, 1)) for leaf in by_replication]


def spans(chosen: np.ndarray, size: int) -> Iterator[tuple[int, int]]:
    """Spans of at most `size` consecutive tasks that cover the chosen ones."""
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).tolist()
    for start, stop in zip(edges[::2], edges[1::2], strict=True):
        yield from ((first, min(first + size, stop)) for first in range(start, stop, size))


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
