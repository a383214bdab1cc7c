"""A simulator that is run, and has its score learned, at any θ, from one set of programs."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxctw.base.tracing import float_dtype
from jaxctw.data.missing import on_host
from jaxctw.estimate.result import Estimate
from jaxctw.learned.estimator import Estimator
from jaxctw.learned.plan import Stages
from jaxctw.runtime.callbacks import raise_host_error
from jaxctw.runtime.progress import advance
from jaxctw.steps.batch import Request
from jaxctw.steps.driver import drive
from jaxctw.steps.problem import Problem
from jaxctw.steps.source import Simulation


class Model:
    """Costs are in runs of an experiment, or in time steps of a process.

    Attributes:
        problem: at the start.
        stages: the sizes of every round.
        spent: the cost so far.
    """

    def __init__(self, problem: Problem, stages: Stages, key: Array) -> None:
        self.problem, self.stages, self.spent = problem, stages, 0
        self._key, self._keys_used = key, 0

    @property
    def dtype(self) -> np.dtype:
        """Of the paths, as the learned score reads them."""
        return self.problem.readout.dtype(self.problem.output().dtype)

    def at(self, theta: np.ndarray) -> Problem:
        """The problem at another θ."""
        inside = np.clip(theta.astype(float_dtype()), self.problem.lower, self.problem.upper)
        return dataclasses.replace(self.problem, theta=inside)

    def new_key(self) -> Array:
        """One that has not been used."""
        self._keys_used += 1
        return jax.random.fold_in(self._key, self._keys_used)

    def paths(self, thetas: np.ndarray, rounds: int) -> tuple[np.ndarray, np.ndarray]:
        """Share so many rounds equally among the `thetas`, which all get the same keys.

        Returns:
            Floats `(thetas, paths, time, channels)` with NaN for gaps, and whether the simulator
            never failed at each θ.
        """
        batch, problem = self.stages.batch, self.at(thetas[0])
        each, numbers = rounds * batch.paths // len(thetas), np.arange(rounds * batch.paths)
        offsets = (thetas - problem.theta)[numbers // each % len(thetas)].astype(float_dtype())
        streams = (numbers % each).astype(np.int32)

        draw, drawn = Simulation(problem, self.new_key()).drawing(batch), []
        for rows in np.split(numbers, rounds):
            self.spent += self.stages.cost
            request: Any = offsets[rows], streams[rows]
            drawn.append(jax.device_get(draw(Request(*request))))
            raise_host_error()
            advance(self.stages.cost)
        used, length = each * len(thetas), self.stages.layout.length
        paths = np.concatenate([on_host(x.paths).T[:, -length:] for x in drawn])[:used]
        valid = np.concatenate([x.valid for x in drawn])[:used].reshape(len(thetas), each)
        return paths.reshape(len(thetas), each, *paths.shape[1:]).astype(float), np.all(
            valid, axis=1
        )

    def learn(self, theta: np.ndarray, budget: int) -> tuple[Estimate, Estimator]:
        """The information and the score at θ. The budget must be at least `stages.least`."""
        problem = self.at(theta)
        plan = self.stages.plan(problem, budget)
        assert plan is not None
        self.spent += plan.cost(plan.count)
        outcome = drive(plan, Simulation(problem, self.new_key()))
        return outcome.estimate, outcome.kept.estimator
