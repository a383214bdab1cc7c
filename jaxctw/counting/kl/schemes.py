"""Finite-difference schemes: how KL rates along a direction combine into its curvature."""

import dataclasses

import numpy as np


@dataclasses.dataclass(frozen=True)
class Scheme:
    """`uᵀ I u ε² ≈ Σ weights[i] D(θ ‖ θ + multiples[i] ε u)`, with a bias of order `ε**order`."""

    multiples: tuple[float, ...]
    weights: tuple[float, ...]
    order: int

    def taylor_weights(self) -> np.ndarray:
        """Rows for the linear and quadratic terms of the polynomial through θ and the points."""
        offsets = np.array([0, *self.multiples])
        terms = np.linalg.inv(np.vander(offsets, increasing=True))[1:3]
        return np.pad(terms, ((0, 2 - len(terms)), (0, 0)))

    def noise_gain(self) -> float:
        """The curvature's standard error over its value, times `ε sqrt(n I)`."""
        signed = np.array(self.weights) * self.multiples
        return float(np.sqrt(np.sum(signed**2) + signed.sum() ** 2))


SCHEMES = {
    "one_sided": Scheme((1,), (2,), order=1),
    "central": Scheme((1, -1), (1, 1), order=2),
    # (4 v(ε/2) - v(ε)) / 3 for the central measurement v
    "richardson": Scheme((1, -1, 0.5, -0.5), (-1 / 3, -1 / 3, 16 / 3, 16 / 3), order=4),
}
