"""The time that a large study takes to summarize: `python -m benchmarks.summaries`."""

import sys

import numpy as np

import jaxctw
from benchmarks.report import Table, Targets, median_seconds, run_sections
from jaxctw.base.errors import Errors, standard_error

POINTS, REPLICATIONS, D, GROUPS = 1000, 1000, 3, 16
TRUTH = np.eye(D, dtype="f4")
GRID = [{"method": name, "theta": x} for name in "ab" for x in np.linspace(0, 1, POINTS // 2)]


def made_up_study() -> jaxctw.Estimate:
    """Return estimates with the arrays that a real study has, and random contents."""
    rng, shape = np.random.default_rng(0), (POINTS, REPLICATIONS)
    rows = rng.standard_normal((*shape, GROUPS, D, D), "f4")
    rows *= 0.01
    return jaxctw.Estimate(
        matrix=TRUTH + rows.sum(2),
        stderr=np.stack([standard_error(point, 1) for point in rows]),
        steps=np.ones((*shape, D), "f4"),
        status=64 * rng.binomial(1, 0.02, shape).astype("i4"),
        theta=np.zeros((*shape, D), "f4"),
        _errors=Errors(rows, np.zeros((*shape, D, D), "f4"), rows, GROUPS),
        names=tuple("abc"),
        symbols=10**6,
        depth=1,
        method="KLCurvature",
    )


def summaries(targets: Targets) -> None:
    """Time summaries beside NumPy's mean and standard deviation of the same matrices."""
    study, options = made_up_study(), {"over": GRID, "reference": {"method": "a"}}

    def table(results: object, truth: object, **more: object) -> object:
        summary = jaxctw.summarize(results, truth, **options, **more)
        return repr(summary), summary.to_frame().shape

    calls = {
        "NumPy's mean and sd of the matrices": lambda: (study.matrix.mean(1), study.matrix.std(1)),
        "The table of 3 × 3 estimates, with `reference`": lambda: table(study, TRUTH),
        "The same with `quantity=numpy.trace`": lambda: table(study, TRUTH, quantity=np.trace),
        "The table of one number a run": lambda: table(study.matrix[..., 0, 0], 1.0),
    }
    times = median_seconds(*calls.values(), turns=1)
    printed = Table(
        f"{POINTS:,} points of {REPLICATIONS:,} replications", "seconds", "over NumPy's"
    )
    for name, time in zip(calls, times, strict=True):
        printed.row(name, targets.judge(f"{time:.1f}", time < 30), f"{time / times[0]:.0f}")


if __name__ == "__main__":
    sys.exit(run_sections(__doc__, {"summaries": summaries}))
