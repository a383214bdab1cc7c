"""What every benchmark shares: devices, a line about the machine, and tables with verdicts."""

import argparse
import os
import platform
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np


def start(cpu_devices: int | None = None) -> None:
    """Make one CPU device a core, and say what is being measured. An accelerator is preferred."""
    jax.config.update("jax_num_cpu_devices", cpu_devices or os.cpu_count() or 1)
    device = jax.devices()[0]
    print(
        f"{jax.device_count()} x {device.device_kind} ({device.platform}), {os.cpu_count()} cores, "
        f"Python {platform.python_version()}, JAX {jax.__version__}",
        flush=True,
    )


def seconds(call: Callable[[], Any]) -> float:
    """Of one call."""
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def median_seconds(*calls: Callable[[], Any], turns: int = 3) -> list[float]:
    """Of each call, after one to warm up. They take turns, so that drift affects all alike."""
    times = [[seconds(call) for call in calls] for _ in range(turns + 1)]
    return np.median(times[1:], 0).tolist()


def peak_gib() -> float:
    """The most memory that this process has used: an accelerator's own, or else the host's."""
    statistics = jax.devices()[0].memory_stats() or {}
    return statistics.get("peak_bytes_in_use", peak_host_bytes()) / 2**30


def peak_host_bytes() -> int:
    """This process's peak resident memory. On Linux, `getrusage` would count its parent's too."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


class Table:
    """A Markdown table, printed a row at a time."""

    def __init__(self, *columns: str) -> None:
        print()
        self.row(*columns)
        print("|" + "---|" * len(columns))

    def row(self, *cells: Any) -> None:
        """Print one row."""
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


class Targets:
    """Verdicts on a run's targets, which decide its exit status."""

    def __init__(self) -> None:
        self.missed = 0

    def judge(self, text: str, met: Any) -> str:
        """`text`, marked if its target was missed."""
        self.missed += not met
        return text if met else f"{text} (MISSED)"


def run_sections(description: str, sections: dict[str, Any], cpu_devices: int | None = None) -> int:
    """Run the sections named on the command line, or all. Return 1 if a target was missed."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", help=f"any of {list(sections)}")
    chosen = parser.parse_args().sections or list(sections)
    if unknown := set(chosen) - set(sections):
        parser.error(f"unknown sections {sorted(unknown)}; choose from {list(sections)}")
    start(cpu_devices)
    targets = Targets()
    for name in chosen:
        sections[name](targets)
    return int(targets.missed > 0)


def percent(values: Any, digits: int = 1) -> str:
    """One share, or the range of several."""
    low, high = (f"{100 * f(values):.{digits}f}" for f in (np.min, np.max))
    return f"{low}%" if low == high else f"{low} to {high}%"
