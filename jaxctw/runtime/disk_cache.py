"""JAX's persistent cache of compiled programs, in a private folder of the user's."""

from __future__ import annotations

import contextlib
import importlib
import os
import stat
import sys
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

from jaxctw.base.checks import warn

_FOLDER, _LEAST_SECONDS = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"
_MOST_BYTES = 2**28  # some hundreds of estimates
_ENTRIES = "*-cache"
_ZSTANDARD = "compression.zstd" if sys.version_info >= (3, 14) else "zstandard"


def cache_compilations() -> None:
    """Keep compiled programs in your cache folder, so that the next process starts faster.

    Call it once in each process, before the first estimate. It switches on JAX's persistent cache,
    for your own programs too, in the folder that the `jaxctw` command uses. Each call trims that
    folder to 256 MiB and deletes any half-written program. The folder can grow past that size
    while a process runs. If you have set up JAX's cache already, or the folder cannot be written,
    nothing changes. A folder that other users could write to is refused, with a warning.
    """
    if jax.config.values[_FOLDER] is None and (folder := _folder()) is not None:
        _configure({_FOLDER: str(folder), _LEAST_SECONDS: 0})


@contextlib.contextmanager
def keeping_programs() -> Iterator[None]:
    """Cache compilations on disk within a block, and put JAX's settings back on leaving."""
    before = {name: jax.config.values[name] for name in (_FOLDER, _LEAST_SECONDS)}
    try:
        cache_compilations()
        yield
    finally:
        _configure(before)


def trim(root: Path, most_bytes: int) -> None:
    """Delete the oldest programs beyond `most_bytes`.

    JAX's own limit reads the whole folder at each write, which takes 0.1 s with 3,000 programs. It
    also stops writing for good if one program lacks its time stamp, as after a kill.
    """
    files = [(path.stat(), path) for path in root.glob(f"*/{_ENTRIES}")]
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
        most_bytes -= status.st_size
        if most_bytes < 0:
            path.unlink(missing_ok=True)


def _configure(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def _folder() -> Path | None:
    """Name the cache's folder. Hosts with one home share it, since only the first one writes.

    JAX knows an entry by the processor's features too, so no host runs code that it cannot.
    """
    root = platformdirs.user_cache_path("jaxctw")
    folder = root / "programs"
    try:
        for path in (root, folder):
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(root, folder):
            warn(
                f"Compiled programs are not kept, since another user owns {folder} or the folder "
                f"above it, or may write there. Delete {root}, or set XDG_CACHE_HOME."
            )
            return None
    except OSError:  # a read-only home is no reason to stop
        return None
    with contextlib.suppress(OSError):  # another process may be tidying too
        trim(root, _MOST_BYTES)
        _delete_damaged(folder)
    return folder if os.access(folder, os.W_OK) else None


def _is_private(root: Path, folder: Path) -> bool:
    """Test that nobody else can write to the cache, since the programs in it will be run."""
    if not hasattr(os, "geteuid"):  # Windows keeps a user's cache private by other means
        return True
    outer, inner = root.stat(), folder.stat()
    is_open = (outer.st_mode | inner.st_mode) & stat.S_IWOTH or outer.st_mode & stat.S_IWGRP
    is_open = is_open or (outer.st_mode & stat.S_IXGRP and inner.st_mode & stat.S_IWGRP)
    return outer.st_uid == inner.st_uid == os.geteuid() and not is_open


def _delete_damaged(folder: Path) -> None:
    """Delete the entries that a killed process left half written, which JAX never replaces.

    Only the entries that have changed since the last look are read.
    """
    mark = folder / "checked"
    since = mark.stat().st_mtime if mark.exists() else 0
    mark.touch()
    for path in folder.glob(_ENTRIES):
        if path.stat().st_mtime >= since and not _is_whole(path.read_bytes()):
            path.unlink(missing_ok=True)


def _is_whole(entry: bytes) -> bool:
    """Test that an entry decompresses: by Zstandard if JAX had that, and otherwise by zlib."""
    decompress: Any = zlib.decompress
    if entry.startswith(b"\x28\xb5\x2f\xfd"):
        try:
            decompress = importlib.import_module(_ZSTANDARD).decompress
        except ImportError:
            return False
    try:
        decompress(entry)
    except Exception:  # each library has errors of its own
        return False
    return True
