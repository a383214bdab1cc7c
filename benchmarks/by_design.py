"""Fits of studies in which every run has its own design, against their exact likelihoods.

python -m benchmarks.by_design [section ...]

`CASES="a b"` in the environment chooses among the studies.
"""

import concurrent.futures
import multiprocessing
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jaxctw
from benchmarks import fits, report
from benchmarks.report import Table
from benchmarks.simulators.experiment_cases import CASES
from benchmarks.simulators.study_cases import STUDIES, VISITS_TRUTH, Study, survey

_SMALL_BUDGET = 250_000  # a fifth of the trial's default, so that 200 fits take minutes


def fitted(study: Study, seed: int, **options: Any) -> jaxctw.Fit:
    """Fit a study from its rough guess."""
    options |= {"designs": study.designs, "missing": np.nan, "progress": False}
    key = jax.random.key(seed)
    return jaxctw.fit_experiment(study.simulate, study.observed, study.guess, key, **options)


def estimated(study: Study, theta: np.ndarray, seed: int) -> jaxctw.Estimate:
    """Estimate the information in a study at θ. Its gaps are one more part of each design."""

    def with_gaps(key: Any, theta: Any, design: Any) -> Any:
        return jnp.where(design["gaps"], jnp.nan, study.simulate(key, theta, design))

    designs, key = study.designs | {"gaps": np.isnan(study.observed)}, jax.random.key(seed)
    options: dict[str, Any] = {"designs": designs, "missing": np.nan, "progress": False}
    return jaxctw.experiment_information(with_gaps, theta, key, **options)


def distance(fit: jaxctw.Fit, exact: np.ndarray, information: np.ndarray) -> float:
    """Compute the root mean square distance from the exact estimate, in its standard errors."""
    offset = fit.theta - exact
    return float(np.sqrt(offset @ information @ offset / len(offset)))


def studies(targets: report.Targets) -> None:
    """Three keys each, with no settings. The exact errors are from the expected information."""
    columns = "distances", "errors over the exact", "information in the worst direction", "flagged"
    table = Table("study", "designs", *columns, "converged", "most spent")
    for name in fits.chosen(STUDIES):
        study = STUDIES[name]()
        exact, runs = study.maximum(), len(study.observed)
        information, found = study.information(exact), [fitted(study, k) for k in range(fits.KEYS)]
        distances = [distance(fit, exact, runs * information) for fit in found]
        errors = np.sqrt(np.diag(np.linalg.inv(runs * information)))
        ratios = np.array([fit.stderr / errors for fit in found])
        estimates = [estimated(study, exact, seed) for seed in range(fits.KEYS)]
        shares = np.array([scipy.linalg.eigvalsh(x.matrix, information) for x in estimates])
        worst = np.abs(shares - 1).max(1)
        is_flagged = np.array([int(estimate.status) > 0 for estimate in estimates])
        table.row(
            name,
            len(
                np.unique(np.hstack([x.reshape(runs, -1) for x in study.designs.values()]), axis=0)
            ),
            targets.judge(", ".join(f"{x:.2f}" for x in distances), max(distances) <= 0.55),
            targets.judge(
                f"{ratios.min():.2f} to {ratios.max():.2f}",
                0.85 <= ratios.min() <= ratios.max() <= 1.25,
            ),
            targets.judge(report.percent(worst, 0), np.all((worst <= 0.2) | is_flagged)),
            is_flagged.sum(),
            targets.judge(str(sum(x.converged for x in found)), all(x.converged for x in found)),
            f"{max(fit.spent for fit in found):,}",
        )


def coverage(targets: report.Targets) -> None:
    """200 data sets of the trial with missed visits, each fitted in whole from the rough guess."""
    study = STUDIES["visits"]()
    found = [
        fitted(study._replace(observed=own), seed, runs=_SMALL_BUDGET)
        for seed, own in enumerate(study.data_sets(VISITS_TRUTH, fits.DATA_SETS, seed=4))
    ]
    print(f"\n{sum(fit.converged for fit in found)} of {len(found)} converged")
    fits.report_coverage(found, VISITS_TRUTH, targets)


def wrong_models(targets: report.Targets) -> None:
    """The trial's data, with an effect added that its simulator lacks."""
    study, table = STUDIES["visits"](), Table("the data also have", "p", "verdict")
    age, years = np.linspace(-1, 1, len(study.observed)), study.designs["years"]
    departures = {
        "an effect of age": 2 * age[:, None],
        "a curve in time": 0.3 * (years - 2) ** 2,
        "noise that grows with time": 0.4
        * years
        * np.random.default_rng(0).normal(size=years.shape),
    }
    for name, departure in departures.items():
        designs = study.designs | {"age": age}
        own = study._replace(observed=study.observed + departure, designs=designs)
        fit = fitted(own, 0, runs=_SMALL_BUDGET)
        verdict = fit._check.verdict() if fit._check else ""
        table.row(name, f"{fit.p_value:.2g}", verdict)


def _cost_of(call: Callable[..., jaxctw.Fit], *arguments: Any) -> tuple[float, float, int]:
    start = time.process_time()
    fit = call(*arguments)
    return time.process_time() - start, report.peak_gib(), fit.spent


def _in_new_process(*arguments: Any) -> tuple[float, float, int]:
    """Return the processor seconds, the peak GiB and the runs of a process's first fit."""
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        return pool.submit(_cost_of, *arguments).result()


def _fit_growth() -> jaxctw.Fit:
    return fits.fitted(CASES["growth"], fits.data_set(CASES["growth"], 1), 0)


def _fit_study(name: str) -> jaxctw.Fit:
    return fitted(STUDIES[name](), 0)


def _fit_survey(people: int, runs: float | None) -> jaxctw.Fit:
    return fitted(survey(people), 0, runs=runs)


def first_fits(targets: report.Targets) -> None:
    """The processor time of a first fit, over that of 40 growth curves."""
    table, (growth, *_) = (
        Table("study", "s", "over the growth curve's"),
        _in_new_process(_fit_growth),
    )
    table.row("growth", f"{growth:.0f}", 1)
    for name in fits.chosen(STUDIES):
        seconds, *_ = _in_new_process(_fit_study, name)
        table.row(
            name, f"{seconds:.0f}", targets.judge(f"{seconds / growth:.1f}", seconds <= 3 * growth)
        )


def sizes(targets: report.Targets) -> None:
    """A first fit of a logistic regression with four parameters, whose designs all differ."""
    table = Table("designs", "budget", "spent", "processor s", "peak GiB")
    for people, runs in ((600, None), (600, 1e8), (6000, None), (20_000, None)):
        seconds, peak, spent = _in_new_process(_fit_survey, people, runs)
        table.row(people, runs or "default", f"{spent:.1e}", f"{seconds:.0f}", f"{peak:.2f}")


SECTIONS = {
    "studies": studies,
    "coverage": coverage,
    "wrong": wrong_models,
    "first-fits": first_fits,
    "sizes": sizes,
}

if __name__ == "__main__":
    sys.exit(report.run_sections(__doc__, SECTIONS, cpu_devices=1))
