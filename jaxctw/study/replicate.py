"""The entry function of a replication study."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxctw.base.checks import as_key, whole_number
from jaxctw.base.tracing import is_traced
from jaxctw.base.types import Key, Parameters, Size, Table
from jaxctw.runtime.compiling import compiling_threads
from jaxctw.runtime.devices import default_device
from jaxctw.runtime.progress import progress_bar
from jaxctw.study import sweep
from jaxctw.study.batches import home_of, trace
from jaxctw.study.grid import split_grid
from jaxctw.study.hosts import Hosts
from jaxctw.study.layout import Layout
from jaxctw.study.running import Study, points_of

_MAX_TASKS = 2**30
_AHEAD = 12  # programs that are compiled side by side, before the first of them runs


def replicate(
    fn: Callable[..., Any],
    key: Key,
    replications: Size,
    over: Parameters | Table | None = None,
    batch_size: int | None = None,
    devices: Sequence[jax.Device] | int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
    *,
    same_study: bool = False,
    static: str | Sequence[str] = (),
) -> Any:
    """Run `fn` many times with independent keys, in batches, on every device.

    Replication `i` gets `jax.random.fold_in(key, i)`, at every grid point. So it does not depend
    on the batch size, the devices or the total, beyond floating-point rounding.

    Args:
        fn: `fn(key)`, or `fn(key, point)` with `over`: a JAX function that returns a pytree.
        key: a JAX random key.
        replications: how many times to run `fn`, at each point.
        over: a grid: an array, a list of points, a data frame, or a dict of arrays with one
            leading length. A point of the last two is a dict.
        batch_size: calls of `fn` in one batch, over all devices. By default it fits the memory.
        devices: a list of devices, or how many to use. By default all, on every host.
        checkpoint: a folder. Each batch is saved there, and a later call resumes it, or adds
            replications or points to it.
        progress: show a progress bar.
        same_study: vouch that `fn` is the checkpoint's function, though it looks different, as
            after an upgrade. Every stored result is kept. The key and the stored points must still
            match.
        static: the fields of a point that reach `fn` as Python values, since they set sizes or are
            not numbers: a budget, a depth, a method. Points that agree in them share a program.

    Returns:
        The results of `fn`, as NumPy arrays with leading axes `(replications,)`, or
        `(points, replications)` with `over`. Estimates keep the grid's columns, for `to_frame`.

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
    (grids, columns), devices = split_grid(over, static), _devices(devices)
    if (tasks := replications * sum(map(points_of, grids))) > _MAX_TASKS:
        raise ValueError(f"{tasks} calls are more than one study holds. Split it, with new keys.")
    hosts, layout = Hosts(tuple(devices)), None
    if checkpoint is not None:
        layout = Layout(Path(checkpoint), grids, columns, hosts)
        grids = layout.grids

    def started(number: int) -> Study:
        try:
            with jax.default_device(home_of(devices)):  # the guards are chosen as `fn` is traced
                traced = trace(fn, key, grids[number])
        except (TypeError, ValueError, IndexError):
            if (needed := sweep.needed_static(fn, key, over, static)) is None:
                raise
            raise TypeError(_ask_for_static(needed)) from None
        if studies:
            sweep.require_stackable(studies[0].outputs, traced.outputs)
        folder = layout.folder(number) if layout else None
        study = Study(
            traced, key, grids[number], replications, devices, batch_size, folder, same_study
        )
        if layout:
            layout.confirm(number)
        return study

    studies: list[Study] = []
    is_quiet = not (progress and hosts.leading)
    claims = layout or contextlib.nullcontext()
    with claims, progress_bar(total=tasks, disable=is_quiet, unit="run") as bar:
        for first in range(0, len(grids), _AHEAD):
            with compiling_threads() as pool:
                for number in range(first, min(first + _AHEAD, len(grids))):
                    studies.append(started(number))
                    bar.update(studies[-1].done)
                    if len(grids) > 1:
                        studies[-1].prepare(pool)
            for study in studies[first:]:
                study.run(bar.update)
    results = [study.result() for study in studies]
    if columns is None:
        return results[0]
    return sweep.on_grid(sweep.joined(results, [grid.places or [] for grid in grids]), columns)


def _ask_for_static(names: list[str]) -> str:
    """Write the error that asks for these fields of the grid to be static."""
    if names == [""]:
        return (
            "fn needs its point as a Python value, as a size is needed. Give the point a name, as "
            "in over={'budget': [1e4, 1e5]}, and pass static=('budget',)."
        )
    return (
        f"fn needs {' and '.join(map(repr, names))} as a Python value, as a size is needed, and "
        f"the fields of a point are traced unless you say otherwise. Pass static={tuple(names)}."
    )


def _devices(devices: Any) -> list[Any]:
    """Convert the `devices` argument, which is a list, a count or None, to a list."""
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
