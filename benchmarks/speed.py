"""Speed and memory, as ratios from one run. Each time is the median of three turns.

python -m benchmarks.speed [loops] [simulator] [depths] [scaling] [fresh] [grid]
"""

import functools
import json
import subprocess
import sys
from typing import Any

import jax
import numba
import numpy as np

import jaxctw
from benchmarks import loops, report
from benchmarks.report import Table, median_seconds
from benchmarks.simulators import cases

KEY = jax.random.key
FOUR = cases.STANDARD["four-state"]
PAPER_METHOD = jaxctw.KLCurvature(step=2.4 * 1e5 ** (-1 / 6))


def four_state(key: Any, simulate: Any = FOUR.source, **options: Any) -> jaxctw.Estimate:
    """One estimate, by default at the paper's settings: 19 points of 1e5 symbols."""
    options = {"budget": FOUR.budget, "method": PAPER_METHOD, "progress": False} | options
    return jaxctw.fisher_information(simulate, FOUR.theta, key, alphabet_size=4, depth=1, **options)


def against_loops(targets: report.Targets) -> None:
    """Against hand-written Numba."""
    table = Table("task", "jaxctw, ns a symbol", "Numba", "speed-up", "target")

    def compare(task: str, symbols: float, target: float, *calls: Any) -> None:
        ours, theirs = (1e9 * t / symbols for t in median_seconds(*calls))
        verdict = targets.judge(f"{theirs / ours:.2f}", theirs / ours >= target)
        table.row(task, f"{ours:.3g}", f"{theirs:.3g}", verdict, f"at least {target}")

    bits = np.random.default_rng(0).integers(0, 2, 16_000_000, np.int32)
    on_device = jax.device_put(bits)
    for depth in (1, 10):
        compare(
            f"`context_tree(...).log_prob()`, 1.6e7 binary symbols, depth {depth}",
            len(bits),
            1,
            lambda depth=depth: jaxctw.context_tree(on_device, 2, depth).log_prob(),
            functools.partial(loops.count_binary, bits, depth),
        )

    numba.set_num_threads(min(2, numba.get_num_threads()))
    cumulative = np.tile(np.cumsum(FOUR.source.transition(FOUR.theta), 1, float), (19, 1, 1))
    default = {"method": jaxctw.ScoreRegression()}
    studies = {
        "default method, the built-in source": (1.7, default),
        "default method, a user's scan": (
            1.7,
            default | {"simulate": cases.table_scan(FOUR.source)},
        ),
        "`KLCurvature`, the built-in source": (1.5, {}),
    }
    for name, (target, options) in studies.items():
        estimate = functools.partial(four_state, **options)
        compare(
            f"200 four-state replications of 1.9e6 symbols: {name}",
            200 * FOUR.budget,
            target,
            functools.partial(jaxctw.replicate, estimate, KEY(0), 200, progress=False),
            lambda: loops.simulate_and_count(cumulative, 200, 100_000),
        )

    thetas = FOUR.theta + np.vstack([np.zeros(3), np.kron(np.eye(3), [[-1], [-0.5], [0.5], [1]])])
    bare = loops.bare_study(cases.table_scan(FOUR.source), thetas, FOUR.budget)
    compare(
        "The limit: a bare JAX loop that only simulates that scan",
        200 * FOUR.budget,
        1,
        functools.partial(jaxctw.replicate, bare, KEY(0), 200, progress=False),
        lambda: loops.simulate_and_count(cumulative, 200, 100_000),
    )

    predict = jax.jit(jax.vmap(lambda path: jaxctw.sequential_predict(path, 2, 10)))
    for batch in (32, 256):
        paths = bits[:512_000].reshape(batch, -1)
        np.testing.assert_allclose(predict(paths), loops.predict_binary(paths, 10), atol=1e-4)
        calls = (
            functools.partial(predict, paths),
            functools.partial(loops.predict_binary, paths, 10),
        )
        compare(f"`sequential_predict`, depth 10, {batch} paths", paths.size, 1, *calls)


def against_simulator(targets: report.Targets) -> None:
    """A whole estimate under `jit` against a user's simulator alone, for as many symbols."""
    simulate, keys = cases.categorical_scan(FOUR.source), jax.random.split(KEY(0), 190)
    alone = jax.jit(jax.vmap(lambda key, theta: simulate(key, theta, 10_000), (0, None)))
    table = Table("method", "estimate, ms", "simulator alone", "ratio", "target")
    for method in (PAPER_METHOD, jaxctw.ScoreRegression()):
        whole = jax.jit(functools.partial(four_state, simulate=simulate, method=method))
        calls = functools.partial(whole, KEY(0)), functools.partial(alone, keys, FOUR.theta)
        ours, theirs = median_seconds(*calls)
        verdict = targets.judge(f"{ours / theirs:.2f}", ours <= 1.2 * theirs)
        times = (f"{1e3 * t:.0f}" for t in (ours, theirs))
        table.row(f"`{type(method).__name__}`", *times, verdict, "at most 1.2")


def depths(targets: report.Targets) -> None:
    """The default method at generous depths, against a cheap simulator of order 5 alone."""
    signs = 2 * np.indices((2,) * 5).reshape(5, -1) - 1
    features = np.stack([np.ones(32), signs[0], signs[2] * signs[4]], axis=1)
    simulate = cases.table_scan(cases.binary(lambda t: jax.nn.sigmoid(features @ t), order=5))
    theta, keys = np.array([-0.2, 0.5, 0.4]), jax.random.split(KEY(0), 200)
    alone = jax.jit(jax.vmap(lambda key, theta: simulate(key, theta, 10_000), (0, None)))
    whole = functools.partial(
        jaxctw.fisher_information, simulate, theta, alphabet_size=2, budget=2e6
    )
    table = Table("depth", "simulator alone, ms", "plain call", "under `jit`", "target")
    for depth, target in {4: np.inf, 12: 8, 16: 8, 64: 8}.items():
        estimate = functools.partial(whole, depth=depth, progress=False)
        calls = (functools.partial(call, keys[0]) for call in (estimate, jax.jit(estimate)))
        *ours, theirs = median_seconds(*calls, lambda: alone(keys, theta))
        ratios = (targets.judge(f"{t / theirs:.1f}", t <= target * theirs) for t in ours)
        table.row(depth, f"{1e3 * theirs:.0f}", *ratios, f"at most {target}" * (target < np.inf))


def scaling(targets: report.Targets) -> None:
    """Time against size, over two decades."""
    table = Table("size", "values", "seconds", "exponent", "target")
    default = functools.partial(four_state, KEY(0), method=jaxctw.ScoreRegression())
    sweeps = {
        "budget": ((1e7, 1e8, 1e9), lambda n: default(budget=n)),
        "replications": (
            (16, 160, 1600),
            lambda n: jaxctw.replicate(four_state, KEY(0), n, progress=False),
        ),
    }
    for name, (sizes, run) in sweeps.items():
        times = median_seconds(*(functools.partial(run, n) for n in sizes))
        slope = np.polyfit(np.log(sizes), np.log(times), 1)[0]
        listed = (", ".join(f"{x:.3g}" for x in row) for row in (np.array(sizes, float), times))
        table.row(name, *listed, targets.judge(f"{slope:.2f}", 0.8 <= slope <= 1.1), "0.8 to 1.1")


def grid(targets: report.Targets) -> None:
    """The paper's ordinary study, most of which is compiling."""
    source, method = jaxctw.sources.parity_chain(), jaxctw.KLCurvature(lambda n: 7.5 / n ** (1 / 6))
    points = [{"budget": n, "depth": depth} for n in (3e4, 1e5, 3e5) for depth in (2, 4, 8)]

    def estimate(key: Any, point: dict[str, Any]) -> jaxctw.Estimate:
        return jaxctw.fisher_information(source, -1.7, key, method=method, **point)

    options = {"over": points, "static": ("budget", "depth"), "progress": False}
    took = report.seconds(lambda: jaxctw.replicate(estimate, KEY(0), 100, **options))
    print(
        "\nThree budgets, three depths, 100 replications:",
        targets.judge(f"{took:.0f} s", took < 64),
    )


def fresh(targets: report.Targets) -> None:
    """First calls, each in a new process: compile time and peak memory."""
    table = Table("first call", "seconds", "peak GiB", "target")

    def run(name: str) -> list[float]:
        command = [sys.executable, "-m", "benchmarks.first_call", name]
        return json.loads(subprocess.check_output(command))

    for name, (text, seconds, memory) in FIRST_CALLS.items():
        took, peak = run(name)
        limits = [f"{x} {unit}" for x, unit in ((seconds, "s"), (memory, "GiB")) if x < np.inf]
        table.row(
            text,
            targets.judge(f"{took:.1f}", took < seconds),
            targets.judge(f"{peak:.2f}", peak < memory),
            f"under {limits[0]}" if limits else "",
        )


FIRST_CALLS = {
    "paper": ("four-state chain, `KLCurvature` at the paper's settings", 5, np.inf),
    "default": ("four-state chain, default method", np.inf, np.inf),
    "wide": ("default method, d = 16, depth 8, budget 1e7", 15, np.inf),
    "long": ("default method, parity chain, depth 8, budget 1e9", np.inf, 0.575),
    "large": ("default method, d = 8, four letters, depth 8, budget 1e7", np.inf, 4),
    "deep": ("default method, Weibull lifetimes, depth 128, budget 1e7", np.inf, 4),
}

if __name__ == "__main__":
    sections = {
        "fresh": fresh,
        "loops": against_loops,
        "simulator": against_simulator,
        "depths": depths,
        "scaling": scaling,
        "grid": grid,
    }
    sys.exit(report.run_sections(__doc__, sections, cpu_devices=2))
