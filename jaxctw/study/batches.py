"""Trace one replication, and run it on batches of tasks that are sharded over devices.

Task `t` is replication `t // points` at grid point `t % points`.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxctw.runtime import workarounds
from jaxctw.runtime.callbacks import raising_host_errors
from jaxctw.runtime.compiling import Compiled, Effort, compiled
from jaxctw.runtime.devices import device_bytes
from jaxctw.runtime.programs import Program, Traced, Tracer
from jaxctw.study.grid import Grid

_CPU_BYTES = 2**24  # vmapping more than this only trades cache hits for page faults
_CPU_WIDTH = 64  # enough to vectorize, and keeps batches of small LAPACK calls small
_NARROW, _NARROW_STUDIES = 8, range(20, 2**12)  # these share one program, and waste few tasks
_CPU_BATCH_WORK = 1e10  # numbers, or a second's work, beside which a call's fresh pages cost little
_LONG_TASK = 10**6  # numbers; a shorter task is mostly the overhead of its kernels
_FEWEST_BATCHES = 8  # for a checkpoint to save, and for slow host code to show its progress
_LITTLE_WORK = 4e9  # numbers; with less, full optimizing takes longer than it saves


def trace(fn: Callable[..., Any], key: Any, grid: Grid) -> Traced:
    """Trace one replication of `fn`, at a point of the grid."""
    with workarounds.guarded(), raising_host_errors():
        traced = Tracer()(lambda key, point: fn(key, *grid.arguments(point)), key, grid.point)
    leaves = jax.tree.leaves(traced.outputs)
    if not leaves:
        raise ValueError("fn returned no arrays, so there is nothing to stack. Return its result.")
    if any(jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) for leaf in leaves):
        raise TypeError("fn returned a random key. Return jax.random.key_data(key) instead.")
    return traced


@dataclasses.dataclass(frozen=True)
class BatchShape:
    """Each device runs up to `steps` vmapped chunks of `width` tasks, one after another."""

    devices: tuple[Any, ...]
    steps: int
    width: int

    @property
    def row(self) -> int:
        """Tasks that run at one time."""
        return len(self.devices) * self.width

    @property
    def mesh(self) -> Mesh:
        """The devices, along one axis."""
        return Mesh(np.array(self.devices), ("tasks",))

    @property
    def home(self) -> Any:
        """One of the devices that this process owns."""
        return home_of(self.devices)


def home_of(devices: Sequence[Any]) -> Any:
    """Return the first of these devices that this process owns."""
    return next((x for x in devices if x.process_index == jax.process_index()), None)


def batch_shape(
    program: Program, tasks: int, devices: Sequence[Any], batch_size: int | None, is_saved: bool
) -> tuple[BatchShape, int]:
    """The shape to compile, and the tasks in one batch.

    That is the user's `batch_size`, rounded up to the devices, or as many as suit the memory. A
    study that `is_saved`, or has host code, has several batches, even if it would fit in one.
    """
    on_cpu = devices[0].platform == "cpu"
    per_device = math.ceil(min(batch_size or tasks, tasks) / len(devices))
    if batch_size is not None:
        steps = math.ceil(per_device / (_cpu_width(program) if on_cpu else program.widest))
        shape = BatchShape(tuple(devices), steps, math.ceil(per_device / steps))
        return shape, steps * shape.row

    is_divided = is_saved or program.calls_host
    per_batch = math.ceil(per_device / _FEWEST_BATCHES) if is_divided else per_device
    fitting = max((_CPU_BYTES if on_cpu else device_bytes() // 2) // max(program.peak_bytes, 1), 1)
    if not on_cpu:
        batches = math.ceil(per_device / min(fitting, per_batch, program.widest))
        shape = BatchShape(tuple(devices), 1, math.ceil(per_device / batches))
        return shape, shape.row

    is_narrow = tasks in _NARROW_STUDIES and not program.calls_host  # host code is not padded
    width = min(fitting, _cpu_width(program), _NARROW if is_narrow else per_batch)
    steps = min(max(int(_CPU_BATCH_WORK / (width * program.work + 1)), 1), _CPU_WIDTH)
    shape = BatchShape(tuple(devices), steps, width)
    return shape, min(steps, math.ceil(per_batch / width)) * shape.row


def _cpu_width(program: Program) -> int:
    """Choose how many tasks a CPU vmaps. Those that fill its vector lanes run faster in turn."""
    return 1 if program.lanes >= _CPU_WIDTH and program.work >= _LONG_TASK else _CPU_WIDTH


def runner(program: Program, shape: BatchShape, key: Any, tasks: int) -> Compiled:
    """Compile `(constants, key data, grid, start, last) -> leaves`, with a row of tasks a step.

    Steps past `last` are not run. The leaves stay on their devices, so no device waits for one that
    has failed. A program that was run recently is not compiled again.
    """
    effort = Effort.QUICK if program.work * tasks < _LITTLE_WORK else Effort.FULL
    with jax.default_device(shape.home):
        return compiled(_run, program, shape, jax.random.key_impl(key), effort=effort)


def _run(program: Program, shape: BatchShape, key_impl: Any, *arguments: Any) -> list[Any]:
    """Compute a batch of a study's tasks, sharded over the devices and vmapped on each."""

    def on_device(constants: Any, data: Any, grid: list[Any], start: Any, last: Any) -> list[Any]:
        key = jax.random.wrap_key_data(data, impl=key_impl)

        def task(index: Any) -> list[Any]:
            replication, point = jnp.divmod(jnp.minimum(index, last), len(grid[0]) if grid else 1)
            return program(
                constants, jax.random.fold_in(key, replication), [x[point] for x in grid]
            )

        def step(number: Any, results: list[Any]) -> list[Any]:
            first = start + number * shape.row + jax.lax.axis_index("tasks") * shape.width
            tasks = first + jnp.arange(shape.width, dtype=jnp.int32)
            found = jax.vmap(task)(tasks) if shape.width > 1 else task(first)
            return [rows.at[number].set(row) for rows, row in zip(results, found, strict=True)]

        sizes = shape.steps, shape.width
        empty = [jnp.zeros((*sizes, *x.shape), x.dtype) for x in program.closed.out_avals]
        return jax.lax.fori_loop(jnp.int32(0), (last - start) // shape.row + 1, step, empty)

    # Users' scans start from constants, which the check on varying axes would refuse.
    return jax.shard_map(
        on_device,
        mesh=shape.mesh,
        in_specs=PartitionSpec(),
        out_specs=PartitionSpec(None, "tasks"),
        check_vma=False,
    )(*arguments)
