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
from jaxctw.counting.tables import ReferenceLaw, contrast, linked

_ORDERS = (2, 3, 4, 5)
# Standard deviations that are taken off the residuals: for the fit with the least error, and for
# the one with the least bias, which assumes far more curvature than is seen.
_DISCOUNTS = (1.5, -8.0)
_RESOLVED = 1e-4  # relative eigenvalue, below which a polynomial is not told from the others


class _Residuals(NamedTuple):
    """What a polynomial of degree `order - 1` leaves, which shows the terms of this `order`.

    Attributes:
        order: 2 or 3.
        norm: the squared norm of the residuals, along the scores.
        visibility: that norm for a term of unit size. It is 0 if too few runs are left.
        default: the radius that is assumed if too few runs are left.
    """

    order: int
    norm: jackknife.Norm
    visibility: Array
    default: Array

    def radius(self, signal: Array, discount: Array) -> Array:
        """Estimate the radius at which the series of the tables falls off as a logarithm's does.

        There the terms of order `m` have the squared size `signal (radius**(m-1) / m)**2`.
        """
        squared_term = self.norm.excess(discount) / (signal * self.visibility + TINY)
        seen = (self.order**2 * squared_term) ** (0.5 / (self.order - 1))
        return jnp.where(self.visibility > _RESOLVED, seen, self.default)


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
    reference: ReferenceLaw,
) -> ScatteredFit:
    """Estimate the scores as the best linear unbiased slopes of the tables in the offsets.

    The first point is θ itself. `sizes` counts each run's scored symbols.
    """
    basis = jnp.column_stack([jnp.ones(len(offsets)), offsets])
    noise = jnp.diag(sizes.mean() / sizes)
    inner = einsum("id,jd->ij", offsets, offsets)
    slope_rows = best_linear_weights(basis, noise)[1:]
    past_line = _unexplained(1 + inner, sizes)
    past_parabola = _unexplained(1 + inner + inner**2, sizes)
    linear = _is_straighter_if_linear(tables, slope_rows, past_line, reference)
    values = linked(tables, reference, linear)

    # Only what lies along the scores biases the matrix, so the rest is measured along them.
    scores = reference.whiten(contrast(slope_rows, values[:1]))[:, 0]
    information = jnp.sum(scores**2, 1) + TINY
    along = einsum("rpc,kc->rpk", reference.whiten(values), scores / jnp.sqrt(information)[:, None])
    slopes = _norm(contrast(slope_rows, along))
    signal = slopes.observed / len(scores) + TINY
    noise_level = slopes.noise / einsum("ki,ij,kj->", slope_rows, noise, slope_rows)

    def residuals(order: int, rows: Array, default: Array) -> _Residuals:
        visibility = einsum("ki,ij,kj->", rows, inner**order, rows)
        return _Residuals(order, _norm(contrast(rows, along)), visibility, default)

    # With no residual at all, assume the curvature of a probability on the log scale.
    quadratic = residuals(2, past_line, jax.vmap(reference.amplitude)(scores).max() / 2)
    cubic = residuals(3, past_parabola, jnp.zeros(()))

    def krige(discount: Array) -> tuple[Array, Array]:
        """The points' weights, and the squared bias that they leave in each score."""
        radius = jnp.maximum(quadratic.radius(signal, discount), cubic.radius(signal, discount))
        radius = jnp.minimum(radius, 1)
        kernel = signal * sum((radius ** (m - 1) / m) ** 2 * inner**m for m in _ORDERS)
        least_noise = jnp.maximum(noise_level, _RESOLVED * jnp.trace(kernel)) + TINY
        weights = best_linear_weights(basis, noise + kernel / least_noise)
        left_over = jnp.maximum(einsum("ki,ij,kj->k", weights[1:], kernel, weights[1:]), 0)
        return weights, left_over * information.mean() / signal

    weights, squared_bias = jax.lax.map(krige, jnp.array(_DISCOUNTS))
    fitted = jax.vmap(contrast, (0, None))(weights, values)
    truncation = 2 * jnp.sqrt(jnp.minimum(squared_bias[0] / information, 1))
    return ScatteredFit(fitted[:, 1:], fitted[:, 0], linear, truncation)


def _is_straighter_if_linear(
    tables: Array, slope_rows: Array, residual_rows: Array, reference: ReferenceLaw
) -> Bool[Array, ""]:
    """Whether a line leaves less of the tables in the linear link than in the log link."""

    def misfit(linear: Array) -> Array:
        values = linked(tables[:1], reference, linear)
        left = reference.whiten(contrast(residual_rows, values))
        fitted = reference.whiten(contrast(slope_rows, values))
        return jnp.sum(left**2) / (jnp.sum(fitted**2) + TINY)

    in_log, in_linear = jax.lax.map(misfit, np.array([False, True]))
    return in_linear < in_log - 1e-8


def _norm(contrasts: Float[Array, "k replicates cells"]) -> jackknife.Norm:
    return jackknife.squared_norm(contrasts.swapaxes(0, 1).reshape(contrasts.shape[1], -1))


def _unexplained(kernel: Array, sizes: Array) -> Float[Array, "points points"]:
    """Compute rows that cancel every function in the kernel's range, weighted by precision."""
    root = jnp.sqrt(sizes / sizes.mean())
    values, vectors = jnp.linalg.eigh(kernel * jnp.outer(root, root))
    return jnp.where(values[:, None] < _RESOLVED * values[-1], vectors.T * root[None, :], 0)
