"""Exact rates from a source's law of contexts and its table of next-symbol probabilities."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import kl_div
from jaxtyping import Array, Float

from jaxctw.base.tracing import einsum
from jaxctw.simulate.parameters import as_parameters, flatten


def derivatives(function: Callable[[Any], Any], theta: Any) -> Any:
    """The derivatives of each array that `function` returns, with the parameters on a last axis."""
    vector, layout = flatten(theta)
    return jax.jacfwd(lambda point: function(layout.unflatten(point)))(jnp.asarray(vector))


def information(
    law: Float[Array, " S"], table_at: Callable[[Any], Array], theta: Any
) -> Float[Array, "d d"]:
    """`Σ π(s) ∇T ∇Tᵀ / T`, over the transitions that can happen."""
    table, slopes = table_at(as_parameters(theta)), derivatives(table_at, theta)
    weights = law[:, None] / jnp.where(table == 0, jnp.inf, table)
    matrix = einsum("sak,sal->skl", weights[..., None] * slopes, slopes).sum(0)
    return (matrix + matrix.T) / 2


def divergence(law: Float[Array, " S"], table: Array, other: Array) -> Float[Array, ""]:
    """`Σ π(s) T log(T / T')`, as a sum of non-negative terms."""
    gap = table - other
    close = jnp.abs(gap) < other / 2
    near = table * jnp.log1p(gap / jnp.where(close, other, 2)) - gap
    by_context = jnp.where(close, near, kl_div(table, other)).sum(1)
    return jnp.where(law == 0, 0, law * by_context).sum()
