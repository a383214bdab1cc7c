"""Small matrix helpers."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Bool, Float

from jaxctw.base.tracing import einsum, namespace, product

_NEGLIGIBLE = 1e-3  # the information in a direction, over that of its parameters alone
_NEGLIGIBLE_IF_LEARNED = 2e-5  # a learned score's errors allow for its bias in weak directions
_ERRORS = 2.5


def is_resolved(values: Any, errors: Any, learned: bool) -> Any:
    """Whether eigenvalues at a unit diagonal are clear of zero, beyond their standard errors."""
    return values >= (_NEGLIGIBLE_IF_LEARNED if learned else _NEGLIGIBLE) + _ERRORS * errors


class PrincipalAxes(NamedTuple):
    """The eigendecomposition of a matrix at a unit diagonal, which is free of its units.

    Attributes:
        scale: the factors that bring the diagonal to 1.
        values: the eigenvalues there, ascending.
        vectors: a column for each.
    """

    scale: Any
    values: Any
    vectors: Any

    def along(self, matrices: Any) -> Any:
        """The curvatures `(rows, d)` of a stack of matrices along the axes."""
        directions = self.scale[:, None] * self.vectors
        return product("ik,rij,jk->rk", directions, matrices, directions)


def principal_axes(matrix: Any, scaled_like: Any = None) -> PrincipalAxes:
    """Compute the eigenvalues and axes of a matrix, once it is scaled to a unit diagonal.

    If `scaled_like` is given, the scale is the one that gives that matrix a unit diagonal.
    """
    scale = unit_diagonal_scale(matrix if scaled_like is None else scaled_like)
    xp = namespace(matrix, scale)
    return PrincipalAxes(scale, *xp.linalg.eigh(xp.nan_to_num(matrix * xp.outer(scale, scale))))


def near_singular(matrix: Array, deviations: Array, learned: bool = False) -> Bool[Array, ""]:
    """Whether the information in some direction is tiny, or cannot be told from zero."""
    axes = principal_axes(matrix)
    with np.errstate(invalid="ignore"):  # an infinite error gives NaN, which is not resolved
        errors = namespace(matrix, deviations).linalg.norm(axes.along(deviations), axis=0)
    return ~is_resolved(axes.values, errors, learned).all()


def unit_diagonal_scale(matrix: Any) -> Any:
    """The factors that bring the diagonal to 1, so that nothing depends on parameters' units."""
    xp = namespace(matrix)
    return 1 / xp.sqrt(xp.where(xp.diag(matrix) > 0, xp.diag(matrix), 1))


def congruence(matrices: Any, basis: Any) -> Any:
    """Compute `basisᵀ matrix basis`, exactly symmetric, for a matrix or a stack of them."""
    found = product("ik,...ij,jl->...kl", basis, matrices, basis)
    return (found + found.mT) / 2


def schur_complement(matrices: Any, kept: np.ndarray, negligible: float) -> tuple[Any, Any]:
    """Compute the information on the `kept` parameters `k`, when the others `n` are unknown.

        I_kk - I_kn I_nn⁺ I_nk

    The matrices may have any leading axes.

    It is `Bᵀ I B` for the basis `B` that minimizes that product, which is returned too. At a unit
    diagonal, information under the `negligible` counts as none.
    """
    xp, identity = namespace(matrices), np.eye(matrices.shape[-1])
    others = np.setdiff1d(np.arange(len(identity)), kept)
    diagonal = matrices.diagonal(axis1=-2, axis2=-1)
    scale = xp.where(diagonal > 0, diagonal, 1)[..., others, None] ** -0.5
    among_others = scale * matrices[..., others[:, None], others] * scale.mT
    inverse = scale * xp.linalg.pinv(among_others, rtol=negligible, hermitian=True) * scale.mT
    regression = product("...nm,...mk->...nk", inverse, matrices[..., others[:, None], kept])
    basis = identity[:, kept] - product("in,...nk->...ik", identity[:, others], regression)
    complement = product("...ik,...ij,...jl->...kl", basis, matrices, basis)
    is_left = ~(complement.diagonal(axis1=-2, axis2=-1) < negligible * diagonal[..., kept])
    is_kept = is_left[..., :, None] & is_left[..., None, :]
    return xp.where(is_kept, (complement + complement.mT) / 2, 0), basis


def best_linear_weights(basis: Float[Array, "n k"], covariance: Float[Array, "n n"]) -> Array:
    """Generalized least squares: row `m` gives the coefficient of the basis's column `m`."""
    solved = cho_solve(cho_factor(covariance), basis)
    return cho_solve(cho_factor(einsum("nk,nl->kl", basis, solved)), solved.T)


def clip_eigenvalues(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """The nearest positive semidefinite matrix in Frobenius norm. A PSD one is left exact."""
    values, vectors = jnp.linalg.eigh(matrix)
    clipped = einsum("ik,k,jk->ij", vectors, jnp.maximum(values, 0), vectors)
    return jnp.where(values[0] >= 0, matrix, (clipped + clipped.T) / 2)
