"""The results of a study, gathered on the host."""

from __future__ import annotations

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

from jaxctw.runtime.folder import Manifest
from jaxctw.study import checkpoint as files
from jaxctw.study.structure import leaf_nodes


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
        """Cover the tasks that are not yet done with spans of at most `size`."""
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
    """Cover the chosen tasks with spans of at most `size` consecutive ones."""
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).tolist()
    for start, stop in zip(edges[::2], edges[1::2], strict=True):
        yield from ((first, min(first + size, stop)) for first in range(start, stop, size))
