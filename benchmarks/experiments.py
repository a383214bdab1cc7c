"""Accuracy and cost on finite experiments, with one set of defaults.

python -m benchmarks.experiments [section ...]

`RUNS=n` in the environment sets how many estimates each case gets.
"""

import functools
import json
import os
import subprocess
import sys
import time
import warnings
from typing import Any

import jax
import numpy as np

import jaxctw
from benchmarks import report
from benchmarks.figure import draw
from benchmarks.report import Table, percent
from benchmarks.simulators.experiment_cases import (
    CASES,
    DEVELOPMENT,
    FORCED,
    FURTHER,
    HARD,
    HELD_OUT,
    ExperimentCase,
    worst_direction_error,
)

RUNS = int(os.environ.get("RUNS", "3"))
PUBLISHED_BIRTHS = 1.362292


@functools.cache
def learned(name: str, runs: float, index: int = 0) -> tuple[jaxctw.Score, float]:
    """The score, and the seconds that it took."""
    case, start = CASES[name], time.perf_counter()
    key = jax.random.fold_in(jax.random.key(2026), index)
    options = {"bounds": case.bounds, "missing": case.missing, "progress": False}
    score = jaxctw.learn_score(case.simulate, case.theta, key, runs, **options)
    return score, time.perf_counter() - start


def error_of(name: str, runs: float, index: int = 0) -> float:
    """In the worst direction."""
    return worst_direction_error(learned(name, runs, index)[0].information, CASES[name].truth())


def judge(names: Any, runs: float, most: float, targets: report.Targets) -> None:
    """A row for each case, and the pooled figures. `most` is the target for the mean error."""
    table = Table("case", "error", "coverage", "flagged", "first call, s", "once compiled")
    means, covered, flagged, safe = [], [], [], []
    for name in names:
        truth, found = CASES[name].truth(), [learned(name, runs, i) for i in range(RUNS)]
        errors = [error_of(name, runs, i) for i in range(RUNS)]
        lower, upper = np.array([score.information.interval() for score, _ in found]).swapaxes(0, 1)
        inside = ((lower <= truth) & (truth <= upper))[:, *np.triu_indices(len(truth))]
        flags = np.array([bool(score.information.status) for score, _ in found])
        means.append(np.mean(errors))
        covered += inside.ravel().tolist()
        flagged += flags.tolist()
        safe += (inside | flags[:, None]).ravel().tolist()
        table.row(
            name,
            percent(means[-1]),
            percent(inside.mean(), 0),
            targets.judge(f"{flags.sum()} of {len(flags)}", all(flags | np.less(errors, 0.25))),
            *(f"{found[i][1]:.0f}" if -i < len(found) else "" for i in (0, -1)),
        )
    mean, coverage = np.exp(np.log(means).mean()), np.mean(covered)
    print("\nGeometric mean error:", targets.judge(percent(mean), mean <= most))
    print(f"Coverage of {len(covered)}:", targets.judge(percent(coverage), 0.9 <= coverage <= 0.99))
    print(f"Flagged: {sum(flagged)} of {len(flagged)}")
    print("Covered or flagged:", percent(np.mean(safe)), flush=True)


def development(targets: report.Targets) -> None:
    """The nine cases at 1e5 runs."""
    judge(DEVELOPMENT, 1e5, 0.055, targets)
    flagged = [
        bool(learned(x, 1e5, i)[0].information.status) for x in DEVELOPMENT for i in range(RUNS)
    ]
    print("Share flagged:", targets.judge(percent(np.mean(flagged)), np.mean(flagged) <= 0.25))
    births = np.mean([learned("births", 1e5, i)[0].information for i in range(RUNS)])
    close = abs(births / PUBLISHED_BIRTHS - 1) <= 0.03
    print("births:", targets.judge(f"{births:.3f}", close), f"against {PUBLISHED_BIRTHS}")
    first = {x: (learned(x, 1e5, 0)[0].information, CASES[x].truth()) for x in DEVELOPMENT}
    draw(first, "Finite experiments: the information in one run, from 100,000 runs", "experiments")


def few_runs(targets: report.Targets) -> None:
    """The nine cases at 2,000 runs, with eight keys each. The error is that of the diagonal."""
    table, means, covered = Table("case", "error", "coverage", "flagged"), [], []
    for name, case in DEVELOPMENT.items():
        truth, found = case.truth(), [learned(name, 2000, i)[0].information for i in range(8)]
        means.append(np.mean([abs(np.diag(x.matrix) / np.diag(truth) - 1) for x in found]))
        lower, upper = np.array([x.interval() for x in found]).swapaxes(0, 1)
        inside = ((lower <= truth) & (truth <= upper))[:, *np.triu_indices(len(truth))]
        covered += inside.ravel().tolist()
        is_safe = all(x.status or worst_direction_error(x, truth) < 0.25 for x in found)
        flagged = targets.judge(f"{sum(bool(x.status) for x in found)} of 8", is_safe)
        table.row(name, percent(means[-1]), percent(inside.mean(), 0), flagged)
    mean, coverage = np.exp(np.log(means).mean()), np.mean(covered)
    print("\nGeometric mean error:", targets.judge(percent(mean), mean <= 0.13))
    print(f"Coverage of {len(covered)}:", targets.judge(percent(coverage), coverage >= 0.9))


def two_readings(targets: report.Targets) -> None:
    """A decay that is read twice, whose two scores have a correlation of -0.97, at 2e4 runs."""
    times = np.array([2.0, 6.0])
    slopes = np.column_stack([np.exp(-times / 2), -2 * times * np.exp(-times / 2)]) / 0.2

    def decay(key: Any, theta: Any) -> Any:
        return theta[0] * jax.numpy.exp(-theta[1] * times) + 0.2 * jax.random.normal(key, (2,))

    found = (
        jaxctw.experiment_information(decay, [2.0, 0.5], key, 2e4, progress=False)
        for key in jax.random.split(jax.random.key(2026), 50)
    )
    errors = [worst_direction_error(estimate, slopes.T @ slopes) for estimate in found]
    worst = targets.judge(percent(max(errors)), max(errors) <= 0.35)
    Table("two readings, 50 keys: mean error", "worst").row(percent(np.mean(errors)), worst)


def on_host(targets: report.Targets) -> None:
    """A linear Gaussian model of 12 steps and two channels, in NumPy, from 1,000 runs."""
    case, table = CASES["pair"], Table("key", "diagonal over the truth", "flagged")
    simulate = jaxctw.host_simulator(case.model.simulate_on_host, dtype=float, channels=2)
    for seed in range(2 * RUNS):
        found = jaxctw.experiment_information(
            simulate, case.theta, jax.random.key(seed), 1000, steps=12, progress=False
        )
        ratios = np.diag(found.matrix) / np.diag(case.truth())
        verdict = targets.judge(", ".join(f"{x:.2f}" for x in ratios), abs(ratios - 1).max() <= 0.2)
        table.row(seed, verdict, "yes" if found.status else "no")


def more(targets: report.Targets) -> None:
    """Ten times the runs."""
    table = Table("case", "error at 1e5", "at 1e6", "ratio")
    for name in ("dose", "dropout"):
        small = np.mean([error_of(name, 1e5, i) for i in range(RUNS)])
        large = error_of(name, 1e6)
        ratio = targets.judge(f"{large / small:.2f}", large <= 0.6 * small)
        table.row(name, percent(small), percent(large), ratio)


def widest(targets: report.Targets) -> None:
    """The largest run that is allowed, in a new process."""
    command = [sys.executable, "-m", "benchmarks.experiment_cost"]
    seconds, peak, error, status = json.loads(subprocess.check_output(command))
    Table("1,000 runs of 2,000 steps and 16 channels, s", "peak GiB", "error", "flagged").row(
        targets.judge(f"{seconds:.0f}", seconds < 60),
        targets.judge(f"{peak:.2f}", peak < 4),
        percent(error),
        targets.judge("yes" if status else "no", status or error < 0.25),
    )


def forced(targets: report.Targets) -> None:
    """1,000 steps under one fixed input, from 20,000 runs."""
    score, seconds = learned("forced", 2e4, 0)
    ratios = np.diag(score.information.matrix) / np.diag(FORCED.truth())
    verdict = targets.judge(", ".join(f"{x:.3f}" for x in ratios), abs(ratios - 1).max() <= 0.1)
    print(f"\nForced, the diagonal over the truth: {verdict}, in {seconds:.0f} s", flush=True)


def runs_at(case: ExperimentCase, key: Any, offset: Any, count: int) -> np.ndarray:
    """Independent runs at `θ + offset`."""
    point = jax.numpy.asarray(np.add(case.theta, offset))
    return np.asarray(_batched(case.simulate)(jax.random.split(key, count), point))


@functools.cache
def _batched(simulate: Any) -> Any:
    return jax.jit(lambda keys, at: jax.lax.map(lambda k: simulate(k, at), keys, batch_size=2500))


def compressed_fisher(reference: np.ndarray, pairs: np.ndarray, steps: np.ndarray) -> list:
    """The package's four Gaussian estimates. `pairs` is `(d, 2, n, ...)`, and NaN is read as 0."""
    import CompressedFisher

    names, flat = list(range(len(steps))), np.nan_to_num(pairs.reshape(*pairs.shape[:3], -1) * 1.0)
    at_theta, found = np.nan_to_num(reference.reshape(len(reference), -1) * 1.0), []
    varies = at_theta.std(0) > 0
    for moving in (False, True):
        fisher = CompressedFisher.gaussianFisher(names, flat.shape[2], moving, None, 2)
        fisher.initailize_covmat(at_theta[:, varies], True)
        fisher.initailize_mean(at_theta[:, varies])
        ends = {k: flat[k][..., varies] for k in names}
        fisher.initailize_deriv_sims(ends, dict(zip(names, steps, strict=True)))
        fisher.generate_deriv_sim_splits(0.5)
        for kind in ("compressed", "combined"):
            found.append(np.linalg.inv(getattr(fisher, f"compute_{kind}_fisher_forecast")(names)))
    return [matrix.real for matrix in found if np.isfinite(matrix).all()]


def stored_runs(case: ExperimentCase, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """1e5 runs: at θ, and half a deviation along each axis. The last array has their offsets."""
    d, keys = len(case.theta), jax.random.split(jax.random.key(seed))
    offsets = np.kron(np.diag(0.5 / np.sqrt(np.diag(case.truth()))), [[-1], [1]])
    perturbed = np.stack([runs_at(case, keys[1], x, 37_500 // d) for x in offsets])
    return runs_at(case, keys[0], np.zeros(d), 25_000), perturbed, offsets


def stored_curve(targets: report.Targets) -> None:
    """The growth curve, whose parameters are strongly correlated."""
    case, table = CASES["growth"], Table("key", "error", "flagged")
    for seed in range(2 * RUNS):
        estimate = jaxctw.experiment_from_samples(*stored_runs(case, seed))
        error = worst_direction_error(estimate, case.truth())
        verdict = targets.judge(percent(error), error <= 0.2)
        table.row(seed, verdict, "yes" if estimate.status else "no")


def stored(targets: report.Targets) -> None:
    """Against the CompressedFisher package on the same runs. The best of its four counts."""
    table = Table("case", "`experiment_from_samples`", "flagged", "CompressedFisher")
    for name, case in DEVELOPMENT.items():
        truth, d = case.truth(), len(case.theta)
        reference, perturbed, offsets = stored_runs(case, 0)
        steps = offsets.max(0)
        estimate = jaxctw.experiment_from_samples(
            reference, perturbed, offsets, missing=case.missing
        )
        with warnings.catch_warnings(action="ignore"):
            others = compressed_fisher(
                reference, perturbed.reshape(d, 2, *perturbed.shape[1:]), steps
            )
        ours = worst_direction_error(estimate, truth)
        theirs = min(worst_direction_error(matrix, truth) for matrix in others)
        verdict = targets.judge(percent(ours), ours <= theirs + 0.03)
        table.row(name, verdict, "yes" if estimate.status else "no", percent(theirs))


def fit(targets: report.Targets) -> None:
    """300 data sets of 50 runs, from one Cramér-Rao deviation away. Figures are in deviations."""
    table = Table("case", "largest bias", "spread")
    for name in ("outbreak", "growth", "bandit"):
        case, score = CASES[name], learned(name, 1e5, 0)[0]
        covariance = np.linalg.inv(50 * case.truth())
        offset = np.linalg.cholesky(covariance).sum(1) / len(covariance) ** 0.5
        runs = runs_at(case, jax.random.key(3), offset, 300 * 50)
        fits = np.array([score.fit(data) for data in np.split(runs, 300)])
        errors = (fits - case.theta - offset) / np.sqrt(np.diag(covariance))
        bias, spread = abs(errors.mean(0)).max(), errors.std(0, ddof=1)
        spreads = targets.judge(
            f"{spread.min():.2f} to {spread.max():.2f}", abs(spread - 1).max() < 0.2
        )
        table.row(name, targets.judge(f"{bias:.2f}", bias < 0.3), spreads)


SECTIONS = {
    "development": development,
    "fit": fit,
    "hard": functools.partial(judge, HARD, 1e5, 0.105),
    "further": functools.partial(judge, FURTHER, 1e5, 0.13),
    "held-out": functools.partial(judge, HELD_OUT, 1e5, 0.05),
    "few": few_runs,
    "two-readings": two_readings,
    "host": on_host,
    "more": more,
    "forced": forced,
    "widest": widest,
    "curve": stored_curve,
    "stored": stored,
}

if __name__ == "__main__":
    sys.exit(report.run_sections(__doc__, SECTIONS, cpu_devices=1))
