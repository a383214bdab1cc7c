"""Compiled programs, and the traces of the library's own, in the user's cache folder.

JAX's persistent cache finds a program only after tracing it, which is most of a warm first call.
So the traces of programs that hold none of a user's code are exported to the same folder.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jaxlib.version
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

from jaxctw.runtime.devices import on_cpu
from jaxctw.runtime.files import write_atomically
from jaxctw.runtime.workarounds import load_lapack

_FOLDER, _LEAST_SECONDS = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"
_MOST_BYTES = 2**28  # some hundreds of estimates


def cache_compilations() -> None:
    """Keep compiled programs in your cache folder, so that the next process starts faster.

    Call it once in each process, before the first estimate. It switches on JAX's persistent cache,
    for your own programs too, in the folder that the `jaxctw` command uses. That folder is kept to
    256 MiB. If you have set up JAX's cache already, or the folder cannot be written, nothing
    changes.
    """
    if jax.config.values[_FOLDER] is None and (folder := _folder()) is not None:
        _configure({_FOLDER: str(folder), _LEAST_SECONDS: 0})


@contextlib.contextmanager
def keeping_programs() -> Iterator[None]:
    """`cache_compilations`, with JAX's settings put back on leaving."""
    before = {name: jax.config.values[name] for name in (_FOLDER, _LEAST_SECONDS)}
    try:
        cache_compilations()
        yield
    finally:
        _configure(before)


def keeps_traces() -> bool:
    """Whether JAX's cache is in the library's folder."""
    folder = jax.config.values[_FOLDER]
    return folder is not None and folder == str(_own_folder())


def kept_trace(function: Callable[..., Any], leaves: Sequence[Any], identity: Any) -> Any:
    """`function(*leaves)`, from the trace that an earlier process made for the same `identity`."""
    types = [jax.typeof(leaf) for leaf in leaves]
    try:
        words = pickle.dumps((identity, str(types), _sources(), str(jax.config.values)))
    except (pickle.PicklingError, AttributeError, TypeError):  # such as a class local to a function
        return function(*leaves)
    path = _own_folder() / f"trace-{hashlib.sha256(words).hexdigest()}-cache"
    try:
        data, structure = pickle.loads(path.read_bytes())
        exported = jax.export.deserialize(data)
    except Exception:  # it is absent, or damaged in a way that any of its parsers may find
        found: list[Any] = []

        def flat(*leaves: Any) -> list[Any]:
            found[:] = jax.tree.flatten(function(*leaves))
            return found[0]

        shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types]
        data, structure = jax.export.export(jax.jit(flat))(*shapes).serialize(), found[1]
        exported = jax.export.deserialize(data)  # so that this process and the next compile alike
        with contextlib.suppress(OSError):
            write_atomically(path, pickle.dumps((data, structure)))
    if on_cpu():
        load_lapack()
    return jax.tree.unflatten(structure, exported.call(*leaves))


@functools.cache
def _sources() -> list[Any]:
    """What tells this code from any other."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    digest = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
    return [digest, jax.__version__, jaxlib.version.__version__, str(jax.devices()[0].device_kind)]


def _configure(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def _own_folder() -> Path:
    """One for each machine, since a cluster's nodes share a home but not a kind of CPU."""
    return platformdirs.user_cache_path("jaxctw") / (platform.node() or "local")


def _folder() -> Path | None:
    folder = _own_folder()
    root = folder.parent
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
