"""Recovery with the PSD constraint imposed during the fit, and diagonal anchoring."""

import dataclasses
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxctw.base.checks import check_choice, check_positive, whole_number
from jaxctw.base.tracing import einsum, is_traced
from jaxctw.counting.recovery.admm import fit_in_cone
from jaxctw.counting.recovery.least_squares import Fit
from jaxctw.counting.recovery.objective import Ridge, Weighting, check_options, weighted_system


@dataclasses.dataclass(frozen=True)
class ConstrainedFit:
    """Minimize the least-squares objective over positive semidefinite matrices.

    Attributes:
        ridge: as for `LeastSquares`.
        anchor: ties each diagonal entry to the curvature measured along its own axis (Berisha
            and Hero). "hard" holds it there, or at zero if that curvature is negative. A weight
            μ adds `μ/2 Σ (I_kk - v_k)²` to the objective.
        weighting: as for `LeastSquares`.
        max_iterations: a fit that has not converged by then says so.
    """

    ridge: Ridge = 0.0
    anchor: float | Literal["hard"] | None = None
    weighting: Weighting = dataclasses.field(default=None, kw_only=True)
    max_iterations: int = dataclasses.field(default=10_000, kw_only=True)

    def __post_init__(self) -> None:
        check_options(self)
        iterations = whole_number(self.max_iterations, "max_iterations", 1)
        object.__setattr__(self, "max_iterations", iterations)
        if self.anchor is None or isinstance(self.anchor, str):
            check_choice(self.anchor, "anchor", (None, "hard"))
        else:
            check_positive(self.anchor, "anchor")
            object.__setattr__(self, "anchor", float(self.anchor))

    def _fit(self, directions: Array, curvatures: Array, covariance: Array | None) -> Fit:
        d = directions.shape[1]
        design, target = weighted_system(directions, curvatures, covariance, self.ridge)
        if self.anchor is None:
            return fit_in_cone(design, target, d, None, self.max_iterations)
        squares = jnp.where(_along_axis(directions), directions**2, 0)
        anchors = einsum("md,m->d", squares, curvatures) / (squares**2).sum(0)
        if isinstance(self.anchor, str):
            return fit_in_cone(design, target, d, jnp.maximum(anchors, 0), self.max_iterations)
        weight = self.anchor**0.5
        design = jnp.vstack([design, weight * jnp.eye(d, design.shape[1])])
        target = jnp.concatenate([target, weight * anchors])
        return fit_in_cone(design, target, d, None, self.max_iterations)


def check_anchors(recovery: Any, directions: Any) -> None:
    """Refuse to anchor concrete directions that miss a coordinate axis."""
    if getattr(recovery, "anchor", None) is None or is_traced(directions):
        return
    missing = np.flatnonzero(~_along_axis(directions).any(0)).tolist()
    if missing:
        raise ValueError(
            f"anchor={recovery.anchor!r} needs a direction along every coordinate axis, and "
            f"there is none for coordinates {missing}. Add those axes to directions."
        )


def _along_axis(directions: Any) -> Any:
    squares = directions**2
    return (squares > 0) & (squares.sum(1, keepdims=True) - squares <= 1e-12 * squares)
