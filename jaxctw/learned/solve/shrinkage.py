"""Axes that whiten the information, on which a noisy matrix's entries are all of like size."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxctw.base.matrices import principal_axes
from jaxctw.base.tracing import einsum
from jaxctw.runtime.workarounds import unbatched_on_cpu

_DAMPING = 1e-4  # of a matrix with a unit diagonal, since confounded parameters have equal scores


class Whitening(NamedTuple):
    """Axes, as columns in whose terms some matrix is the identity."""

    axes: Float[Array, "d d"]
    inverse: Float[Array, "d d"]

    def to_axes(self, matrices: Array) -> Array:
        """Express one matrix, or a stack of them, on the whitening axes."""
        return in_terms_of(self.axes, matrices)

    def diagonal(self, matrices: Array) -> Array:
        """Compute the diagonal of each matrix on the whitening axes."""
        return einsum("ki,...kl,li->...i", self.axes, matrices, self.axes)

    def from_axes(self, matrices: Array) -> Array:
        """Take matrices on the whitening axes back to the original coordinates."""
        return in_terms_of(self.inverse, matrices)


def whitening_of(matrix: Float[Array, "d d"]) -> Whitening:
    """Whiten a matrix on its principal axes, where a weak combination's noise stays apart."""
    scale, root, vectors = _decomposed(matrix)
    return Whitening(scale * vectors / root, (vectors * root / scale).T)


def symmetric_whitening_of(matrix: Float[Array, "d d"]) -> Whitening:
    """Whiten a matrix on the axes nearest to the present ones, so that each keeps its parameter."""
    scale, root, vectors = _decomposed(matrix)
    axes, inverse = (einsum("ik,jk->ij", x, vectors) for x in (vectors / root, vectors * root))
    return Whitening(scale * axes, inverse / scale.T)


def _decomposed(matrix: Array) -> tuple[Float[Array, "d 1"], Float[Array, "1 d"], Array]:
    """The scale to a unit diagonal, the roots of the damped eigenvalues, and the eigenvectors."""
    scale, values, vectors = unbatched_on_cpu(lambda x: principal_axes(x))(matrix)
    return scale[:, None], jnp.sqrt(jnp.abs(values) + _DAMPING)[None], vectors


def in_terms_of(columns: Array, matrices: Array) -> Array:
    """Change the coordinates of each matrix, as `columnsᵀ matrix columns`."""
    return einsum("ki,...kl,lj->...ij", columns, matrices, columns)
