"""Print the seconds and the peak GiB of one first call. `benchmarks.speed` runs it."""

import json
import os
import sys
import time

import jax
import numpy as np

import jaxctw
from benchmarks import report
from benchmarks.simulators import cases
from benchmarks.simulators.field_cases import FIELD


def four_letters() -> cases.Case:
    """Eight softmax parameters on a chain of order 2."""
    features = np.random.default_rng(0).normal(size=(16, 4, 8)) / 2
    source = jaxctw.sources.MarkovSource(lambda t: jax.nn.softmax(features @ t), 4, order=2)
    return cases.Case(source, np.linspace(-0.5, 0.5, 8), 8, 1e7)


if __name__ == "__main__":
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # the parent holds a GPU's memory too
    four = cases.STANDARD["four-state"]
    case, simulate, options = {
        "paper": (four, four.source, {"method": jaxctw.KLCurvature(step=0.35)}),
        "default": (four, four.source, {}),
        "wide": (cases.logistic(16), None, {"depth": 8}),
        "long": (cases.STANDARD["parity"], None, {"budget": 1e9}),
        "large": (four_letters(), None, {}),
        "deep": (FIELD["wear"], FIELD["wear"].simulate, {"alphabet_size": 2, "depth": 128}),
    }[sys.argv[1]]
    sizes = {"depth": getattr(case, "depth", None), "budget": getattr(case, "budget", 1e7)}
    key, start = jax.random.key(0), time.perf_counter()
    estimate = jaxctw.fisher_information(
        simulate or case.source, case.theta, key, progress=False, **sizes | options
    )
    seconds = time.perf_counter() - start
    peak = report.peak_gib()
    if np.linalg.norm(estimate.matrix - case.truth()) > 0.15 * np.linalg.norm(case.truth()):
        sys.exit(f"The estimate is wrong, so its cost means nothing:\n{estimate}")
    print(json.dumps([seconds, peak]))
