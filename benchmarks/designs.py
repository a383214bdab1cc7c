"""Standard errors, identifiability and searched designs, each judged by the exact likelihood.

python -m benchmarks.designs [warfarin] [flat] [weak] [logistic] [births] [dose] [clearance] [many]

`RUNS=n` in the environment sets how many estimates or searches each case gets.
"""

import dataclasses
import functools
import os
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxctw
from benchmarks import report
from benchmarks.report import Table, percent
from benchmarks.simulators import experiment_models as models
from benchmarks.simulators.experiment_cases import CASES, exact_information

KEYS = functools.partial(jax.random.split, num=int(os.environ.get("RUNS", "2")))
SEED = 2026
# For 32 patients, by PopED's linearization (Nyberg and others, Br J Clin Pharmacol, 2015).
PUBLISHED = np.array([4.74, 2.76, 13.9, 25.6, 30.3, 25.8, 11.2]) / 100
HOURS = 0.25, 120


def estimates(simulate: Any, theta: Any, **options: Any) -> list[jaxctw.Estimate]:
    """One for each key."""
    call = functools.partial(jaxctw.experiment_information, simulate, theta, progress=False)
    return [call(key, **options) for key in KEYS(jax.random.key(SEED))]


def warfarin(targets: report.Targets) -> None:
    """Relative standard errors for 32 patients, at the default budget."""
    case = CASES["warfarin"]
    tables = [
        jaxctw.standard_errors(x, 32)
        for x in estimates(case.simulate, case.theta, bounds=case.bounds)
    ]
    exact = jaxctw.standard_errors(case.truth(), 32, theta=case.theta)
    relative = np.array([x.relative for x in tables])
    (lower, upper) = np.stack([x.interval() for x in tables], 1)
    covered = (lower <= exact.absolute) & (exact.absolute <= upper)
    table = Table("parameter", "PopED", "exact", "found", "covered")
    for k, published in enumerate(PUBLISHED):
        found = targets.judge(
            percent(relative[:, k]), np.all(abs(relative[:, k] / published - 1) < 0.15)
        )
        table.row(
            k,
            percent(published),
            percent(exact.relative[k]),
            found,
            f"{covered[:, k].sum()} of {len(tables)}",
        )
    print("\nCoverage:", targets.judge(percent(covered.mean()), covered.mean() >= 0.9), flush=True)


def flat(targets: report.Targets) -> None:
    """A decay whose amplitude is the product of two parameters."""

    def decay(key: Any, theta: Any) -> Any:
        curve = theta[0] * theta[1] * jnp.exp(-theta[2] * np.arange(8) / 2)
        return curve + 0.3 * jax.random.normal(key, (8,))

    table, truth = Table("verdicts", "weakest", "degrees off"), np.array([2, -1.5, 0]) / 2.5
    for found in map(jaxctw.identifiability, estimates(decay, [2, 1.5, 0.7])):
        angle = np.degrees(np.arccos(min(abs(found.directions[0] @ truth), 1)))
        is_right = found.verdicts == ("flat", "identified", "identified")
        table.row(
            targets.judge(", ".join(found.verdicts), is_right),
            f"{found.information[0]:.1e}, up to {found.interval()[1][0]:.1e}",
            targets.judge(f"{angle:.1f}", angle < 15),
        )


def weak(targets: report.Targets) -> None:
    """Models that are identified, on few runs."""
    table = Table("case", "runs", "exact weakest", "least upper end", "unresolved", "flat")
    for name in ("snapshot", "warfarin"):
        case = CASES[name]
        exact = jaxctw.identifiability(case.truth()).information[0]
        found = [
            jaxctw.identifiability(x)
            for x in estimates(case.simulate, case.theta, runs=5000, bounds=case.bounds)
        ]
        open_, flat = (
            sum(verdict in x.verdicts for x in found) for verdict in ("unresolved", "flat")
        )
        upper = min(x.interval()[1].min() for x in found)
        table.row(
            name,
            5000,
            f"{exact:.2g}",
            f"{upper:.2g}",
            f"{open_} of {len(found)}",
            targets.judge(str(flat), not flat),
        )


def search(
    exact: Callable[[Any], float],
    best: Any,
    least: float,
    targets: report.Targets,
    *args: Any,
    **options: Any,
) -> None:
    """`args` are the simulator, θ, the start and the limits. `exact` judges a design."""
    table = Table("design", "share of the best", "gain", "exact gain", "seconds")
    start = exact(np.asarray(args[2]))
    for key in KEYS(jax.random.key(SEED)):
        began = time.perf_counter()
        found = jaxctw.optimize_design(*args[:3], key, args[3], progress=False, **options)
        seconds, value = time.perf_counter() - began, exact(found.design)
        table.row(
            np.sort(np.ravel(found.design)).round(2).tolist(),
            targets.judge(percent(value / exact(best)), value >= least * exact(best)),
            "{:.3g} ({:.3g} to {:.3g})".format(found.gain, *found.gain_interval),
            f"{value / start:.3g}" if start else "infinite",
            f"{seconds:.0f}",
        )
    print("\nThe reference design is", np.round(best, 2).tolist(), flush=True)


def logistic(targets: report.Targets) -> None:
    """Twenty subjects at each of two doses. The start has one dose only, and far too high."""

    def simulate(key: Any, theta: Any, doses: Any) -> Any:
        return jnp.sum(jax.random.logistic(key, (20, 2)) < (theta[0] + theta[1] * doses)[None], 0)

    def exact(doses: Any) -> float:
        rows, weights = np.stack([np.ones(2), doses]), 1 / (2 + 2 * np.cosh(doses - 1))
        return float(jaxctw.design_criterion(rows * weights @ rows.T, "D"))

    search(
        exact,
        1 + np.array([-1.5434, 1.5434]),
        0.96,
        targets,
        simulate,
        [-1.0, 1.0],
        [4.0, 4.0],
        (-5, 7),
    )


def criterion_of(
    name: str, model: Any, runs: int, thetas: Any = None, **options: Any
) -> Callable[[Any], float]:
    """By exact scores on the same keys, as a geometric mean over the values of θ."""

    @functools.cache
    def at(*design: float) -> float:
        cases = (
            dataclasses.replace(CASES[name], model=model(np.array(design)), theta=x)
            for x in thetas or [CASES[name].theta]
        )
        values = [
            jaxctw.design_criterion(exact_information(x, runs), "D", **options) for x in cases
        ]
        return float(np.prod(values) ** (1 / len(values)))

    return lambda design: at(*np.ravel(design).tolist())


def births(targets: report.Targets) -> None:
    """The time of the first of two counts."""
    exact = criterion_of("births", lambda x: models.Births(x.item()), 20_000)

    def simulate(key: Any, theta: Any, time: Any) -> Any:
        return models.Births(time).simulate(key, theta)

    theta = CASES["births"].theta
    search(exact, models.Births.first, 0.98, targets, simulate, theta, 0.1, (0.01, 0.99))


def linearized(hours: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """The first-order approximation of the dose case, as PopED makes it."""

    def levels(logs: np.ndarray) -> np.ndarray:
        absorption, volume, clearance = np.exp(logs)
        shape = np.exp(-clearance / volume * hours) - np.exp(-absorption * hours)
        return np.log(absorption * shape / (volume * absorption - clearance))

    slopes = (
        np.array([levels(theta[:3] + x) - levels(theta[:3] - x) for x in 1e-5 * np.eye(3)]) / 2e-5
    )
    parts = np.exp(2 * theta[3:, None, None]) * [
        *(np.outer(x, x) for x in slopes[1:]),
        np.eye(len(hours)),
    ]
    precision = np.linalg.inv(parts.sum(0))
    variances = 2 * np.einsum("aij,bji->ab", precision @ parts, precision @ parts)
    return scipy.linalg.block_diag(slopes @ precision @ slopes.T, variances)


def sampling_times(factors: tuple[float, ...], of: Any, targets: report.Targets) -> None:
    """Four times, against the best of a linearization. `factors` are on the clearance."""
    thetas = [CASES["dose"].theta + np.log(factor) * np.eye(6)[2] for factor in factors]

    def loss(logs: np.ndarray) -> float:
        matrices = np.array([linearized(np.exp(logs), x) + 1e-9 * np.eye(6) for x in thetas])
        return -np.log(jaxctw.design_criterion(matrices, "D", of=of) + 1e-30).mean()

    best = scipy.optimize.differential_evolution(loss, 4 * [np.log(HOURS)], maxiter=30, seed=0).x
    exact = criterion_of("dose", models.Dose, 10_000, thetas, of=of)
    given = (
        lambda key, theta, hours: models.Dose(hours).simulate(key, theta),
        thetas[0],
        [8.0, 12, 24, 36],
        HOURS,
    )
    search(exact, np.sort(np.exp(best)), 0.9, targets, *given, of=of, alternatives=thetas[1:])


def many(targets: report.Targets) -> None:
    """Two thousand candidates."""
    rows = np.vander(np.linspace(-1, 1, 2000), 4)
    table, matrices = Table("2,000 matrices", "seconds"), list(rows[:, :, None] * rows[:, None])
    for function in (jaxctw.combine, jaxctw.allocate):
        seconds = report.seconds(functools.partial(function, matrices))
        table.row(f"`{function.__name__}`", targets.judge(f"{seconds:.2f}", seconds < 3))


SECTIONS: dict[str, Any] = {f.__name__: f for f in (warfarin, flat, weak, logistic, births, many)}
SECTIONS["dose"] = functools.partial(sampling_times, (1,), None)
SECTIONS["clearance"] = functools.partial(sampling_times, (1, 0.5, 2), [2])

if __name__ == "__main__":
    sys.exit(report.run_sections(__doc__, SECTIONS, cpu_devices=1))
