"""How much memory a computation may plan to use."""

import contextlib
import functools
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import jax

_ASSUMED_HOST_BYTES = 8 * 2**30


@functools.cache
def device_bytes() -> int:
    """Memory of the default device: an accelerator's own, or else the host's."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    if statistics.get("bytes_limit"):
        return int(statistics["bytes_limit"])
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
