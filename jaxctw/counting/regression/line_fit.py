"""The precise fit: a line through each context's points, by generalized least squares.

A long step makes some contexts rare and some laws extreme, so a point's noise differs from one
context to the next. Those ratios follow from the counts. The coupling between points, which shared
keys cause, is measured on all contexts together.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxctw.base import jackknife
from jaxctw.base.jackknife import TINY
from jaxctw.base.tracing import einsum, kept_sum
from jaxctw.counting import tuning
from jaxctw.counting.scores.tables import Reference

_LARGEST_LOG = 10  # of a fitted ratio of probabilities; past it a point has no weight anyway
_LEAST_RATIO = 0.1  # on the linear scale, where a fitted probability near 0 would take all weight


def fit_line(
    values: Float[Array, "replicates points contexts A"],
    visits: Float[Array, "points contexts"],
    offsets: Float[Array, " points"],
    reference: Reference,
    linear: Bool[Array, ""],
) -> Float[Array, "2 replicates contexts A"]:
    """Replicates of the intercept, less the value at θ, and of the slope."""
    changes = values - values[:, :1]
    # Weights from the observed laws would follow their noise, and flatten the slope.
    first = _weights(jnp.sqrt(visits + 1), jnp.eye(len(offsets)), offsets)
    slope = jnp.sum(first[1, :, :, None] * changes[0], 0)
    fitted = offsets[:, None, None] * slope[None]
    precision = (visits + 1) / _variance(fitted, reference.table[:1], visits[:1] + 1, linear)
    scales = (precision / precision[:1]) ** (tuning.CONTEXT_WEIGHTS / 2)

    rows = jackknife.deviations(reference.whiten(values * scales[None, :, :, None]))
    weights = _weights(scales, jnp.linalg.inv(_coupling(rows)), offsets)
    return jnp.sum(weights[:, None, :, :, None] * changes[None], 2)


def _variance(
    fitted: Array, table: Array, visits: Array, linear: Array
) -> Float[Array, "points contexts"]:
    """Of one visit, summed over the symbols as the information sums them."""
    logs = fitted.clip(-_LARGEST_LOG, _LARGEST_LOG)
    ratio = jnp.where(linear, jnp.maximum(1 + fitted, _LEAST_RATIO), jnp.exp(logs))
    law = table * ratio / kept_sum(table * ratio, -1)
    spread = jnp.where(linear, law * (1 - law) / table, table * (1 - table) / law)
    expected = jnp.minimum(table * visits[..., None], 1)  # a symbol that is absent adds no noise
    return (spread * expected).sum(-1) + 1e-6


def _coupling(rows: Float[Array, "G points cells"]) -> Float[Array, "points points"]:
    """The points' covariance, with a ridge on the scale of their differences."""
    points = rows.shape[1]
    covariance = einsum("gpc,gqc->pq", rows, rows)
    covariance /= jnp.trace(covariance) + TINY
    differences = (jnp.trace(covariance) - covariance.sum() / points) / (points - 1)
    return covariance + (jnp.maximum(differences, 0) * 4 / len(rows) + 1e-4) * np.eye(points)


def _weights(scales: Array, inverse: Array, offsets: Array) -> Float[Array, "2 points contexts"]:
    """Of the intercept and slope. `inverse` is of the covariance of the points times `scales`."""

    def solved(column: Array) -> Array:
        return scales * einsum("pq,qc->pc", inverse, scales * column)

    level = solved(jnp.ones_like(scales))
    level /= kept_sum(level, 0)
    centre = kept_sum(level * offsets[:, None], 0)
    slope = solved(offsets[:, None] - centre)
    slope /= kept_sum(slope * (offsets[:, None] - centre), 0)
    return jnp.stack([level - centre * slope, slope])
