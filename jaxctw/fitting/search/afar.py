"""The search from afar, for data that lie beyond the reach of Fisher scoring.

It minimizes the quasi-likelihood's loss. Ladders along the axes find how far each parameter must
move to matter, over many orders of magnitude. CMA-ES (Hansen) then moves them together on those
scales. All candidates share their random numbers, so the best that was ever seen can be kept.
"""

from typing import NamedTuple

import cmaes
import jax
import numpy as np

from jaxctw.fitting.model import Model
from jaxctw.fitting.search.ladder import ladder
from jaxctw.fitting.search.quasi_likelihood import CLEAR, QuasiLikelihood

_CANDIDATES = 500  # that the budget is divided among, if that leaves enough paths
_SHARES = 0.15, 0.25  # of the fit's budget, the least and the most for one search
_MOST_PATHS = 5  # for a candidate, over the fewest that serve
_SPREAD = 0.5  # of the first candidates, in units of those scales
# CMA-ES ends when, so many times in a row, the candidates' losses in one run or block differ by
# less than this. They are then within a standard deviation of it, where scoring converges.
_SETTLED, _TIMES = 0.25, 4


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during the search, with the best point so far."""

    def __init__(self, theta: np.ndarray) -> None:
        self.theta = theta


class _Objective:
    """The loss of candidates, within a budget. It remembers the best.

    Attributes:
        best: the candidate with the least loss so far.
        least: the loss of the best candidate.
        is_within_reach: whether Fisher scoring can go on from there.
    """

    def __init__(self, model: Model, misfit: QuasiLikelihood, budget: int) -> None:
        stages = model.stages
        affordable = budget / stages.cost * stages.batch.paths / _CANDIDATES
        fewest = misfit.fewest_paths
        self._each = int(np.clip(affordable, fewest, _MOST_PATHS * fewest))
        self._model, self._misfit, self._key = model, misfit, model.new_key()
        self._end = model.spent + budget
        self.best, self.least = model.guess, np.inf
        self.is_within_reach = False

    def can_afford(self, candidates: int) -> bool:
        return self._model.spent + self._model.cost_of(candidates * self._each) <= self._end

    def __call__(self, thetas: np.ndarray) -> np.ndarray:
        """Compute each candidate's loss. It is infinite where the simulator fails."""
        paths, valid = self._model.paths(thetas, self._each, self._key)
        misfits = [self._misfit(own) for own in paths]
        losses = np.where(valid, [misfit.loss for misfit in misfits], np.inf)
        if losses.min() < self.least:
            self.best, self.least = thetas[losses.argmin()], losses.min()
            self.is_within_reach = misfits[losses.argmin()].excess <= 1
        return losses


class _Rungs(NamedTuple):
    """The rungs that were tried along each parameter's axis, in the order of their climbing.

    Attributes:
        moved: the parameter that each changes.
        values: the values of that parameter.
        gains: the fall in the loss.
    """

    moved: np.ndarray
    values: np.ndarray
    gains: np.ndarray


def budget_from_afar(model: Model, misfit: QuasiLikelihood) -> int:
    """Decide what one search may spend. A small budget gives a larger share of itself."""
    wanted = model.cost_of(_CANDIDATES * misfit.fewest_paths)
    return int(np.clip(wanted, *np.multiply(_SHARES, model.budget)))


def search_from_afar(
    model: Model, misfit: QuasiLikelihood, theta: np.ndarray, steps: np.ndarray, budget: int
) -> np.ndarray:
    """Return the best point that is found, or θ itself unless that point is clearly better.

    The ladders start from the `steps`, which should each have a small effect.
    """
    objective = _Objective(model, misfit, budget)
    if not objective.can_afford(1):
        return theta
    loss = objective(theta[None])[0]
    try:
        rungs = _climb_axes(model, objective, theta, loss, steps)
        _evolve(model, objective, theta, _scales(rungs, theta, steps))
    except KeyboardInterrupt:
        raise Interrupted(objective.best if np.isfinite(objective.least) else theta) from None
    return objective.best if objective.least < loss - CLEAR else theta


def _climb_axes(
    model: Model, objective: _Objective, theta: np.ndarray, loss: float, steps: np.ndarray
) -> _Rungs:
    """Climb both ladders of every parameter, each until its loss is clearly past its least."""
    moved, tried = np.tile(np.arange(len(theta)), 2), []
    ladders = [iter(ladder(model, theta, step)) for step in (*np.diag(steps), *-np.diag(steps))]
    least = dict.fromkeys(range(len(ladders)), loss)  # on each ladder that is still being climbed
    while points := {j: x for j in least if (x := next(ladders[j], None)) is not None}:
        if not objective.can_afford(len(points)):
            break
        losses = dict(zip(points, objective(np.array(list(points.values()))), strict=True))
        tried += [(moved[j], points[j][moved[j]], loss - losses[j]) for j in points]
        least = {j: min(least[j], x) for j, x in losses.items() if x < least[j] + CLEAR}
    parameters, values, gains = np.reshape(tried, (-1, 3)).T
    return _Rungs(parameters.astype(int), values, gains)


def _scales(rungs: _Rungs, theta: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Find how far each parameter must move to do its best, or else to do clear harm.

    One that changes the loss nowhere keeps its step.
    """
    scales = steps.copy()
    for k in range(len(theta)):
        gains, values = rungs.gains[rungs.moved == k], rungs.values[rungs.moved == k]
        if np.any(gains > CLEAR):
            first_of_the_best = np.argmax(gains > gains.max() - CLEAR)  # not far out on a plateau
            scales[k] = abs(values[first_of_the_best] - theta[k])
        elif np.any(gains < -CLEAR):
            scales[k] = np.abs(values[gains < -CLEAR] - theta[k]).min()
    return scales


def _evolve(model: Model, objective: _Objective, theta: np.ndarray, scales: np.ndarray) -> None:
    """Run CMA-ES from θ, until its candidates agree or the budget is spent."""
    size, seed = max(len(theta), 2), int(jax.random.bits(model.new_key())) % 2**31  # it needs two
    bounds = (np.stack([model.lower, model.upper], 1) - theta[:, None]) / scales[:, None]
    bounds = np.resize(bounds, (size, 2)).clip(-1e30, 1e30)
    optimizer = cmaes.CMA(np.zeros(size), _SPREAD, bounds=bounds, seed=seed)
    readings, settled = model.stages.layout.block * model.problem.output().shape[1], 0
    while settled < _TIMES and objective.can_afford(optimizer.population_size):
        points = np.array([optimizer.ask() for _ in range(optimizer.population_size)])
        losses = objective(theta + scales * points[:, : len(theta)])
        # Candidates at which the simulator fails rank last, and the nearest to θ first.
        ranks = np.lexsort((np.linalg.norm(points, axis=1), losses)).argsort()
        optimizer.tell(list(zip(points, ranks.tolist(), strict=True)))
        is_settled = np.median(losses) < losses.min() + _SETTLED / readings
        settled = settled + 1 if is_settled and objective.is_within_reach else 0
