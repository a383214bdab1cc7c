"""Sparse trees against a Numba pointer tree, as ratios from one run. It runs unchanged on a GPU.

python -m benchmarks.deep [accuracy] [speed] [scaling] [choice]
"""

import functools
import json
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxctw
from benchmarks import deep_pointer_tree, report
from benchmarks.report import Table, median_seconds
from benchmarks.simulators.deep_sequences import sequence

RENEWAL = ("renewal", 2, 100_000, 2, 1024)
REPEATS = ("repeats", 4, 20_000, 3, 500)
LAGGED = ("lagged", 27, 50_000, 5, 2)


def log_prob(path: Any, size: int, depth: int, sparse: bool = True) -> jax.Array:
    """From symbols to their log probability, as a user would call it."""
    return jaxctw.context_tree(path, size, depth, sparse=sparse).log_prob()


traced_log_prob = jax.jit(log_prob, static_argnums=(1, 2))


def accuracy(targets: report.Targets) -> None:
    """The relative error against the BCT package's values."""
    errors = []
    for case in json.loads((Path(__file__).parents[1] / "tests/data/bct_deep.json").read_text()):
        path = sequence(*(case[name] for name in ("kind", "alphabet_size", "n", "seed", "lag")))
        tree = jaxctw.context_tree(path, case["alphabet_size"], case["depth"], sparse=True)
        errors.append(abs(float(tree.log_prob(case["beta"])) / case["log_prob"] - 1))
    worst = targets.judge(f"{max(errors):.1e}", max(errors) <= 1e-5)
    Table("cases", "largest relative error").row(len(errors), worst)


def speed(targets: report.Targets) -> None:
    """Nanoseconds a symbol, and the pointer tree's time over that of a plain call."""
    table = Table("sequence", "letters", "depth", "Numba", "plain call", "under jit", "speed-up")
    rows = (RENEWAL, 100, 1), (RENEWAL, 30, 0.5), (REPEATS, 40, 0.5), (LAGGED, 6, 0.5)
    for case, depth, least in rows:
        arguments = sequence(*case), case[1], depth
        calls = [
            functools.partial(deep_pointer_tree.log_prob, *arguments, 0.5),
            functools.partial(log_prob, *arguments),
            functools.partial(traced_log_prob, *arguments),
        ]
        np.testing.assert_allclose([call() for call in calls[1:]], calls[0](), rtol=1e-5)
        times = np.array(median_seconds(*calls)) * 1e9 / case[2]
        ratio = times[0] / times[1]
        verdict = targets.judge(f"{ratio:.2f}", ratio >= least)
        table.row(*case[:2], depth, *(f"{time:.0f}" for time in times), verdict)


def scaling(targets: report.Targets) -> None:
    """How cost grows from 1e5 renewal symbols at depth 100. Memory is the compiled program's."""
    short, long = sequence(*RENEWAL), sequence("renewal", 2, 1_000_000, *RENEWAL[3:])
    cases = (short, 2, 100), (long, 2, 100), (short, 2, 200), (short, 2, 400)
    costs = [
        median_seconds(*(functools.partial(call, *case) for case in cases))
        for call in (log_prob, traced_log_prob)
    ]
    programs = [traced_log_prob.lower(*case).compile() for case in cases]
    costs.append([program.memory_analysis().temp_size_in_bytes for program in programs])
    table = Table("change", "time, plain call", "time, under jit", "memory")
    changes = {
        "ten times the symbols": (0, 1, 13),
        "depth 100 to 200": (0, 2, 2.3),
        "depth 200 to 400": (2, 3, 2.3),
    }
    for change, (before, after, most) in changes.items():
        ratios = [cost[after] / cost[before] for cost in costs]
        table.row(change, *(targets.judge(f"{ratio:.1f}", ratio <= most) for ratio in ratios))
    print(f"\nAt depth 100 the program takes {costs[2][0] / len(short):.0f} bytes a symbol.")


def choice(targets: report.Targets) -> None:
    """Where the forms cross, for random bits: the sparse tree's worst case."""
    path = np.random.default_rng(0).integers(0, 2, 2**17, np.uint8)
    table = Table("cells a symbol", "sparse time over dense")
    for depth in (18, 20, 22):
        calls = (functools.partial(log_prob, path, 2, depth, form) for form in (True, False))
        sparse, dense = median_seconds(*calls)
        table.row(2 ** (depth + 1) // len(path), f"{sparse / dense:.2f}")


if __name__ == "__main__":
    sections = {section.__name__: section for section in (accuracy, speed, scaling, choice)}
    sys.exit(report.run_sections(__doc__, sections, cpu_devices=1))
