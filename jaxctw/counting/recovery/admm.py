"""Least squares over the positive semidefinite cone, by ADMM.

The iteration alternates an exact least-squares step with an eigenvalue clip. One SVD makes the
first cheap for every penalty ρ, so ρ can adapt. Unlike a line search on the objective, whose
accuracy stops at the square root of the rounding error, it reaches full float32 accuracy.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctw.base.matrices import clip_eigenvalues
from jaxctw.base.tracing import carry_like, einsum
from jaxctw.counting.recovery.directions import entry_indices, to_matrix
from jaxctw.counting.recovery.least_squares import Fit

_RELAXATION = 1.6
_ADAPT_EVERY = 20


class _State(NamedTuple):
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
) -> Fit:
    """Minimize `‖design @ entries - target‖` over PSD matrices, with `diagonal` held if given."""
    rows, columns = entry_indices(d)
    metric = np.where(rows == columns, 1, np.sqrt(2))  # makes vector norms Frobenius norms
    held = jnp.zeros(0) if diagonal is None else diagonal
    count = len(held)
    if count == len(rows):
        return Fit(jnp.diag(held), jnp.diag(held), jnp.ones((), bool))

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

    def step(state: _State) -> _State:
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
        return _State(
            state.iteration + 1, feasible, dual / factor, state.penalty * factor, converged
        )

    def unfinished(state: _State) -> Array:
        return ~state.converged & (state.iteration < max_iterations) & ~jnp.isnan(state.dual[0])

    first = _State(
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
    return Fit(matrix, to_matrix(start / metric, d), last.converged)
