"""Print the seconds and the peak GiB of `LearnedScore` on one case. `benchmarks.field` runs it."""

import json
import sys

import jax
import numpy as np

import jaxctw
from benchmarks import report
from benchmarks.report import seconds
from benchmarks.simulators.field_cases import FIELD

if __name__ == "__main__":
    case, budget, key = FIELD[sys.argv[1]], float(sys.argv[2]), jax.random.key(0)
    options = {"method": jaxctw.LearnedScore(), "alphabet_size": case.alphabet_size}

    def estimate() -> jaxctw.Estimate:
        return jaxctw.fisher_information(case.simulate, case.theta, key, budget=budget, **options)

    first = seconds(estimate)
    compiled = seconds(estimate) if budget <= 1e7 else None
    peak = report.peak_host_bytes() / 2**30

    keys, thetas = jax.random.split(key, 250), np.tile(case.theta, (250, 1))
    paths = jax.jit(jax.vmap(lambda key, theta: case.simulate(key, theta, 4000)))
    alone = min(seconds(lambda: paths(keys, thetas)) for _ in range(4)) * budget / 1e6
    print(json.dumps([first, compiled, alone, peak]))
