"""The log-likelihood ratio of two fitted simulators, and how far it can be trusted.

It is the sum of a classifier's log odds over the runs or blocks of the data. Those odds are learned
where both simulators have runs. Past the runs of one they level off, so they only bound the ratio.
Past the runs of both they mean nothing.
"""

from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg

from jaxctw.comparison.classifier import fit_classifier
from jaxctw.comparison.features import Features, features_of
from jaxctw.fitting.predictive import Predictive

_FEWEST_MISTAKES = 5  # among the simulated runs; with fewer, nothing sets the scale of the odds
_MOST_OUTSIDE = 0.25  # the share of the data that may lie outside the runs of both simulators
# A ratio is only a bound if more than so much of it, and this share, comes from outside one's runs.
_EXTRAPOLATED, _EXTRAPOLATED_SHARE = 2, 0.25
_CLEARLY = 4  # times the furthest run's squared distance; up to there the odds were seen to hold
_RIDGE = 1e-3  # of the features' variances, some of which are sums of others


class Ratio(NamedTuple):
    """An estimate of `log p₁(data) - log p₂(data)`.

    Attributes:
        value: the estimate, or NaN if none can be given.
        stderr: the Monte Carlo error. If that is infinite, the true ratio has the sign of the
            value, and may be far larger.
    """

    value: float
    stderr: float


_UNKNOWN = Ratio(np.nan, np.inf)


class _Verdict(NamedTuple):
    """What one classifier says.

    Attributes:
        value: the sum of its log odds over the data.
        variance: the variance of that sum, from the runs that it was fitted to.
        replicates: replicates of the part of that sum that was learned for each design.
        extrapolated: what the data outside one simulator's runs may add, with its sign.
        outside: the share of the data that lie outside the runs of both.
        mistakes: how many simulated runs it takes for the other simulator's.
    """

    value: float
    variance: float
    replicates: np.ndarray
    extrapolated: float
    outside: float
    mistakes: int


def log_ratio(first: Predictive, second: Predictive) -> Ratio:
    """Estimate the log-likelihood ratio on the data, as the mean of two classifiers' estimates.

    Their features differ, so its error is at least half of their disagreement.
    """
    if first.is_impossible and second.is_impossible:
        return _UNKNOWN
    features = features_of(first, second)
    one, other = map(_classified, features)
    mean: _Verdict = jax.tree.map(lambda a, b: (a + b) / 2, one, other)
    if mean.outside > _MOST_OUTSIDE:
        return _UNKNOWN

    further = mean.extrapolated
    if first.is_impossible or second.is_impossible:
        further = np.inf if second.is_impossible else -np.inf
    if abs(further) > max(_EXTRAPOLATED, _EXTRAPOLATED_SHARE * abs(mean.value)):
        return Ratio(mean.value, np.inf) if further * mean.value > 0 else _UNKNOWN
    if mean.mistakes < _FEWEST_MISTAKES:
        return Ratio(mean.value, np.inf)
    variance = max(mean.variance * (1 + features[0].shared) / 2, (one.value - other.value) ** 2 / 4)
    variance += np.var(mean.replicates, ddof=1) / len(mean.replicates) + further**2
    return Ratio(mean.value, float(np.sqrt(variance)))


def _classified(features: Features) -> _Verdict:
    """Fit a classifier to these features, and apply it to the data."""
    classifier = fit_classifier(features.simulated, features.groups)
    centred, shares = features.observed.astype(float) - classifier.centre, features.shares
    centred /= _times_counted(classifier.log_odds, features.reach)
    totals, log_odds = shares @ centred, centred @ classifier.weights

    first, second = _distances(features)
    is_outside = (first > 1) & (second > 1)
    sides = 1 * ((second > _CLEARLY) & (first <= 1)) - ((first > _CLEARLY) & (second <= 1))
    # Where none of `N` runs of one simulator lies, the odds may be `N` to 1, or any higher.
    least = np.log(classifier.log_odds[0].size)
    return _Verdict(
        value=float(totals @ classifier.weights),
        variance=totals @ classifier.covariance @ totals + (shares * is_outside) @ log_odds**2,
        replicates=features.replicates @ classifier.weights,
        extrapolated=shares @ (sides * np.maximum(sides * log_odds, least)),
        outside=shares @ is_outside / shares.sum(),
        mistakes=np.sum(classifier.log_odds[0] < 0) + np.sum(classifier.log_odds[1] > 0),
    )


def _times_counted(log_odds: np.ndarray, reach: int) -> float:
    """Compute how often the blocks' log odds `(2, paths, blocks)` count the same evidence.

    Through distant lags, a block's odds can take in those of the blocks before it, which doubled
    the ratio of a seasonal process. As for a composite likelihood, the factor is 1 plus twice the
    sum of the odds' autocorrelations.
    """
    centred = log_odds - log_odds.mean((1, 2), keepdims=True)
    products = sum(np.mean(centred[..., k:] * centred[..., :-k]) for k in range(1, reach + 1))
    return max(1 + 2 * float(products) / (float(centred.var()) + 1e-100), 1)


def _distances(features: Features) -> list[np.ndarray]:
    """Compute each observed block's squared Mahalanobis distance from each simulator's blocks.

    It is measured in the first set of features, and is relative to the furthest of those blocks.
    """
    is_first_set = features.groups == 0
    both = features.simulated[..., is_first_set].reshape(2, -1, is_first_set.sum()).astype(float)
    observed, ridge = features.observed[:, is_first_set], _RIDGE * (both.var((0, 1)) + _RIDGE)

    def from_blocks(simulated: np.ndarray) -> np.ndarray:
        factor = np.linalg.cholesky(np.cov(simulated.T) + np.diag(ridge))
        centred = np.concatenate([observed, simulated]) - simulated.mean(0)
        squared = np.sum(scipy.linalg.solve_triangular(factor, centred.T, lower=True) ** 2, 0)
        return squared[: len(observed)] / (squared[len(observed) :].max() + _RIDGE)

    return [from_blocks(simulated) for simulated in both]
