"""From counts at nearby parameter points to scores, and from scores to the matrix.

`I = Σ π(s) T(a|s) g gᵀ` with the score `g = ∇ log T(a|s)`. A score is a weighted sum, over
points, of their tables on one of two scales, or links: `log T`, in which softmax families are
linear, and `T / T(θ)`, in which mixtures are. Both have the derivative `g` at θ.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxctw.base.tracing import as_float, einsum, kept_sum
from jaxctw.ctw.levels import all_nodes, depth_of, shorten
from jaxctw.ctw.weighting import evidence, mixture, weigh
from jaxctw.stats.jackknife import TINY, leave_one_out

_BETA = 0.5
_BATCH_CELLS = 2**20
_EXTRA_LEVELS = 2
_WELL_VISITED = 50  # visits for each symbol of the alphabet


class Reference(NamedTuple):
    """Jackknife replicates of the law at θ."""

    occupancy: Float[Array, "replicates contexts 1"]
    table: Float[Array, "replicates contexts A"]

    def whiten(self, values: Float[Array, "... contexts A"]) -> Float[Array, "... cells"]:
        """Centre under `T` and scale so that dot products are means under `π T`."""
        table = jnp.broadcast_to(self.table[0], values.shape)
        weight = jnp.broadcast_to(jnp.sqrt(self.occupancy[0] * self.table[0]), values.shape)
        return (centred(values, table) * weight).reshape(*values.shape[:-2], -1)

    def peak(self, whitened: Float[Array, " cells"]) -> Float[Array, ""]:
        """`sqrt(E g⁴ / E g²)`: the size of a score in the cells where it acts."""
        mass = (self.occupancy[0] * self.table[0]).ravel()
        return jnp.sqrt(jnp.sum(whitened**4 / (mass + TINY)) / (jnp.sum(whitened**2) + TINY))


def shared_odds(nodes: Int[Array, "points nodes A"]) -> Float[Array, " internal"]:
    """One tree for several points, from the product of their evidence.

    Tree selection then cannot differ between the points, and memory that only a perturbation
    creates is still seen.
    """
    stop, split = evidence(nodes)
    return weigh(stop.sum(0), split.sum(0), _BETA)[1]


def deepened(odds: Array, nodes: Int[Array, "points nodes A"]) -> Float[Array, " internal"]:
    """The same tree, grown by two levels wherever every point has data to spare.

    CTW drops memory that is too weak to pay for its parameters. Many such nodes together, as
    behind a hidden state, bias the scores by more than their noise.
    """
    size = nodes.shape[-1]
    internal = nodes.shape[-2] // size
    odds = odds[:internal]
    visited = nodes[:, :internal].sum(-1).min(0) > _WELL_VISITED * size
    for _ in range(_EXTRA_LEVELS if internal else 0):
        parents = jnp.concatenate([np.array([-np.inf], odds.dtype), jnp.repeat(odds, size)])
        odds = jnp.where(visited, jnp.minimum(odds, parents[:internal]), odds)
    return odds


def replicate_nodes(groups: Int[Array, "G points contexts A"]) -> Array:
    """Jackknife replicates of the counts at every node. One tree then serves them all."""
    return all_nodes(leave_one_out(groups))


def reference_law(
    groups: Int[Array, "k G contexts A"], tables: Float[Array, "k replicates contexts A"]
) -> Reference:
    """The law at θ, pooled from `k` runs there."""
    visits = as_float(leave_one_out(groups.sum((0, 3))))[..., None]
    return Reference(visits / kept_sum(visits, 1), tables.mean(0))


def linked(tables: Array, reference: Reference, linear: Bool[Array, ""] | bool) -> Array:
    """Tables on the linear or on the log scale, relative to the table at θ."""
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
    reference: Reference,
) -> Float[Array, "replicates d d"]:
    """Replicates of the matrix. `shift` refines `log T(θ)` with what the other points say."""
    table = reference.table * jnp.exp(jnp.clip(shift, -1, 1))
    table /= kept_sum(table, -1)
    rescale = jnp.where(linear[:, None, None, None], (reference.table[:1] / table)[None], 1)
    scores = centred(slopes * rescale, table[None]) * jnp.sqrt(reference.occupancy * table)[None]
    return einsum("krsa,lrsa->rkl", scores, scores)


def probe(
    deep: Int[Array, "points contexts A"], weights: Float[ArrayLike, "k points"], depth: int
) -> tuple[Float[Array, " internal"], Float[Array, " k"]]:
    """The shared tree, and how much contexts longer than `depth` change `k` slopes' information.

    The first point is θ. Where nothing deeper was counted, the last level stands in for the next.
    """
    nodes, deepest = all_nodes(deep), depth_of(deep)
    odds = shared_odds(nodes)

    def at(level: int) -> Array:
        tables = mixture(nodes, odds, level)
        slopes = contrast(weights, jnp.log(tables)[None])[:, 0]
        visits = as_float(shorten(deep[:1], level).sum(-1, keepdims=True))
        return mean_square(slopes, visits / jnp.maximum(visits.sum(), 1), tables[:1])

    return odds, jnp.abs(at(deepest) - at(max(min(depth, deepest - 1), 0)))


def mean_square(slopes: Array, occupancy: Array, table: Array) -> Array:
    """The information of slopes of `log T`: their variance under `T`, averaged over contexts."""
    return (occupancy * table * centred(slopes, table) ** 2).sum((-2, -1))


def map_within_memory(function: Callable[[Any], Any], items: Any, cells: int) -> Any:
    """Map over a leading axis: all at once for small tables, one at a time for large ones."""
    return jax.vmap(function)(items) if cells <= _BATCH_CELLS else jax.lax.map(function, items)


def centred(values: Array, table: Array) -> Array:
    return values - kept_sum(table * values, -1)
