"""Scores from runs at arbitrary offsets, by kriging.

The fit is exact for tables that are linear in θ. Terms of higher order are treated as random,
with a size that the residuals indicate. The weights then cancel them as far as the offsets allow
and the noise makes worthwhile, and what is left of them is counted as error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxctw.base import jackknife
from jaxctw.base.jackknife import TINY
from jaxctw.base.matrices import best_linear_weights
from jaxctw.base.tracing import einsum
from jaxctw.counting.tables import Reference, contrast, linked

_ORDERS = (2, 3, 4, 5)
_SPREADS = (1.5, -8.0)  # the best fit discounts the residuals; the safe one assumes far more
_RESOLVED = 1e-4  # relative eigenvalue, below which a polynomial is not told from the others


class ScatteredFit(NamedTuple):
    """The fields of `AxisFit`, for all coordinates."""

    slopes: Float[Array, "2 d replicates contexts A"]
    shifts: Float[Array, "2 replicates contexts A"]
    linear: Bool[Array, ""]
    truncation: Float[Array, " d"]


def fit_scattered(
    tables: Float[Array, "replicates points contexts A"],
    offsets: Float[Array, "points d"],
    sizes: Float[Array, " points"],
    reference: Reference,
) -> ScatteredFit:
    """The first point is θ itself. `sizes` counts each run's scored symbols."""
    basis = jnp.column_stack([jnp.ones(len(offsets)), offsets])
    noise = jnp.diag(sizes.mean() / sizes)
    inner = einsum("id,jd->ij", offsets, offsets)
    line = best_linear_weights(basis, noise)
    residuals = [_unexplained(k, sizes) for k in (1 + inner, 1 + inner + inner**2)]

    def misfit(linear: Array) -> Array:
        values = linked(tables[:1], reference, linear)
        left, fitted = (
            reference.whiten(contrast(rows, values)) for rows in (residuals[0], line[1:])
        )
        return jnp.sum(left**2) / (jnp.sum(fitted**2) + TINY)

    misfits = jax.lax.map(misfit, np.array([False, True]))
    linear = misfits[1] < misfits[0] - 1e-8
    values = linked(tables, reference, linear)

    # Only what lies along the scores biases the matrix, so the rest is measured along them.
    slopes = reference.whiten(contrast(line[1:], values[:1]))[:, 0]
    own_signal = jnp.sum(slopes**2, 1) + TINY
    along = einsum("rpc,kc->rpk", reference.whiten(values), slopes / jnp.sqrt(own_signal)[:, None])
    first, second, third = (_norm(contrast(rows, along)) for rows in (line[1:], *residuals))
    signal = first.observed / len(slopes) + TINY
    level = first.noise / einsum("ki,ij,kj->", line[1:], noise, line[1:])
    # With no residual at all, assume the curvature of a probability on the log scale.
    unseen = (jax.vmap(reference.amplitude)(slopes).max() / 2, jnp.zeros(()))

    def krige(spreads: Array) -> tuple[Array, Array]:
        """Order m has a squared size of `signal (radius**(m-1) / m)**2`, as for a logarithm."""
        radii = []
        for m, rows, norm, default in zip((2, 3), residuals, (second, third), unseen, strict=True):
            visible = einsum("ki,ij,kj->", rows, inner**m, rows)
            seen = (m**2 * norm.excess(spreads) / (signal * visible + TINY)) ** (0.5 / (m - 1))
            radii.append(jnp.where(visible > _RESOLVED, seen, default))
        radius = jnp.minimum(jnp.maximum(*radii), 1)
        kernel = signal * sum((radius ** (m - 1) / m) ** 2 * inner**m for m in _ORDERS)
        floor = jnp.maximum(level, _RESOLVED * jnp.trace(kernel)) + TINY
        weights = best_linear_weights(basis, noise + kernel / floor)
        left_over = jnp.maximum(einsum("ki,ij,kj->k", weights[1:], kernel, weights[1:]), 0)
        return weights, left_over * own_signal.mean() / signal

    weights, left_over = jax.lax.map(krige, jnp.array(_SPREADS))
    fitted = jax.vmap(contrast, (0, None))(weights, values)
    truncation = 2 * jnp.sqrt(jnp.minimum(left_over[0] / own_signal, 1))
    return ScatteredFit(fitted[:, 1:], fitted[:, 0], linear, truncation)


def _norm(contrasts: Float[Array, "k replicates cells"]) -> jackknife.Norm:
    return jackknife.squared_norm(contrasts.swapaxes(0, 1).reshape(contrasts.shape[1], -1))


def _unexplained(kernel: Array, sizes: Array) -> Float[Array, "points points"]:
    """Rows that cancel every function in the kernel's range, each weighted by its precision."""
    root = jnp.sqrt(sizes / sizes.mean())
    values, vectors = jnp.linalg.eigh(kernel * jnp.outer(root, root))
    return jnp.where(values[:, None] < _RESOLVED * values[-1], vectors.T * root[None, :], 0)
