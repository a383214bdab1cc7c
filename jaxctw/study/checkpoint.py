"""The parts of a study's folder. Each holds the results of consecutive tasks.

A task's result does not depend on who computes it, so the parts of two writers may overlap.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxctw.runtime.folder import Contents, Folder, Manifest, restored
from jaxctw.study.structure import leaf_nodes


class Part(NamedTuple):
    """The results of consecutive tasks, from a run that was to make `replications` in all.

    `width` is how many tasks were vmapped together, on which rounding depends. 0 is unknown.
    """

    start: int
    leaves: Sequence[np.ndarray]
    replications: int
    width: int = 0

    @property
    def stop(self) -> int:
        """One past the last task."""
        return self.start + len(self.leaves[0])

    @property
    def name(self) -> str:
        """The name of the part's file."""
        return f"part-{self.start:010d}-{self.stop:010d}.npz"


def read(folder: Folder) -> Contents[Part]:
    """Read every part of a checkpoint that is whole."""
    return folder.read(_decode)


def write_part(folder: Folder, manifest: Manifest, part: Part) -> None:
    """Store one part."""
    header = {"start": part.start, "replications": part.replications, "width": part.width}
    leaves = {f"leaf_{i}": leaf for i, leaf in enumerate(part.leaves)}
    folder.add(part.name, manifest, header | leaves)


def _decode(path: Path, manifest: Manifest, arrays: Mapping[str, np.ndarray]) -> Part:
    """Read one part's arrays, and check them against its name and the manifest."""
    nodes = list(leaf_nodes(manifest["structure"]))
    leaves = [restored(arrays[f"leaf_{i}"], node["dtype"]) for i, node in enumerate(nodes)]
    part = Part(
        int(arrays["start"]), leaves, int(arrays["replications"]), int(arrays.get("width", 0))
    )
    if part.name != path.name:
        raise ValueError("The name does not match the contents.")
    if [leaf.shape for leaf in leaves] != [(len(leaves[0]), *node["shape"]) for node in nodes]:
        raise ValueError("The arrays do not match the manifest.")
    return part
