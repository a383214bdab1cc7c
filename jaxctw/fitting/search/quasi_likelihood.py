"""A Gaussian quasi-likelihood of the data, which can compare values of θ that are far apart.

A few simulated paths give the mean and the spread of each reading, as a regression on the steps
before it. That leads toward the truth from far away. But it is not efficient, and is blind to much,
such as which of two hidden states is which. So only its large differences are ever acted on.
"""

from typing import NamedTuple

import numpy as np

from jaxctw.data.designs import REPLICATES, Designs
from jaxctw.diagnostics.samples import means_by_design
from jaxctw.learned.linear import LIMIT

_REGRESSORS = 4  # past values, though always one whole step
_MOST_READINGS = 2**15  # of the data or of the paths, which is ample for what this can resolve
_FEWEST_PATHS = 32  # that are kept of those, however long they are
_USABLE_RUNS, _USABLE_SERIES = 24, 2  # simulated, that give a usable loss
_MOST_TURNS = (
    64  # of the designs; so many single readings give the loss to about half of what is clear
)
_RIDGE = 0.02
# Of a channel's mean variance, and on the compressed scale. A few paths may agree by chance.
_LEAST_SHARE, _LEAST_VARIANCE = 0.02, 1e-8
_LOGARITHMIC_FROM = 9  # a squared residual; so no outlier dominates, and far away only ratios count
# The features are cut off at 8 standard deviations, and a score is linear over far less. So Fisher
# scoring is slow or lost if the root mean square residual is over this, or under its inverse.
_REACH = 3

CLEAR = 0.25
"""A difference in the loss that is clear of its noise and of its blind spots."""


class Misfit(NamedTuple):
    """How far the data lie from some simulated paths.

    Attributes:
        loss: about minus the log quasi-likelihood, per reading.
        residual: the data's root mean square, in the paths' own standard deviations.
    """

    loss: float
    residual: float

    @property
    def is_outside(self) -> bool:
        """Whether the data lie too far outside the paths, and not too close within them."""
        return self.residual > _REACH

    @property
    def excess(self) -> float:
        """How many times as far the data lie as Fisher scoring can be expected to reach."""
        return max(self.residual, 1 / (self.residual + 1e-30)) / _REACH


class _Terms(NamedTuple):
    """Readings `(n, time, channels)` on a compressed scale, with their pasts and designs."""

    past: np.ndarray
    now: np.ndarray
    labels: np.ndarray

    def centred(self, past: np.ndarray, now: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Subtract these means of each design, and put the time first."""
        past, now = self.past - past[self.labels], self.now - now[self.labels]
        return past.swapaxes(0, 1), now.swapaxes(0, 1)


class QuasiLikelihood:
    """The misfit of observed windows `(n, time, channels)`.

    A process has one regression for all its steps, and an experiment has one for each. With several
    designs, each has its own means, and a sample of them stands for all.

    Attributes:
        fewest_paths: how many simulated paths give a usable loss.
    """

    def __init__(
        self, observed: np.ndarray, is_stationary: bool, designs: Designs | None = None
    ) -> None:
        self._most_paths = max(_MOST_READINGS // observed[0].size, _FEWEST_PATHS)
        self._designs = designs or Designs.none()
        self._sampled = self._designs.order[: min(_MOST_TURNS, self._most_paths // REPLICATES)]
        usable = _USABLE_SERIES if is_stationary else _USABLE_RUNS
        self.fewest_paths = (
            usable if is_stationary else max(usable, REPLICATES * len(self._sampled))
        )

        rows = np.random.default_rng(0).permutation(len(observed))
        labels = np.resize(self._designs.of_runs, len(observed))
        observed, self._labels = self._sample(observed[rows], labels[rows])
        known = np.ma.masked_invalid(observed.reshape(-1, observed.shape[2]))
        self._centre = np.ma.median(known, 0).filled(0)
        spread = abs(known - self._centre).mean(0).filled(0)
        self._spread = np.where(spread > 0, spread, 1)
        self._has_gaps, self._is_stationary = np.isnan(observed).any((0, 1)), is_stationary
        self._observed = observed

    def __call__(self, simulated: np.ndarray) -> Misfit:
        """Compute `(mean log v + mean e²/v) / 2`, for residuals `e` of predicted variance `v`."""
        simulated, labels = self._sample(simulated, self._designs.of_simulated(len(simulated)))
        # On the data's own scale, paths in far larger units would all look alike.
        distances = np.abs(np.nan_to_num(simulated - self._centre)).reshape(-1, len(self._centre))
        spread = np.maximum(self._spread, np.median(distances, 0) / _REACH)
        terms = self._terms(simulated, labels, spread)
        means = [means_by_design(x, terms.labels) for x in (terms.past, terms.now)]
        past, now = terms.centred(*means)
        gram = past.mT @ past
        ridge = np.eye(past.shape[2]) * (_RIDGE * (gram + gram.mean(0)) / 2 + _LEAST_VARIANCE)
        weights = np.linalg.solve(gram + ridge, past.mT @ now)
        freedom = max(now.shape[1] - past.shape[2] - len(means[0]), 1)
        variances = np.sum((now - past @ weights) ** 2, 1) / freedom
        variances += _LEAST_SHARE * variances.mean(0) + _LEAST_VARIANCE

        seen_past, seen = self._terms(self._observed, self._labels, spread).centred(*means)
        squares = (seen - seen_past @ weights) ** 2 / variances[:, None]
        excess = np.log(np.maximum(squares / _LOGARITHMIC_FROM, 1))
        compressed = np.minimum(squares, _LOGARITHMIC_FROM) + _LOGARITHMIC_FROM * excess
        jacobian = np.log(np.hypot(spread, self._observed - self._centre))
        loss = (np.log(variances).mean() + compressed.mean()) / 2
        loss += np.nansum(jacobian) / seen.size  # so that losses on other scales compare
        return Misfit(float(loss), float(np.sqrt(np.minimum(squares, LIMIT**2).mean())))

    def _sample(self, paths: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Keep the first paths of the sampled designs, and number those designs anew."""
        rows = np.flatnonzero(np.isin(labels, self._sampled))[: self._most_paths]
        return paths[rows], np.searchsorted(np.unique(self._sampled), labels[rows])

    def _terms(self, paths: np.ndarray, labels: np.ndarray, spread: np.ndarray) -> _Terms:
        """Warp the readings, and put each step beside the recent past that it is regressed on."""
        values = np.nan_to_num(np.arcsinh((paths - self._centre) / spread))
        now = np.concatenate([values, np.isnan(paths[..., self._has_gaps])], 2)
        lags = range(1, max(_REGRESSORS // now.shape[2], 1) + 1)
        delayed = (np.pad(now, ((0, 0), (lag, 0), (0, 0)))[:, : now.shape[1]] for lag in lags)
        past = np.concatenate(list(delayed), 2)
        if self._is_stationary:
            past, now = (x.reshape(-1, 1, x.shape[2]) for x in (past, now))
        return _Terms(past, now, labels.repeat(len(now) // len(labels)))
