"""Reproduce the experiments of Shi and Rojas: print a table, and draw each figure."""

import argparse
import functools
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax

from benchmarks import report
from benchmarks.paper import depths, four_state, planning, steps, symmetric
from benchmarks.paper.common import Reproduction

EXPERIMENTS = {
    "landscape": symmetric.landscape,
    "rates": symmetric.rates,
    "four-state": four_state.matrices,
    "parity": depths.parity,
    "hidden": depths.hidden,
    "deep": depths.deep,
    "planning": planning.budgets,
    "steps": steps.sweep,
}


def run(name: str, quick: bool, folder: Path) -> list[tuple[str, str, str, str, bool]]:
    """One experiment's rows."""
    work = Reproduction(quick, folder)
    EXPERIMENTS[name](work)
    return work.rows


def main() -> int:
    """Return 1 if a figure of the paper was not reproduced."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that all runs")
    parser.add_argument("--figures", type=Path, default=Path("build/figures"), help="their folder")
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    parser.add_argument("--workers", type=int, help="processes on a CPU; by default, one a core")
    args, began = parser.parse_args(), time.monotonic()
    args.figures.mkdir(parents=True, exist_ok=True)
    report.start(cpu_devices=1)
    job = functools.partial(run, quick=args.quick, folder=args.figures)
    # Much of the time is compiling, which is mostly serial, so each CPU core takes an experiment.
    # The last is the longest, so they start in reverse.
    with ProcessPoolExecutor(args.workers, multiprocessing.get_context("spawn")) as pool:
        done = list((pool.map if jax.default_backend() == "cpu" else map)(job, args.only[::-1]))
    table = report.Table("quantity", "paper", "ours", "ours, sequential term")
    targets = report.Targets()
    for rows in reversed(done):
        for what, paper, ours, sequential, met in rows:
            table.row(what, paper, targets.judge(ours, met), sequential)
    print(f"\n{(time.monotonic() - began) / 60:.1f} minutes. Figures are in {args.figures}.")
    return int(targets.missed > 0)
