"""A checkpoint's folder: one manifest, and an `.npz` part for each finished batch.

Studies and saved runs both use it, and `docs/checkpoints.md` documents their formats. A file
appears whole or not at all, and a part never changes. Each part has a copy of the manifest, so that
losing that file loses nothing.

A folder belongs to the job whose parts it holds or, before the first part, to a job that is still
running. The operating system holds the locks that show this, and frees them when a process dies.
On a file system with no locks, the later job takes a folder that has no part yet, and the earlier
one is refused when it comes to save.
"""

import contextlib
import errno
import io
import json
import os
import uuid
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np

from jaxctw.runtime import locks

T = TypeVar("T")
Manifest = dict[str, Any]

VERSION = 1
"""Of all three formats."""

_LONGEST_WAIT = 300  # seconds, for another job to write one file


class Format(NamedTuple):
    """One kind of folder.

    Attributes:
        name: the format's name, as its manifest gives it.
        manifest: the name of that file.
        parts: the pattern of the other files.
        holds: what they are, in words.
        reader: the public function that opens them.
    """

    name: str
    manifest: str
    parts: str
    holds: str
    reader: str

    @property
    def header(self) -> Manifest:
        """The first fields of a manifest in this format."""
        return {"format": self.name, "version": VERSION}


STUDY = Format("jaxctw-study", "study.json", "part-*.npz", "a study", "load_study")
GRID = Format("jaxctw-grid", "grid.json", "program-*/part-*.npz", "a study", "load_study")
RUNS = Format("jaxctw-runs", "runs.json", "runs-*.npz", "an experiment's runs", "load_runs")
_FORMATS = STUDY, GRID, RUNS


class Contents(NamedTuple, Generic[T]):
    """What a folder holds. `manifest` is None if it holds nothing."""

    manifest: Manifest | None
    parts: dict[Path, T]
    damaged: list[Path]


class Folder(contextlib.AbstractContextManager["Folder"]):
    """Making one touches nothing. A job that writes uses it in a `with` block, and claims it."""

    def __init__(self, path: str | os.PathLike[str], kind: Format) -> None:
        self.path, self.kind = Path(path), kind
        self._running = contextlib.ExitStack()
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"checkpoint={str(path)!r} is a file. Pass the path of a folder.")

    def __exit__(self, *_: object) -> None:
        self._running.close()

    @property
    def has_parts(self) -> bool:
        """Whether it holds any results of its own kind."""
        return self._has_parts(self.kind)

    def manifest(self) -> Manifest | None:
        """Read the folder's manifest, or return None if it is absent or damaged."""
        found = _read_manifest(self.path, self.kind)
        return found and self._of_known_version(found)

    def read(self, decode: Callable[[Path, Manifest, Mapping[str, np.ndarray]], T]) -> Contents[T]:
        """Verify every file, and change none. A part is damaged if `decode` fails on it."""
        self._refuse_other_kinds()
        parts, copies, damaged = {}, {}, []
        for path in sorted(self.path.glob(self.kind.parts)):
            data = path.read_bytes()
            try:
                copy, arrays = read_part(data)
                parts[path], copies[path] = decode(path, copy, arrays), copy
            except Exception:  # a corrupt archive can fail in any of its parsers
                damaged.append(path)

        file = self.path / self.kind.manifest
        was_there, own = file.exists(), self.manifest()
        manifest = own if own in copies.values() else next(iter(copies.values()), own)
        if manifest is None:
            if was_there:
                raise ValueError(
                    f"{file} is not the manifest of {self.kind.holds}, and no part holds a copy of "
                    "one. Delete it, or use another folder."
                )
            return Contents(None, parts, damaged)
        if foreign := [path.name for path, copy in copies.items() if copy != manifest]:
            raise ValueError(f"{self.path} holds parts of another job: {foreign}. Move them out.")
        if manifest != own:
            damaged.append(file)
        return Contents(self._of_known_version(manifest), parts, damaged)

    def claim(self, manifest: Manifest) -> None:
        """Take the folder if it is nobody's. The caller then compares what it holds."""
        self._refuse_other_kinds()
        if self.has_parts:
            return
        with self.locked():
            try:
                self._running.enter_context(locks.held(self.path / ".running.lock", seconds=0))
            except TimeoutError:
                if self.manifest() is None:
                    raise self.refusal("another job, which is still running") from None
                return
            if not any(map(self._has_parts, _FORMATS)):
                for kind in _FORMATS:
                    if kind != self.kind and _read_manifest(self.path, kind):
                        (self.path / kind.manifest).unlink(missing_ok=True)
                self._write_manifest(manifest)

    def add(self, name: str, manifest: Manifest, arrays: Mapping[str, Any]) -> bool:
        """Store a part. Return False, and leave it as it is, if one of that name is there."""
        buffer = io.BytesIO()
        plain: dict[str, Any] = {key: _storable(np.asarray(x)) for key, x in arrays.items()}
        np.savez(buffer, manifest=json.dumps(manifest), **plain)
        with self.locked():
            is_new = not (self.path / name).exists()
            theirs = manifest if is_new else read_part((self.path / name).read_bytes())[0]
            if manifest != self.manifest() or manifest != theirs:
                raise self.refusal("another job, which took the folder while this one ran")
            if is_new:
                _write_atomically(self.path / name, buffer.getvalue())
        return is_new

    def mend(self, manifest: Manifest, damaged: list[Path]) -> None:
        """Set damaged files aside for inspection, and see that the folder has this manifest."""
        if not damaged and self.manifest() == manifest:
            return
        with self.locked():
            for path in damaged:
                _set_aside(path)
            self._write_manifest(manifest)

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other jobs from changing the folder, if it has locks. Such blocks may be nested."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            with locks.held(self.path / ".writing.lock", _LONGEST_WAIT, may_nest=True):
                yield
        except OSError as error:
            if error.__cause__ is not None:  # an inner block has explained it
                raise
            is_full = error.errno in (errno.ENOSPC, errno.EDQUOT)
            cause, remedy = error.strerror, "free space" if is_full else "fix the folder"
            if isinstance(error, TimeoutError) and error.errno is None:
                cause, remedy = (
                    f"another job has held its lock for {_LONGEST_WAIT} s",
                    "end that job",
                )
            raise OSError(
                error.errno or errno.EBUSY,
                f"Could not write to checkpoint {self.path} ({cause or error}). What was saved so "
                f"far is intact: {remedy}, then run again to resume.",
            ) from error

    def refusal(self, what: str, remedy: str = "", reader: str | None = None) -> ValueError:
        """The error for a folder that holds `what`, and not this job."""
        return ValueError(
            f"checkpoint={str(self.path)!r} holds {what}. Nothing in it was changed. Use a new "
            f"folder, or read this one with jaxctw.{reader or self.kind.reader}.{remedy}"
        )

    def _has_parts(self, kind: Format) -> bool:
        return any(self.path.glob(kind.parts))

    def _refuse_other_kinds(self) -> None:
        for other in _FORMATS:
            if other != self.kind and self._has_parts(other):
                differs = " with another grid" if other.holds == self.kind.holds else ""
                raise self.refusal(other.holds + differs, reader=other.reader)

    def _of_known_version(self, manifest: Manifest) -> Manifest:
        if manifest.get("version") != VERSION:
            raise ValueError(
                f"{self.path} has format version {manifest.get('version')}, and this release reads "
                f"version {VERSION}. Upgrade jaxctw."
            )
        return manifest

    def _write_manifest(self, manifest: Manifest) -> None:
        path = self.path / self.kind.manifest
        if _read_manifest(self.path, self.kind) is None:
            _set_aside(path)
        _write_atomically(path, json.dumps(manifest, indent=1).encode())


def read_part(data: bytes) -> tuple[Manifest, dict[str, np.ndarray]]:
    """A part's copy of the manifest, and its arrays."""
    if zipfile.ZipFile(io.BytesIO(data)).testzip() is not None:
        raise ValueError("A checksum does not match.")
    with np.load(io.BytesIO(data), allow_pickle=False) as file:
        arrays = dict(file)
    return json.loads(str(arrays.pop("manifest"))), arrays


def restored(stored: np.ndarray, dtype: str) -> np.ndarray:
    """An array of a part, in the type that the manifest names."""
    return stored.view(jnp.dtype(dtype))


def _storable(array: np.ndarray) -> np.ndarray:
    """View an array as its bits if NumPy lacks its type, as it does bfloat16."""
    is_own = array.dtype.kind in "biufc" and array.dtype.isbuiltin != 2
    return array if is_own else array.view(f"u{array.itemsize}")


def _read_manifest(folder: Path, kind: Format) -> Manifest | None:
    """Read a folder's manifest, or return None if it is absent, damaged or of another kind."""
    try:
        found = json.loads((folder / kind.manifest).read_bytes())
    except (FileNotFoundError, ValueError):
        return None
    return found if isinstance(found, dict) and found.get("format") == kind.name else None


def _set_aside(path: Path) -> None:
    if path.exists():
        path.replace(path.with_name(path.name + ".damaged"))


def _write_atomically(path: Path, data: bytes) -> None:
    """Write under a private name, flush to the disk, and then give the file its name."""
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)
    with contextlib.suppress(OSError):  # not every system can open a folder
        descriptor = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
