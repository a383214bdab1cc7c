"""Logistic regression between equal numbers of runs from two simulators.

The best log odds that a run `x` is from the first are `log p₁(x) - log p₂(x)`. Each group of
features has a normal prior for its weights, whose precision maximizes the evidence, as in MacKay's
automatic relevance determination. So features that tell nothing add next to no noise.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.special

# Of a weight, for a feature of unit variance. The least keeps it finite if the runs never overlap.
_FIRST_PRECISION, _LEAST_PRECISION = 100.0, 0.1
# Steps of Newton's method. After one that gains less, the weights are within their own noise.
_MOST_STEPS, _LEAST_GAIN = 20, 1
_EVIDENCE_UPDATES = 2  # in each of those steps, since they need no pass over the runs
_HALVINGS = 10  # of a step that raises the loss
_CONSTANT = 1e-4  # a feature with a smaller deviation varies only by rounding


class Classifier(NamedTuple):
    """A fitted logistic regression, whose log odds are `(features - centre) @ weights`.

    Attributes:
        centre: the features' mean.
        weights: the coefficient of each feature.
        log_odds: `(2, paths, blocks)`, of the runs that it was fitted to.
        covariance: the weights' covariance.
    """

    centre: np.ndarray
    weights: np.ndarray
    log_odds: np.ndarray
    covariance: np.ndarray


def fit_classifier(features: np.ndarray, groups: np.ndarray) -> Classifier:
    """Fit features `(2, paths, blocks, m)`, which `groups` numbers by their priors.

    The last feature is 1, alone in its group. With `H` the weights' posterior precision and `Λ`
    their prior's, their covariance is the sandwich `H⁻¹ (Σ g gᵀ + Λ) H⁻¹`. One gradient `g` is that
    of a path of each simulator with all their blocks, since those can share their random numbers.
    """
    centre = features.mean((0, 1, 2), dtype=float).astype(features.dtype)
    centre[-1] = 0
    standardized = features - centre
    spread = np.sqrt(np.mean(standardized**2, (0, 1, 2), dtype=float))
    scale = np.where(spread > _CONSTANT, 1 / np.maximum(spread, _CONSTANT), 0)
    standardized *= scale.astype(features.dtype)

    weights, precisions, inverse = _posterior_mode(standardized, groups)
    log_odds = _log_odds(standardized, weights)
    gradients = np.einsum("spb,spbm->pm", _residuals(log_odds), standardized)
    covariance = inverse @ (gradients.T @ gradients + np.diag(precisions)) @ inverse
    return Classifier(centre, scale * weights, log_odds, covariance * np.outer(scale, scale))


def _posterior_mode(
    features: np.ndarray, groups: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the weights by Newton's method. Return them, their prior's precisions `Λ`, and `H⁻¹`."""
    rows = features.reshape(-1, len(groups))
    weights, precisions = np.zeros(len(groups)), np.full(len(groups), _FIRST_PRECISION)
    # The runs cannot show `m` weights whose variance is under `sqrt(2 / m)` of their noise. So no
    # prior is narrower than that, and the errors allow for a difference that went unseen.
    most = len(rows) / 4 * np.sqrt(np.bincount(groups) / 2)
    most[groups[-1]] = _LEAST_PRECISION  # the intercept is free, since the classes' sizes are known
    for _ in range(_MOST_STEPS):
        residuals = _residuals(_log_odds(features, weights)).ravel()
        weighted = rows * np.sqrt(np.abs(residuals) * (1 - np.abs(residuals)))[:, None]
        curvature = (weighted.T @ weighted).astype(float)
        target = curvature @ weights + residuals @ rows
        inverse = _inverse(curvature, precisions)
        for _ in range(_EVIDENCE_UPDATES):  # λ = Σ (1 - λ H⁻¹ₖₖ) / Σ wₖ², over each group
            determined = np.bincount(groups, 1 - precisions * np.diag(inverse))
            squares = np.bincount(groups, (inverse @ target) ** 2)
            precisions = np.clip(determined / (squares + 1e-100), _LEAST_PRECISION, most)[groups]
            inverse = _inverse(curvature, precisions)
        weights, gain = _line_search(features, precisions, weights, inverse @ target)
        if gain < _LEAST_GAIN:
            break
    return weights, precisions, inverse


def _inverse(curvature: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    """Invert `H`, with a floor under the precisions that covers the curvature's rounding."""
    rounding = 100 * np.finfo(np.float32).eps * np.diag(curvature)
    factor = scipy.linalg.cho_factor(curvature + np.diag(precisions + rounding))
    return scipy.linalg.cho_solve(factor, np.eye(len(curvature)))


def _line_search(
    features: np.ndarray, precisions: np.ndarray, weights: np.ndarray, proposed: np.ndarray
) -> tuple[np.ndarray, float]:
    """Halve a step until it lowers the penalized loss. Return the new weights, and that gain."""

    def loss(weights: np.ndarray) -> float:
        first, second = _log_odds(features, weights)
        return np.logaddexp(0, [-first, second]).sum(dtype=float) + precisions @ weights**2 / 2

    present = loss(weights)
    for _ in range(_HALVINGS):
        if (gain := present - loss(proposed)) > 0:
            return proposed, gain
        proposed = (weights + proposed) / 2
    return weights, 0


def _residuals(log_odds: np.ndarray) -> np.ndarray:
    """Compute whether each run is from the first simulator, less the chance of that."""
    return np.stack([scipy.special.expit(-log_odds[0]), -scipy.special.expit(log_odds[1])])


def _log_odds(features: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Compute the log odds in the features' own precision, which spares a copy of them."""
    flat = features.reshape(-1, len(weights)) @ weights.astype(features.dtype)
    return flat.reshape(features.shape[:-1])
