"""Count the sequential steps of estimates on an accelerator with 16 GiB. Nothing is run or timed.

python -m benchmarks.schedules [learned] [counting]
"""

import functools
import sys
from typing import Any
from unittest import mock

import jax

import jaxctw
from benchmarks import report
from benchmarks.report import Table
from benchmarks.simulators import cases
from benchmarks.simulators.experiment_cases import DEVELOPMENT
from benchmarks.simulators.field_cases import FIELD
from jaxctw.runtime import devices
from jaxctw.steps import driver


def planned(call: Any) -> Any:
    """The plan that an accelerator would carry out."""
    plans, widened = [], driver.widened
    with (
        mock.patch.object(jax, "default_backend", return_value="gpu"),
        mock.patch.object(devices, "device_bytes", return_value=16 * 2**30),
        mock.patch.object(driver, "widened", lambda x: plans.append(widened(x)) or plans[-1]),
    ):
        jax.eval_shape(call, jax.random.key(0))
    return plans[-1]


def learned(_: report.Targets) -> None:
    """The simulator's steps, and those of the features, which take a path's blocks side by side."""
    table = Table("estimate", "length", "paths per round", "rounds", "simulator", "features")
    garch, outbreak = FIELD["garch"], DEVELOPMENT["outbreak"]
    rate = functools.partial(
        jaxctw.fisher_information, garch.simulate, garch.theta, method=jaxctw.LearnedScore()
    )
    experiment = functools.partial(jaxctw.experiment_information, outbreak.simulate, outbreak.theta)
    calls = {f"GARCH, budget {n:.0e}": functools.partial(rate, budget=n) for n in (1e6, 1e7, 1e8)}
    calls |= {f"Outbreak, {n:.0e} runs": functools.partial(experiment, runs=n) for n in (1e5, 1e6)}
    for name, call in calls.items():
        plan = planned(call)
        rounds, batch, layout = (
            sum(pilot.count for pilot in plan.pilots) + plan.count,
            plan.rounds.batch,
            plan.rounds.layout,
        )
        steps = rounds * batch.length, plan.count * (layout.warm_up + layout.block)
        table.row(name, *(f"{x:,}" for x in (batch.length, batch.paths, rounds, *steps)))


def counting(_: report.Targets) -> None:
    """The simulator's steps for `ScoreRegression`."""
    table = Table("source", "depth", "budget", "paths at once", "pilot's steps", "main run's")
    budgets = {"four-state": (1.9e6, 1e8, 1e9, 2e9, 1e10), "logistic, d = 16": (1e7, 1e9)}
    for name, case in ((name, cases.STANDARD[name]) for name in budgets):
        for budget in budgets[name]:
            options = {"depth": case.depth, "budget": budget, "method": jaxctw.ScoreRegression()}
            plan = planned(
                functools.partial(jaxctw.fisher_information, case.source, case.theta, **options)
            )
            batch = plan.rounds.batch
            sizes = (
                batch.paths,
                sum(pilot.count * pilot.rounds.batch.length for pilot in plan.pilots),
                plan.count * batch.length,
            )
            table.row(name, case.depth, f"{budget:.1e}", *(f"{size:,}" for size in sizes))


if __name__ == "__main__":
    sys.exit(report.run_sections(__doc__, {"learned": learned, "counting": counting}, 1))
