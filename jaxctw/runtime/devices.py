"""The device that a computation will run on, and how much memory it may plan to use."""

import contextlib
import functools
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import jax

_ASSUMED_HOST_BYTES = 8 * 2**30
_ASSUMED_ACCELERATOR_BYTES = 4 * 2**30  # of one that gives no statistics; few have less
_OF_MAPS = 0.6  # the rest is for one more estimate, and for programs that are not ours
_IN_FLIGHT = 8  # one part in this of the memory; a block may be twice the size that is asked for


def default_device() -> Any:
    """Return the device that `jax.default_device` names, or else the default backend's first."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def on_cpu() -> bool:
    """Whether that is a CPU, as it can be on a machine that has a GPU."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return (getattr(chosen, "platform", chosen) or jax.default_backend()) == "cpu"


def device_bytes() -> int:
    """Memory of the default device: an accelerator's own, or else the host's."""
    return _bytes_of(default_device())


def paths_at_once(bytes_per_path: int) -> int:
    """How many paths may be in flight together."""
    return max(device_bytes() // _IN_FLIGHT // max(bytes_per_path, 1), 1)


def is_short_of_maps() -> bool:
    """Whether the process has used most of the memory maps that Linux allows it.

    Every kernel of a CPU program maps pages of its own, and XLA aborts the process if it cannot.
    """
    with contextlib.suppress(OSError, ValueError):
        allowed = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > _OF_MAPS * allowed
    return False


@functools.cache
def _bytes_of(device: Any) -> int:
    """Find a device's memory. For a CPU that is the host's, or its container's limit."""
    statistics = device.memory_stats() or {}
    if statistics.get("bytes_limit"):
        return int(statistics["bytes_limit"])
    if device.platform != "cpu":
        return _ASSUMED_ACCELERATOR_BYTES
    total = _ASSUMED_HOST_BYTES
    with contextlib.suppress(AttributeError, ValueError):  # Windows has no sysconf
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([total, *cgroup_limits(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))])


def cgroup_limits(membership: Path, mount: Path) -> Iterator[int]:
    """The memory limits of this process's control group and of every group above it.

    Slurm sets its limit on the job, some levels above the task's own group.
    """
    lines = ["0::/", "0:memory:/"]  # a container may see its own group as the root
    with contextlib.suppress(OSError):
        lines += membership.read_text().splitlines()
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"  # versions 1 and 2
        own = PurePosixPath(group.lstrip("/"))
        for folder in (own, *own.parents):
            with contextlib.suppress(OSError, ValueError):  # absent, or "max"
                yield int((mount / controllers / folder / name).read_text())
