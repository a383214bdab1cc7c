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
_CPU_SEQUENCE = 8
_FEWEST_BATCHES = 8  # so that a checkpoint has something to save along the way
_KEPT_RUNNERS = 8


@dataclasses.dataclass(frozen=True)
class BatchShape:
    """Each device runs `steps` vmapped chunks of `width` tasks, one after another."""

    devices: tuple[Any, ...]
    steps: int
    width: int

    @property
    def size(self) -> int:
        """Tasks in a batch."""
        return len(self.devices) * self.steps * self.width


def batch_shape(
    program: Program, tasks: int, devices: Sequence[Any], batch_size: int | None
) -> BatchShape:
    """The user's `batch_size`, rounded up to the devices, or the largest that suits the memory."""
    on_cpu = devices[0].platform == "cpu"
    each = math.ceil(min(batch_size or tasks, tasks) / len(devices))
    if batch_size is not None:
        steps = math.ceil(each / _CPU_WIDTH) if on_cpu else 1
        return BatchShape(tuple(devices), steps, math.ceil(each / steps))
    fitting = max((_CPU_BYTES if on_cpu else device_bytes() // 2) // max(program.peak_bytes, 1), 1)
    share = math.ceil(each / _FEWEST_BATCHES)
    width = min(fitting, share, _CPU_WIDTH if on_cpu else share)
    # A CPU maps fresh pages for every call, so several chunks in one call share that cost.
    steps = min(max(_CPU_SEQUENCE, fitting // width), share // width) if on_cpu else 1
    batches = math.ceil(each / (steps * width))
    if width > 1:
        return BatchShape(tuple(devices), steps, math.ceil(each / (batches * steps)))
    return BatchShape(tuple(devices), math.ceil(each / batches), 1)


_runners: collections.deque[tuple[Fingerprint, BatchShape, Any]] = collections.deque(
    maxlen=_KEPT_RUNNERS
)


def runner(program: Program, shape: BatchShape) -> Any:
    """A jitted `(key data, grid, start, last) -> leaves`. Tasks past `last` repeat that one.

    The leaves stay on their devices, so no device waits for one that has failed. A program that
    was run recently is not compiled again.
    """
    for identity, other_shape, built in list(_runners):
        if other_shape == shape and identity.stands_for(program.identity):
            return built
    built = _build(program, shape)
    _runners.append((program.identity, shape, built))
    return built


def _build(program: Program, shape: BatchShape) -> Any:
    mesh = Mesh(np.array(shape.devices), ("tasks",))
    each = shape.steps * shape.width

    def on_device(key: Any, grid: list[Any], start: Any, last: Any) -> list[Any]:
        def task(index: Any) -> list[Any]:
            replication, point = jnp.divmod(index, len(grid[0]) if grid else 1)
            return program.run(jax.random.fold_in(key, replication), [x[point] for x in grid])

        first = start + jax.lax.axis_index("tasks") * each
        tasks = jnp.minimum(first + jnp.arange(each, dtype=jnp.int32), last)
        return jax.lax.map(task, tasks, batch_size=shape.width if shape.width > 1 else None)

    everywhere = PartitionSpec()
    # Users' scans start from constants, which the check on varying axes would refuse.
    sharded = jax.shard_map(
        on_device, mesh=mesh, in_specs=everywhere, out_specs=PartitionSpec("tasks"), check_vma=False
    )
    return jax.jit(
        lambda data, grid, start, last: sharded(
            jax.random.wrap_key_data(data, impl=program.key_impl), grid, start, last
        ),
        compiler_options=fusion.SAFE_OPTIONS if shape.devices[0].platform == "cpu" else None,
    )
