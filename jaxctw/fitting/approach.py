"""The search from afar: CMA-ES (Hansen) on a Gaussian quasi-likelihood.

At each candidate θ, a few simulated paths give the mean and the spread of each reading, as a
regression on the steps before it. The loss is minus the log density of the data under that. It is a
proper scoring rule, so it leads toward the truth from far away, but it is not efficient.
"""

from collections.abc import Iterator
from typing import NamedTuple

import cmaes
import jax
import numpy as np

from jaxctw.fitting.model import Model

_SPREAD = 0.3  # of the first candidates, in units of each parameter's own size
_GENERATIONS = 40  # that the budget is divided among, if that leaves enough paths
_RUNS, _PATHS = (24, 128), (2, 8)  # the fewest and the most for a candidate
_REGRESSORS = 4  # past values, though always one whole step
_MOST_READINGS = 2**15  # of the data, which place θ well within what this stage can resolve
_RIDGE = 0.02
# Of a channel's mean variance, and on the compressed scale. A few paths may agree by chance.
_LEAST_SHARE, _LEAST_VARIANCE = 0.02, 1e-8
# The search ends when, so many times in a row, the candidates' losses in one run or block differ by
# less than this. They are then within a standard deviation of it, where scoring converges.
_SETTLED, _TIMES = 0.25, 4


class _Terms(NamedTuple):
    """Readings `(n, time, channels)` on a compressed scale, and the values before each."""

    past: np.ndarray
    now: np.ndarray


class QuasiLikelihood:
    """Of observed windows `(n, time, channels)`. A process has one regression for all its steps."""

    def __init__(self, observed: np.ndarray, is_stationary: bool) -> None:
        kept = np.random.default_rng(0).permutation(len(observed))
        observed = observed[kept[: max(_MOST_READINGS // observed[0].size, 1)]]
        known = np.ma.masked_invalid(observed.reshape(-1, observed.shape[2]))
        self._centre = np.ma.median(known, 0).filled(0)
        spread = abs(known - self._centre).mean(0).filled(0)
        self._spread = np.where(spread > 0, spread, 1)
        self._has_gaps, self._is_stationary = np.isnan(observed).any((0, 1)), is_stationary
        self._observed = self._terms(observed)

    def __call__(self, simulated: np.ndarray) -> float:
        """Minus its logarithm, for one time step."""
        past, now = self._terms(simulated)
        mean_past, mean_now = past.mean(0), now.mean(0)
        past, now = (past - mean_past).swapaxes(0, 1), (now - mean_now).swapaxes(0, 1)
        gram = past.mT @ past
        ridge = np.eye(past.shape[2]) * (_RIDGE * (gram + gram.mean(0)) / 2 + _LEAST_VARIANCE)
        weights = np.linalg.solve(gram + ridge, past.mT @ now)
        freedom = max(now.shape[1] - past.shape[2] - 1, 1)
        variances = np.sum((now - past @ weights) ** 2, 1) / freedom
        variances += _LEAST_SHARE * variances.mean(0) + _LEAST_VARIANCE

        seen = self._observed
        errors = (seen.now - mean_now).swapaxes(0, 1)
        errors -= (seen.past - mean_past).swapaxes(0, 1) @ weights
        return float(np.mean(np.sum(np.log(variances) + np.mean(errors**2, 1) / variances, 1)) / 2)

    def _terms(self, paths: np.ndarray) -> _Terms:
        values = np.nan_to_num(np.arcsinh((paths - self._centre) / self._spread))
        now = np.concatenate([values, np.isnan(paths[..., self._has_gaps])], 2)
        lags = range(1, max(_REGRESSORS // now.shape[2], 1) + 1)
        delayed = (np.pad(now, ((0, 0), (lag, 0), (0, 0)))[:, : now.shape[1]] for lag in lags)
        terms = np.concatenate(list(delayed), 2), now
        if self._is_stationary:
            return _Terms(*(x.reshape(-1, 1, x.shape[2]) for x in terms))
        return _Terms(*terms)


def approach(model: Model, observed: np.ndarray, budget: int) -> Iterator[np.ndarray]:
    """The best candidate of each generation. The simulator did not fail at any of them."""
    problem, layout = model.problem, model.stages.layout
    loss = QuasiLikelihood(observed, not layout.is_experiment)
    start, lower, upper = (
        np.asarray(x, float) for x in (problem.theta, problem.lower, problem.upper)
    )
    unit = np.minimum(np.where(start == 0, 1, np.abs(start)), upper - lower)

    size, seed = max(problem.d, 2), int(jax.random.bits(model.new_key())) % 2**31  # it needs two
    limits = np.resize((np.stack([lower, upper], 1) - start[:, None]) / unit[:, None], (size, 2))
    optimizer = cmaes.CMA(np.zeros(size), _SPREAD, bounds=limits.clip(-1e30, 1e30), seed=seed)
    rounds, settled = _rounds_in_a_generation(model, optimizer.population_size, budget), 0
    for _ in range(budget // (rounds * model.stages.cost)):
        points = np.array([optimizer.ask() for _ in range(optimizer.population_size)])
        thetas = start + unit * points[:, : problem.d]
        paths, valid = model.paths(thetas, rounds)
        losses = np.where(valid, [layout.block * loss(own) for own in paths], np.inf)
        # Candidates at which the simulator fails rank last, and the nearest to the start first.
        ranks = np.lexsort((np.linalg.norm(points, axis=1), losses)).argsort()
        optimizer.tell(list(zip(points, ranks.tolist(), strict=True)))
        if valid.any():
            yield thetas[losses.argmin()]
        is_settled = valid.any() and np.median(losses) - losses.min() < _SETTLED
        if (settled := settled + 1 if is_settled else 0) == _TIMES:
            return


def _rounds_in_a_generation(model: Model, candidates: int, budget: int) -> int:
    stages = model.stages
    affordable = budget / stages.cost * stages.batch.paths / (_GENERATIONS * candidates)
    each = np.clip(affordable, *(_RUNS if stages.layout.is_experiment else _PATHS))
    return int(np.ceil(each * candidates / stages.batch.paths))
