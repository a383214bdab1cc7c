"""Accuracy, coverage and flags of the methods that count contexts.

python -m benchmarks.accuracy [standard] [further] [awkward] [deep] [memory] [steps]
    [no-settings] [rates] [units]
"""

import dataclasses
import functools
import sys
from typing import Any

import jax
import numpy as np

import jaxctw
from benchmarks import report
from benchmarks.report import Table, percent
from benchmarks.simulators import cases
from benchmarks.simulators.field_cases import FIELD, scaled_error

# The paper's method at its best step: the least error of five steps 25% apart, knowing the truth.
BEST_STEPS = dict(zip(cases.STANDARD, (0.75, 1.1, 0.18, 0.56, 0.75, 0.055, 0.75, 0.8), strict=True))
# With one parameter the two methods are close, and many runs are needed to rank them.
CLOSE_RUNS = {"symmetric": 1500, "parity": 1500, "hidden Markov": 600}
MOST_PLAIN_CALLS = 300


def runs_for(case: Any, share: float = 1) -> int:
    """A matrix of more entries has a steadier error, so it needs fewer runs for the same 5%."""
    return max(round(share * 200 / np.size(case.theta) ** 1.25), 6)


def estimates(simulate: Any, theta: Any, runs: int, **options: Any) -> jaxctw.Estimate:
    """Stacked estimates. Plain calls compile in a third of the time, and run more slowly."""
    key = jax.random.key(2026)
    estimate = functools.partial(
        jaxctw.fisher_information, simulate, theta, progress=False, **options
    )
    if runs > MOST_PLAIN_CALLS:
        return jaxctw.replicate(estimate, key, runs, progress=False)
    return jax.tree.map(lambda *x: np.stack(x), *map(estimate, jax.random.split(key, runs)))


def run(case: cases.Case, runs: int, **changes: Any) -> jaxctw.Estimate:
    """Estimates for a case, by default with the default method."""
    sizes = {"depth": case.depth, "budget": case.budget, "bounds": case.bounds} | changes
    size = case.source.alphabet_size
    return estimates(case.simulate or case.source, case.theta, runs, alphabet_size=size, **sizes)


def study(case: cases.Case, runs: int, **changes: Any) -> jaxctw.Summary:
    """The summary of `run`."""
    return jaxctw.summarize(run(case, runs, **changes), case.truth())


@functools.cache
def standard_study(name: str, **changes: Any) -> jaxctw.Summary:
    """A standard source at its own depth."""
    case = cases.STANDARD[name]
    return study(case, CLOSE_RUNS.get(name, runs_for(case, 1.5)), **changes)


def honesty(summary: Any, case: cases.Case, targets: report.Targets) -> tuple[str, str]:
    """Coverage, averaged over the entries of parameters that have an effect; and flagged runs.

    A target is missed if the share is two binomial standard errors outside it.
    """
    live, runs = np.diag(case.truth()) > 0, summary.replications
    coverage, flagged = summary.coverage[np.ix_(live, live)].mean(), summary.flagged / runs
    slack = 2 * np.sqrt(np.array([0.92 * 0.08, 0.99 * 0.01, 0.05 * 0.95]) / runs)
    slack[:2] /= np.sqrt(live.sum() * (live.sum() + 1) / 2)
    return (
        targets.judge(percent(coverage), 0.92 - slack[0] <= coverage <= 0.99 + slack[1]),
        targets.judge(percent(flagged), flagged <= 0.05 + slack[2] if live.all() else flagged == 1),
    )


def over_real_error(summary: Any) -> float:
    """Compute the mean `stderr` over the RMSE of each distinct entry, and average those."""
    distinct = np.triu_indices(len(summary.rmse))
    return float(np.mean((summary.mean_stderr / summary.rmse)[distinct]))


def near_an_end(found: jaxctw.Estimate) -> float:
    """Compute the share of entries that lie in the outer tenths of their own intervals."""
    lower, upper = found.interval()
    return float(np.mean(np.abs(2 * found.matrix - lower - upper) > 0.8 * (upper - lower)))


def standard(targets: report.Targets) -> None:
    """The eight standard sources, with both methods."""
    table = Table(
        *("source", "depth", "budget", "runs", "error", "coverage", "flagged"),
        "`stderr` over the error",
        *("KL, best step", "ratio"),
    )
    ratios = []
    for name, case in cases.STANDARD.items():
        step = BEST_STEPS[name]
        ours, paper = standard_study(name), standard_study(name, method=jaxctw.KLCurvature(step))
        runs = ours.replications
        ratios.append(ours.relative_error / paper.relative_error)
        table.row(
            *(name, case.depth, f"{case.budget:.2g}", runs, percent(ours.relative_error, 2)),
            *honesty(ours, case, targets),
            targets.judge(f"{over_real_error(ours):.2f}", 0.9 <= over_real_error(ours) <= 1.25),
            f"{percent(paper.relative_error, 2)} ({step})",
            targets.judge(f"{ratios[-1]:.2f}", ratios[-1] <= 1.1),
        )
    mean = np.exp(np.mean(np.log(ratios)))
    print("\nGeometric mean of the ratios:", targets.judge(f"{mean:.2f}", mean <= 0.47))


def robustness(group: dict[str, cases.Case], targets: report.Targets) -> None:
    """The default method alone."""
    table = Table(
        "source",
        "depth",
        "budget",
        "runs",
        "error",
        "coverage",
        "flagged",
        "± 2 stderr",
        "near an end",
    )
    for name, case in group.items():
        runs = runs_for(case)
        found, truth = run(case, runs), case.truth()
        summary = jaxctw.summarize(found, truth)
        error, honest = percent(summary.relative_error, 2), honesty(summary, case, targets)
        near = np.mean(np.abs(found.matrix - truth) <= 2 * found.stderr)
        verdict = targets.judge(percent(near), near >= 0.9 - 2 * (0.09 / runs) ** 0.5)
        table.row(
            name,
            case.depth,
            f"{case.budget:.2g}",
            runs,
            error,
            *honest,
            verdict,
            percent(near_an_end(found)),
        )


def deep(targets: report.Targets) -> None:
    """Depths that no full tree holds."""
    table = Table("source", "runs", "error at depth 64", "over that at its own", "flagged")
    for name, case in cases.STANDARD.items():
        runs = runs_for(case, 0.5)
        ours = study(case, runs, depth=64)
        ratio = ours.relative_error / standard_study(name).relative_error
        verdict = targets.judge(f"{ratio:.2f}", ratio <= 1.3)
        table.row(name, runs, percent(ours.relative_error, 2), verdict, ours.flagged)
    table, wear = Table("wear at depth 128, 4 runs", "error", "target"), FIELD["wear"]
    for method, target in ((jaxctw.ScoreRegression(), 0.1), (jaxctw.KLCurvature(), 0.2)):
        options = {"alphabet_size": 2, "depth": 128, "budget": 1e7, "method": method}
        found = estimates(wear.simulate, wear.theta, 4, **options).matrix
        error = np.mean([scaled_error(matrix, wear.truth()) for matrix in found])
        verdict = targets.judge(percent(error), error <= target)
        table.row(f"`{type(method).__name__}`", verdict, percent(target, 0))


def no_settings(targets: report.Targets) -> None:
    """Every setting left to the library, on simulators that do not carry their alphabet."""
    table = Table(
        "source", "runs", "depth chosen", "error", "over that set by hand", "coverage", "flagged"
    )
    for name, case in cases.STANDARD.items():
        simulate, runs = functools.partial(case.source.__call__), runs_for(case, 0.5)
        options = {"budget": case.budget, "bounds": case.bounds, "progress": False}
        found = [
            jaxctw.fisher_information(simulate, case.theta, key, **options)
            for key in jax.random.split(jax.random.key(2026), runs)
        ]
        truth = case.truth()
        error = np.mean([np.linalg.norm(e.matrix - truth) for e in found]) / np.linalg.norm(truth)
        ratio = error / standard_study(name).relative_error
        lower, upper = np.array([e.interval() for e in found]).swapaxes(0, 1)
        table.row(
            *(name, runs, ", ".join(sorted({str(e.depth or e.method) for e in found}))),
            *(percent(error, 2), targets.judge(f"{ratio:.2f}", ratio <= 1.3)),
            percent(np.mean((lower <= truth) & (truth <= upper))),
            sum(bool(e.status) for e in found),
        )


def memory(targets: report.Targets) -> None:
    """Sources whose memory outlasts the depth: each run must be within 20%, or flagged for it."""
    table, runs = Table("source", "depth", "error", "flagged for depth", "`KLCurvature`"), 8
    for case in (case for case in FIELD.values() if case.alphabet_size):
        depth, cells = 14 if case.alphabet_size == 2 else 7, []
        for method in (jaxctw.ScoreRegression(), jaxctw.KLCurvature()):
            sizes = {"alphabet_size": case.alphabet_size, "depth": depth, "budget": 1e7}
            found = estimates(case.simulate, case.theta, runs, method=method, **sizes)
            errors = np.array([scaled_error(matrix, case.truth()) for matrix in found.matrix])
            flagged = found.status & jaxctw.Status.DEPTH_TOO_SMALL > 0
            verdict = targets.judge(f"{flagged.sum()} of {runs}", np.all(flagged | (errors < 0.2)))
            cells += [verdict] if cells else [percent(errors.mean(), 0), verdict]
        table.row(case.name, depth, *cells)


def steps(targets: report.Targets) -> None:
    """`KLCurvature` over a sweep of steps: its interval must cover, or a flag be set."""
    case, runs = dataclasses.replace(cases.STANDARD["parity"], depth=4, budget=1e6), 100
    table, truth = Table("step", "mean over truth", "flagged", "covered or flagged"), case.truth()
    for step in (0.01, 0.05, 0.1, 0.2, 0.5, 1.0, 1.4, 2.0, 4.0, None):
        found = run(case, runs, method=jaxctw.KLCurvature(step))
        lower, upper = found.interval()
        safe = np.mean(((lower <= truth) & (truth <= upper)).ravel() | (found.status > 0))
        mean = f"{np.mean(found.matrix / truth):.3f}"
        flagged = percent(np.mean(found.status > 0), 0)
        table.row(step or "automatic", mean, flagged, targets.judge(percent(safe, 0), safe >= 0.9))


def rates(targets: report.Targets) -> None:
    """How the error falls with the budget."""
    budgets, runs = (1e5, 1e6, 1e7, 1e8), (60, 60, 30, 15)
    table = Table("source", *(f"{budget:.0e}" for budget in budgets), "exponent")
    for name in ("symmetric", "hidden Markov"):
        errors = [
            study(cases.STANDARD[name], count, budget=budget).relative_error
            for budget, count in zip(budgets, runs, strict=True)
        ]
        slope = np.polyfit(np.log(budgets), np.log(errors), 1)[0]
        table.row(
            name, *(percent(e, 3) for e in errors), targets.judge(f"{slope:.2f}", slope <= -0.4)
        )


def units(targets: report.Targets) -> None:
    """The error with a parameter in other units, over the error in its own."""
    changes = [(1, 0), (1e-12, 0), (1e-4, 0), (1e4, 0), (1, 100)]
    table = Table("source", "x 1e-12", "x 1e-4", "x 1e4", "+ 100")
    for name in ("symmetric", "hidden Markov"):
        case, errors = cases.STANDARD[name], []
        for scale, shift in changes:
            if scale < 1e-8 and not case.theta:  # zero gives no hint, and the search ends at 1e-8
                errors.append(None)
                continue
            found = run(cases.rescaled(case, scale, shift), 60, depth=6, budget=3e5)
            errors.append(np.mean(np.abs(found.matrix * scale**2 / case.truth() - 1)))
        ratios = [error and error / errors[0] for error in errors[1:]]
        table.row(name, *(targets.judge(f"{r:.2f}", r <= 1.5) if r else "" for r in ratios))


SECTIONS = {
    "standard": standard,
    "further": lambda targets: robustness(cases.FURTHER, targets),
    "awkward": lambda targets: robustness(cases.AWKWARD, targets),
    "deep": deep,
    "no-settings": no_settings,
    "memory": memory,
    "steps": steps,
    "rates": rates,
    "units": units,
}

if __name__ == "__main__":
    sys.exit(report.run_sections(__doc__, SECTIONS, cpu_devices=1))
