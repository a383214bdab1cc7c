"""The speed and memory of three jobs on the default device, as a table for the manual.

python -m benchmarks.device

Each job runs in a new process, so that its compile time and its peak memory are its own. A job's
answer is checked against the exact information before its time is reported.
"""

import argparse
import concurrent.futures
import functools
import multiprocessing
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxctw
from benchmarks import report
from benchmarks.simulators import cases
from benchmarks.simulators.experiment_cases import DEVELOPMENT

FOUR, LENGTH = cases.STANDARD["four-state"], 2000
_TOLERANCE = 0.15  # of the matrix's norm; several times the error of any job


class Job(NamedTuple):
    """A call, the time steps that it simulates, one path of its simulator, and its exact answer."""

    title: str
    call: Callable[[], jaxctw.Estimate]
    steps: float
    path: Callable[[Any], Any]
    truth: np.ndarray


def _chain(budget: float) -> tuple[Callable[[Any], jaxctw.Estimate], Callable[[Any], Any]]:
    """An estimate for a user's four-state scan, and one path of it."""
    simulate = cases.table_scan(FOUR.source)
    options = {"alphabet_size": 4, "depth": 1, "budget": budget, "progress": False}
    estimate = functools.partial(jaxctw.fisher_information, simulate, FOUR.theta, **options)
    return estimate, lambda key: simulate(key, FOUR.theta, LENGTH)


def study(scale: int) -> Job:
    """Many small estimates."""
    (estimate, path), count = _chain(FOUR.budget), 200 * scale
    key = jax.random.key(0)
    call = functools.partial(jaxctw.replicate, estimate, key, count, progress=False)
    title = f"A study: {count:,} estimates of {FOUR.budget:.1e} symbols"
    return Job(title, call, count * FOUR.budget, path, FOUR.truth())


def large_estimate(scale: int) -> Job:
    """One plain call."""
    budget = 2e8 * scale
    estimate, path = _chain(budget)
    call = functools.partial(estimate, jax.random.key(0))
    return Job(f"One estimate of {budget:.0e} symbols", call, budget, path, FOUR.truth())


def experiment(scale: int) -> Job:
    """The learned score, on an outbreak."""
    case, runs, key = DEVELOPMENT["outbreak"], 5e4 * scale, jax.random.key(0)
    call = functools.partial(
        jaxctw.experiment_information, case.simulate, case.theta, key, runs=runs, progress=False
    )

    def path(key: Any) -> Any:
        return case.simulate(key, np.array(case.theta))

    steps = runs * len(jax.eval_shape(path, key))
    return Job(f"An experiment of {runs:.0e} runs", call, steps, path, case.truth())


def measure(make: Callable[[int], Job]) -> list[str]:
    """One row of the table. An accelerator gets twenty times the work of a CPU."""
    jax.config.update("jax_num_cpu_devices", os.cpu_count() or 1)
    is_cpu = jax.default_backend() == "cpu"
    job = make(1 if is_cpu else 20)
    first = report.seconds(job.call)
    matrices = np.reshape(job.call().matrix, (-1, *job.truth.shape))
    if not np.linalg.norm(matrices.mean(0) - job.truth) < _TOLERANCE * np.linalg.norm(job.truth):
        raise RuntimeError(f"{job.title} gave {matrices.mean(0)}, for an exact {job.truth}.")
    peak = report.peak_gib()

    length = len(jax.eval_shape(job.path, jax.random.key(0)))
    keys = jax.random.split(jax.random.key(0), (2**21 if is_cpu else 2**26) // length)
    alone = functools.partial(jax.jit(jax.vmap(job.path)), keys)
    later, simulating = report.median_seconds(job.call, alone)
    ratio = (later / job.steps) / (simulating / (len(keys) * length))
    speed, compiling = job.steps / later, first - later
    return [job.title, f"{speed:.1e}", f"{ratio:.2f}", f"{compiling:.0f}", f"{peak:.2f}"]


def main() -> None:
    """Name the device, and print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--name-only", action="store_true", help="name the device, and stop")
    is_name_only = parser.parse_args().name_only
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # this process holds the device too
    report.start()
    if jax.default_backend() == "cpu":
        print("JAX sees no accelerator, so these figures are the CPU's. For one, install its JAX.")
    if is_name_only:
        return
    table = report.Table(
        "job", "time steps a second", "time over the simulator's alone", "compiling, s", "peak GiB"
    )
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for row in pool.map(measure, (study, large_estimate, experiment)):
            table.row(*row)


if __name__ == "__main__":
    main()
