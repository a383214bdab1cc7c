"""The least-squares objective of every recovery, and its solution with an eigenvalue clip."""

from __future__ import annotations

import dataclasses
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from jaxctw.base.checks import check_choice, check_positive
from jaxctw.base.matrices import clip_eigenvalues
from jaxctw.base.tracing import einsum
from jaxctw.recovery.directions import features, to_matrix

Ridge = float | Literal["auto"]
Weighting = Literal["diagonal", "full"] | None

_AUTO_RIDGE = 1e-3


def check_options(recovery: Any) -> None:
    """Check the options that all recoveries share, and make them hashable."""
    check_choice(recovery.weighting, "weighting", (None, "diagonal", "full"))
    if isinstance(recovery.ridge, str):
        check_choice(recovery.ridge, "ridge", ("auto",))
    else:
        check_positive(recovery.ridge, "ridge", or_zero=True)
        object.__setattr__(recovery, "ridge", float(recovery.ridge))


def weighted_system(
    directions: Float[Array, "m d"],
    curvatures: Float[Array, " m"],
    covariance: Array | None,
    ridge: Ridge,
) -> tuple[Float[Array, "rows q"], Float[Array, " rows"]]:
    """Whiten a weighted ridge regression into an ordinary one, `(B, y)`.

        ‖B f - y‖² = (U f - v)ᵀ Σ⁻¹ (U f - v) + λ ‖f‖²

    Solvers factor `B` itself: the normal equations would square its condition number.
    """

    def whiten(rows: Array) -> Array:
        if covariance is None:
            return rows
        if covariance.ndim == 1:
            return rows / jnp.sqrt(covariance)[:, None]
        return solve_triangular(jnp.linalg.cholesky(covariance), rows, lower=True)

    # Apart, so that a batch of curvatures shares one factorization of the design.
    design, target = whiten(features(directions)), whiten(curvatures[:, None])[:, 0]
    if ridge == 0:
        return design, target
    q = design.shape[1]
    penalty = _AUTO_RIDGE * jnp.sum(design**2) / q if isinstance(ridge, str) else ridge
    return jnp.vstack([design, jnp.sqrt(penalty) * jnp.eye(q)]), jnp.pad(target, (0, q))


class Recovered(NamedTuple):
    """A recovered matrix, the same fit without the PSD constraint, and the solver's verdict."""

    matrix: Float[Array, "d d"]
    unconstrained: Float[Array, "d d"]
    converged: Bool[Array, ""]


@dataclasses.dataclass(frozen=True)
class LeastSquares:
    """Solve `(UᵀWU + λI) f = UᵀW v`, then clip negative eigenvalues to zero.

    Attributes:
        ridge: Tikhonov's λ. "auto" is `1e-3 tr(UᵀWU) / q`: the paper's default, in the units
            of the weights.
        weighting: inside `fisher_information`, "diagonal" asks for weighted and "full" for
            generalized least squares, with the covariance taken from the run's own groups.
    """

    ridge: Ridge = 0.0
    weighting: Weighting = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        check_options(self)

    def _fit(self, directions: Array, curvatures: Array, covariance: Array | None) -> Recovered:
        """Minimize `Σ w (uᵀ I u - curvature)²` by a QR factorization, and clip the eigenvalues."""
        design, target = weighted_system(directions, curvatures, covariance, self.ridge)
        orthogonal, triangular = jnp.linalg.qr(design)
        entries = solve_triangular(triangular, einsum("rq,r->q", orthogonal, target))
        matrix = to_matrix(entries, directions.shape[1])
        return Recovered(clip_eigenvalues(matrix), matrix, jnp.ones((), bool))
