"""The learned score's rows of `benchmarks.ablation`."""

import functools
from typing import Any
from unittest import mock

import jax
import numpy as np

import jaxctw
from benchmarks import report
from benchmarks.experiment_cases import DEVELOPMENT, worst_direction_error
from benchmarks.field_cases import FIELD
from benchmarks.reading_cases import READINGS
from benchmarks.report import Table, percent
from jaxctw.learned import last_layer, schedule, steering
from jaxctw.learned.predictor import marginal

RUNS = {"rate": 12, "experiment": 4}
_TOGETHER = [(ridge, ridge) for ridge in (1e6, 0.3, 0.02, 0.002)]

# Each row: the module, its changed constants, and a case on which the mechanism should matter.
MECHANISMS = {
    "the solved last layer": (last_layer, {"_RIDGES": {False: 2 * [(1e6, 1e6)]}}, "levels"),
    "solving for the waves last": (last_layer, {"_RIDGES": {False: _TOGETHER}}, "wander"),
    "the shortest window": (schedule, {"_PARTS": 1}, "wander"),
    "short steps where the simulator is smooth": (steering, {"_SMOOTH": 1.0}, "wander"),
    "repeated passes over a round": (schedule, {"_MOST_EPOCHS": 1}, "regime"),
    "atoms": (marginal, {"_COMMON": 2.0}, "censored"),
    "turning the directions": (steering, {"_TURNING": 1e6}, "growth"),
}


def measure(name: str) -> np.ndarray:
    """The error in the worst direction, the half width, the coverage and the flags."""
    jax.clear_caches()  # a constant is read in tracing
    case: Any = (DEVELOPMENT | FIELD | READINGS)[name]
    if name in DEVELOPMENT:
        entry = functools.partial(jaxctw.experiment_information, missing=case.missing)
        runs = RUNS["experiment"]
    else:
        entry = functools.partial(jaxctw.fisher_information, method=jaxctw.LearnedScore())
        runs = RUNS["rate"]
    rows, truth = [], case.truth()
    for key in jax.random.split(jax.random.key(2026), runs):
        found = entry(case.simulate, case.theta, key, bounds=case.bounds, progress=False)
        lower, upper = found.interval()
        covered = np.mean((lower <= truth) & (truth <= upper))
        width = np.median(np.diag(upper - lower) / 2 / np.diag(truth))
        rows.append([worst_direction_error(found.matrix, truth), width, covered, found.status > 0])
    return np.mean(rows, 0)


def compare(_: report.Targets) -> None:
    """One row for each mechanism, at the default budget."""
    table = Table("without", "case", "error", "interval", "coverage", "flagged")
    usual = functools.cache(measure)
    for mechanism, (module, changes, name) in MECHANISMS.items():
        before = usual(name)
        with mock.patch.multiple(module, **changes):
            pairs = zip(before, measure(name), (1, 0, 0, 0), strict=True)
        table.row(mechanism, name, *(f"{percent(a, n)} → {percent(b, n)}" for a, b, n in pairs))
