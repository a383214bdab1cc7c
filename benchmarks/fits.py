"""Fits to data, against the exact maximum-likelihood estimate and in its standard errors.

python -m benchmarks.fits [section ...]

`CASES="a b"` in the environment chooses among the experiments and the real series.
"""

import dataclasses
import os
import sys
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
from benchmarks.simulators.observed_cases import OBSERVED, ObservedCase
from jaxctw.fitting import conclusion
from jaxctw.fitting.model import Model
from jaxctw.fitting.search import visit
from jaxctw.fitting.search.iteration import State, Task
from jaxctw.fitting.search.quasi_likelihood import QuasiLikelihood
from jaxctw.fitting.windows import Observed
from jaxctw.learned.plan import process_stages
from jaxctw.steps.problem import Problem, pose

OBSERVED_RUNS, DATA_SETS, KEYS = 40, 200, 3
FACTORS = 1.1, 2  # by which each parameter of a guess is off
_MOST_VISITS = 10  # to one θ of the slow signal; about half leave its weak direction unresolved
# The parameters that are neither logarithms nor logits, and whether each must be positive.
NATURAL = {
    "growth": {0: True, 1: True, 2: True},
    "decision": {0: True, 1: True, 2: True, 3: True},
    "dropout": {0: True, 1: False},
    "births": {0: True},
    "pair": {0: False, 1: False, 2: False},
}


def far_start(case: ExperimentCase, seed: int, factor: float = 2) -> tuple[np.ndarray, Any]:
    """Multiply or divide each parameter by the factor, on its natural scale; and the bounds."""
    theta, natural = np.array(case.theta), NATURAL.get(case.name, {})
    shifts = np.random.default_rng(seed).choice([-1, 1], len(theta)) * np.log(factor)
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


def fitted(
    case: ExperimentCase, observed: Any, seed: int, factor: float = 2, **options: Any
) -> jaxctw.Fit:
    """Fit from a guess that is off by the factor."""
    start, bounds = far_start(case, seed, factor)
    options |= {"bounds": bounds, "missing": case.missing, "progress": False}
    simulate = options.pop("simulate", case.simulate)
    return jaxctw.fit_experiment(simulate, observed, start, jax.random.key(1000 + seed), **options)


def root_mean_square(values: Any) -> float:
    """Over the parameters."""
    return float(np.sqrt(np.mean(np.square(values))))


def fitted_series(case: ObservedCase, seed: int, factor: float, **options: Any) -> jaxctw.Fit:
    """Fit a real series from a guess that is off by the factor. A chance stays under 0.95."""
    signs = np.random.default_rng(seed).choice([-1, 1], len(case.exact))
    start = np.minimum(
        case.exact * float(factor) ** signs, 0.95 * np.array(case.bounds[1] or np.inf)
    )
    fit = jaxctw.fit_process if case.is_process else jaxctw.fit_experiment
    options |= {"bounds": case.bounds, "progress": False}
    return fit(case.simulate, case.series, start, jax.random.key(seed), **options)


def chosen(names: Any) -> list[str]:
    """Keep the names that `CASES` in the environment lists, or all."""
    return [name for name in names if name in os.environ.get("CASES", name).split()]


def distances_table() -> Table:
    """Begin a table with a row for each case and factor."""
    return Table("case", "off by", "distances", "errors over the exact", "least p", "most spent")


def distances_row(
    fits: list[jaxctw.Fit], distances: list[float], errors: Any, targets: report.Targets
) -> list[str]:
    """Describe fits of one data set. None may have converged while over 2 errors away."""
    cells = [
        targets.judge(f"{x:.2f}", x <= 2) if fit.converged else f"{x:.2f} (not converged)"
        for fit, x in zip(fits, distances, strict=True)
    ]
    ratios = np.array([fit.stderr / errors for fit in fits if fit.converged] or [np.nan])
    return [
        ", ".join(cells),
        f"{ratios.min():.2f} to {ratios.max():.2f}",
        f"{min(fit.p_value for fit in fits):.2g}",
        f"{max(fit.spent for fit in fits):,}",
    ]


def experiments(targets: report.Targets) -> None:
    """40 runs of each of the nine, at the default budget. Distances are root mean squares."""
    table = distances_table()
    for name in chosen(DEVELOPMENT):
        case = CASES[name]
        runs = data_set(case, list(DEVELOPMENT).index(name))
        exact, errors = exact_fit(case, runs), exact_errors(case)
        for factor in FACTORS:
            fits = [fitted(case, runs, seed, factor) for seed in range(KEYS)]
            distances = [root_mean_square((fit.theta - exact) / errors) for fit in fits]
            table.row(name, factor, *distances_row(fits, distances, errors, targets))


def largest_distance(name: str, fit: jaxctw.Fit) -> float:
    """The earthquakes' two regimes can swap their labels, which leaves the model as it is."""
    case, is_swapped = OBSERVED[name], name == "earthquakes" and fit.theta[0] > fit.theta[1]
    theta = fit.theta[[1, 0, 3, 2]] if is_swapped else fit.theta
    return float(np.abs((theta - case.exact) / case.errors).max())


def real_series(targets: report.Targets) -> None:
    """One series each. The distance is the largest over the parameters."""
    table = distances_table()
    for name in chosen(OBSERVED):
        for factor in FACTORS:
            fits = [fitted_series(OBSERVED[name], seed, factor) for seed in range(KEYS)]
            distances = [largest_distance(name, fit) for fit in fits]
            table.row(name, factor, *distances_row(fits, distances, OBSERVED[name].errors, targets))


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
    """Whole fits from far starts, at 20,000 runs each: all, and then those that converge."""
    for name in os.environ.get("CASES", "pair").split():
        case = CASES[name]
        fits = [fitted(case, data_set(case, seed), seed, runs=20_000) for seed in range(100)]
        print(f"\n{name}: {sum(fit.converged for fit in fits)} of {len(fits)} converged")
        report_coverage(fits, case.theta, targets)
        report_coverage([fit for fit in fits if fit.converged], case.theta, targets)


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
    stages = dataclasses.replace(process_stages(problem, 10**6), searching=14)
    model, data = (
        Model(problem, stages, 10**9, jax.random.key(8)),
        Observed([series[0, :, None]], stages.layout),
    )
    points = truth * np.exp(np.outer([-0.24, -0.12, 0, 0.12, 0.24], [0, 1, 0.5]))

    def learned_at(theta: np.ndarray) -> visit.Visit:
        """Visit θ until every direction is resolved, since an infinite interval always covers."""
        for _ in range(_MOST_VISITS):
            call = model.find_steps(theta, None, 10**6)
            rough = visit.rough_visit(model, data, theta, call)
            if not (fine := visit.fine_visit(model, data, rough, call, 600)).flat:
                return fine
        raise RuntimeError(f"No visit to {theta} resolved every direction.")

    visits = [learned_at(theta) for theta in points]

    def one_step(own: np.ndarray) -> jaxctw.Fit:
        observed = Observed([own[:, None]], stages.layout)

        def estimate_from(near: visit.Visit) -> tuple[np.ndarray, visit.Visit]:
            score = near.fine.information, near.fine.estimator
            last = visit.with_learned_score(model, observed, near, *score)
            return last.theta + last.equations.unbounded_move, last

        nearest = np.abs(points[:, 1] - estimate_from(visits[2])[0][1]).argmin()
        theta, last = estimate_from(visits[nearest])
        state = State(theta, last, last, has_converged=True)
        task = Task(model, observed, QuasiLikelihood(observed.windows().readings, True), 0)
        return conclusion.fit_of(task, state, conclusion.Subject("one series"))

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
