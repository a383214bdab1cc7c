"""Which design each run of a round has, and the features' variation within designs.

A round is made of cells. A cell is six pairs along every direction, all at one design: four at the
half step and two at the whole. So each point has several runs of one design, whose spread about
their own mean leaves out how the designs differ.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxctw.base.jackknife import TINY
from jaxctw.base.tracing import einsum, float_dtype
from jaxctw.data.designs import REPLICATES, Designs
from jaxctw.learned.search.perturbations import pair_counts

PAIRS = 6
"""Of a cell, along each direction."""

FREEDOM = 1 - 2 / PAIRS
"""The share of the degrees of freedom that is left once each radius has a mean for each cell."""

_ROUNDING = 1e-3  # standard deviations; the sign of a smaller effect may be that of rounding
_LEAST_SHOWN = 0.2  # of the pairs; scaling up fewer would make their noise pass for an effect
_FAR_SMALLER = 0.1  # of the mean variance; that of four replicates is so small once in 25 by chance


class Turns(NamedTuple):
    """The order in which the designs are simulated.

    Attributes:
        order: the sequence of the designs' numbers, which repeats.
        weights: each design's share of the runs, over its share of the `order`.
        bracketed: the cells of every round that brackets the parameters' scales.
    """

    order: Int[ArrayLike, " turns"]
    weights: Float[ArrayLike, " designs"]
    bracketed: Int[ArrayLike, " cells"]

    @staticmethod
    def of(designs: Designs, cells: int, calibrated: int) -> "Turns":
        """Bracket at as many distinct designs as there are cells, of those with runs at θ."""
        at_theta = designs.of_simulated(calibrated)
        distinct = at_theta[np.sort(np.unique(at_theta, return_index=True)[1])]
        return Turns(
            designs.order, designs.weights.astype(float_dtype()), np.resize(distinct, cells)
        )

    def at_theta(self, positions: ArrayLike) -> Int[Array, " runs"]:
        """Return the designs of the runs at θ with these numbers, as `of_simulated` does."""
        order = jnp.asarray(self.order)
        return order[jnp.asarray(positions) // REPLICATES % len(order)]

    def in_round(self, index: Array, pairs: int, d: int, groups: int = 1) -> Int[Array, " runs"]:
        """Return the design of each run of a round, if the rounds are dealt to so many groups.

        Each group goes through the order from a start of its own. The groups then see nearly the
        same designs, and a jackknife over them does not take the designs' differences for noise.
        """
        order, cells = jnp.asarray(self.order), pairs // PAIRS
        first = index % groups * len(order) // groups + index // groups * cells
        return of_runs(order[(first + jnp.arange(cells)) % len(order)], d)


def of_runs(cells: ArrayLike, d: int) -> Array:
    """Spread a value of each cell over the runs of a round, along the last axis."""
    at_radii = [jnp.repeat(jnp.asarray(cells), count, -1) for count in pair_counts(PAIRS)]
    return jnp.concatenate(2 * d * at_radii, -1)


def within_designs(
    features: Float[Array, "m 1 runs"], turns: Turns, designs: Any, d: int
) -> Float[Array, "m 1 runs"]:
    """Return features with the same mean at each point, but only the covariance within designs.

    Each run becomes its point's mean over all cells, plus its distance from its own cell's mean.
    That distance is scaled so that the usual estimate of a covariance is unbiased. The cells count
    by their designs' weights.
    """
    at_radii, weights = [], jnp.asarray(turns.weights)[designs]
    for values, weight in zip(_by_cell(features, d), _by_cell(weights[None], d), strict=True):
        cells, pairs = values.shape[3:]
        weight, own_mean = weight / weight.mean(), values.mean(4, keepdims=True)
        to_same_freedom = (cells * pairs - 1) / (cells * (pairs - 1))
        distances = jnp.sqrt(weight * to_same_freedom) * (values - own_mean)
        at_radii.append(jnp.mean(weight[..., :1] * own_mean, 3, keepdims=True) + distances)
    return _as_round(at_radii)


def oriented(features: Float[Array, "m 1 runs"], d: int) -> Float[Array, "m 1 runs"]:
    """Multiply each pair by the sign of the effect that the other pairs of its cell show.

    The effect of a centred covariate is as often up as down, and would cancel over the designs. A
    pair whose cell shows none becomes 0, and the rest are scaled up, so that their mean is the
    effect on the designs that are affected. The `features` must be centred within each design.
    """
    at_radii = _by_cell(features, d)
    differences = [values[:, :1] - values[:, 1:] for values in at_radii]
    total = jnp.concatenate(differences, 4).sum(4, keepdims=True)
    others = [total - own for own in differences]
    signs = [jnp.where(jnp.abs(x) > _ROUNDING, jnp.sign(x), 0) for x in others]
    shown = jnp.abs(jnp.concatenate(signs, 4)).mean((3, 4), keepdims=True)
    scale = 1 / jnp.maximum(shown, _LEAST_SHOWN)
    return _as_round([x * sign * scale for x, sign in zip(at_radii, signs, strict=True)])


def means_and_scales(
    features: Float[Array, "m 1 runs"], residuals: Array, designs: Any, turns: Turns, d: int
) -> tuple[Float[Array, "m 1 bracketed"], Float[Array, "1 1 bracketed"]]:
    """Compute, from runs at θ, the features' mean and scale for each run of a round that brackets.

    The scale is 1, unless the design's standardized `residuals` are far smaller than the others'. A
    step that suits those others would be many standard deviations for such a design.
    """
    is_own = (designs[:, None] == jnp.asarray(turns.bracketed)[None]).astype(features.dtype)
    averaging, squares = (
        is_own / is_own.sum(0, keepdims=True),
        jnp.sum(residuals**2, 0, keepdims=True),
    )
    means, ratios = (einsum("mbn,nc->mbc", x, averaging) for x in (features, squares))
    scales = jnp.sqrt(jnp.minimum(ratios / (_FAR_SMALLER * squares.mean() + TINY), 1))
    return of_runs(means, d), of_runs(jnp.where(scales > 0, scales, 1), d)


def less_own_mean(values: Array) -> Array:
    """Centre runs at θ, along the last axis, on their design's replicates. The variance is kept."""
    replicates = values.reshape(*values.shape[:-1], -1, REPLICATES)
    centred = replicates - replicates.mean(-1, keepdims=True)
    return centred.reshape(values.shape) * (REPLICATES / (REPLICATES - 1)) ** 0.5


def _by_cell(values: Array, d: int) -> list[Float[Array, "m 2 d cells pairs"]]:
    """Split a round's values by their radius, and then by their cell."""
    by_pair = values.reshape(len(values), 2, d, -1)
    cells = by_pair.shape[3] // PAIRS
    at_radii = jnp.split(by_pair, [cells * pair_counts(PAIRS)[0]], 3)
    return [x.reshape(*x.shape[:3], cells, -1) for x in at_radii]


def _as_round(at_radii: list[Array]) -> Float[Array, "m 1 runs"]:
    by_pair = jnp.concatenate([jax.lax.collapse(x, 3) for x in at_radii], 3)
    return by_pair.reshape(len(by_pair), 1, -1)
