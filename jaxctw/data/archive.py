"""A folder of an experiment's runs: one manifest, and one `.npz` file for each batch.

`docs/checkpoints.md` documents the format. Files appear whole or not at all, and never change.
"""

import io
import json
import os
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxctw.base.checks import warn
from jaxctw.runtime.files import write_atomically

FORMAT, VERSION = "jaxctw-runs", 1
_MANIFEST, _BATCHES = "runs.json", "runs-*.npz"


class Saved(NamedTuple):
    """Runs, the points at which they were made, and the numbers of their keys."""

    runs: np.ndarray
    thetas: np.ndarray
    streams: np.ndarray


class Archive:
    """What a folder holds. Opening it verifies every file, and changes none.

    Attributes:
        manifest: what the runs are of, or None if there are none.
        thetas: of each batch, by its first stream, in the order in which they were saved.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        self.manifest: dict[str, Any] | None = None
        self.thetas: dict[int, np.ndarray] = {}
        self._paths: dict[int, Path] = {}
        self._damaged: list[Path] = []
        if self.folder.exists() and not self.folder.is_dir():
            raise ValueError(f"checkpoint={str(folder)!r} is a file. Pass the path of a folder.")
        if any((self.folder / name).exists() for name in ("study.json", "grid.json")):
            raise ValueError(f"{self.folder} holds a study. Read it with jaxctw.load_study.")
        self._check_version(_read_manifest(self.folder / _MANIFEST))
        for path in sorted(self.folder.glob(_BATCHES)):
            self._take(path, path.read_bytes())
        if self._damaged:
            names = [path.name for path in self._damaged]
            warn(f"{self.folder} has damaged files, whose runs are left out: {names}.")

    def __getitem__(self, stream: int) -> Saved:
        return _decode(self._paths[stream].read_bytes())[1]

    def add(self, manifest: dict[str, Any], batch: Saved) -> None:
        """Save a batch. A damaged file is kept for inspection, under another name."""
        self.manifest = self.manifest or {"format": FORMAT, "version": VERSION} | manifest
        stream, buffer = int(batch.streams[0]), io.BytesIO()
        path = self.folder / f"runs-{len(self._paths):06d}-{stream % 2**32:010d}.npz"
        np.savez(buffer, manifest=json.dumps(self.manifest), **batch._asdict())
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            while self._damaged:
                damaged = self._damaged.pop()
                damaged.replace(damaged.with_name(damaged.name + ".damaged"))
            if _read_manifest(self.folder / _MANIFEST) != self.manifest:
                write_atomically(
                    self.folder / _MANIFEST, json.dumps(self.manifest, indent=1).encode()
                )
            write_atomically(path, buffer.getvalue(), replace=False)
        except OSError as error:
            raise OSError(
                error.errno,
                f"Could not write to checkpoint {self.folder} ({error.strerror or error}). The "
                "runs saved so far are intact: free space or fix the folder, then run again to "
                "resume.",
            ) from error
        self._paths[stream], self.thetas[stream] = path, batch.thetas

    def _take(self, path: Path, data: bytes) -> None:
        """Each batch has a copy of the manifest, so that losing that file loses nothing."""
        try:
            manifest, batch = _decode(data)
        except Exception:  # a corrupt archive can fail in any of its parsers
            self._damaged.append(path)
            return
        self._check_version(manifest)
        if self.manifest not in (None, manifest):
            raise ValueError(f"{path} holds runs of another experiment. Move it out of the folder.")
        self.manifest, stream = manifest, int(batch.streams[0])
        self._paths.setdefault(stream, path)
        self.thetas.setdefault(stream, batch.thetas)

    def _check_version(self, manifest: Any) -> None:
        if isinstance(manifest, dict) and manifest.get("version", VERSION) != VERSION:
            raise ValueError(
                f"{self.folder} has format version {manifest['version']}, and this release reads "
                f"version {VERSION}. Upgrade jaxctw."
            )


def load_runs(checkpoint: str | os.PathLike[str]) -> tuple[np.ndarray, np.ndarray]:
    """The runs that `experiment_information` or `learn_score` saved, and where each was made.

    Returns:
        The runs `(n, steps)` or `(n, steps, channels)`, with short ones padded by `missing`; and
        their parameters `(n, d)`, in the order of the estimate's `names`.

    Raises:
        ValueError: if the folder holds no runs. A damaged file is left out, with a warning.
    """
    archive = Archive(checkpoint)
    if not archive.thetas:
        raise ValueError(
            f"{archive.folder} holds no runs. Pass a folder that was the checkpoint of "
            "experiment_information or learn_score."
        )
    runs = np.concatenate([archive[stream].runs for stream in archive.thetas])
    return runs, np.concatenate(list(archive.thetas.values()))


def _decode(data: bytes) -> tuple[dict[str, Any], Saved]:
    if zipfile.ZipFile(io.BytesIO(data)).testzip() is not None:
        raise ValueError("A checksum does not match.")
    with np.load(io.BytesIO(data), allow_pickle=False) as file:
        return json.loads(str(file["manifest"])), Saved(*(file[name] for name in Saved._fields))


def _read_manifest(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError):
        return None
