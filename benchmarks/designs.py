"""Whether the design that is chosen from simulations is the best one by the exact likelihood.

python -m benchmarks.designs [births] [stimulus]
"""

import dataclasses
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxctw
from benchmarks import experiment_models as models
from benchmarks import report
from benchmarks.experiment_cases import DEVELOPMENT, exact_information
from benchmarks.report import Table, percent

_STEPS = np.arange(200)
WAVEFORMS = {
    "constant": np.full(200, 0.5),
    "one step": _STEPS >= 100,
    "two pulses": models.Stimulus.drive,
    "fast square": _STEPS % 6 < 3,
    "slow square": _STEPS % 40 < 20,
    "ramp": _STEPS / 200,
    "sine": (1 + np.sin(_STEPS / 5)) / 2,
}


def compare(
    name: str, model: Callable[[Any], Any], designs: dict, least: float, targets: report.Targets
) -> None:
    """One study over all the designs, at the default of 1e5 runs."""
    case, points = DEVELOPMENT[name], np.array([*designs.values()], float)

    def estimate(key: Any, design: Any) -> jaxctw.Estimate:
        return jaxctw.experiment_information(model(design).simulate, case.theta, key)

    found = jaxctw.replicate(estimate, jax.random.key(2026), 1, points, 1, progress=False)
    truths = [exact_information(dataclasses.replace(case, model=model(x)), 40_000) for x in points]
    ours, exact = (
        np.array([jaxctw.design_criterion(matrix, "D") for matrix in matrices])
        for matrices in (found.matrix[:, 0], truths)
    )
    table = Table("design", "D criterion", "exact", "flagged")
    for label, *values, status in zip(designs, ours, exact, found.status[:, 0], strict=True):
        table.row(label, *(f"{value:.3f}" for value in values), "yes" if status else "no")
    share = exact[ours.argmax()] / exact.max()
    verdict = targets.judge(percent(share), share >= least)
    print(f"\nChosen: {[*designs][ours.argmax()]}, with {verdict} of the best.", flush=True)


def births(targets: report.Targets) -> None:
    """The time of the first of two counts. The published best is 0.525."""
    times = {f"{time:.3f}": time for time in np.linspace(0.125, 0.925, 9)}
    compare("births", models.Births, times, 0.98, targets)


def stimulus(targets: report.Targets) -> None:
    """The drive of a neuron, between 0 and 1."""
    compare("stimulus", models.Stimulus, WAVEFORMS, 0.95, targets)


if __name__ == "__main__":
    sys.exit(report.run_sections(__doc__, {"births": births, "stimulus": stimulus}, cpu_devices=1))
