"""Print the seconds of one task, with whichever jaxctw is first on the path.

`benchmarks.releases` runs it. It uses only public names.
"""

import functools
import json
import sys
from typing import Any

import jax

import jaxctw
from benchmarks.report import seconds
from benchmarks.simulators import cases
from benchmarks.simulators.experiment_cases import DEVELOPMENT

FOUR = cases.STANDARD["four-state"]
estimate = functools.partial(jaxctw.fisher_information, progress=False)


def first_and_second(simulate: Any, theta: Any) -> list[float]:
    """With no settings. The second is the best of three."""
    call = functools.partial(estimate, simulate, theta, jax.random.key(0))
    return [seconds(call), min(seconds(call) for _ in range(3))]


def chain() -> list[float]:
    """On a user's scan."""
    return first_and_second(cases.table_scan(FOUR.source), FOUR.theta)


def cached() -> list[float]:
    """The first call alone."""
    jaxctw.cache_compilations()
    return chain()[:1]


def study() -> list[float]:
    """200 replications on two devices."""
    jax.config.update("jax_num_cpu_devices", 2)
    sizes = {"alphabet_size": 4, "depth": 7, "budget": FOUR.budget}
    one = functools.partial(estimate, cases.table_scan(FOUR.source), FOUR.theta, **sizes)
    call = functools.partial(jaxctw.replicate, one, jax.random.key(0), 200, progress=False)
    return [seconds(call), seconds(call)]


def learned() -> list[float]:
    """On real values."""

    def wander(key: Any, theta: Any, length: int) -> Any:
        shocks = theta["shock"] * jax.random.normal(key, (length,))
        return 300 + jax.lax.scan(lambda x, e: (theta["memory"] * x + e, x), 0.0, shocks)[1]

    return first_and_second(wander, {"memory": 0.8, "shock": 2.0})


def growth() -> list[float]:
    """An experiment, at the default budget."""
    case, key = DEVELOPMENT["growth"], jax.random.key(0)
    call = functools.partial(
        jaxctw.experiment_information, case.simulate, case.theta, key, progress=False
    )
    return [seconds(call), seconds(call)]


if __name__ == "__main__":
    print(
        json.dumps({f.__name__: f for f in (chain, cached, study, learned, growth)}[sys.argv[1]]())
    )
