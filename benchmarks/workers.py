"""Slow simulators on worker processes, many simulators in one process, and the command's cache.

python -m benchmarks.workers [pool] [fresh] [command]
"""

import concurrent.futures
import functools
import gc
import math
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time

import jax
import numpy as np
import psutil

import jaxctw
from benchmarks.report import Table, run_sections


def neuron(rng, theta, length):
    """A leaky integrate-and-fire neuron in plain Python, with ten substeps per symbol."""
    drive, voltage, spikes = float(theta), 0.0, []
    for _ in range(length):
        spiked = False
        for noise in rng.standard_normal(10).tolist():
            voltage += 0.1 * (drive - voltage) + math.sqrt(0.1) * noise
            if voltage > 1:
                voltage, spiked = 0.0, True
        spikes.append(spiked)
    return spikes


def coin(key, theta, length, gain):
    return jax.random.bernoulli(key, jax.nn.sigmoid(gain * theta), (length,))


def timed(action):
    began = time.perf_counter()
    return action(), time.perf_counter() - began


def chain(rng, theta, length):
    """A two-state chain in plain Python, which takes about a microsecond per symbol."""
    flip, state, states = 1 / (1 + math.exp(-theta)), 0, []
    for _ in range(length):
        state ^= rng.uniform() < flip
        states.append(state)
    return states


def bare(simulate, symbols):
    simulate(np.random.default_rng(0), 0.5, symbols)


def pool(targets):
    """One estimate, compiled, without an executor and on two running workers; and bare loops."""
    table = Table("simulator", "no executor", "two processes", "gain", "bare gain", "identical")
    with concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as workers:
        for function, depth, budget in ((chain, 2, 4 * 10**6), (neuron, 4, 2 * 10**6)):

            def estimate(executor, function=function, depth=depth, budget=budget):
                simulate = jaxctw.host_simulator(function, alphabet_size=2, executor=executor)
                options = {"depth": depth, "budget": budget, "progress": False}
                return jaxctw.fisher_information(simulate, 0.5, jax.random.key(0), **options)

            runs = [timed(functools.partial(estimate, x)) for x in 2 * (None, workers)]
            (alone, serial), (spread, parallel) = runs[2:]
            halves = 2 * [function], 2 * [budget // 2]
            loops = [timed(lambda m=m, x=halves: [*m(bare, *x)])[1] for m in (map, workers.map)]
            gain, possible = serial / parallel, loops[0] / loops[1]
            same = np.array_equal(alone.matrix, spread.matrix)
            table.row(
                function.__name__,
                *(f"{seconds:.1f} s" for seconds in (serial, parallel)),
                targets.judge(f"{gain:.2f}", gain >= 0.9 * possible),
                f"{possible:.2f}",
                targets.judge(str(same), same),
            )


def fresh(targets):
    """Resident memory over 300 new simulators, once the store of programs is full."""
    table = Table("simulators", "after 100", "after 300", "ratio", "time for each")
    options = {"alphabet_size": 2, "depth": 1, "budget": 1e4, "method": jaxctw.KLCurvature(0.5)}
    for name, spacing in (("equal", 0), ("all different", 1e-3)):
        sizes, began = [], time.perf_counter()
        for index in range(300):
            simulate = functools.partial(coin, gain=1 + spacing * index)
            jaxctw.fisher_information(simulate, 0.0, jax.random.key(0), **options)
            if index in (99, 299):
                gc.collect()
                sizes.append(psutil.Process().memory_info().rss / 2**20)
        ratio, each = sizes[1] / sizes[0], (time.perf_counter() - began) / 300
        cells = [f"{size:.0f} MiB" for size in sizes]
        table.row(name, *cells, targets.judge(f"{ratio:.2f}", ratio <= 1.1), f"{each:.3f} s")


def command(targets):
    """The command, with an empty cache folder and then again."""
    words = [sys.executable, "-m", "jaxctw", "estimate", "four_state_chain"]
    with tempfile.TemporaryDirectory() as home:
        environment = {k: v for k, v in os.environ.items() if "JAX_COMPILATION" not in k}
        environment |= {"HOME": home, "XDG_CACHE_HOME": home}
        run = functools.partial(subprocess.check_output, words, env=environment)
        (_, first), (_, second) = timed(run), timed(run)
    ratio = targets.judge(f"{second / first:.2f}", second <= first / 2)
    Table("first run", "second run", "ratio").row(f"{first:.1f} s", f"{second:.1f} s", ratio)


if __name__ == "__main__":
    sections = {"pool": pool, "fresh": fresh, "command": command}
    sys.exit(run_sections(__doc__, sections, cpu_devices=1))
