"""From counts at nearby parameter points to scores, and from scores to the matrix.

`I = Σ π(s) T(a|s) g gᵀ` with the score `g = ∇ log T(a|s)`. A score is a weighted sum, over
points, of their tables on one of two scales, or links: `log T`, in which softmax families are
linear, and `T / T(θ)`, in which mixtures are. Both have the derivative `g` at θ.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxctw.base.jackknife import TINY, leave_one_out
from jaxctw.base.tracing import as_float, einsum, kept_sum


class ReferenceLaw(NamedTuple):
    """Jackknife replicates of the law at θ."""

    occupancy: Float[Array, "replicates contexts 1"]
    table: Float[Array, "replicates contexts A"]

    def whiten(self, values: Float[Array, "... contexts A"]) -> Float[Array, "... cells"]:
        """Centre under `T` and scale so that dot products are means under `π T`."""
        table = jnp.broadcast_to(self.table[0], values.shape)
        weight = jnp.broadcast_to(jnp.sqrt(self.occupancy[0] * self.table[0]), values.shape)
        return (centred(values, table) * weight).reshape(*values.shape[:-2], -1)

    def amplitude(self, whitened: Float[Array, " cells"]) -> Float[Array, ""]:
        """Compute `sqrt(E g⁴ / E g²)`, the size of a score in the cells where it acts."""
        mass = (self.occupancy[0] * self.table[0]).ravel()
        return jnp.sqrt(jnp.sum(whitened**4 / (mass + TINY)) / (jnp.sum(whitened**2) + TINY))


def reference_law(
    groups: Int[Array, "G contexts A"], tables: Float[Array, "trees replicates contexts A"]
) -> ReferenceLaw:
    """The law at θ, from the counts there and from its tables on each of several pruned trees."""
    visits = as_float(leave_one_out(groups.sum(2)))[..., None]
    return ReferenceLaw(visits / jnp.maximum(kept_sum(visits, 1), 1), tables.mean(0))


def linked(tables: Array, reference: ReferenceLaw, linear: Bool[Array, ""] | bool) -> Array:
    """Put tables on the linear or on the log scale, relative to the table at θ."""
    ratio = tables / jnp.broadcast_to(reference.table[0], tables.shape)
    return jnp.where(linear, ratio - 1, jnp.log(ratio))


def contrast(weights: Float[ArrayLike, "k points"], values: Array) -> Array:
    """Weighted sums `(k, replicates, ...)` of `(replicates, points, ...)`, less the first point.

    Subtracting first makes the result exactly zero where all points agree.
    """
    return einsum("kp,rp...->kr...", weights, values - values[:, :1])


def information(
    slopes: Float[Array, "d replicates contexts A"],
    linear: Bool[Array, " d"],
    shift: Float[Array, "replicates contexts A"],
    reference: ReferenceLaw,
) -> Float[Array, "replicates d d"]:
    """Compute replicates of `I = Σ π(s) T(a|s) g gᵀ`, from the scores `g` that the slopes give.

    `shift` refines `log T(θ)` with what the other points say.
    """
    table = reference.table * jnp.exp(jnp.clip(shift, -1, 1))
    table /= kept_sum(table, -1)
    rescale = jnp.where(linear[:, None, None, None], (reference.table[:1] / table)[None], 1)
    scores = centred(slopes * rescale, table[None]) * jnp.sqrt(reference.occupancy * table)[None]
    return einsum("krsa,lrsa->rkl", scores, scores)


def mean_square(slopes: Array, occupancy: Array, table: Array) -> Array:
    """The information of slopes of `log T`: their variance under `T`, averaged over contexts."""
    return (occupancy * table * centred(slopes, table) ** 2).sum((-2, -1))


def centred(values: Array, table: Array) -> Array:
    """Subtract from functions of a symbol their means given the context."""
    return values - kept_sum(table * values, -1)
