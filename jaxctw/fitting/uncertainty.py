"""The law of the plausible parameters, from which intervals and draws both come.

It is a normal law with the fit's covariance. Errors tend to grow away from a bound, so that side of
each parameter is stretched as on a logarithmic scale, and the rest is cut at the bounds.
"""

from typing import NamedTuple

import numpy as np
import scipy.special

from jaxctw.base.checks import check_fraction

_MOST_STRETCH = 2.5  # a logarithmic scale has no limit right beside a bound


class Uncertainty(NamedTuple):
    """An estimate of the free parameters, with its errors.

    Attributes:
        estimate: the vector.
        covariance: the covariance matrix of the estimate. An undetermined parameter has an infinite
            variance.
        lower: the lower bounds, or the least that the data allow of an undetermined parameter.
        upper: the upper bounds, or the most that they allow.
    """

    estimate: np.ndarray
    covariance: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @property
    def stderr(self) -> np.ndarray:
        """The standard error of each parameter."""
        return np.sqrt(np.diag(self.covariance))

    @property
    def is_determined(self) -> np.ndarray:
        """Whether each parameter has a finite error."""
        return np.isfinite(self.stderr)

    def quantiles(self, scores: np.ndarray) -> np.ndarray:
        """Compute the parameters' values `(n, d)` at these normal scores `(n, d)` or `(n, 1)`.

        With `h = score * stderr`, that is `θ + h (exp(s) - 1) / s` for the skew
        `s = h (1 / (θ - lower) - 1 / (upper - θ))`, unless that would shorten `h`.
        """
        theta, lower, upper = self.estimate, self.lower, self.upper
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            offsets = scores * self.stderr
            skew = np.nan_to_num(offsets * (1 / (theta - lower) - 1 / (upper - theta)))
        stretch = scipy.special.exprel(skew).clip(1, _MOST_STRETCH)
        return np.clip(theta + stretch * offsets, lower, upper)

    def interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Compute the ends of each parameter's central interval."""
        check_fraction(level, "level", 0.95)
        low, high = self.quantiles(scipy.special.ndtri((1 + level) / 2) * np.array([[-1], [1]]))
        return low, high

    def correlated(self, normals: np.ndarray) -> np.ndarray:
        """Give independent normal scores `(n, d)` the estimate's correlations."""
        known = np.ix_(self.is_determined, self.is_determined)
        correlations, errors = np.eye(len(self.estimate)), self.stderr[self.is_determined]
        correlations[known] = self.covariance[known] / np.outer(errors, errors)
        values, vectors = np.linalg.eigh(correlations)
        return normals @ (vectors * np.sqrt(values.clip(0))) @ vectors.T
