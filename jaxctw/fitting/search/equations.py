"""The estimating equations of Fisher scoring at one θ.

With `U` the data's mean score, `J` the slope of that mean and `V` the variance of one run's score,
the move is `J⁻¹ U`, and its covariance is `J⁻¹ V J⁻ᵀ / n`. That sandwich holds however imperfect
the learned score is. If some parameters are held, the equations outnumber the rest, and are solved
by least squares in the metric `V⁻¹`, as in the generalized method of moments.
"""

from typing import NamedTuple

import numpy as np


class Equations(NamedTuple):
    """The equations `V^(-1/2) J move = V^(-1/2) U`, for one run or window.

    Attributes:
        theta: the point.
        units: the furthest that each parameter is trusted to move, since a weak direction may be
            curved.
        whitening: `V^(-1/2)`, which takes a learned score to one of unit variance.
        score: `V^(-1/2) U`, with `U` less its mean over simulated windows.
        slope: `V^(-1/2) J`, with a column for each parameter.
        is_free: which parameters are solved for. The others are held.
        observed: how many windows the data are worth.
        simulated: how many were simulated to centre the score.
        blocks: how many blocks of a window are scored.
    """

    theta: np.ndarray
    units: np.ndarray
    whitening: np.ndarray
    score: np.ndarray
    slope: np.ndarray
    is_free: np.ndarray
    observed: float
    simulated: float
    blocks: int

    @property
    def inverse(self) -> np.ndarray:
        """The matrix that takes a whitened score to the move that explains it best."""
        free, found = self.is_free, np.zeros(self.slope.shape)
        found[free] = np.linalg.pinv(self.slope[:, free] * self.units[None, free], rcond=1e-10)
        return self.units[:, None] * found

    @property
    def covariance(self) -> np.ndarray:
        """The covariance of the estimate from one window. It is 0 for a held parameter."""
        return self.inverse @ self.inverse.T

    @property
    def unbounded_move(self) -> np.ndarray:
        """The solution of the equations, whatever the bounds."""
        return self.inverse @ self.score

    def length(self, move: np.ndarray) -> float:
        """Measure a move in standard deviations of the estimate from one window (Mahalanobis)."""
        return float(np.linalg.norm(self.slope @ move))

    def deviations(self, move: np.ndarray) -> float:
        """Measure a move in deviations of one block, as a root mean square over the directions."""
        return self.length(move) / np.sqrt(self.blocks * max(self.is_free.sum(), 1))
