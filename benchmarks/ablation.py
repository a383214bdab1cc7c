"""What each mechanism of the default method earns: it is switched off, and the rest kept.

python -m benchmarks.ablation [fit] [pilot] [errors]

Each row names sources on which the mechanism should matter. Both sides of a comparison use the
same keys, so a small difference is real more often than the number of runs suggests.
"""

import functools
import sys
from typing import Any
from unittest import mock

import jax
import numpy as np

from benchmarks import accuracy, cases, report
from benchmarks.report import Table, percent
from jaxctw.base import tuning

CASES = cases.STANDARD | cases.AWKWARD | cases.HELD_OUT
CASES["far scale"] = cases.rescaled(cases.AWKWARD["probit"], 1e4, 0)
_SEARCH, _MEASURE = tuning.PILOT_ROUNDS[:-2], tuning.PILOT_ROUNDS[-2:]

FIT = {
    "the linear link": ({"LINKS": (False, False)}, "flip probabilities"),
    "the log link": ({"LINKS": (True, True)}, "symmetric"),
    "the extended tree": ({"EXTRA_LEVELS": 0}, "burst channel"),
    "the line": ({"CURVE_EVIDENCE": 0.0, "HANDOVER": 1e-9}, "symmetric"),
    "the cubic": ({"CURVE_EVIDENCE": 1e9}, "probit"),
    "weights for each context": ({"CONTEXT_WEIGHTS": 0}, "pattern"),
    "the discount of starved contexts": ({"STARVED": 1e-3}, "logistic, d = 16"),
    "the pilot's symbols": ({"REUSE_PILOT": False}, "symmetric"),
}
PILOT = {
    "three of the six short rounds": ({"PILOT_ROUNDS": _SEARCH[3:] + _MEASURE}, "far scale"),
    "the first long round": ({"PILOT_ROUNDS": _SEARCH + _MEASURE[1:]}, "probit"),
    "the last round": ({"PILOT_ROUNDS": _SEARCH + _MEASURE[:1]}, "probit"),
    "the limit on the effect": ({"LARGEST_CHANGE": 8.0}, "symmetric"),
    "the cost of off-centre points": ({"OFF_CENTRE_COST": 0}, "small rate"),
}
ERRORS = {
    "the gap to the safe fit": ({"DOUBT": 0}, "slight cubic"),
    "the bias past the cubic": ({"TRUNCATION": 0}, "probit"),
}


def measure(name: str) -> np.ndarray:
    """The error, the interval's coverage, and that of `matrix ± 2 stderr`."""
    case = CASES[name]
    found, truth = accuracy.run(case, accuracy.runs_for(case, 0.5)), case.truth()
    lower, upper = found.interval()
    errors = np.linalg.norm(found.matrix - truth, axis=(1, 2)) / np.linalg.norm(truth)
    near = np.abs(found.matrix - truth) <= 2 * found.stderr
    return np.array([errors.mean(), np.mean((lower <= truth) & (truth <= upper)), near.mean()])


def compare(mechanisms: dict[str, tuple[dict[str, Any], str]], _: report.Targets) -> None:
    """One row for each mechanism. A constant is read in tracing, so JAX's caches are cleared."""
    jax.clear_caches()
    usual = {name: measure(name) for name in {name for _, name in mechanisms.values()}}
    table = Table("without", "source", "error", "coverage", "of `± 2 stderr`")
    for mechanism, (changes, name) in mechanisms.items():
        jax.clear_caches()
        with mock.patch.multiple(tuning, **changes):
            pairs = zip(usual[name], measure(name), (2, 0, 0), strict=True)
        table.row(mechanism, name, *(f"{percent(a, n)} → {percent(b, n)}" for a, b, n in pairs))


if __name__ == "__main__":
    groups = {"fit": FIT, "pilot": PILOT, "errors": ERRORS}
    sections = {name: functools.partial(compare, group) for name, group in groups.items()}
    sys.exit(report.run_sections(__doc__, sections, cpu_devices=1))
