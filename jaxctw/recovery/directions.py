"""Sets of directions, and the linear map from a matrix to its curvatures along them."""

from __future__ import annotations

import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctw.base.checks import real_array, whole_number
from jaxctw.base.tracing import as_float, is_traced
from jaxctw.base.types import Numbers

_RANK_TOLERANCE = 1e-6  # relative: directions are often rounded to float32


def minimal_directions(d: int) -> np.ndarray:
    """The `d(d+1)/2` directions `e_k` and `(e_k + e_l)/√2`: the fewest that determine a matrix.

    Example:
        >>> import jaxctw
        >>> jaxctw.minimal_directions(3).shape
        (6, 3)
    """
    return _axes_and_diagonals(d, (1,))


def default_directions(d: int) -> np.ndarray:
    """The `d²` directions `e_k` and `(e_k ± e_l)/√2`."""
    return _axes_and_diagonals(d, (1, -1))


def conditioning(directions: Numbers) -> Float[Array, ""]:
    """Compute the most that least squares can amplify an error in the curvatures, `1 / σ_min(U)`.

    Example:
        >>> import jaxctw
        >>> round(float(jaxctw.conditioning(jaxctw.default_directions(3))), 3)
        0.816
    """
    smallest = jnp.linalg.svd(features(as_directions(directions)), compute_uv=False)[-1]
    return 1 / smallest


def entry_indices(d: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of a symmetric matrix's entries: the diagonal, then above it."""
    rows, columns = np.triu_indices(d, 1)
    return np.r_[np.arange(d), rows], np.r_[np.arange(d), columns]


def to_matrix(entries: Float[Array, " q"], d: int) -> Float[Array, "d d"]:
    """The symmetric matrix with the given entries."""
    rows, columns = entry_indices(d)
    index = np.zeros((d, d), int)
    index[rows, columns] = index[columns, rows] = np.arange(len(rows))
    return entries[index]


def features(directions: Any) -> Any:
    """Build the design matrix `U`, for which `U @ entries` holds `uᵀ I u` along each direction."""
    rows, columns = entry_indices(directions.shape[1])
    twice_off_diagonal = np.where(rows == columns, 1, 2).astype(directions.dtype)
    return directions[:, rows] * directions[:, columns] * twice_off_diagonal[None, :]


def determines_matrix(directions: Any) -> Any:
    """Whether `U` has full column rank. Works on NumPy and on traced directions."""
    xp = jnp if is_traced(directions) else np
    lengths = xp.linalg.norm(directions, axis=1, keepdims=True)
    values = xp.linalg.svd(features(directions / xp.where(lengths > 0, lengths, 1)))[1]
    return values[-1] > _RANK_TOLERANCE * values[0]


def as_directions(directions: Any) -> Any:
    """Check directions `(m, d)`. Concrete ones come back as NumPy, so they stay concrete."""
    traced = is_traced(directions)
    array = as_float(directions) if traced else real_array(directions, "directions")
    if array.ndim != 2 or not array.size:
        raise ValueError(f"directions has shape {array.shape}. Pass one direction per row: (m, d).")
    m, d = array.shape
    rows, columns = entry_indices(d)
    if m < len(rows) or not (traced or determines_matrix(array)):
        detail = ""
        if not traced:
            worst = np.abs(np.linalg.svd(features(array))[2][-1]).argmax()
            detail = f" Entry ({rows[worst]}, {columns[worst]}) is left undetermined."
        raise ValueError(
            f"These {m} directions do not determine a {d} x {d} matrix: their outer products "
            f"must have rank {len(rows)}.{detail} Start from jaxctw.minimal_directions({d})."
        )
    return array


def _axes_and_diagonals(d: int, signs: tuple[int, ...]) -> np.ndarray:
    axes = np.eye(whole_number(d, "d", 1))
    pairs = list(itertools.combinations(axes, 2))
    return np.array([*axes, *((a + sign * b) / np.sqrt(2) for sign in signs for a, b in pairs)])
