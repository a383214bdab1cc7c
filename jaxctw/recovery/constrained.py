"""Recovery with the PSD constraint imposed during the fit, by ADMM, and diagonal anchoring.

The iteration alternates an exact least-squares step with an eigenvalue clip. One SVD makes the
first cheap for every penalty ρ, so ρ can adapt. Unlike a line search on the objective, whose
accuracy stops at the square root of the rounding error, it reaches full float32 accuracy.
"""

from __future__ import annotations

import dataclasses
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctw.base.checks import check_choice, check_positive, whole_number
from jaxctw.base.matrices import clip_eigenvalues
from jaxctw.base.tracing import carry_like, einsum, is_traced
from jaxctw.recovery.directions import entry_indices, to_matrix
from jaxctw.recovery.least_squares import (
    Recovered,
    Ridge,
    Weighting,
    check_options,
    weighted_system,
)

_RELAXATION = 1.6
_ADAPT_EVERY = 20


@dataclasses.dataclass(frozen=True)
class ConstrainedFit:
    """Minimize the least-squares objective over positive semidefinite matrices.

    Attributes:
        ridge: Tikhonov's λ, as for `LeastSquares`.
        anchor: ties each diagonal entry to the curvature measured along its own axis (Berisha
            and Hero). "hard" holds it there, or at zero if that curvature is negative. A weight
            μ adds `μ/2 Σ (I_kk - v_k)²` to the objective.
        weighting: how the curvatures are weighted, as for `LeastSquares`.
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

    def _fit(self, directions: Array, curvatures: Array, covariance: Array | None) -> Recovered:
        """Minimize `Σ w (uᵀ I u - curvature)²` over positive semidefinite `I`, with any anchors."""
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


class _Iterate(NamedTuple):
    iteration: Array
    feasible: Array
    dual: Array
    penalty: Array
    converged: Array


def fit_in_cone(
    design: Float[Array, "rows q"],
    target: Float[Array, " rows"],
    d: int,
    diagonal: Float[Array, " d"] | None,
    max_iterations: int,
) -> Recovered:
    """Minimize `‖design @ entries - target‖` over PSD matrices, with `diagonal` held if given."""
    rows, columns = entry_indices(d)
    metric = np.where(rows == columns, 1, np.sqrt(2))  # makes vector norms Frobenius norms
    held = jnp.zeros(0) if diagonal is None else diagonal
    count = len(held)
    if count == len(rows):
        return Recovered(jnp.diag(held), jnp.diag(held), jnp.ones((), bool))

    design = design / metric[None, :]
    left, singular, right = jnp.linalg.svd(design[:, count:], full_matrices=False)
    residual = target - einsum("rk,k->r", design[:, :count], held)
    optimum = einsum("rk,r->k", left, residual) / singular
    start = jnp.concatenate([held, einsum("kq,k->q", right, optimum)])
    scale = jnp.maximum(jnp.abs(start).max(), jnp.finfo(start.dtype).tiny)
    curvature = (singular / singular[0]) ** 2
    tolerance = 4e-6 if start.dtype == jnp.float32 else 1e-9
    # A zero on the diagonal forces its row to zero. The iteration would only creep there.
    live = jnp.ones(len(rows), bool) if diagonal is None else (held[rows] > 0) & (held[columns] > 0)

    def project(entries: Array) -> Array:
        clipped = clip_eigenvalues(to_matrix(jnp.where(live, entries, 0) / metric, d))
        return clipped[rows, columns] * metric

    def step(state: _Iterate) -> _Iterate:
        pull = einsum("kq,q->k", right, (state.feasible - state.dual)[count:])
        blend = (curvature * optimum / scale + state.penalty * pull) / (curvature + state.penalty)
        fitted = jnp.concatenate([held / scale, einsum("kq,k->q", right, blend)])
        shifted = _RELAXATION * fitted + (1 - _RELAXATION) * state.feasible + state.dual
        feasible = project(shifted)
        dual = shifted - feasible

        gap = jnp.linalg.norm(fitted - feasible)
        move = jnp.linalg.norm(feasible - state.feasible)
        # Flat directions move by curvature/penalty of their remaining error each step.
        error = gap + move * jnp.sqrt(1 + state.penalty / curvature[-1])
        size = jnp.maximum(jnp.linalg.norm(feasible), jnp.linalg.norm(dual))
        balance = jnp.sqrt((gap + tolerance**2) / (move + tolerance**2))
        due = (state.iteration + 1) % _ADAPT_EVERY == 0
        factor = jnp.where(due & ((balance > 2) | (balance < 0.5)), jnp.clip(balance, 0.2, 5), 1)
        converged = error <= tolerance * size * np.sqrt(d)
        return _Iterate(
            state.iteration + 1, feasible, dual / factor, state.penalty * factor, converged
        )

    def unfinished(state: _Iterate) -> Array:
        return ~state.converged & (state.iteration < max_iterations) & ~jnp.isnan(state.dual[0])

    first = _Iterate(
        jnp.int32(0),
        project(start / scale),
        jnp.zeros_like(start),
        jnp.sqrt(curvature[-1]),
        jnp.zeros((), bool),
    )
    last = jax.lax.while_loop(unfinished, step, carry_like(first, start))
    matrix = to_matrix(last.feasible * scale / metric, d)
    if diagonal is not None:  # a congruence makes the diagonal exact and stays in the cone
        found = jnp.diag(matrix)
        stretch = jnp.sqrt(held / jnp.where(found > 0, found, jnp.inf))
        matrix = jnp.fill_diagonal(matrix * jnp.outer(stretch, stretch), held, inplace=False)
    return Recovered(matrix, to_matrix(start / metric, d), last.converged)
