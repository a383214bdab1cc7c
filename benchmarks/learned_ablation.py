"""The learned score's rows of `benchmarks.ablation`."""

import functools
from typing import Any
from unittest import mock

import jax
import numpy as np

import jaxctw
from benchmarks import report
from benchmarks.experiment_cases import DEVELOPMENT, worst_direction_error
from benchmarks.reading_cases import READINGS
from benchmarks.report import Table, percent
from jaxctw.learned import last_layer, schedule, steering
from jaxctw.learned.predictor import marginal

RUNS = 6

# Each row: the module, its changed constants, and a case on which the mechanism should matter.
MECHANISMS = {
    "the solved last layer": (last_layer, {"_RIDGES": {True: 2 * [(1e6, 1e6)]}}, "dropout"),
    "repeated passes over a round": (schedule, {"_MOST_EPOCHS": 1}, "dropout"),
    "turning the directions": (steering, {"_TURNING": 1e6}, "dose"),
    "short steps where the simulator is smooth": (steering, {"_SMOOTH": 1.0}, "censored"),
    "atoms": (marginal, {"_COMMON": 2.0}, "censored"),
}


def measure(name: str) -> np.ndarray:
    """The error in the worst direction, the coverage and the flags, at the default budget."""
    jax.clear_caches()  # a constant is read in tracing
    case: Any = (DEVELOPMENT | READINGS)[name]
    if name in DEVELOPMENT:
        entry = functools.partial(jaxctw.experiment_information, missing=case.missing)
    else:
        entry = functools.partial(jaxctw.fisher_information, method=jaxctw.LearnedScore())
    estimate = functools.partial(entry, case.simulate, case.theta, bounds=case.bounds)
    found = jaxctw.replicate(estimate, jax.random.key(2026), RUNS, batch_size=1, progress=False)
    truth, (lower, upper) = case.truth(), found.interval()
    error = np.mean([worst_direction_error(matrix, truth) for matrix in found.matrix])
    covered = (lower <= truth) & (truth <= upper)
    return np.array([error, covered.mean(), np.mean(found.status > 0)])


def compare(_: report.Targets) -> None:
    """One row for each mechanism."""
    table, usual = (
        Table("without", "case", "error", "coverage", "flagged"),
        functools.cache(measure),
    )
    for mechanism, (module, changes, name) in MECHANISMS.items():
        before = usual(name)
        with mock.patch.multiple(module, **changes):
            pairs = zip(before, measure(name), (1, 0, 0), strict=True)
        table.row(mechanism, name, *(f"{percent(a, n)} → {percent(b, n)}" for a, b, n in pairs))
