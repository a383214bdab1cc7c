"""Solve for the best linear combination of the features, and judge it without its own noise.

With `J` the slopes of the features' means and `S` their covariance, any weights `w` give the lower
bound `2 wᵀJ - wᵀS w` on the information (Godambe), and `w = S⁻¹J` gives the best. Noise in `J`
would inflate it, so no group's slope is ever multiplied by itself. The jackknife then removes the
bias of inverting `S`.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxctw.base.jackknife import TINY
from jaxctw.base.tracing import as_float, einsum
from jaxctw.learned.fitting import cholesky
from jaxctw.learned.moments import GROUPS, Moments, relevance, unit_scale
from jaxctw.runtime.workarounds import unbatched_on_cpu

# The ridge is this times the features over the samples, but at least what float32 can resolve.
_RIDGE, _LEAST_RIDGE = 0.3, 3e-4
_KEPT_RIDGE = 10  # times as much for the weights that are kept, whose noise nothing cancels


class Terms(NamedTuple):
    """The bound and its parts, per step along the directions.

    Attributes:
        plain: the bound from the plain moments.
        slope: what the correction of the slopes adds to it.
        covariance: what the correction of the covariance takes from it.
        hidden: what the ridge hides: twice the first term of a series.
        finest: what the finest features add to the others.
    """

    plain: Float[Array, "... d d"]
    slope: Float[Array, "... d d"]
    covariance: Float[Array, "... d d"]
    hidden: Float[Array, "... d d"]
    finest: Float[Array, "... d d"]


class Solution(NamedTuple):
    """What the moments give.

    Attributes:
        terms: without their bias of order 1/n.
        deviations: rows whose outer products sum to the covariance of those.
        stretch: the square of the change that a step makes in the log variance of the features.
        to_steps: from the features, less their mean at θ, to an estimate of the offset from θ.
    """

    terms: Terms
    deviations: Terms
    stretch: Float[Array, " d"]
    to_steps: Float[Array, "m d"]


def solve(
    moments: Moments, mixture: np.ndarray, directions: Array, samples: ArrayLike, finest: int
) -> Solution:
    """The bound for steps along `directions`.

    Args:
        moments: of the features.
        mixture: the weights of their covariances in the plain one, and in its correction.
        directions: in the units of `moments`.
        samples: the runs or blocks in a round.
        finest: how many features, at the end, are the last of their kind.
    """
    rounds, covariances = moments.rounds, moments.sums.covariances
    totals = [einsum("g,gij->ij", jnp.ones_like(rounds), x) for x in covariances]

    def mixed(weights: np.ndarray, parts: list[Array]) -> Array:
        return functools.reduce(jnp.add, map(jnp.multiply, weights.tolist(), parts))

    scale = unit_scale(mixed(mixture[0], list(map(jnp.diag, totals))) / rounds.sum())
    slopes, corrections, stretches = moments.slopes_along(directions)
    slopes, corrections = (scale[:, None, None] * x for x in (slopes, corrections))
    least = jnp.maximum(_RIDGE * len(scale) / (samples * rounds.sum()), _LEAST_RIDGE)

    def replicate(omitted: Array, ridge: Array) -> tuple[Terms, Array, Array]:
        used, group = as_float(np.arange(GROUPS) != omitted), jnp.minimum(omitted, GROUPS - 1)
        sums = [x - (1 - used[group]) * y[group] for x, y in zip(totals, covariances, strict=True)]
        unit = jnp.outer(scale, scale) / jnp.sum(used * rounds)
        plain, correction = (mixed(weights, sums) * unit for weights in mixture)
        others = jnp.outer(used, used) * (1 - jnp.eye(GROUPS, dtype=used.dtype))
        others /= einsum("g,gh,h->", rounds, others, rounds)

        def paired(first: Array, second: Array) -> Array:
            return einsum("mgk,mgl->kl", first, einsum("gh,mhl->mgl", others, second))

        factor = unbatched_on_cpu(cholesky)(plain + ridge * jnp.eye(len(scale), dtype=scale.dtype))

        def divided(values: Array, transposed: bool) -> Array:
            def divide(lower: Array, right: Array) -> Array:
                return jax.scipy.linalg.solve_triangular(lower, right, int(transposed), lower=True)

            flat = values.reshape(len(values), -1)
            return unbatched_on_cpu(divide)(factor, flat).reshape(values.shape)

        # The leading rows of a Cholesky factor are those of the leading features alone.
        white = divided(slopes, False)
        weights = divided(white, True)
        again, bent = divided(weights, False), paired(weights, corrections)
        fitted = paired(white, white)
        spread = paired(weights, einsum("ij,jgk->igk", correction, weights))
        terms = Terms(
            fitted + ridge * paired(weights, weights),
            bent + bent.T,
            (spread + spread.T) / 2,
            2 * ridge**2 * paired(again, again),
            paired(white[-finest:], white[-finest:]),
        )
        return terms, einsum("mgk,g->mk", weights, used) / rounds.sum(), fitted + bent

    omitted = np.append(np.arange(GROUPS), [GROUPS, GROUPS]).astype(np.int32)
    ridges = least * as_float(np.append(np.ones(GROUPS + 1), _KEPT_RIDGE))
    found, weights, slope = jax.lax.map(lambda x: replicate(*x), (omitted, ridges))
    terms, deviations = _jackknifed(jnp.stack(found, 1)[:-1], rounds / rounds.sum())

    squares = stretches.sum(1) ** 2 - jnp.sum(stretches**2, 1)
    squares /= rounds.sum() ** 2 - jnp.sum(rounds**2)
    stretch = jnp.sum(relevance(slopes.sum(1)) * squares, 0).clip(0)
    to_steps = unbatched_on_cpu(jnp.linalg.solve)(slope[-1], weights[-1].T).T * scale[:, None]
    return Solution(Terms(*terms), Terms(*deviations.swapaxes(0, 1)), stretch, to_steps)


def _jackknifed(replicates: Array, shares: Float[Array, " G"]) -> tuple[Array, Array]:
    """For groups of unequal size. The last replicate omits none."""
    gaps, shares = replicates[-1:] - replicates[:-1], shares[:, None, None, None]
    bias = -jnp.sum((1 - shares) * gaps, 0, keepdims=True)
    deviations = ((1 - shares) * gaps + shares * bias) * jax.lax.rsqrt(shares * (1 - shares) + TINY)
    return replicates[-1] - bias[0], jnp.where(shares > 0, deviations, 0) / len(gaps) ** 0.5
