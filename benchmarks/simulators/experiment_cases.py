"""Finite experiments at the settings that their fields use, each with its exact likelihood.

`python -m benchmarks.simulators.experiment_cases [name ...]` rewrites their rows of
`experiment_truth.json`, from the exact scores of 100,000 runs. That is good to 1% or 2% in the
worst direction.
"""

import dataclasses
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from benchmarks.simulators import experiment_models as models
from benchmarks.simulators import further_experiments as further
from benchmarks.simulators import hard_experiments as hard
from benchmarks.simulators import held_out_experiments as held_out

_TRUTH = Path(__file__).with_name("experiment_truth.json")


@dataclasses.dataclass(frozen=True)
class ExperimentCase:
    """A model at one θ. `model` has `simulate(key, theta)` and `log_prob(theta, run)`."""

    name: str
    model: Any
    theta: list[float]
    missing: float | None = None
    bounds: Any = None

    @property
    def simulate(self) -> Callable[..., Any]:
        """All that an estimator is given."""
        return self.model.simulate

    def truth(self) -> np.ndarray:
        """The information in one run."""
        return np.array(json.loads(_TRUTH.read_text())[self.name])


def worst_direction_error(matrix: Any, truth: np.ndarray) -> float:
    """The largest relative error of `vᵀ I v` over all directions. No change of units alters it."""
    ratios = scipy.linalg.eigvalsh(np.asarray(matrix, float), truth)
    return float(np.abs(ratios - 1).max())


def exact_information(case: ExperimentCase, runs: int = 100_000) -> np.ndarray:
    """The covariance of the exact score, whose mean must be zero."""
    with jax.enable_x64():
        theta = jnp.array(case.theta, float)

        def score(key: Any) -> Any:
            return jax.jacfwd(case.model.log_prob)(theta, case.simulate(key, theta))

        keys = jax.random.split(jax.random.key(99), runs)
        scores = np.asarray(jax.jit(lambda keys: jax.lax.map(score, keys, batch_size=250))(keys))
    mean, information = scores.mean(0), scores.T @ scores / runs
    if runs * mean @ np.linalg.solve(information, mean) > 20 + 2 * len(mean):
        raise ValueError(f"The likelihood of {case.name} is not that of its simulator.")
    return information


DEVELOPMENT = {
    case.name: case
    for case in [
        ExperimentCase("outbreak", models.Outbreak(), np.log([0.6, 0.25]).tolist()),
        ExperimentCase("growth", models.Growth(), [0.015, 500.0, 10.0, 2.3]),
        ExperimentCase("dose", models.Dose(), np.log([1, 8, 0.15, 0.14, 0.26, 0.1]).tolist()),
        ExperimentCase("decision", models.Decision(), [3.0, 1.5, 1.2, 0.25]),
        ExperimentCase("bandit", models.Bandit(), [-0.8, 1.4, 0.3]),
        ExperimentCase("stimulus", models.Stimulus(), [-3.0, 3.0, 1.8, -2.0]),
        ExperimentCase("induction", models.Induction(), [-1.6, -1.0, 1.6, 1.4]),
        ExperimentCase("dropout", models.Dropout(), [50.0, -0.8, 2.0, 1.3, -2.3], np.nan),
        ExperimentCase("births", models.Births(), [2.0]),
    ]
}
"""The experiments that the method was developed on. `docs/accuracy.md` describes each."""

HARD = {
    case.name: case
    for case in [
        ExperimentCase("warfarin", hard.Warfarin(), hard.WARFARIN, bounds=(0, None)),
        ExperimentCase("snapshot", hard.Snapshot(), np.log([0.8, 1.5, 30]).tolist()),
        ExperimentCase("bleaching", hard.Bleaching(), [3.0, 40.0, 2.9]),
        ExperimentCase("chaos", hard.Chaos(), [2.8, 1.0, -2.3]),
        ExperimentCase("panel", hard.Panel(), [1.0, -0.7, 0.0]),
        ExperimentCase("means", hard.Means(), 30 * [1.0]),
    ]
}
"""Harder ones, on which it was developed too."""

FURTHER = {
    case.name: case
    for case in [
        ExperimentCase("recapture", further.Recapture(), [1.0, -0.5, 0.4]),
        ExperimentCase("survey", further.Survey(), np.linspace(-1.5, 1.5, 10).tolist()),
        ExperimentCase("drift", further.Drift(), [0.1, 0.3], bounds=([-0.5, 0], [0.9, 1])),
        ExperimentCase("tracking", further.Tracking(), [0.9, 2e-3, 40.0, 3e3]),
        ExperimentCase("decay", further.Decay(), [40.0, 0.15, 2.0], bounds=(0, None)),
    ]
}
"""Experiments from other fields, which were consulted in setting its rules."""

HELD_OUT = {
    case.name: case
    for case in [
        ExperimentCase("assay", held_out.Assay(), [0.3, 1.5, -2.0]),
        ExperimentCase("fatigue", held_out.Fatigue(), [7.5, 1.5, 1.8]),
        ExperimentCase("ringdown", held_out.Ringdown(), [0.7, 0.08, -1.6, -1.2]),
        ExperimentCase("occupancy", held_out.Occupancy(), [-1.0, 1.2, -0.3]),
        ExperimentCase("relapse", held_out.Relapse(), [1.5, 4.0, -2.6], bounds=([0, 0, -9], None)),
        ExperimentCase("staircase", held_out.Staircase(), [30.0, 2.5]),
    ]
}
"""Experiments that played no part in any of that. Tuning on them would end their use."""

FORCED = ExperimentCase("forced", models.Forced(), [0.5, 0.5])
"""A long run under one fixed input."""

LINEAR = {
    "pair": ExperimentCase("pair", held_out.Ring(12, 2), [0.5, 0.25, 1.0, -0.5]),
    "ring": ExperimentCase("ring", held_out.Ring(10, 8), [0.5, 0.25, 1.0, -0.5]),
}
"""Linear Gaussian models, on two channels and on eight."""

CASES = DEVELOPMENT | HARD | FURTHER | HELD_OUT | LINEAR | {"forced": FORCED}

if __name__ == "__main__":
    stored = json.loads(_TRUTH.read_text()) if _TRUTH.exists() else {}
    for name in sys.argv[1:] or CASES:
        stored[name] = [[float(f"{x:.9g}") for x in row] for row in exact_information(CASES[name])]
    rows = (f"  {json.dumps(name)}: {json.dumps(matrix)}" for name, matrix in stored.items())
    _TRUTH.write_text("{\n" + ",\n".join(rows) + "\n}\n")
