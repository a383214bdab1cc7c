"""Run a program on a batch of tasks, sharded over devices.

Task `t` is replication `t // points` at grid point `t % points`.
"""

import collections
import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxctw.runtime import fusion
from jaxctw.runtime.fingerprint import Fingerprint
from jaxctw.runtime.memory import device_bytes
from jaxctw.study.program import Program

_CPU_BYTES = 2**24  # vmapping more than this only trades cache hits for page faults
_CPU_WIDTH = 64  # enough to vectorize, and keeps batches of small LAPACK calls small
_NARROW, _NARROW_STUDIES = 8, range(20, 2**12)  # these share one program, and waste few tasks
_CPU_SEQUENCE = 8  # a CPU maps fresh pages for every call, and this many chunks share that cost
_FEWEST_BATCHES = 8  # so that a checkpoint has something to save along the way
_KEPT_RUNNERS = 8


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


def batch_shape(
    program: Program, tasks: int, devices: Sequence[Any], batch_size: int | None
) -> tuple[BatchShape, int]:
    """The shape to compile, and the tasks in one batch.

    That is the user's `batch_size`, rounded up to the devices, or as many as suit the memory.
    """
    on_cpu = devices[0].platform == "cpu"
    each = math.ceil(min(batch_size or tasks, tasks) / len(devices))
    if batch_size is not None:
        steps = math.ceil(each / _CPU_WIDTH) if on_cpu else 1
        shape = BatchShape(tuple(devices), steps, math.ceil(each / steps))
        return shape, steps * shape.row

    fitting = max((_CPU_BYTES if on_cpu else device_bytes() // 2) // max(program.peak_bytes, 1), 1)
    share = math.ceil(each / _FEWEST_BATCHES)
    width = min(fitting, share, _CPU_WIDTH if on_cpu else share)
    if on_cpu and tasks in _NARROW_STUDIES and not program.identity.opaque:
        width = min(fitting, _NARROW)  # host code is too slow to run for the sake of padding
    steps = max(_CPU_SEQUENCE, min(fitting // width, _CPU_WIDTH)) if on_cpu else 1
    shape = BatchShape(tuple(devices), steps, width)
    return shape, min(steps, max(share // width, 1)) * shape.row


_runners: collections.deque[tuple[Fingerprint, BatchShape, Any]] = collections.deque(
    maxlen=_KEPT_RUNNERS
)


def runner(program: Program, shape: BatchShape) -> Any:
    """A jitted `(key data, grid, start, last) -> leaves`, each with one row of tasks per step.

    Steps past `last` are not run. The leaves stay on their devices, so no device waits for one that
    has failed. A program that was run recently is not compiled again.
    """
    for identity, other_shape, built in list(_runners):
        if other_shape == shape and identity.stands_for(program.identity):
            return built
    built = _build(program, shape)
    _runners.append((program.identity, shape, built))
    return built


def _build(program: Program, shape: BatchShape) -> Any:
    mesh = Mesh(np.array(shape.devices), ("tasks",))

    def on_device(key: Any, grid: list[Any], start: Any, last: Any) -> list[Any]:
        def task(index: Any) -> list[Any]:
            replication, point = jnp.divmod(jnp.minimum(index, last), len(grid[0]) if grid else 1)
            return program.run(jax.random.fold_in(key, replication), [x[point] for x in grid])

        def step(number: Any, results: list[Any]) -> list[Any]:
            first = start + number * shape.row + jax.lax.axis_index("tasks") * shape.width
            tasks = first + jnp.arange(shape.width, dtype=jnp.int32)
            found = jax.vmap(task)(tasks) if shape.width > 1 else [x[None] for x in task(first)]
            return [rows.at[number].set(row) for rows, row in zip(results, found, strict=True)]

        leaves = jax.tree.leaves(program.outputs)
        empty = [jnp.zeros((shape.steps, shape.width, *x.shape), x.dtype) for x in leaves]
        return jax.lax.fori_loop(jnp.int32(0), (last - start) // shape.row + 1, step, empty)

    everywhere, by_device = PartitionSpec(), PartitionSpec(None, "tasks")
    # Users' scans start from constants, which the check on varying axes would refuse.
    sharded = jax.shard_map(
        on_device, mesh=mesh, in_specs=everywhere, out_specs=by_device, check_vma=False
    )
    return jax.jit(
        lambda data, grid, start, last: sharded(
            jax.random.wrap_key_data(data, impl=program.key_impl), grid, start, last
        ),
        compiler_options=fusion.SAFE_OPTIONS if shape.devices[0].platform == "cpu" else None,
    )
