"""Shampoo (Gupta, Koren and Singer), as an optax transformation.

The part of the log loss that depends on `z` is about a thousandth of the whole, along directions
of low curvature. Whitening each matrix's gradient on both sides finds it in far fewer updates.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from jaxctw.base.tracing import einsum
from jaxctw.runtime.workarounds import unbatched_on_cpu

_MOMENTUM = 0.9  # 0.97 left twice as much unlearned on the regime case
_DECAY = 0.99  # of the gradients' second moments
_REFRESH = 32  # updates between factorizations, which then take a twentieth of the time
_DAMPING = 1e-4  # of the largest eigenvalue; 1e-2 left more unlearned on the regime case


class _State(NamedTuple):
    """The mean gradient; each matrix's second moments by row and by column; their inverse roots."""

    momentum: Any
    moments: Any
    roots: Any


def shampoo() -> optax.GradientTransformationExtraArgs:
    """Updates of unit mean square. `update` takes `count=`, which `vmap` must not batch."""

    def init(weights: Any) -> _State:
        zeros = jax.tree.map(jnp.zeros_like, weights)
        moments = [_second_moments(matrix) for matrix in jax.tree.leaves(zeros)]
        return _State(zeros, moments, moments)

    def update(gradients: Any, state: _State, _: Any = None, *, count: Array) -> tuple[Any, _State]:
        momentum = optax.incremental_update(gradients, state.momentum, 1 - _MOMENTUM)
        fresh = [_second_moments(matrix) for matrix in jax.tree.leaves(gradients)]
        moments = optax.incremental_update(fresh, state.moments, 1 - _DECAY)
        roots = jax.lax.cond(
            (count % _REFRESH == 0) | (count & (count - 1) == 0),  # and often at the start
            lambda: jax.tree.map(unbatched_on_cpu(_inverse_root), moments),
            lambda: state.roots,
        )
        whitened = [
            einsum("ij,jl->il", left, einsum("jk,kl->jl", matrix, right))
            for matrix, (left, right) in zip(jax.tree.leaves(momentum), roots, strict=True)
        ]
        updates = [u * jax.lax.rsqrt(jnp.mean(u * u) + 1e-30) for u in whitened]
        return jax.tree.unflatten(jax.tree.structure(gradients), updates), _State(
            momentum, moments, roots
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _second_moments(matrix: Array) -> tuple[Array, Array]:
    return einsum("ik,jk->ij", matrix, matrix), einsum("ki,kj->ij", matrix, matrix)


def _inverse_root(moments: Array) -> Array:
    """The power -1/2 left a third as much unlearned on the regime case as the usual -1/4."""
    values, vectors = jnp.linalg.eigh(moments / (jnp.trace(moments) + 1e-30))
    damped = jnp.maximum(values, 0) + _DAMPING * values[-1] + 1e-12
    return einsum("ik,jk->ij", vectors * jax.lax.rsqrt(damped)[None, :], vectors)
