"""Print the seconds, peak GiB, error and status of an estimate from the largest runs allowed.

`benchmarks.experiments` runs it.
"""

import json
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxctw
from benchmarks import report
from benchmarks.simulators.experiment_cases import worst_direction_error

STEPS, CHANNELS = 2000, 16


def sensors(key: Any, theta: Any) -> Any:
    """Independent AR(1) channels. θ is their coefficient, and the log deviation of their shocks."""
    shocks = jnp.exp(theta[1]) * jax.random.normal(key, (STEPS, CHANNELS))
    return jax.lax.scan(lambda x, e: (theta[0] * x + e,) * 2, jnp.zeros(CHANNELS), shocks)[1]


if __name__ == "__main__":
    start = time.perf_counter()
    found = jaxctw.experiment_information(
        sensors, [0.5, 0], jax.random.key(0), 1000, progress=False
    )
    seconds, peak = time.perf_counter() - start, report.peak_host_bytes() / 2**30
    truth = CHANNELS * np.diag([np.sum(1 - 0.25 ** np.arange(STEPS)) / 0.75, 2 * STEPS])
    print(json.dumps([seconds, peak, worst_direction_error(found, truth), int(found.status)]))
