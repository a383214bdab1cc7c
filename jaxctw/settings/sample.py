"""The short sample that settings are chosen from."""

import jax
import numpy as np
from jaxtyping import Array

from jaxctw.base.status import Status
from jaxctw.data.missing import on_host
from jaxctw.runtime.callbacks import raise_host_error
from jaxctw.runtime.progress import advance
from jaxctw.steps.batch import Batch, Request
from jaxctw.steps.budget import pilot_size, size_class
from jaxctw.steps.problem import Problem
from jaxctw.steps.review import why_not_finite
from jaxctw.steps.source import Simulation

_LARGEST = 2**20  # steps
_FEWEST_PATHS, _LONGEST_PATH = 8, 4096  # at θ; the length shows lags of hundreds, and a slow start
_SHORTEST_PATH = 64
_CLASSES = 10, 15, 20, 30, 50, 70  # of budgets; so fine that a round one loses none of its sample
_LONGEST_WAIT = 2**22  # steps with no event, after which the output is taken to be constant
_STREAM = np.uint32(2**31)  # no path of an estimate has this index


class SettingsSample:
    """Simulates equal batches: one at θ, unless events are very rare, and perhaps one nearby."""

    def __init__(self, problem: Problem, key: Array) -> None:
        budget = problem.budget
        steps = min(pilot_size(size_class(budget, _CLASSES)), _LARGEST) // 2  # of one batch
        length = problem.path_length or problem.burn_in + min(steps // _FEWEST_PATHS, _LONGEST_PATH)
        pairs = max(steps // length // 2, 1)
        self._batch = Batch(2 * pairs, length, problem.burn_in)
        if length - problem.burn_in < _SHORTEST_PATH or 4 * self._batch.steps > budget:
            raise ValueError(
                f"budget={budget} with paths of {length} steps is too little to choose settings "
                "from. Raise budget, change path_length, or pass depth and alphabet_size."
            )
        self._problem, self._key = problem, jax.random.fold_in(key, _STREAM)
        self.spent = 0

    def at_theta(self, most: int) -> np.ndarray:
        """Simulate paths `(channels, time, paths)` at θ until they change, up to `most` steps."""
        while True:
            paths, valid = self._run(np.zeros((self._batch.paths, self._problem.d)))
            if not valid.all():
                cause = Status.INVALID_SYMBOLS.explain()[0]
                if not self._problem.readout.alphabet_size:
                    cause = why_not_finite(self._problem, self._key, self._batch.length)
                raise ValueError(f"{(~valid).sum()} of {len(valid)} paths at theta failed. {cause}")
            changes = np.any(paths != paths.flat[0])
            if changes or self.spent + 2 * self._batch.steps > min(most, _LONGEST_WAIT):
                return paths

    def nearby(self) -> np.ndarray | None:
        """Simulate paths with every parameter moved a little: half one way, half the other.

        Memory that vanishes exactly at θ still carries information, and shows only here. None if
        the simulator fails there.
        """
        theta, (below, above) = self._problem.theta, self._problem.room()
        step = np.where(theta == 0, 1, np.minimum(np.abs(theta), 1)) / 4
        signs = np.outer([1, -1], (-1) ** np.arange(len(theta)))
        offsets = np.clip(signs * step, -below / 2, above / 2)
        paths, valid = self._run(offsets.repeat(self._batch.paths // 2, axis=0))
        return paths if valid.all() else None

    def _run(self, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Simulate one batch of paths at these offsets, and add it to what was spent."""
        problem, batch = self._problem, self._batch
        streams = np.arange(batch.paths, dtype=np.int32) + self.spent // batch.length
        request = Request(offsets.astype(problem.theta.dtype), streams)  # type: ignore[arg-type]
        paths, valid, *_ = jax.device_get(Simulation(problem, self._key).drawing(batch)(request))
        raise_host_error()
        self.spent += batch.steps
        advance(batch.steps)
        return on_host(paths), valid
