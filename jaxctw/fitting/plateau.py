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

from jaxctw.fitting.flat import Flat, doubtful_axes
from jaxctw.fitting.ladder import ladder
from jaxctw.fitting.model import Model
from jaxctw.fitting.visit import Visit, information_of, with_flat_held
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
_LEAST_VARIANCE = 0.01  # of a test, over that of independent blocks: the features may be constant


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
    """A point, with its distance from θ and that of the data, in the data's standard errors."""

    theta: np.ndarray
    shift: float
    shift_error: float
    data: float

    @property
    def gain(self) -> float:
        """The rise in the log likelihood at the best point on the way to the rung."""
        reached = np.clip(self.shift - 2 * self.shift_error, 0, max(self.data, 0))
        return float(reached * self.data - reached**2 / 2)

    def is_ruled_out(self, errors: float) -> bool:
        """Whether the data fall short of the rung by so many standard errors."""
        return bool(self.shift - max(self.data, 0) > errors * np.hypot(1, self.shift_error))


class Lookout:
    """Tests of the data against points that are far from a visit's own."""

    def __init__(self, model: Model, observed: Observed, visit: Visit) -> None:
        self._model, self._observed, self._visit, rough = model, observed, visit, visit.rough
        self._key = model.new_key()
        self._each = max(_BLOCKS // rough.counted, model.stages.batch.paths)
        seen = observed.windows(rough.counted)
        self._fresh = self._features(visit.paths[:_MOST_FRESH])
        self._gap = seen.mean(rough.of(seen, model.dtype)) - self._fresh.mean(0)
        self._size = 1 / (1 / seen.size + 1 / len(self._fresh))

        # The features' precision, less the part that lies along the free parameters' slopes.
        slopes = (rough.slopes * visit.equations.units[None])[:, visit.equations.is_free]
        weights = rough.precision @ slopes
        self._metric = rough.precision - weights @ np.linalg.pinv(slopes.T @ weights) @ weights.T

    @functools.cached_property
    def _at_theta(self) -> np.ndarray | None:
        """The features at θ of paths that share their noise with those of the rungs."""
        paths = self._paths(self._visit.theta, self._each)
        return None if paths is None else self._features(paths)

    def along(self, flat: Flat) -> View:
        """Look both ways, from a quarter of the direction's move outward."""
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
        for _ in range(_CORRECTIONS):
            if (paths := self._paths(theta, each)) is None:
                return False
            shift = self._features(paths).mean(0) - features
            if equations.observed * equations.blocks * (shift @ visit.rough.precision @ shift) < 1:
                return True
            theta = theta - equations.inverse @ (self._mean_score(paths) - score)
        return False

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
            yield (rung := self._tested(theta, self._features(paths) - self._at_theta))
            if rung.is_ruled_out(errors):
                return

    def _tested(self, theta: np.ndarray, shifts: np.ndarray) -> _Rung:
        """Test the data along the mean of some paths' `shifts`, and measure that with the rest."""
        chosen, shifts = shifts[::2].mean(0), shifts[1::2]
        weights = self._metric @ chosen
        least = _LEAST_VARIANCE * abs(chosen @ weights) / self._visit.rough.counted
        error = np.sqrt((np.var(self._fresh @ weights) + least) / self._size) + 1e-300
        along = shifts @ weights / error
        return _Rung(
            theta, along.mean(), along.std() / len(along) ** 0.5, self._gap @ weights / error
        )

    def _paths(self, theta: np.ndarray, each: int) -> np.ndarray | None:
        """Simulate so many paths from the same noise as ever. None if the simulator fails."""
        (paths,), (is_valid,) = self._model.paths(theta[None], each, self._key)
        return paths if is_valid else None

    def _mean_score(self, paths: np.ndarray) -> np.ndarray:
        """Compute the paths' mean learned score, whitened as in the visit's equations."""
        assert self._visit.fine is not None
        windows = self._observed.alike(paths, self._visit.rough.counted)
        scores = self._visit.fine.estimator.scores(windows.readings, self._model.dtype)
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
