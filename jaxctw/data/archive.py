"""The parts of a folder of saved runs. Each holds one round of an experiment."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxctw.base.checks import warn
from jaxctw.runtime.folder import RUNS, Folder, Manifest, read_part, restored


class Saved(NamedTuple):
    """Runs, the points at which they were made, and the numbers of their keys."""

    runs: np.ndarray
    thetas: np.ndarray
    streams: np.ndarray


class Archive:
    """What a folder holds. Opening it verifies every file, and changes none.

    Attributes:
        manifest: what the runs are of, or None if the folder is empty.
        thetas: the parameters of each batch, by its first stream, in the order in which they were
            saved.
    """

    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        self.manifest, parts, self._damaged = folder.read(_where_made)
        self.thetas: dict[int, np.ndarray] = {}
        self._paths: dict[int, Path] = {}
        for path, (stream, thetas) in parts.items():
            self._paths.setdefault(stream, path)
            self.thetas.setdefault(stream, thetas)
        if self._damaged:
            names = [path.name for path in self._damaged]
            warn(f"{folder.path} has damaged or missing files, which are left out: {names}.")

    def __getitem__(self, stream: int) -> Saved:
        return _decode(*read_part(self._paths[stream].read_bytes()))

    def mend(self) -> None:
        """Make the folder ready for more runs."""
        assert self.manifest is not None
        self.folder.mend(self.manifest, self._damaged)

    def add(self, batch: Saved) -> Saved | None:
        """Save a batch. If another job has saved one in its place, return that instead."""
        assert self.manifest is not None
        stream = int(batch.streams[0])
        name = f"runs-{len(self._paths):06d}-{stream % 2**32:010d}.npz"
        is_new = self.folder.add(name, self.manifest, batch._asdict())
        self._paths[stream], self.thetas[stream] = self.folder.path / name, batch.thetas
        return None if is_new else self[stream]


def load_runs(checkpoint: str | os.PathLike[str]) -> tuple[np.ndarray, np.ndarray]:
    """The runs that `experiment_information` or `learn_score` saved, and where each was made.

    Returns:
        The runs `(n, steps)` or `(n, steps, channels)`, with short ones padded by `missing`; and
        their parameters `(n, d)`, in the order of the estimate's `names`.

    Raises:
        ValueError: if the folder holds no runs. A damaged file is left out, with a warning.
    """
    archive = Archive(Folder(checkpoint, RUNS))
    if not archive.thetas:
        raise ValueError(
            f"{archive.folder.path} holds no runs. Pass a folder that was the checkpoint of "
            "experiment_information or learn_score."
        )
    runs = np.concatenate([archive[stream].runs for stream in archive.thetas])
    return runs, np.concatenate(list(archive.thetas.values()))


def _decode(manifest: Manifest, arrays: Mapping[str, np.ndarray]) -> Saved:
    return Saved(restored(arrays["runs"], manifest["dtype"]), arrays["thetas"], arrays["streams"])


def _where_made(
    _: Path, manifest: Manifest, arrays: Mapping[str, np.ndarray]
) -> tuple[int, np.ndarray]:
    """A batch's first stream, and its points. The runs themselves may not all fit in memory."""
    batch = _decode(manifest, arrays)
    return int(batch.streams[0]), batch.thetas
