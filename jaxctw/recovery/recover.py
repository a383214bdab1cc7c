"""The entry function of recovery."""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctw.base.checks import real_array
from jaxctw.base.status import Status
from jaxctw.base.tracing import as_float, is_traced
from jaxctw.base.types import Numbers
from jaxctw.recovery.constrained import ConstrainedFit, check_anchors
from jaxctw.recovery.directions import as_directions, determines_matrix
from jaxctw.recovery.least_squares import LeastSquares, Recovered

Recovery = LeastSquares | ConstrainedFit


def recover(
    directions: Numbers,
    curvatures: Numbers,
    recovery: Recovery = LeastSquares(),
    covariance: Numbers | None = None,
) -> Float[Array, "d d"]:
    """The positive semidefinite matrix `I` that best fits `curvatures[j] ≈ u_jᵀ I u_j`.

    Args:
        directions: `(m, d)`, used as given, with no normalizing.
        curvatures: `(m,)`.
        recovery: `LeastSquares` or `ConstrainedFit`.
        covariance: the curvatures' covariance. `(m, m)` gives generalized least squares, and `(m,)`
            variances give weighted least squares.

    Raises:
        ValueError: for bad concrete input, or a fit that has not converged. Under a JAX
            transformation the result is NaN instead.

    Example:
        >>> import jaxctw
        >>> jaxctw.recover(jaxctw.minimal_directions(2), [2.0, 1.0, 2.0]).round(4).tolist()
        [[2.0, 0.5], [0.5, 1.0]]
    """
    check_recovery(recovery)
    directions = as_directions(directions)
    check_anchors(recovery, directions)
    m = len(directions)
    curvatures = as_float(
        curvatures if is_traced(curvatures) else real_array(curvatures, "curvatures")
    )
    if curvatures.shape != (m,):
        raise ValueError(f"curvatures has shape {curvatures.shape}. Pass one a direction: ({m},).")
    if covariance is not None:
        covariance = _as_covariance(covariance, m, recovery)
    elif recovery.weighting is not None:
        raise ValueError(f"weighting={recovery.weighting!r} needs covariance=. Pass it.")

    fit = _fit(recovery, as_float(directions), curvatures, covariance)
    if not is_traced(fit) and not fit.converged:
        raise ValueError(Status.NOT_CONVERGED.explain()[0])
    return jnp.where(fit.converged & determines_matrix(directions), fit.matrix, jnp.nan)


def check_recovery(recovery: Any) -> None:
    """Refuse anything but a recovery object."""
    if not isinstance(recovery, Recovery):
        raise TypeError(
            f"recovery={recovery!r} must be jaxctw.LeastSquares() or jaxctw.ConstrainedFit()."
        )


@functools.partial(jax.jit, static_argnums=0)
def _fit(
    recovery: Recovery, directions: Array, curvatures: Array, covariance: Array | None
) -> Recovered:
    return recovery._fit(directions, curvatures, covariance)


def _as_covariance(covariance: Any, m: int, recovery: Recovery) -> Array:
    """Check the covariance of `m` curvatures, and keep its diagonal if only that is weighed."""
    traced = is_traced(covariance)
    array = as_float(covariance) if traced else real_array(covariance, "covariance")
    if array.shape not in ((m,), (m, m)):
        raise ValueError(f"covariance has shape {array.shape}. Pass ({m},) or ({m}, {m}).")
    if array.ndim == 2 and recovery.weighting == "diagonal":
        array = array.diagonal()
    if not traced and not _is_positive_definite(np.asarray(array)):
        raise ValueError(
            "covariance is not symmetric and positive definite. If it was estimated from fewer "
            f"runs than the {m} directions, pass its diagonal."
        )
    return as_float(array)


def _is_positive_definite(covariance: np.ndarray) -> bool:
    """Test a covariance, or a vector of variances, for being positive definite beyond rounding."""
    variances = covariance if covariance.ndim == 1 else covariance.diagonal()
    if covariance.ndim == 1 or (variances <= 0).any():
        return bool((variances > 0).all())
    correlation = covariance / np.sqrt(np.outer(variances, variances))
    rounding = 4 * np.finfo(as_float(0).dtype).eps
    symmetric = np.allclose(correlation, correlation.T, atol=1e-4)
    return symmetric and np.linalg.eigvalsh(correlation)[0] > rounding
