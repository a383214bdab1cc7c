"""The entry function of a replication study."""

import functools
import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxctw.base.checks import as_key, whole_number
from jaxctw.base.tracing import is_traced
from jaxctw.base.types import Key, Parameters, Size
from jaxctw.runtime.callbacks import raising_host_errors
from jaxctw.runtime.devices import default_device
from jaxctw.runtime.programs import Program
from jaxctw.runtime.progress import progress_bar
from jaxctw.study import checkpoint as files
from jaxctw.study import resume
from jaxctw.study.batches import BatchShape, batch_shape, home_of, runner, trace
from jaxctw.study.grid import as_grid
from jaxctw.study.hosts import Hosts
from jaxctw.study.results import Results, spans
from jaxctw.study.resume import first_difference, tasks_to_check
from jaxctw.study.structure import describe

_MAX_TASKS = 2**30


def replicate(
    fn: Callable[..., Any],
    key: Key,
    replications: Size,
    over: Parameters | None = None,
    batch_size: int | None = None,
    devices: Sequence[jax.Device] | int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
    *,
    same_study: bool = False,
) -> Any:
    """Run `fn` many times with independent keys, in batches, on every device.

    Replication `i` gets `jax.random.fold_in(key, i)`, at every grid point. So it does not depend
    on the batch size, the devices or the total, beyond floating-point rounding.

    Args:
        fn: `fn(key)`, or `fn(key, point)` with `over`: a JAX function that returns a pytree.
        key: a JAX random key.
        replications: how many times to run `fn`, at each point.
        over: a grid: an array, a list of points, or a dict of arrays with one leading length.
        batch_size: calls of `fn` in one batch, over all devices. By default it fits the memory.
        devices: a list of devices, or how many to use. By default all, on every host.
        checkpoint: a folder. Each batch is saved there, and a later call resumes or extends it.
        progress: show a progress bar.
        same_study: vouch that `fn` is the checkpoint's function, though it looks different, as
            after an upgrade. Every stored result is kept. The key and the grid must still match.

    Returns:
        The results of `fn`, as NumPy arrays with leading axes `(replications,)`, or
        `(points, replications)` with `over`.

    Example:
        >>> import jax, jaxctw
        >>> def scaled(key, scale):
        ...     return scale * jax.random.normal(key)
        >>> key = jax.random.key(0)
        >>> jaxctw.replicate(scaled, key, 100, over=[1.0, 2.0], progress=False).shape
        (2, 100)
    """
    if is_traced((key, over)):
        raise TypeError("replicate runs on the host. Call it outside jit, or use jax.vmap inside.")
    key = as_key(key)
    replications = whole_number(replications, "replications", 1)
    batch_size = None if batch_size is None else whole_number(batch_size, "batch_size", 1)
    grid = as_grid(over)
    tasks = replications * (len(grid.leaves[0]) if grid.leaves else 1)
    if tasks > _MAX_TASKS:
        raise ValueError(f"{tasks} calls are more than one study holds. Split it, with new keys.")
    devices = _devices(devices)
    with jax.default_device(home_of(devices)):  # the guards and sizes are chosen as `fn` is traced
        traced = trace(fn, key, grid)
        shape, batch = batch_shape(traced.program, tasks, devices, batch_size)
    hosts, program = Hosts(shape.devices), traced.program
    manifest = {
        "points": len(grid.leaves[0]) if grid.leaves else None,
        "structure": describe(traced.outputs),
    }
    if checkpoint is not None or hosts.several:
        manifest = resume.manifest_of(traced, key, grid.leaves, shape.devices[0].platform)
    hosts.require_same(f"{manifest} {tasks} {batch} {checkpoint is None}")
    given = (
        hosts.placed(traced.constants, shape.mesh),
        np.asarray(jax.random.key_data(key)),
        grid.leaves,
    )

    def compute(start: int, stop: int, width: int = shape.width) -> files.Part:
        steps = shape.steps if width == shape.width else math.ceil(batch / width)
        other = BatchShape(shape.devices, steps, width)
        built = runner(program, other, key, tasks)

        def run_here() -> list[jax.Array]:
            with raising_host_errors():
                leaves = built(*given, np.int32(start), np.int32(stop - 1))
                return jax.block_until_ready(leaves)

        leaves = hosts.gather(hosts.together(run_here))
        rows = [x.reshape(len(x) * other.row, *x.shape[2:])[: stop - start] for x in leaves]
        return files.Part(start, rows, replications, width)

    results = Results(manifest, replications)
    folder = None if checkpoint is None else Path(checkpoint)
    if folder is not None:
        manifest = _take_up(folder, manifest, program, results, hosts, compute, batch, same_study)
    done, shown = int(results.done.sum()), progress and hosts.leading
    with progress_bar(total=tasks, initial=done, disable=not shown, unit="run") as bar:
        for start, stop in results.missing(batch):
            part = compute(start, stop)
            if folder is not None:
                hosts.lead(functools.partial(_save, folder, manifest, part))
            results.add(part)
            bar.update(stop - start)
    return jax.tree.unflatten(jax.tree.structure(traced.outputs), results.stacked())


def _take_up(
    folder: Path,
    manifest: files.Manifest,
    program: Program,
    results: Results,
    hosts: Hosts,
    compute: Callable[..., files.Part],
    batch: int,
    same_study: bool,
) -> files.Manifest:
    """Fill `results` from the folder, once it is known to hold this study. Return its manifest."""
    contents = hosts.lead(lambda: resume.open_folder(folder, manifest, same_study))
    contents = contents or files.Contents(manifest, [], [])
    stored = contents.manifest or manifest
    for part in contents.parts:
        results.add(part)
    doubtful = np.array([not same_study and resume.needs_rerun(stored, manifest, program)])
    for array in (doubtful, results.done, results.widths, *results.leaves):
        hosts.share(array)

    def difference(fresh: files.Part) -> int:
        """The first process decides for all, so that they stay in step."""
        task = np.array([first_difference(results, fresh, manifest["structure"])], np.int32)
        hosts.share(task)
        return int(task[0])

    checked = tasks_to_check(results.done, results.points or 1, batch) & doubtful[0]
    for width in np.unique(results.widths[checked]).tolist():
        for span in spans(checked & (results.widths == width), batch):
            task = difference(fresh := compute(*span))
            if task >= 0 and width not in (0, fresh.width):  # rounding depends on the width
                task = difference(compute(*span, width))
            if task >= 0:
                raise resume.rerun_refusal(folder, stored, manifest, task)
    hosts.lead(lambda: resume.mend(folder, contents))
    return stored


def _save(folder: Path, manifest: files.Manifest, part: files.Part) -> None:
    try:
        files.write_part(folder, manifest, part)
    except OSError as error:
        raise OSError(
            error.errno,
            f"Could not write to checkpoint {folder} ({error.strerror or error}). The batches "
            "saved so far are intact: free space or fix the folder, then run again to resume.",
        ) from error


def _devices(devices: Any) -> list[Any]:
    available = jax.devices(default_device().platform)
    if devices is None:
        return available
    if isinstance(devices, int) and 0 < devices <= len(available):
        return available[:devices]
    if np.ndim(devices) and len(devices) and all(isinstance(d, jax.Device) for d in devices):
        return list(devices)
    raise ValueError(
        f"devices={devices!r} must be a list of JAX devices, or a count from 1 to {len(available)}."
    )
