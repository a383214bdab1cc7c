"""A study's folder: one manifest, and one `.npz` part for each finished batch.

`docs/studies.md` documents the format. Files are never modified, and a task's result does not
depend on who computes it, so several writers need no lock.
"""

import io
import json
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxctw.runtime.files import write_atomically
from jaxctw.study.structure import leaf_nodes

FORMAT, VERSION = "jaxctw-study", 1

Manifest = dict[str, Any]

_MANIFEST = "study.json"
_PART = re.compile(r"part-(\d+)-(\d+)\.npz")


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


class Contents(NamedTuple):
    """What a folder holds. `manifest` is None if it holds no study."""

    manifest: Manifest | None
    parts: list[Part]
    damaged: list[Path]


def read(folder: Path) -> Contents:
    """Read and verify every file. Each part has a copy of the manifest, in case that is lost."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"checkpoint={str(folder)!r} is a file. Pass the path of a folder.")
    opened, damaged = [], []
    for path in sorted(folder.glob("part-*.npz")):
        data = path.read_bytes()
        try:
            opened.append((path, *_decode(path.name, data)))
        except Exception:  # a corrupt archive can fail in any of its parsers
            damaged.append(path)

    was_there = (folder / _MANIFEST).exists()  # another writer may make it at any moment
    manifest, copies = _read_manifest(folder), [copy for _, copy, _ in opened]
    if manifest is not None:
        _check_version(manifest, folder)
    if copies and manifest not in copies:
        manifest = copies[0]
    if manifest is not None:
        _check_version(manifest, folder)
    elif was_there:
        raise ValueError(
            f"{folder / _MANIFEST} is not a study's manifest, and no part holds a copy of one. "
            "Delete it, or use another folder."
        )
    if foreign := [path.name for path, copy, _ in opened if copy != manifest]:
        raise ValueError(f"{folder} holds parts of another study: {foreign}. Move them out.")
    if manifest is not None and manifest != _read_manifest(folder):
        damaged.append(folder / _MANIFEST)
    return Contents(manifest, [part for *_, part in opened], damaged)


def claim(folder: Path, manifest: Manifest, *, replace: bool = False) -> None:
    """Write the manifest. Without `replace`, one that another writer has just written stays."""
    folder.mkdir(parents=True, exist_ok=True)
    write_atomically(folder / _MANIFEST, json.dumps(manifest, indent=1).encode(), replace=replace)


def set_aside(path: Path) -> None:
    """Take a damaged file out of the study, and keep it for inspection."""
    if path.exists():
        path.replace(path.with_name(path.name + ".damaged"))


def write_part(folder: Path, manifest: Manifest, part: Part) -> None:
    """Store one part."""
    write_atomically(
        folder / f"part-{part.start:010d}-{part.stop:010d}.npz", _encode(manifest, part)
    )


def _encode(manifest: Manifest, part: Part) -> bytes:
    """A part as an `.npz` archive. A dtype that NumPy lacks, such as bfloat16, goes as its bits."""
    arrays: dict[str, Any] = {
        f"leaf_{i}": leaf
        if leaf.dtype.kind in "biufc" and leaf.dtype.isbuiltin == 1
        else leaf.view(f"u{leaf.itemsize}")
        for i, leaf in enumerate(part.leaves)
    }
    buffer = io.BytesIO()
    header: dict[str, Any] = {"start": part.start, "replications": part.replications}
    header["width"] = part.width
    np.savez(buffer, manifest=json.dumps(manifest), **header, **arrays)
    return buffer.getvalue()


def _decode(name: str, data: bytes) -> tuple[Manifest, Part]:
    if zipfile.ZipFile(io.BytesIO(data)).testzip() is not None:
        raise ValueError("A checksum does not match.")
    with np.load(io.BytesIO(data), allow_pickle=False) as archive:
        manifest = json.loads(str(archive["manifest"]))
        nodes = list(leaf_nodes(manifest["structure"]))
        leaves = [archive[f"leaf_{i}"].view(jnp.dtype(n["dtype"])) for i, n in enumerate(nodes)]
        width = int(archive.get("width", 0))
        part = Part(int(archive["start"]), leaves, int(archive["replications"]), width)
    shapes = [(part.stop - part.start, *node["shape"]) for node in nodes]
    span = _PART.fullmatch(name)
    if not span or tuple(map(int, span.groups())) != (part.start, part.stop):
        raise ValueError("The name does not match the contents.")
    if [leaf.shape for leaf in leaves] != shapes:
        raise ValueError("The arrays do not match the manifest.")
    return manifest, part


def _read_manifest(folder: Path) -> Manifest | None:
    try:
        manifest = json.loads((folder / _MANIFEST).read_bytes())
    except (FileNotFoundError, ValueError):
        return None
    return manifest if isinstance(manifest, dict) and manifest.get("format") == FORMAT else None


def _check_version(manifest: Manifest, folder: Path) -> None:
    if manifest.get("version") != VERSION:
        raise ValueError(
            f"{folder} has format version {manifest.get('version')}, and this release reads "
            f"version {VERSION}. Upgrade jaxctw."
        )
