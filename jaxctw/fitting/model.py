"""A simulator that is run, and has its score learned, at any θ, from one set of programs."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxctw.base.tracing import float_dtype
from jaxctw.data.designs import Designs
from jaxctw.data.missing import on_host
from jaxctw.learned.plan import Stages
from jaxctw.learned.search.perturbations import FoundSteps
from jaxctw.runtime.callbacks import raise_host_error
from jaxctw.runtime.progress import advance
from jaxctw.steps.batch import Drawn, Request
from jaxctw.steps.driver import PlainCall, begin, gains_from_width
from jaxctw.steps.problem import Problem
from jaxctw.steps.source import Simulation
from jaxctw.steps.widening import steady_width

# Cycles of the designs that centre a rough score. Their noise adds an eighth to its variance.
_CENTRING_CYCLES = 2


def centring_cost(problem: Problem, stages: Stages) -> int:
    """Compute the cost of the runs at θ that a rough visit needs for each of several designs."""
    designs = problem.simulator.designs
    runs = _CENTRING_CYCLES * designs.cycle * (designs.count > 1)
    return runs + -runs % stages.cost


class Model:
    """A simulator with a budget, which counts runs of an experiment or time steps of a process.

    Attributes:
        problem: the simulator, the guess and the bounds.
        stages: the sizes of every round.
        budget: the most that may be spent.
        reserved: the part of it that the search must leave.
        spent: the cost so far.
        guess: the user's, in double precision.
        lower: the lower bounds.
        upper: the upper bounds.
    """

    def __init__(self, problem: Problem, stages: Stages, budget: int, key: Array) -> None:
        self.problem, self.stages, self.budget, self.spent = problem, stages, budget, 0
        self.guess, self.lower, self.upper = np.array(
            [problem.theta, problem.lower, problem.upper], float
        )
        self.reserved, self._key, self._keys_used = 0, key, 0
        # Whether each parameter, or its steps, has passed zero; and the last limit on those steps.
        # One that comes as near to zero must not be taken for a rate, whose steps shrink with it.
        self._is_signed, self._longest = np.zeros(problem.d, bool), np.zeros(problem.d)

    @property
    def left(self) -> int:
        """The part of the budget that the search may still spend."""
        return self.budget - self.reserved - self.spent

    @property
    def final_key(self) -> Array:
        """A key that the search never uses. Fits with one key share it, and so their noise."""
        return jax.random.fold_in(self._key, 0)

    @property
    def dtype(self) -> np.dtype:
        """The type of the paths, as the learned score reads them."""
        return self.problem.readout.dtype(self.problem.output().dtype)

    @property
    def designs(self) -> Designs:
        """The designs, among which the paths at one θ take turns."""
        return self.problem.simulator.designs

    @property
    def centring_cost(self) -> int:
        """The cost of the runs that centre a rough score, beyond those that fit its features."""
        return centring_cost(self.problem, self.stages)

    def continue_from(self, other: "Model") -> None:
        """Take over the costs and the used keys from another form of the same model."""
        self.spent, self.reserved, self._keys_used = other.spent, other.reserved, other._keys_used

    def at(self, theta: np.ndarray) -> Problem:
        """Return the problem at another θ."""
        inside = np.clip(theta.astype(float_dtype()), self.problem.lower, self.problem.upper)
        return dataclasses.replace(self.problem, theta=inside)

    def max_untested_steps(self, theta: np.ndarray) -> np.ndarray:
        """Return how far from θ each parameter may be tried. Only host code has such a limit."""
        region = Simulation(self.at(theta), self._key).region(self.stages.batch)
        return np.asarray(region.max_untested_step, float)

    def new_key(self) -> Array:
        """Return a fresh random key."""
        self._keys_used += 1
        return jax.random.fold_in(self._key, self._keys_used)

    def cost_of(self, paths: int) -> int:
        """Compute the cost of the whole rounds that hold so many paths."""
        return -(-paths // self.stages.batch.paths) * self.stages.cost

    def paths(self, thetas: np.ndarray, each: int, key: Array) -> tuple[np.ndarray, np.ndarray]:
        """Simulate so many paths at each of the `thetas`. Those of one key share their noise.

        Returns:
            Floats `(thetas, each, time, channels)` with NaN for gaps, and whether the simulator
            never failed at each θ.
        """
        batch, used = self.stages.batch, each * len(thetas)
        rounds = self.cost_of(used) // self.stages.cost
        numbers = np.arange(rounds * batch.paths) % used
        points = thetas[numbers // each].astype(float_dtype())
        streams = (numbers % each).astype(np.int32)

        # Offsets from zero are the points themselves, which keep their digits however far apart.
        zero: Any = np.zeros_like(self.problem.theta)
        origin = dataclasses.replace(self.problem, theta=zero)
        drawn = self._drawn(Simulation(origin, key), points, streams)
        paths = np.concatenate([self.as_readings(x.paths) for x in drawn])[:used]
        valid = np.concatenate([x.valid for x in drawn])[:used].reshape(len(thetas), each)
        return paths.reshape(len(thetas), each, *paths.shape[1:]), np.all(valid, axis=1)

    def _drawn(self, source: Simulation, points: Any, streams: Any) -> list[Drawn]:
        """Simulate whole rounds, merged as measured ones are, and copy them to the host once."""
        batch, drawn, start = self.stages.batch, [], 0
        width = (self.stages.width or 1) if gains_from_width(batch, source) else 1
        merged, single = divmod(len(points) // batch.paths, width)
        for count in [width] * merged + [1] * single:
            self.spent += count * self.stages.cost
            rows = slice(start, start := start + count * batch.paths)
            designs = self.problem.simulator.design_numbers(streams[rows])
            request = Request(points[rows], streams[rows], designs)
            drawn.append(source.drawing(batch.times(count))(request))
            if source.runs_on_host(batch):  # host code is costly, and may fail
                jax.block_until_ready(drawn[-1])
                raise_host_error()
            advance(count * self.stages.cost)
        return jax.device_get(drawn)

    def settle_width(self, budget: int) -> None:
        """Fix how many rounds are merged, from the budget of a usual visit's score."""
        plan = self.stages.plan(self.problem, budget, spends_all=True)
        assert plan is not None
        width = steady_width(plan.count, plan.rounds.load)
        self.stages = dataclasses.replace(self.stages, width=width)

    def as_readings(self, paths: Array) -> np.ndarray:
        """Convert a round's paths to floats `(paths, time, channels)`, without their burn-in."""
        return on_host(paths).T[:, -self.stages.layout.length :].astype(float)

    def find_steps(
        self, theta: np.ndarray, resumed: FoundSteps | None, budget: int, is_rough: bool = False
    ) -> PlainCall:
        """Begin to learn the score at θ: fit the features, and find steps that suit the budget."""
        problem = self.at(theta)
        plan = self.stages.plan(problem, budget, resumed=resumed, is_rough=is_rough)
        assert plan is not None
        self.spent += plan.cost(0)
        self._is_signed |= theta * self.guess < 0
        given = plan.given._replace(is_near_zero=self._is_signed & (np.abs(theta) < self._longest))
        call = begin(dataclasses.replace(plan, given=given), Simulation(problem, self.new_key()))
        self._longest = np.asarray(call.found[-1].steps.max_steps, float)
        self._is_signed |= self._longest > np.abs(theta)
        return call
