"""Look far along a direction that is flat at θ, before saying that the data cannot determine it.

A ladder is climbed to each side. At each rung, the shift in the features' means is one more
direction in which to test the data: a score test, with a secant in place of the slope. What the
free parameters could make up for is left out of that shift.

A combination such as a product is flat along a curve, which a ladder leaves. So the curve is
followed too: if the other parameters can restore the paths at θ, they are confounded.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxctw.diagnostics.samples import means_by_design
from jaxctw.fitting.model import Model
from jaxctw.fitting.search.flat import Flat, doubtful_axes
from jaxctw.fitting.search.ladder import ladder
from jaxctw.fitting.search.visit import Visit, information_of, with_flat_held
from jaxctw.fitting.windows import Observed

_BLOCKS = 64  # or runs, at each rung; half choose the test, and half measure the rung's shift in it
_MOST_FRESH = 2000  # of the visit's paths, which give the test's mean and variance
# Standard errors by which the data fall short of a rung. Past the first it is ruled out. Within the
# second it fits about as well.
_RULED_OUT, _AS_WELL = 3, 1.5
_ENDLESS = 1000  # first rungs; a ladder that gets this far out is on a plateau
# The gain in log likelihood for which the search goes on from a rung. With less, a plateau is
# inside the 99% interval, so it is true that the data leave that side open.
_BETTER = 3.3
_RIDGE_ROUNDS, _CORRECTIONS = 4, 8  # for each try at a point on the curve; and how many are made
_RIDGE_SHARE = 0.3  # of each parameter's value, that it is moved along the curve
# Of the held parameter's own squared effect, the most that is left on a ridge. Without it, any
# parameter whose standard error is as large as its move would seem to lie on one.
_RIDGE_LEFT = 1e-3
_LEAST_SPREAD = 0.3  # of a test at a rung, over that at θ; a few paths there may agree by chance
_LEAST_VARIANCE = 0.01  # of a test, over that of independent blocks: the features may be constant
_LEAST_OWN_VARIANCE = 0.2  # the same for one design's test, which has few runs to go by


class View(NamedTuple):
    """What lies along a direction.

    Attributes:
        better: a point that fits the data clearly better, if there is one.
        limits: the nearest values of a lone parameter that the data rule out, below and above.
        extent: how far each parameter moves to the nearer such point, if both sides have one.
        is_flat: whether the data are seen to leave the direction open, on one side or both.
        is_whole: False if the budget ended before the ladders did.
    """

    better: np.ndarray | None
    limits: tuple[float | None, float | None]
    extent: np.ndarray | None
    is_flat: bool
    is_whole: bool

    @property
    def is_final(self) -> bool:
        """Whether it leaves nothing more to look at."""
        return self.is_whole and self.better is None


class _Rung(NamedTuple):
    """A point, with its distance from θ and that of the data, in the data's standard errors.

    `spread` is the standard error if the rung were true, over that at θ, and is at most 1. Where an
    outcome becomes certain, its mean can shift only a little, but it can no longer vary.
    """

    theta: np.ndarray
    shift: float
    shift_error: float
    data: float
    spread: float

    @property
    def gain(self) -> float:
        """The rise in the log likelihood at the best point on the way to the rung."""
        reached = np.clip(self.shift - 2 * self.shift_error, 0, max(self.data, 0))
        return float(reached * self.data - reached**2 / 2)

    def is_ruled_out(self, errors: float) -> bool:
        """Whether the data fall short of the rung by so many standard errors."""
        return bool(
            self.shift - max(self.data, 0) > errors * np.hypot(self.spread, self.shift_error)
        )


class Lookout:
    """Tests of the data against points that are far from a visit's own."""

    def __init__(self, model: Model, observed: Observed, visit: Visit) -> None:
        self._model, self._observed, self._visit, rough = model, observed, visit, visit.rough
        self._key = model.new_key()
        self._each = max(
            _BLOCKS // rough.counted, model.stages.batch.paths, 2 * model.centring_cost
        )
        fresh = visit.paths[: max(_MOST_FRESH, 4 * model.centring_cost)]
        self._comparison = rough.compared(model, observed, fresh)
        self._size = 1 / (1 / visit.equations.observed + 1 / self._comparison.size)

        # The features' precision, less the part that lies along the free parameters' slopes.
        slopes = (rough.slopes * visit.equations.units[None])[:, visit.equations.is_free]
        self._free = weights = rough.precision @ slopes
        self._metric = rough.precision - weights @ np.linalg.pinv(slopes.T @ weights) @ weights.T

    @functools.cached_property
    def _at_theta(self) -> np.ndarray | None:
        """The features at θ of paths that share their noise with those of the rungs."""
        paths = self._paths(self._visit.theta, self._each)
        return None if paths is None else self._features(paths)

    def along(self, flat: Flat) -> View:
        """Test whether the data bound a direction that seems flat, and look for a better θ on it.

        It climbs both ways from the visit, starting at a quarter of the direction's move, until the
        data rule a point out.
        """
        step = flat.move / 4
        behind, ahead = (list(self._climb(x, _RULED_OUT)) for x in (-step, step))
        gain = max((rung.gain for rung in behind + ahead), default=0)
        good = (rung.theta for rung in behind + ahead if rung.gain > max(gain / 2, _BETTER))
        ends = [
            x[-1].theta if x and x[-1].is_ruled_out(_RULED_OUT) else None for x in (behind, ahead)
        ]
        low, high = (None if x is None or not flat.is_alone else float(x[flat.held]) for x in ends)
        distances = [np.abs(end - self._visit.theta) for end in ends if end is not None]
        # A ladder leaves a curved ridge, so its ends say little of a combination that may be one.
        if flat.is_alone or flat.is_measured:
            extent = np.min(distances, 0) if len(distances) == 2 else None
            is_flat = extent is None
        else:
            extent, is_flat = None, self.is_ridge(flat)
        return View(
            next(good, None), (low, high), extent, is_flat, self._can_afford(2 * self._each)
        )

    def is_open(self, flat: Flat) -> bool:
        """Whether the data fit about as well all the way to infinity, on either side."""
        for step in (-flat.move / 4, flat.move / 4):
            ends = np.where(step > 0, self._model.upper, self._model.lower)[step != 0]
            rungs = list(self._climb(step, _AS_WELL)) if np.isinf(ends).all() else []
            offsets = [x.theta - self._visit.theta for x in rungs if not x.is_ruled_out(_AS_WELL)]
            if offsets and offsets[-1][flat.held] / step[flat.held] > _ENDLESS:
                return True
        return False

    def is_ridge(self, flat: Flat) -> bool:
        """Whether the free parameters can make up for the move, to within a standard error.

        Newton's method matches the mean score of paths that share their noise with those at θ. That
        noise then cancels wholly on a true ridge, so the test is far sharper than the information.
        """
        model, visit, equations = self._model, self._visit, self._visit.equations
        each, theta = _RIDGE_ROUNDS * model.stages.batch.paths, self._on_tangent(flat)
        if not self._can_afford((1 + _CORRECTIONS) * each):
            return False
        if (at_theta := self._paths(visit.theta, each)) is None:
            return False
        features, score = self._features(at_theta).mean(0), self._mean_score(at_theta)
        alone = visit.rough.slopes[:, flat.held] * (theta - visit.theta)[flat.held]
        allowed = min(
            1 / (equations.observed * equations.blocks), _RIDGE_LEFT * self._squared(alone)
        )
        left: list[float] = []
        for _ in range(_CORRECTIONS):
            if (paths := self._paths(theta, each)) is None:
                return False
            left.append(self._squared(self._features(paths).mean(0) - features))
            if left[-1] < allowed:
                return True
            if len(left) > 2 and left[-1] > left[-3] / 2:  # it has stalled short of a ridge
                return False
            theta = theta - equations.inverse @ (self._mean_score(paths) - score)
        return False

    def _squared(self, shift: np.ndarray) -> float:
        """Compute the squared length of a shift in the features, in deviations of one block."""
        return float(shift @ self._visit.rough.precision @ shift)

    def _on_tangent(self, flat: Flat) -> np.ndarray:
        """Choose a point along the direction, near enough for Newton's method to converge there."""
        theta, model = self._visit.theta, self._model
        allowed = np.maximum(_RIDGE_SHARE * np.abs(theta), self._visit.steps.axis_steps)
        move = flat.move / np.max(np.abs(flat.move) / allowed)
        # Toward zero, a product's other factor gets weaker, so Newton's steps do not overshoot.
        move *= -np.copysign(1, theta[flat.held])
        is_inside = np.all((model.lower < theta + move) & (theta + move < model.upper))
        return theta + (move if is_inside else -move)

    def _climb(self, step: np.ndarray, errors: float) -> Iterator[_Rung]:
        """Yield the rungs up to the first that is ruled out, or at which the simulator fails."""
        for theta in ladder(self._model, self._visit.theta, step):
            if not self._can_afford(2 * self._each):
                return
            if self._at_theta is None or (paths := self._paths(theta, self._each)) is None:
                return
            yield (rung := self._tested(theta, self._features(paths), self._at_theta))
            if rung.is_ruled_out(errors):
                return

    def _tested(self, theta: np.ndarray, at_rung: np.ndarray, at_theta: np.ndarray) -> _Rung:
        """Test the data along the features' shift in half the paths, and measure it in the rest."""
        shifts = at_rung - at_theta
        designs, (_, departures, fresh, _) = self._model.designs, self._comparison
        labels = designs.of_simulated(len(shifts))
        chosen = means_by_design(shifts[::2], labels[::2])
        weights = self._weights_for(chosen)

        def along(values: np.ndarray, labels: np.ndarray) -> np.ndarray:
            return np.sum(values * weights[labels], 1)

        def mean_and_variance(features: np.ndarray) -> tuple[float, float]:
            """Compute those of the test in the other half of the paths, within designs."""
            values, own = along(features, labels)[1::2], labels[1::2]
            means = means_by_design(values, own)
            squares = means_by_design((values - means[own]) ** 2, own)
            return designs.shares @ means, designs.shares @ (squares / (1 - 1 / np.bincount(own)))

        effect = abs(designs.shares @ np.sum(chosen * weights, 1))
        variance = np.var(along(fresh, designs.of_simulated(len(fresh))))
        variance += _LEAST_VARIANCE * effect / self._visit.rough.counted + 1e-300
        error, (shift, scatter) = np.sqrt(variance / self._size), mean_and_variance(shifts)
        gap = along(departures, np.resize(designs.of_runs, len(departures))).sum()
        return _Rung(
            theta=theta,
            shift=shift / error,
            shift_error=np.sqrt(2 * scatter / len(shifts)) / error,
            data=gap / self._visit.equations.observed / error,
            spread=np.sqrt(mean_and_variance(at_rung)[1] / variance).clip(_LEAST_SPREAD, 1),
        )

    def _weights_for(self, shifts: np.ndarray) -> np.ndarray:
        """Weigh each design's features so as to test for its shift, less what others make up for.

        The features' precision is a mean over the designs, so each design's test is weighted by its
        own signal over its own variance. A regression clears it of the free parameters' scores.
        """
        designs, fresh = self._model.designs, self._comparison.residuals
        if designs.count == 1:
            return shifts @ self._metric
        labels, weights = designs.of_simulated(len(fresh)), shifts @ self._visit.rough.precision
        signal, test = np.sum(weights * shifts, 1), np.sum(fresh * weights[labels], 1)
        variance = means_by_design(test**2, labels) / designs.weights
        factors = signal / (variance + _LEAST_OWN_VARIANCE * signal + 1e-300)
        explained = self._free @ np.linalg.lstsq(fresh @ self._free, test * factors[labels])[0]
        return factors[:, None] * weights - explained[None]

    def _paths(self, theta: np.ndarray, each: int) -> np.ndarray | None:
        """Simulate so many paths from the same noise as ever. None if the simulator fails."""
        (paths,), (is_valid,) = self._model.paths(theta[None], each, self._key)
        return paths if is_valid else None

    def _mean_score(self, paths: np.ndarray) -> np.ndarray:
        """Compute the paths' mean learned score, whitened as in the visit's equations."""
        assert self._visit.fine is not None
        windows = self._observed.alike(paths, self._visit.rough.counted)
        scores = self._visit.fine.estimator.scores(
            windows.readings, self._model.dtype, windows.designs
        )
        return self._visit.equations.whitening @ windows.mean(np.asarray(scores, float))

    def _features(self, paths: np.ndarray) -> np.ndarray:
        rough = self._visit.rough
        windows = self._observed.alike(paths, rough.counted)
        return windows.sums(rough.of(windows, self._model.dtype))

    def _can_afford(self, paths: int) -> bool:
        return self._model.left >= self._model.cost_of(paths)


def with_doubts_settled(
    model: Model, observed: Observed, visit: Visit, verdicts: dict[tuple[int, ...], bool]
) -> tuple[Visit, dict[tuple[int, ...], bool]]:
    """Test each direction that is only just determined, and hold it if it is flat after all.

    Its errors would otherwise be finite and false. The `verdicts` of earlier visits, by the
    parameters that move along each direction, are reused, and are returned with the new ones.
    """
    also, verdicts = list[int](), dict(verdicts)
    for axis in doubtful_axes(visit.equations, *information_of(model, visit)).tolist():
        trial = with_flat_held(model, visit, [*also, axis])
        held = {flat.parameters for flat in visit.flat}
        new = [flat for flat in trial.flat if flat.parameters not in held]
        for flat in (flat for flat in new if flat.parameters not in verdicts):
            lookout = Lookout(model, observed, trial)
            is_ridge = not flat.is_alone and lookout.is_ridge(flat)
            verdicts[flat.parameters] = is_ridge or lookout.is_open(flat)
        if new and all(verdicts[flat.parameters] for flat in new):
            visit, also = trial, [*also, axis]
    return visit, verdicts
