"""Recovery by least squares, followed by an eigenvalue clip."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from jaxctw.base.matrices import clip_eigenvalues
from jaxctw.base.tracing import einsum
from jaxctw.counting.recovery.directions import to_matrix
from jaxctw.counting.recovery.objective import Ridge, Weighting, check_options, weighted_system


class Fit(NamedTuple):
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

    def _fit(self, directions: Array, curvatures: Array, covariance: Array | None) -> Fit:
        design, target = weighted_system(directions, curvatures, covariance, self.ridge)
        orthogonal, triangular = jnp.linalg.qr(design)
        entries = solve_triangular(triangular, einsum("rq,r->q", orthogonal, target))
        matrix = to_matrix(entries, directions.shape[1])
        return Fit(clip_eigenvalues(matrix), matrix, jnp.ones((), bool))
