"""Small matrix helpers."""

import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float

from jaxctw.base.tracing import einsum

_SINGULAR = 1e-3  # eigenvalue of the matrix scaled to a unit diagonal
_SINGULAR_IF_LEARNED = 2e-5  # a `learned` score's errors allow for its bias in weak directions
_SINGULAR_ERRORS = 2.5


def near_singular(matrix: Array, deviations: Array, learned: bool = False) -> Bool[Array, ""]:
    """Whether the information in some direction is tiny, or cannot be told from zero."""
    scale = unit_diagonal_scale(matrix)
    values, vectors = jnp.linalg.eigh(matrix * jnp.outer(scale, scale))
    vectors *= scale[:, None]
    errors = jnp.linalg.norm(einsum("ik,rij,jk->rk", vectors, deviations, vectors), axis=0)
    return jnp.any(
        values < (_SINGULAR_IF_LEARNED if learned else _SINGULAR) + _SINGULAR_ERRORS * errors
    )


def unit_diagonal_scale(matrix: Array) -> Array:
    """The factors that bring the diagonal to 1, so that nothing depends on parameters' units."""
    diagonal = jnp.diag(matrix)
    return 1 / jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1))


def best_linear_weights(basis: Float[Array, "n k"], covariance: Float[Array, "n n"]) -> Array:
    """Generalized least squares: row `m` gives the coefficient of the basis's column `m`."""
    solved = jnp.linalg.solve(covariance, basis)
    return jnp.linalg.solve(einsum("nk,nl->kl", basis, solved), solved.T)


def clip_eigenvalues(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """The nearest positive semidefinite matrix in Frobenius norm. A PSD one is left exact."""
    values, vectors = jnp.linalg.eigh(matrix)
    kept = optax.projections.projection_non_negative(values)
    clipped = einsum("ik,k,jk->ij", vectors, kept, vectors)
    return jnp.where(values[0] >= 0, matrix, (clipped + clipped.T) / 2)
