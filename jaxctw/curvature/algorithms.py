"""Algorithms 1 and 2 of Shi and Rojas, from the counts of simulated paths to the matrix.

A context tree reads a path only through its counts `N(s, a)`: how often the symbol `a` follows the
context `s`. So `counts[0]` stands for the reference path `z`, drawn at θ, and each of the others
for an independent path `x`, drawn at `θ + Δ`. Everything is in units of the step `ε`.

    directions u  →  perturbations Δ  →  KL rates D  →  curvatures v  →  matrix I

`method.py` simulates the paths, and `errors.py` says how far the result can be trusted.
"""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from jaxctw.base.tracing import as_float, einsum
from jaxctw.ctw.rates import Model, frozen_divergence, redundancy
from jaxctw.recovery.least_squares import Recovered
from jaxctw.recovery.recover import Recovery


@dataclasses.dataclass(frozen=True)
class Scheme:
    """A finite difference for the curvature of `D(θ ‖ θ + Δ) = Δᵀ I Δ / 2 + o(‖Δ‖²)`.

    v = Σ weights[i] D(θ ‖ θ + multiples[i] ε u) / ε² = uᵀ I u + O(ε**order)
    """

    multiples: tuple[float, ...]
    weights: tuple[float, ...]
    order: int


SCHEMES = {
    # v = 2 D(ε u) / ε², as Algorithm 2 is written
    "one_sided": Scheme(multiples=(1,), weights=(2,), order=1),
    # v = (D(ε u) + D(-ε u)) / ε², the paper's symmetric variant
    "central": Scheme(multiples=(1, -1), weights=(1, 1), order=2),
    # (4 v(ε/2) - v(ε)) / 3, for the central v
    "richardson": Scheme((1, -1, 0.5, -0.5), weights=(-1 / 3, -1 / 3, 16 / 3, 16 / 3), order=4),
}


def perturbations(directions: Any, scheme: Scheme) -> Any:
    """Algorithm 2, where to draw: `Δ = multiple ε u`, by direction and then by multiple."""
    multiples = np.array(scheme.multiples, directions.dtype)[None, :, None]
    return (directions[:, None, :] * multiples).reshape(-1, directions.shape[1])


def kl_rates(
    counts: Int[Array, "points contexts A"], scorers: Float[Array, "points contexts A"]
) -> Float[Array, " points-1"]:
    """Algorithm 1: the KL rate from θ to each other point, as a cross entropy less an entropy.

        H(θ, θ + Δ) = -log P_x(z) / n = -Σ N_z(s, a) log P_x(a | s) / n
        H(θ)        = -log P_z(z) / n
        D           = H(θ, θ + Δ) - H(θ)

    `scorers` are the frozen tables `P(a | s)` that CTW builds from each path. The difference is
    taken cell by cell, since the two terms agree in their leading digits.
    """
    return frozen_divergence(counts[:1], scorers[:1], scorers[1:])


def sequential_excess(counts: Int[Array, "contexts A"], scorer: Array, model: Model) -> Array:
    """Algorithm 1, the entropy term as the paper has it: the sequential code `Q` in place of `P_z`.

        H(θ) = -log Q(z) / n = -log P_z(z) / n + excess

    The excess is the same for every point, and is taken off every KL rate.
    """
    return redundancy(counts, scorer, model._regret(counts))


def curvatures(rates: Float[Array, " points-1"], scheme: Scheme) -> Float[Array, " m"]:
    """Algorithm 2, the loop over directions: `v = Σ weights[i] D[i]`, which estimates `uᵀ I u`."""
    by_direction = rates.reshape(-1, len(scheme.multiples))
    return einsum("mp,p->m", by_direction, as_float(scheme.weights))


def recovered(
    directions: Float[Array, "m d"], v: Float[Array, " m"], recovery: Recovery, covariance: Any
) -> Recovered:
    """Algorithm 2, the last lines: the matrix from its curvatures.

    `uᵀ I u` is linear in the distinct entries `f` of `I`, so the directions give a system `U f =
    v`.

        f = (Uᵀ U)⁻¹ Uᵀ v                      least squares
        I = V max(Λ, 0) Vᵀ, for mat(f) = V Λ Vᵀ    the nearest positive semidefinite matrix

    That is `LeastSquares()`. Its options, and `ConstrainedFit`, are the paper's variants, which may
    weigh the curvatures by their `covariance`.
    """
    return recovery._fit(directions, v, covariance)
