"""Estimates of one experiment at many designs, all from the same compiled programs."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxctw.base.status import FATAL
from jaxctw.base.tracing import float_dtype
from jaxctw.decisions.criteria import Criterion
from jaxctw.decisions.information import Information, as_information
from jaxctw.design.space import Space
from jaxctw.estimate.result import Estimate
from jaxctw.learned.plan import paths_in_a_round, plan_experiment
from jaxctw.simulate.simulator import Experiment
from jaxctw.steps.driver import drive
from jaxctw.steps.problem import Problem
from jaxctw.steps.source import Simulation

_ROUNDS = 32  # of the smallest trial: few, since each costs about as much as a hundred runs do


class Trials:
    """Each trial estimates the information at one design, at every value of θ.

    Attributes:
        spent: the runs so far.
    """

    def __init__(
        self,
        problem: Problem,
        thetas: Sequence[Any],
        space: Space,
        aim: Criterion,
        held: Callable[[Information], Information],
        least: int,
    ):
        """`held` adds what is already known to one run's information."""
        self._problem, self._thetas, self._space = problem, thetas, space
        self._aim, self._held = aim, held
        size = min(least // _ROUNDS, paths_in_a_round(problem.output().size))
        self._plan, self.spent = plan_experiment(problem, least, round_size=size), 0

    def estimates(self, design: np.ndarray, key: Array, runs: int) -> list[Estimate]:
        """Estimate the information at each θ from at most so many runs, which must fill a plan."""
        plan = self._plan
        plan = dataclasses.replace(plan, count=(runs - plan.cost(0)) // plan.rounds.cost)
        found = []
        for k, theta in enumerate(self._thetas):
            problem = dataclasses.replace(self.problem(design), theta=theta)
            self.spent += plan.cost(plan.count)  # first, in case it is interrupted
            found.append(drive(plan, Simulation(problem, jax.random.fold_in(key, k))).estimate)
        return found

    def merit(self, design: np.ndarray, key: Array, runs: int) -> float:
        """The mean log criterion. A design at which the simulator fails ranks last.

        No direction counts for less than its noise, so singular designs rank by what they inform.
        """
        estimates = self.estimates(design, key, runs)
        if any(int(estimate.status) & FATAL for estimate in estimates):
            return -np.inf
        value = self._aim(np.array([x.resolved for x in self.usable(estimates)]))
        return float(np.log(value)) if value > 0 else -np.inf

    def problem(self, design: np.ndarray) -> Problem:
        """The experiment at a design."""
        assert isinstance(self._problem.simulator, Experiment)
        simulator = self._problem.simulator.at(self._space.shaped(design.astype(float_dtype())))
        return dataclasses.replace(self._problem, simulator=simulator)

    def usable(self, estimates: Sequence[Estimate]) -> list[Information]:
        """Add what is already known to each estimate. A failed estimate counts as zero."""
        matrices = (np.zeros(x.matrix.shape) if int(x.status) & FATAL else x for x in estimates)
        return [self._held(as_information(x)) for x in matrices]
