"""Accuracy on simulators from real fields: `LearnedScore`, and the call with no settings.

python -m benchmarks.field [section ...]

`RUNS=n` in the environment gives each case at most that many estimates.
"""

import dataclasses
import functools
import json
import os
import subprocess
import sys
from typing import Any

import jax
import numpy as np

import jaxctw
from benchmarks import report
from benchmarks.report import Table, percent
from benchmarks.simulators import cases
from benchmarks.simulators.experiment_cases import worst_direction_error
from benchmarks.simulators.field_cases import CASES, FIELD, FURTHER, HELD_OUT, scaled_error
from benchmarks.simulators.reading_cases import READINGS

RUNS = {"learned": 3, "quick": 8, "larger": 1, "no-settings": 1, "precision": 10}


def estimates(case: Any, runs: int, **settings: Any) -> list[jaxctw.Estimate]:
    """Plain calls, which share their compiled statistics between cases."""
    keys = jax.random.split(jax.random.key(2026), runs)[: int(os.environ.get("RUNS", runs))]
    options = {"bounds": case.bounds, "progress": False} | settings
    return [jaxctw.fisher_information(case.simulate, case.theta, key, **options) for key in keys]


@functools.cache
def learned(name: str, budget: float, runs: int) -> list[jaxctw.Estimate]:
    """With the method's defaults."""
    size = CASES[name].alphabet_size
    method = jaxctw.LearnedScore()
    return estimates(CASES[name], runs, budget=budget, method=method, alphabet_size=size)


def judge(found: dict[str, list], mean: float, worst: float, targets: report.Targets) -> None:
    """A row for each case, and the pooled figures. Only unflagged runs need be within 25%."""
    table = Table("case", "method", "error", "worst Cramér–Rao ratio", "coverage", "flagged")
    errors, covered, widths, needless = [], [], [], []
    for name, runs in found.items():
        truth = CASES[name].truth()
        matrices = np.array([run.matrix for run in runs], float)
        lower, upper = np.array([run.interval() for run in runs]).swapaxes(0, 1)
        inside = ((lower <= truth) & (truth <= upper))[:, *np.triu_indices(len(truth))]
        covered += inside.ravel().tolist()
        widths += np.diagonal((upper - lower) / 2 / matrices, axis1=1, axis2=2).ravel().tolist()
        errors.append(scaled_error(matrices, truth).mean())

        clear = np.array([not run.status for run in runs])
        needless += (~clear)[scaled_error(matrices, truth) < 0.15].tolist()
        variances = np.diagonal(np.linalg.inv(matrices[clear]), axis1=1, axis2=2)
        ratios = np.sqrt(variances / np.diag(np.linalg.inv(truth))).ravel()
        ratio = max(ratios, key=lambda r: abs(r - 1), default=None)
        table.row(
            name,
            ", ".join(sorted({run.method for run in runs})),
            targets.judge(percent(errors[-1]), errors[-1] <= worst),
            "" if ratio is None else targets.judge(f"{ratio:.2f}", abs(ratio - 1) <= 0.25),
            percent(inside.mean(), 0),
            targets.judge(
                f"{np.sum(~clear)} of {len(runs)}",
                np.all(scaled_error(matrices[clear], truth) < 0.25),
            ),
        )
    error, coverage, width = np.exp(np.log(errors).mean()), np.mean(covered), np.median(widths)
    print("\nGeometric mean error:", targets.judge(percent(error), error <= mean))
    print(f"Coverage of {len(covered)}:", targets.judge(percent(coverage), 0.9 <= coverage <= 0.99))
    print(f"Flagged although within 15%: {sum(needless)} of {len(needless)}")
    print("Median diagonal half width:", targets.judge(percent(width), width <= 0.2), flush=True)


def at_budget(names: Any, budget: float, limits: tuple, targets: report.Targets) -> None:
    """`limits` are of the geometric mean error and of the worst."""
    judge({name: learned(name, budget, RUNS["learned"]) for name in names}, *limits, targets)


def autoregression(targets: report.Targets) -> None:
    """An AR(1) with its mean, with no settings at all."""
    case = READINGS["wander about"]
    runs = estimates(case, RUNS["quick"])
    error = np.mean([worst_direction_error(run, case.truth()) for run in runs])
    flagged = sum(bool(run.status) for run in runs)
    Table("AR(1): error in the worst direction", "flagged").row(
        targets.judge(percent(error), error <= 0.055),
        targets.judge(f"{flagged} of {len(runs)}", not flagged),
    )


def awkward(targets: report.Targets) -> None:
    """Awkward readings, with no settings."""
    table = Table("case", "budget", "error", "median half width", "coverage", "flagged")
    rows = [(name, 1e6, RUNS["learned"], 0.1) for name in READINGS if "wander" not in name]
    for name, budget, count, most in rows:
        case = READINGS[name]
        runs, truth = estimates(case, count, budget=budget), case.truth()
        matrices = np.array([run.matrix for run in runs], float)
        lower, upper = np.array([run.interval() for run in runs]).swapaxes(0, 1)
        width = np.median(np.diagonal((upper - lower) / 2, axis1=1, axis2=2) / np.diag(truth))
        error, inside = scaled_error(matrices, truth).mean(), (lower <= truth) & (truth <= upper)
        cells = percent(width), percent(inside.mean(), 0)
        flagged = f"{sum(bool(run.status) for run in runs)} of {len(runs)}"
        table.row(
            name, f"{budget:.0e}", targets.judge(percent(error), error <= most), *cells, flagged
        )


def larger(targets: report.Targets) -> None:
    """Ten times the budget."""
    table = Table("case", "error at 1e7", "at 1e8", "ratio")
    for name in ("regime", "channel", "island", "neuron"):
        small, large = (
            scaled_error([run.matrix for run in learned(name, *size)], FIELD[name].truth()).mean()
            for size in ((1e7, RUNS["learned"]), (1e8, RUNS["larger"]))
        )
        ratio = targets.judge(f"{large / small:.2f}", large <= 0.6 * small)
        table.row(name, percent(small), percent(large), ratio)


def no_settings(targets: report.Targets) -> None:
    """Only the budget is given."""
    found = {name: estimates(case, RUNS["no-settings"], budget=1e7) for name, case in FIELD.items()}
    judge(found, 0.045, 0.12, targets)


def quantized(_: report.Targets) -> None:
    """A tree on binned GARCH returns, against the information of the returns. It has no target."""
    case, table = FIELD["garch"], Table("bins", "depth", "diagonal over the truth", "flags")
    sample = case.simulate(jax.random.key(0), np.array(case.theta), 100_000)
    for bins, depth in ((4, 1), (4, 7), (8, 1)):
        edges = jaxctw.quantile_edges(sample, bins)

        def binned(*arguments: Any, edges: Any = edges) -> Any:
            return jaxctw.quantize(case.simulate(*arguments), edges)

        (run,) = estimates(
            dataclasses.replace(case, simulate=binned),
            1,
            alphabet_size=bins,
            depth=depth,
            budget=1e7,
        )
        ratios = ", ".join(f"{x:.2f}" for x in np.diag(run.matrix) / np.diag(case.truth()))
        table.row(bins, depth, ratios, ", ".join(run.to_dict()["flags"]))


def precision(targets: report.Targets) -> None:
    """`precision=0.01`, against the budget at which one run's interval is typically as tight."""
    table = Table("source", "runs within 1%", "median spent", "least that would do", "ratio")
    keys = jax.random.split(jax.random.key(2026), RUNS["precision"])
    for name in ("symmetric", "parity", "four-state", "flip probabilities"):
        case = cases.STANDARD[name]
        run = functools.partial(
            jaxctw.fisher_information, case.source, case.theta, bounds=case.bounds, progress=False
        )
        found = [run(key, precision=0.01, budget=5e8) for key in keys]
        errors = np.array([np.diag(e.matrix) / np.diag(case.truth()) - 1 for e in found])
        within, spent = np.mean(abs(errors) <= 0.01, 0).min(), np.median([e.symbols for e in found])
        # A width goes as the inverse square root of the budget.
        single = [run(key, budget=int(spent), depth=case.depth) for key in keys]
        widths = [
            np.max([abs(np.diag(x) / np.diag(e.matrix) - 1) for x in e.interval()]) for e in single
        ]
        least = spent * (np.median(widths) / 0.01) ** 2
        table.row(
            name,
            targets.judge(percent(within, 0), within >= 0.9),
            *(f"{budget:.1e}" for budget in (spent, least)),
            targets.judge(f"{spent / least:.1f}", spent <= 1.6 * least),
        )


def cost(targets: report.Targets) -> None:
    """Time and memory, each row in a new process."""
    table = Table("case", "budget", "first call, s", "compiled", "simulator alone", "peak GiB")
    for name, budget in (("regime", "1e7"), ("garch", "1e7"), ("regime", "1e8")):
        command = [sys.executable, "-m", "benchmarks.field_cost", name, budget]
        first, compiled, alone, peak = json.loads(subprocess.check_output(command))
        second = "" if compiled is None else targets.judge(f"{compiled:.1f}", compiled < 60)
        table.row(
            name,
            budget,
            f"{first:.0f}",
            second,
            f"{alone:.2f}",
            targets.judge(f"{peak:.2f}", peak < 2),
        )


SECTIONS = {
    "default": functools.partial(at_budget, FIELD, 1e6, (0.13, np.inf)),
    "learned": functools.partial(at_budget, FIELD, 1e7, (0.05, 0.25)),
    "autoregression": autoregression,
    "readings": awkward,
    "larger": larger,
    "further": functools.partial(at_budget, FURTHER, 1e7, (0.045, 0.25)),
    "held-out-default": functools.partial(at_budget, HELD_OUT, 1e6, (0.14, np.inf)),
    "held-out": functools.partial(at_budget, HELD_OUT, 1e7, (0.06, 0.25)),
    "no-settings": no_settings,
    "quantized": quantized,
    "precision": precision,
    "cost": cost,
}

if __name__ == "__main__":
    sys.exit(report.run_sections(__doc__, SECTIONS, cpu_devices=1))
