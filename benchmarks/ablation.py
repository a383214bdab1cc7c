"""What each mechanism of `ScoreRegression`, the learned score and the fit earns, if switched off.

python -m benchmarks.ablation [fit] [pilot] [errors] [features] [search] [fitting]
    [slopes] [checkpoints] [copies] [scoring]

Each row names sources on which the mechanism should matter. Both sides of a comparison use the
same keys, so a small difference is real more often than the number of runs suggests.
"""

import functools
import sys
from types import SimpleNamespace
from typing import Any
from unittest import mock

import jax
import numpy as np

from benchmarks import accuracy, fit_ablation, learned_ablation, report, twin_ablation
from benchmarks.report import Table, percent
from benchmarks.simulators import cases
from benchmarks.simulators.field_cases import FIELD
from jaxctw.counting import tuning

CASES = cases.STANDARD | cases.AWKWARD | cases.FURTHER
CASES["far scale"] = cases.rescaled(cases.AWKWARD["probit"], 1e4, 0)
_WEAR = FIELD["wear"]
_EXACT = SimpleNamespace(alphabet_size=2, fisher_information=lambda _: _WEAR.truth())
CASES["wear"] = cases.Case(_EXACT, _WEAR.theta, 128, 1e7, simulate=_WEAR.simulate)
_SEARCH, _MEASURE = tuning.PILOT_STAGES[:-2], tuning.PILOT_STAGES[-2:]

# Each row: the changed constants, a source, and the runs that it takes to resolve the difference.
FIT = {
    "the linear link": ({"LINKS": (False, False)}, "flip probabilities", 40),
    "the log link": ({"LINKS": (True, True)}, "symmetric", 100),
    "the lighter penalty": ({"SPLIT_PENALTY": 1e9}, "wear", 12),
    "the line": ({"CURVE_EVIDENCE": 0.0, "HANDOVER": 1e-9}, "symmetric", 100),
    "the cubic": ({"HANDOVER": 1e30}, "hidden Markov", 200),
}
PILOT = {
    "three of the six short stages": ({"PILOT_STAGES": _SEARCH[3:] + _MEASURE}, "far scale", 100),
    "the first long stage": (
        {"PILOT_STAGES": _SEARCH + _MEASURE[1:], "LONG_STAGES": 1},
        "parity",
        300,
    ),
    "the limit on the effect": ({"LARGEST_CHANGE": 8.0}, "symmetric", 300),
    "the allowance for deep contexts": ({"LONG_RUN_EFFECT": 0}, "wear", 12),
    "the cost of off-centre points": ({"OFF_CENTRE_COST": 0}, "small rate", 150),
}
ERRORS = {
    "the gap to the cubic": ({"EXPECTED_GAP": 0, "GAP_EVIDENCE": 1e9}, "slight cubic", 150),
    "the shrinking of that gap": ({"EXPECTED_GAP": 1e3}, "four-state", 50),
    "the bias past the cubic": ({"TRUNCATION": 0}, "temperature", 2000),
}


def measure(name: str, runs: int) -> np.ndarray:
    """The error, the interval's half width and coverage, and that of `matrix ± 2 stderr`."""
    found, truth = accuracy.run(CASES[name], runs), CASES[name].truth()
    lower, upper = found.interval()
    error, width = (
        np.linalg.norm(x, axis=(1, 2)).mean() / np.linalg.norm(truth)
        for x in (found.matrix - truth, (upper - lower) / 2)
    )
    near = np.abs(found.matrix - truth) <= 2 * found.stderr
    return np.array([error, width, np.mean((lower <= truth) & (truth <= upper)), near.mean()])


@functools.cache
def usual(name: str, runs: int) -> np.ndarray:
    """With every mechanism. A constant is read in tracing, so JAX's caches are cleared."""
    jax.clear_caches()
    return measure(name, runs)


def compare(mechanisms: dict[str, tuple[dict[str, Any], str, int]], _: report.Targets) -> None:
    """One row for each mechanism."""
    table = Table("without", "source", "runs", "error", "interval", "coverage", "of `± 2 stderr`")
    for mechanism, (changes, *study) in mechanisms.items():
        before = usual(*study)
        jax.clear_caches()
        with mock.patch.multiple(tuning, **changes):
            pairs = zip(before, measure(*study), (2, 1, 0, 0), strict=True)
        table.row(mechanism, *study, *(f"{percent(a, n)} → {percent(b, n)}" for a, b, n in pairs))


if __name__ == "__main__":
    groups = {"fit": FIT, "pilot": PILOT, "errors": ERRORS}
    sections: dict[str, Any] = {
        name: functools.partial(compare, group) for name, group in groups.items()
    }
    sections |= {"features": learned_ablation.of_features, "search": learned_ablation.of_search}
    sections["fitting"] = fit_ablation.of_the_search
    sections["slopes"] = twin_ablation.of_slopes
    sections["checkpoints"] = twin_ablation.of_checkpoints
    sections["copies"] = twin_ablation.of_copies
    sections["scoring"] = twin_ablation.of_scoring
    sys.exit(report.run_sections(__doc__, sections, cpu_devices=1))
