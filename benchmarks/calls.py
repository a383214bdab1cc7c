"""The first and the second time of a call with no settings, each pair in a new process.

python -m benchmarks.calls [name ...]
"""

import concurrent.futures
import multiprocessing
import sys
from typing import Any

import jax

import jaxctw
from benchmarks import report
from benchmarks.simulators import cases
from benchmarks.simulators.experiment_cases import DEVELOPMENT
from benchmarks.simulators.reading_cases import READINGS

FOUR, WANDER, GROWTH = cases.STANDARD["four-state"], READINGS["wander"], DEVELOPMENT["growth"]


def chain(key: Any) -> Any:
    """A user's four-state scan, which gets `ScoreRegression`"""
    return jaxctw.fisher_information(cases.table_scan(FOUR.source), FOUR.theta, key, progress=False)


def rate(key: Any) -> Any:
    """An AR(1), which gets `LearnedScore`"""
    return jaxctw.fisher_information(WANDER.simulate, WANDER.theta, key, progress=False)


def experiment(key: Any) -> Any:
    """The information in a growth curve"""
    return jaxctw.experiment_information(GROWTH.simulate, GROWTH.theta, key, progress=False)


def fit(key: Any) -> Any:
    """A fit of 40 such curves"""
    theta = jax.numpy.array(GROWTH.theta)
    runs = jax.vmap(GROWTH.simulate, (0, None))(jax.random.split(jax.random.key(9), 40), theta)
    return jaxctw.fit_experiment(GROWTH.simulate, runs, 1.3 * theta, key, progress=False)


CALLS = {call.__name__: call for call in (chain, rate, experiment, fit)}


def measure(name: str) -> list[Any]:
    """One row of the table."""
    call = CALLS[name]
    times = [report.seconds(lambda seed=seed: call(jax.random.key(seed))) for seed in range(2)]
    return [call.__doc__, *(f"{x:.1f}" for x in times), f"{report.peak_gib():.2f}"]


if __name__ == "__main__":
    table = report.Table("call", "first, s", "second, s", "peak GiB")
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for row in pool.map(measure, sys.argv[1:] or CALLS):
            table.row(*row)
