"""What the data say at one θ, by a rough score or by the whole learned score.

Every visit fits the features and finds the steps. The search for steps measures the slopes of the
first two sets of features as it goes, and a rough visit makes its score of those. A fine visit goes
on to measure all the features, and tries their score on fresh runs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxctw.base.status import FATAL, Status
from jaxctw.diagnostics.samples import Comparison, Sample, Windows, compared
from jaxctw.estimate.display import on_host
from jaxctw.estimate.result import Estimate
from jaxctw.fitting.model import Model
from jaxctw.fitting.search.equations import Equations
from jaxctw.fitting.search.flat import Flat, flat_directions
from jaxctw.fitting.windows import Observed
from jaxctw.learned.estimator import Estimator, first_features
from jaxctw.learned.features.feature_map import FeatureMap
from jaxctw.learned.search.perturbations import FoundSteps
from jaxctw.learned.search.steering import rough_precision
from jaxctw.runtime.compiling import Effort, compiled
from jaxctw.steps.driver import PlainCall

# Fresh runs, for each observed one; their noise then adds 1% to the variance. The least number
# gives the errors to 2%. Their memory is limited.
_FRESH_EACH, _LEAST_FRESH, _MOST_READINGS = 100, 1200, 2**23
# Weights from `L` runs add about `3000 / L` to the variance, and `N` fresh runs add `n / N`. The
# fresh runs get the share of an iteration's budget that minimizes the sum, within these limits.
_WEIGHT_RUNS, _FRESH_SHARES = 3000, (1 / 3, 2 / 3)
# No parameter is trusted to move by more than this share of its value, or this many of its steps.
_TRUSTED_SHARE, _TRUSTED_STEPS = 0.4, 4
_LEAST_NOISE = 1e-4  # in the squared effect of a step, so that one with no effect is damped too
# What a squared distance of one deviation adds to that. Without it, one fit in six of a product of
# two parameters swings along their ridge until its budget ends.
_PER_DISTANCE = 3e-3
_LEAST_SIGNAL = 0.1  # over the noise; a direction that is all noise moves a tenth as far
_LEAST_VARIANCE = 1e-5  # of a score, over the mean of all; a smaller one is float32's rounding


class Failure(Exception):
    """The simulator fails, or has no noise, at or near θ."""

    def __init__(self, status: Status, theta: np.ndarray) -> None:
        self.status, self.theta = status, theta


class RoughScore(NamedTuple):
    """The first sets of features at θ, with their moments.

    Attributes:
        features: the features' constants.
        precision: the inverse of their covariance in one run or block.
        slopes: the slopes of their means, per unit of each parameter.
    """

    features: FeatureMap
    precision: np.ndarray
    slopes: np.ndarray

    @property
    def counted(self) -> int:
        """How many blocks of a window are scored."""
        return int(np.sum(self.features.counted))

    def of(self, windows: Windows, dtype: np.dtype) -> np.ndarray:
        """Compute the features `(n, blocks, m)` of these windows."""
        return first_features(self.features, windows.readings, dtype, windows.designs).astype(float)

    def compared(self, model: Model, observed: Observed, paths: np.ndarray) -> Comparison:
        """Compare the data's features with those of paths at θ."""
        seen, simulated = observed.windows(self.counted), observed.alike(paths, self.counted)
        return compared(
            seen, self.of(seen, model.dtype), simulated, self.of(simulated, model.dtype)
        )


class Fine(NamedTuple):
    """What only a fine visit has.

    Attributes:
        information: the estimate of the information at θ.
        estimator: the learned score.
        observed: the data, with their scores.
        simulated: fresh runs or windows, with theirs.
        flat: the directions that the data do not determine here.
    """

    information: Estimate
    estimator: Estimator
    observed: Sample
    simulated: Sample
    flat: tuple[Flat, ...]


class Visit(NamedTuple):
    """What the data say at one θ.

    Attributes:
        equations: the equations of Fisher scoring.
        steps: the steps that were found there.
        rough: the first sets of features.
        paths: simulated at θ.
        fine: what a fine visit adds, or None for a rough one.
    """

    equations: Equations
    steps: FoundSteps
    rough: RoughScore
    paths: np.ndarray
    fine: Fine | None = None

    @property
    def theta(self) -> np.ndarray:
        """The θ that was visited."""
        return self.equations.theta

    @property
    def status(self) -> Status:
        """The flags of a fine visit's information."""
        return Status(0 if self.fine is None else int(self.fine.information.status))

    @property
    def flat(self) -> tuple[Flat, ...]:
        """The directions that the data do not determine here. A rough visit does not judge that."""
        return () if self.fine is None else self.fine.flat


def fresh_paths(model: Model, observed: Observed, budget: int) -> int:
    """Decide how many fresh runs or windows a fine visit with this budget simulates at θ."""
    stages, readings = model.stages, model.problem.output(model.stages.batch.length).size
    count = len(observed.windows().readings)
    wanted = max(_FRESH_EACH * count, _LEAST_FRESH)
    share = np.clip(1 / (1 + np.sqrt(_WEIGHT_RUNS / count)), *_FRESH_SHARES)
    rounds = model.cost_of(min(wanted, _MOST_READINGS // readings)) // stages.cost
    affordable = (
        min(int(share * budget), budget - stages.least - model.centring_cost) // stages.cost
    )
    return max(min(rounds, affordable) * stages.batch.paths, model.centring_cost)


def rough_visit(model: Model, observed: Observed, theta: np.ndarray, call: PlainCall) -> Visit:
    """Set up the equations of a rough score, from a call that has found its steps at θ."""
    at_theta, setup = call.found[0], call.found[-2 if model.stages.by_design else -1]
    if status := Status(int(setup.status) & FATAL):
        raise Failure(status, theta)
    precision = np.asarray(compiled(rough_precision, effort=Effort.LIGHT)(setup.readings), float)
    slopes = np.asarray(setup.readings.slopes, float)
    directions = np.asarray(setup.steps.points.directions, float)
    if not np.isfinite(slopes).all():  # the steps were lost in the readings' rounding
        raise Failure(Status.NOISE_ROUNDED, theta)
    rough = RoughScore(setup.features, precision, slopes @ np.linalg.inv(directions))

    paths = model.as_readings(at_theta.paths)
    if model.centring_cost:  # those paths may not reach every design
        paths = _paths_at(model, theta, model.centring_cost)
    comparison = rough.compared(model, observed, paths)

    weights = precision @ slopes
    variance = slopes.T @ weights
    noise, score = np.asarray(setup.readings.noise, float), comparison.gap @ weights
    slope, damping = _without_noise(variance, noise, score)
    slope, variance = slope + damping, (variance + damping) / rough.counted
    equations = _equations(
        theta,
        setup.steps,
        score,
        slope,
        variance,
        observed.windows(rough.counted),
        comparison.size,
        rough.counted,
    )
    return Visit(equations, setup.steps, rough, paths)


def fine_visit(
    model: Model, observed: Observed, visit: Visit, call: PlainCall, fresh: int
) -> Visit:
    """Complete the call of a rough visit, and set up the equations of the whole learned score."""
    model.spent += call.plan.count * call.plan.rounds.cost
    information, (estimator, _), _ = call.completed()
    if status := Status(int(information.status) & FATAL):
        raise Failure(status, visit.theta)
    paths = _paths_at(model, visit.theta, fresh)
    return with_learned_score(model, observed, visit._replace(paths=paths), information, estimator)


def with_learned_score(
    model: Model, observed: Observed, visit: Visit, information: Estimate, estimator: Estimator
) -> Visit:
    """Score the data and the visit's paths, whose scores give `V` and the centre of `U`."""
    counted = visit.rough.counted
    seen = _scored(observed.windows(counted), estimator, model)
    simulated = _scored(observed.alike(visit.paths, counted), estimator, model)
    comparison = compared(seen, seen.scores, simulated, simulated.scores)
    gap, variance = comparison.gap, comparison.covariance
    slope = np.asarray(estimator.response, float)
    equations = _equations(
        visit.theta, visit.steps, gap, slope, variance, seen, comparison.size, counted
    )

    fine = Fine(information, estimator, seen, simulated, flat=())
    return with_flat_held(model, visit._replace(equations=equations, fine=fine))


def with_flat_held(model: Model, visit: Visit, also: Sequence[int] = ()) -> Visit:
    """Hold a parameter for each flat direction of a fine visit, and `also` for these axes."""
    assert visit.fine is not None
    equations, flat = flat_directions(visit.equations, *information_of(model, visit), also)
    return visit._replace(equations=equations, fine=visit.fine._replace(flat=flat))


def information_of(model: Model, visit: Visit) -> tuple[Estimate, float]:
    """Return a fine visit's information per run or time step, and how many the data have."""
    assert visit.fine is not None
    size = visit.equations.observed * visit.equations.blocks * model.stages.layout.unit
    return on_host(visit.fine.information), size


def _paths_at(model: Model, theta: np.ndarray, count: int) -> np.ndarray:
    """Simulate so many fresh paths at θ, where the simulator must not fail."""
    (paths,), (is_valid,) = model.paths(theta[None], count, model.new_key())
    if not is_valid:
        raise Failure(Status.NOT_FINITE, theta)
    return paths


def _without_noise(
    information: np.ndarray, noise: np.ndarray, score: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Take the slopes' own noise off a rough information. Return the rest, and a damping for it.

    The damping is Levenberg's, and is `noise² / signal` in each direction. So it spares a direction
    that is weak but well measured, and keeps noise from sending θ far along one that is flat. As
    in Yamashita and Fukushima's rule, it also grows with the data's squared distance, since a long
    move along a curved ridge would undo what the other directions gain.
    """
    distance = score @ np.linalg.solve(information + _LEAST_NOISE * np.eye(len(score)), score)
    root = np.sqrt(noise + _LEAST_NOISE + _PER_DISTANCE * min(distance, 1))
    values, vectors = np.linalg.eigh((information - np.diag(noise)) / np.outer(root, root))
    signal, columns = values.clip(0), root[:, None] * vectors
    damping = 1 / (signal + _LEAST_SIGNAL)
    return columns @ np.diag(signal) @ columns.T, columns @ np.diag(damping) @ columns.T


def _equations(
    theta: np.ndarray,
    steps: FoundSteps,
    score: np.ndarray,
    slope: np.ndarray,
    variance: np.ndarray,
    observed: Windows,
    simulated: float,
    blocks: int,
) -> Equations:
    """Write the equations from `U`, `J` and `V`, which are per step along the directions."""
    directions = np.asarray(steps.points.directions, float)
    units = np.maximum(_TRUSTED_SHARE * np.abs(theta), _TRUSTED_STEPS * np.abs(directions).max(1))
    values, vectors = np.linalg.eigh(variance)
    whitening = (vectors / np.sqrt(values.clip(_LEAST_VARIANCE * values.mean() + 1e-30))[None]).T
    return Equations(
        theta=theta,
        units=units,
        whitening=whitening,
        score=whitening @ score,
        slope=whitening @ slope @ np.linalg.inv(directions),
        is_free=np.ones(len(theta), bool),
        observed=observed.size,
        simulated=simulated,
        blocks=blocks,
    )


def _scored(windows: Windows, estimator: Estimator, model: Model) -> Sample:
    """Give each window its learned scores."""
    layout = model.stages.layout
    readings, weights, designs = windows.readings, windows.weights, windows.designs
    scores = np.asarray(estimator.scores(readings, model.dtype, designs), float)
    return Sample(
        readings, weights, scores, layout.block, not layout.is_experiment, designs=designs
    )
