"""JAX's compilation cache in the user's cache folder. Only the command switches it on."""

import contextlib
import os
import platform
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

_MOST_BYTES = 2**28  # some hundreds of estimates


@contextlib.contextmanager
def keeping_programs() -> Iterator[None]:
    """Let the next run skip compiling, unless the user has set up JAX's cache already."""
    folder = None if jax.config.values["jax_compilation_cache_dir"] is not None else _folder()
    if folder is None:
        yield
        return
    wanted = {
        "jax_compilation_cache_dir": str(folder),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    before = {name: jax.config.values[name] for name in wanted}
    try:
        _configure(wanted)
        yield
    finally:
        _configure(before)


def _configure(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def _folder() -> Path | None:
    """One for each machine, since a cluster's nodes share a home but not a kind of CPU."""
    root = platformdirs.user_cache_path("jaxctw")
    folder = root / (platform.node() or "local")
    with contextlib.suppress(OSError):  # a read-only home is no reason to stop
        root.mkdir(mode=0o700, parents=True, exist_ok=True)  # it holds code that will be run
        folder.mkdir(exist_ok=True)
        trim(root, _MOST_BYTES)
    return folder if os.access(folder, os.W_OK) else None


def trim(folder: Path, most_bytes: int) -> None:
    """Delete the oldest programs beyond `most_bytes`. JAX's own limit needs another package."""
    files = [(path.stat(), path) for path in folder.glob("*/*-cache")]
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
        most_bytes -= status.st_size
        if most_bytes < 0:
            path.unlink(missing_ok=True)
