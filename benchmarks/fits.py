"""Fits to data, against the exact maximum-likelihood estimate and in its standard errors.

python -m benchmarks.fits [section ...]

`CASES="a b"` in the environment chooses among the experiments.
"""

import os
import sys
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxctw
from benchmarks import report
from benchmarks.experiments import runs_at
from benchmarks.report import Table, percent
from benchmarks.simulators.experiment_cases import CASES, DEVELOPMENT, ExperimentCase
from benchmarks.simulators.observed_cases import OBSERVED
from jaxctw.fitting import result, scoring, visit, windows
from jaxctw.fitting.model import Model
from jaxctw.learned.plan import process_stages
from jaxctw.steps.problem import Problem, pose

OBSERVED_RUNS, DATA_SETS = 40, 200
# The parameters that are neither logarithms nor logits, and whether each must be positive.
NATURAL = {
    "growth": {0: True, 1: True, 2: True},
    "decision": {0: True, 1: True, 2: True, 3: True},
    "dropout": {0: True, 1: False},
    "births": {0: True},
    "pair": {0: False, 1: False, 2: False},
}


def far_start(case: ExperimentCase, seed: int) -> tuple[np.ndarray, Any]:
    """Each parameter doubled or halved, on its natural scale; and the bounds."""
    theta, natural = np.array(case.theta), NATURAL.get(case.name, {})
    shifts = np.random.default_rng(seed).choice([-1, 1], len(theta)) * np.log(2)
    start = np.where(
        [k in natural for k in range(len(theta))], theta * np.exp(shifts), theta + shifts
    )
    return start, (np.array([0 if natural.get(k) else -np.inf for k in range(len(theta))]), None)


def exact_fit(case: ExperimentCase, runs: np.ndarray) -> np.ndarray:
    """From the truth, in coordinates that its information whitens."""
    root = np.linalg.cholesky(np.linalg.inv(len(runs) * case.truth()))
    with jax.enable_x64():
        data = runs.astype(float) if runs.dtype.kind == "f" else runs
        total = jax.jit(lambda theta: jax.vmap(case.model.log_prob, (None, 0))(theta, data).sum())

        def loss(offset: np.ndarray) -> float:
            return np.nan_to_num(-float(total(case.theta + root @ offset)), nan=1e30, posinf=1e30)

        found = scipy.optimize.minimize(loss, np.zeros(len(root)), method="Powell", tol=1e-7)
    return case.theta + root @ np.atleast_1d(found.x)


def exact_errors(case: ExperimentCase) -> np.ndarray:
    """Of 40 runs."""
    return np.sqrt(np.diag(np.linalg.inv(OBSERVED_RUNS * case.truth())))


def data_set(case: ExperimentCase, seed: int) -> np.ndarray:
    """40 runs at the truth."""
    return runs_at(case, jax.random.key(seed), 0, OBSERVED_RUNS)


def fitted(case: ExperimentCase, observed: Any, seed: int, **options: Any) -> jaxctw.Fit:
    """From a far start."""
    start, bounds = far_start(case, seed)
    options |= {"bounds": bounds, "missing": case.missing, "progress": False}
    simulate = options.pop("simulate", case.simulate)
    return jaxctw.fit_experiment(simulate, observed, start, jax.random.key(1000 + seed), **options)


def root_mean_square(values: Any) -> float:
    """Over the parameters."""
    return float(np.sqrt(np.mean(np.square(values))))


def experiments(targets: report.Targets) -> None:
    """40 runs of each of the nine, at the default budget."""
    columns = "the start", "the fit", "errors over the exact", "converged", "p", "runs", "seconds"
    table = Table("case", *columns)
    for seed, name in enumerate(DEVELOPMENT):
        if name not in os.environ.get("CASES", name).split():
            continue
        case, runs, began = CASES[name], data_set(CASES[name], seed), time.perf_counter()
        fit, seconds = fitted(case, runs, seed), time.perf_counter() - began
        exact, errors = exact_fit(case, runs), exact_errors(case)
        distance, ratios = root_mean_square((fit.theta - exact) / errors), fit.stderr / errors
        table.row(
            name,
            f"{root_mean_square((far_start(case, seed)[0] - exact) / errors):.0f}",
            targets.judge(f"{distance:.2f}", distance <= 0.4),
            f"{ratios.min():.2f} to {ratios.max():.2f}",
            "yes" if fit.converged else "no",
            f"{fit.p_value:.2f}",
            f"{fit.spent:,}",
            f"{seconds:.0f}",
        )


def real_series(targets: report.Targets) -> None:
    """One run each, with three keys. The distance is the largest over the parameters."""
    table = Table("series", "key", "distance", "errors over the exact", "converged", "p")
    for (name, case), most in zip(OBSERVED.items(), (0.5, 0.8), strict=True):
        for seed in range(3):
            options = {"bounds": case.bounds, "progress": False}
            key = jax.random.key(seed)
            fit = jaxctw.fit_experiment(case.simulate, case.series, case.start, key, **options)
            distance = np.abs((fit.theta - case.exact) / case.errors).max()
            ratios = fit.stderr / case.errors
            table.row(
                name,
                seed,
                targets.judge(f"{distance:.2f}", distance <= most),
                f"{ratios.min():.2f} to {ratios.max():.2f}",
                "yes" if fit.converged else "no",
                f"{fit.p_value:.2f}",
            )


def on_host(targets: report.Targets) -> None:
    """A NumPy model with four parameters, from 20,000 runs."""
    case, table = CASES["pair"], Table("data set", "distance", "converged")
    simulate = jaxctw.host_simulator(case.model.simulate_on_host, dtype=float, channels=2)
    for seed in range(3):
        runs, start = data_set(case, seed), np.multiply(case.theta, [0.5, 2, 2, 0.5])
        options = {"runs": 20_000, "steps": 12, "progress": False}
        fit = jaxctw.fit_experiment(simulate, runs, start, jax.random.key(100 + seed), **options)
        distance = np.abs((fit.theta - exact_fit(case, runs)) / exact_errors(case)).max()
        verdict = targets.judge(f"{distance:.2f}", distance <= 1)
        table.row(seed, verdict, "yes" if fit.converged else "no")


def report_coverage(fits: list[jaxctw.Fit], truth: Any, targets: report.Targets) -> None:
    """Of each parameter's 95% interval; and the check's false alarms at the 5% level."""
    lower, upper = np.array([fit.interval() for fit in fits]).swapaxes(0, 1)
    covered = np.mean((lower <= [truth]) & ([truth] <= upper), 0)
    alarms = np.mean([fit.p_value <= 0.05 for fit in fits])
    Table("data sets", "coverage", "of each parameter", "false alarms").row(
        len(fits),
        targets.judge(percent(covered.mean()), 0.9 <= covered.mean() <= 0.98),
        percent(covered),
        targets.judge(percent(alarms), alarms <= 0.08),
    )


def coverage_of_runs(targets: report.Targets) -> None:
    """Whole fits from far starts, at 20,000 runs each. That is too few for the growth curve."""
    for name in os.environ.get("CASES", "pair growth").split():
        case = CASES[name]
        fits = [fitted(case, data_set(case, seed), seed, runs=20_000) for seed in range(DATA_SETS)]
        print(f"\n{name}: {sum(fit.converged for fit in fits)} of {len(fits)} converged")
        report_coverage(fits, case.theta, targets)


def slow_signal(key: Any, theta: Any, length: int) -> Any:
    """An AR(1) under white noise. θ is its mean, its correlation time and its deviation."""
    keep, (shocks, noise) = jnp.exp(-1 / theta[1]), jax.random.normal(key, (2, length))

    def step(value: Any, shock: Any) -> tuple[Any, Any]:
        return keep * value + jnp.sqrt(1 - keep**2) * shock, value

    return theta[0] + theta[2] * jax.lax.scan(step, shocks[-1], shocks)[1] + 0.3 * noise


def coverage_of_series(targets: report.Targets) -> None:
    """Series of 6,000 steps with a correlation time of 30.

    To save time, scores are reused. The first few series are fitted in whole. Each of the others
    takes one step of scoring, from the score that was learned nearest to its own estimate.
    """
    truth, bounds = np.array([2.0, 30.0, 1.0]), ([-np.inf, 0, 0], None)
    keys = jax.random.split(jax.random.key(7), DATA_SETS)
    series = np.asarray(jax.vmap(lambda key: slow_signal(key, truth, 6000))(keys), float)
    options = {"bounds": bounds, "progress": False}
    whole = [
        jaxctw.fit_process(slow_signal, series[k], [1, 15, 2], jax.random.key(k), **options)
        for k in range(2)
    ]
    print(*whole, sep="\n")

    problem: Problem = pose(slow_signal, truth, bounds, keys[0])
    problem = Problem(problem.theta, problem.lower, problem.upper, problem.simulator, burn_in=150)
    model = Model(problem, process_stages(problem, 10**6), jax.random.key(8))
    points = truth * np.exp(np.outer([-0.24, -0.12, 0, 0.12, 0.24], [0, 1, 0.5]))
    scores = [visit.learn_at(model, theta, 6, 2 * 10**6) for theta in points]

    def one_step(own: np.ndarray) -> jaxctw.Fit:
        def observed(counted: int) -> windows.Windows:
            return windows.windows_of([own[:, None]], model.stages.layout, counted)

        first = visit.visit(model, scores[2], observed)
        nearest = np.abs(points[:, 1] - (first.theta + first.move)[1]).argmin()
        last = visit.visit(model, scores[nearest], observed)
        search = scoring.Search(last.theta + last.move, last, fresh=last.simulated.size)
        return result.fit_of(search, model, "one series", is_interrupted=False)

    report_coverage(whole + [one_step(own) for own in series[len(whole) :]], truth, targets)


def wrong_models(targets: report.Targets) -> None:
    """Runs whose steps were shuffled among them, from 30,000 simulated runs."""
    table = Table("case", "p", "verdict")
    for name in ("outbreak", "dose", "bandit"):
        runs, rng = data_set(CASES[name], 0), np.random.default_rng(0)
        shuffled = np.stack([rng.permutation(step) for step in runs.swapaxes(0, 1)], 1)
        fit = fitted(CASES[name], shuffled, 0, runs=30_000)
        verdict = fit._check.verdict() if fit._check else ""
        table.row(name, targets.judge(f"{fit.p_value:.2g}", fit.p_value <= 0.01), verdict)


SECTIONS = {
    "experiments": experiments,
    "real": real_series,
    "host": on_host,
    "runs-coverage": coverage_of_runs,
    "series-coverage": coverage_of_series,
    "wrong": wrong_models,
}

if __name__ == "__main__":
    sys.exit(report.run_sections(__doc__, SECTIONS, cpu_devices=1))
