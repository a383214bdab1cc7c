"""How much memory a computation may plan to use."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

from jaxctw.base.tracing import inner_jaxprs
from jaxctw.runtime.devices import default_device

_ASSUMED_HOST_BYTES = 8 * 2**30
_OF_MAPS = 0.6  # the rest is for one more estimate, and for programs that are not ours
_IN_FLIGHT = 8  # one part in this of the memory; a block may be twice the size that is asked for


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
    statistics = device.memory_stats() or {}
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


def peak_bytes(jaxpr: Any) -> int:
    """The most bytes alive at once if nothing were fused: XLA's own need is usually lower."""
    last_use = {id(v): i for i, equation in enumerate(jaxpr.eqns) for v in equation.invars}
    last_use |= {id(v): len(jaxpr.eqns) for v in jaxpr.outvars}
    expiring = [0] * (len(jaxpr.eqns) + 1)
    alive = peak = 0
    for i, equation in enumerate(jaxpr.eqns):
        for variable in equation.outvars:
            aval = variable.aval
            size = math.prod(aval.shape) * aval.dtype.itemsize if hasattr(aval, "dtype") else 0
            alive += size
            expiring[last_use.get(id(variable), i)] += size
        inner = map(peak_bytes, inner_jaxprs(equation))
        peak = max(peak, alive + max(inner, default=0))
        alive -= expiring[i]
    return peak
