"""The least-squares objective that every recovery minimizes, and the projection onto PSD."""

from typing import Any, Literal

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxctw.base.checks import check_choice, check_positive
from jaxctw.counting.recovery.directions import features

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
    """`(B, y)` with `‖B f - y‖² = (U f - v)ᵀ Σ⁻¹ (U f - v) + λ ‖f‖²`.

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
