"""The simulator of a finite experiment, whose every call is one whole run."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxctw.data.runs import RUN, check_run
from jaxctw.simulate.simulator import Simulator


class Experiment(Simulator):
    """`simulate(key, theta)`. It sets its own length, so any that it is given is ignored."""

    signature = f"simulate(key, theta) -> {RUN}"

    def _call(self, key: Array, theta: Any, length: int) -> Any:
        return self.simulate(key, theta)  # type: ignore[call-arg]

    def _checked(self, path: Array, length: int) -> Array:
        run = jnp.atleast_1d(path)
        check_run(run.shape, "The simulator returned")
        return run
