"""One iteration of Fisher scoring: learn the score at θ, and see where the data point.

With `U` the data's mean score, `J` the slope of that mean and `V` the variance of one run's score,
the move is `J⁻¹ U`, and its covariance is `J⁻¹ V J⁻ᵀ / n`. That sandwich holds however imperfect
the learned score is. `V`, and the score's mean at θ, are measured on fresh runs.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.optimize

from jaxctw.base.errors import standard_error
from jaxctw.base.matrices import is_resolved
from jaxctw.base.status import FATAL, Status
from jaxctw.diagnostics.goodness import Sample
from jaxctw.estimate.assembly import failed
from jaxctw.estimate.directions import directions_of
from jaxctw.estimate.display import on_host
from jaxctw.estimate.result import Estimate
from jaxctw.fitting.model import Model
from jaxctw.fitting.windows import Observed, whole_windows
from jaxctw.learned.estimator import Estimator

# Fresh runs, for each observed one; their noise then adds 1% to the errors. The least number gives
# the errors to 2%. They get at most half of an iteration's budget, and a limited memory.
_FRESH_EACH, _LEAST_FRESH, _MOST_READINGS = 50, 1200, 2**23
# A move is trusted up to this many deviations of one run or block, past which the features
# saturate. A weak direction may be curved, so no parameter may also change by more than this share
# of its value, or this many of its steps.
_TRUSTED_DEVIATIONS, _TRUSTED_SHARE, _TRUSTED_STEPS = 2.5, 0.4, 4
_MARGIN = 0.1  # standard errors, that a move stops short of a bound

TO_BOUND = 0.75
"""The most of the way to a bound that one move goes."""


class LocalScore(NamedTuple):
    """The information and the score at one θ, and fresh runs or stretches there."""

    information: Estimate
    estimator: Estimator
    fresh: Sample


class Visit(NamedTuple):
    """What the data say at one θ.

    Attributes:
        theta: the point.
        information: there.
        move: toward the estimate, as far as the bounds allow and the score can be trusted.
        is_cut: whether the data point further than the score can be trusted.
        precision: the inverse of one run's or stretch's covariance. It is 0 in a flat direction.
        is_flat: for each parameter, whether the data cannot determine it.
        is_unresolved: whether too little was simulated to say.
        observed: the data, with their scores.
        simulated: fresh runs or stretches, with theirs.
    """

    theta: np.ndarray
    information: Estimate
    move: np.ndarray
    is_cut: bool
    precision: np.ndarray
    is_flat: np.ndarray
    is_unresolved: np.ndarray
    observed: Sample
    simulated: Sample

    @property
    def squared_move(self) -> float:
        """In standard deviations of the estimate from one run or stretch."""
        return float(self.move @ self.precision @ self.move)


def learn_at(model: Model, theta: np.ndarray, observed: int, budget: int) -> LocalScore | Estimate:
    """For so many `observed` windows. If the simulator fails, there is only a flagged estimate."""
    fresh_rounds = _fresh_rounds(model, observed, budget)
    information, estimator = model.learn(theta, budget - fresh_rounds * model.stages.cost)
    if int(information.status) & FATAL:
        return information
    (paths,), (is_valid,) = model.paths(np.asarray(information.theta, float)[None], fresh_rounds)
    if not is_valid:
        return failed(information, jnp.int32(Status.NOT_FINITE))
    fresh = whole_windows(paths, model.stages.layout).scored(estimator, model.dtype)
    return LocalScore(information, estimator, fresh)


def visit(model: Model, local: LocalScore, observed: Observed) -> Visit:
    """The equations are solved per step along the score's directions, leaving out flat ones."""
    estimate, estimator, fresh = on_host(local.information), local.estimator, local.fresh
    seen = observed(int(estimator.features.counted.sum())).scored(estimator, model.dtype)
    directions = np.asarray(estimator.directions, float)
    axes = directions_of(estimate.matrix, estimate)
    is_flat = np.array(axes.verdicts(learned=True)) == "flat"
    flat = np.linalg.solve(directions, (axes.scale[:, None] * axes.vectors)[:, is_flat])
    basis = np.linalg.svd(flat)[0][:, flat.shape[1] :]

    # No direction's slope is taken to be less than its noise. What the features may miss is no such
    # noise, since the sandwich holds for the features as they are.
    noise = standard_error(axes.errors.deviations[: axes.errors.groups])
    raised = model.stages.layout.unit * axes.raising_to(noise)
    response = np.asarray(estimator.response, float) + directions.T @ raised @ directions
    slope, scores = basis.T @ response @ basis, fresh.sums(fresh.scores) @ basis
    centred = scores - scores.mean(0)
    variance = centred.T @ centred / (len(scores) - 1)
    slope_per_unit = slope @ basis.T @ np.linalg.inv(directions)
    precision = slope_per_unit.T @ np.linalg.pinv(variance, hermitian=True) @ slope_per_unit

    mean_score = seen.mean(seen.scores) @ basis - scores.mean(0)
    wanted, is_cut = _trusted(slope, mean_score, directions @ basis, estimate)
    move = _inside_bounds(model, estimate.theta, wanted, seen.size * precision, estimate.steps)
    return Visit(
        theta=estimate.theta,
        information=local.information,
        move=move,
        is_cut=is_cut and np.array_equal(move, wanted),
        precision=precision,
        is_flat=axes.involves(is_flat),
        is_unresolved=axes.involves(~is_flat & ~is_resolved(axes.values, noise, learned=True)),
        observed=seen,
        simulated=fresh,
    )


def _fresh_rounds(model: Model, observed: int, budget: int) -> int:
    stages, readings = model.stages, model.problem.output(model.stages.batch.length).size
    wanted = min(max(_FRESH_EACH * observed, _LEAST_FRESH), _MOST_READINGS // readings)
    affordable = min(budget // 2, budget - stages.least) // stages.cost
    return min(-(-wanted // stages.batch.paths), affordable)


def _trusted(
    slope: np.ndarray, score: np.ndarray, directions: np.ndarray, estimate: Estimate
) -> tuple[np.ndarray, bool]:
    """The move, damped as by Levenberg until it is trusted; and whether it had to be."""
    longest = np.maximum(_TRUSTED_SHARE * np.abs(estimate.theta), _TRUSTED_STEPS * estimate.steps)
    for damping in np.append(0, np.trace(slope) * np.geomspace(1e-8, 1e4, 120)):
        steps = np.linalg.lstsq(slope + damping * np.eye(len(slope)), score)[0]
        move = directions @ steps
        if steps @ slope @ steps <= _TRUSTED_DEVIATIONS**2 and np.all(np.abs(move) <= longest):
            break
    return move, bool(damping)


def _inside_bounds(
    model: Model, theta: np.ndarray, move: np.ndarray, precision: np.ndarray, unit: np.ndarray
) -> np.ndarray:
    """The nearest move, in the data's own metric, that stops short of the bounds.

    A simulator may be degenerate on a bound, and the score is hard to learn right beside one.
    """
    metric = precision * np.outer(unit, unit)
    metric += (1e-6 * np.trace(metric) + 1e-30) * np.eye(len(theta))  # for a flat direction
    margin = _MARGIN / np.sqrt(np.diag(metric))
    rooms = (np.abs(bound - theta) / unit for bound in (model.problem.lower, model.problem.upper))
    below, above = (np.minimum(TO_BOUND * room, (room - margin).clip(1e-9)) for room in rooms)
    if np.all((-below <= move / unit) & (move / unit <= above)):
        return move
    root = np.linalg.cholesky((metric + metric.T) / 2).T
    nearest = scipy.optimize.lsq_linear(root, root @ (move / unit), (-below, above + 1e-12), "bvls")
    return unit * nearest.x
