"""Solve for the best linear combination of the features, and judge it without its own noise.

With `J` the slopes of the features' means and `S` their covariance, any weights `w` give the lower
bound `2 wᵀJ - wᵀS w` on the information (Godambe), and `w = S⁻¹J` gives the best. Noise in `J`
would inflate it, so no group's slope is ever multiplied by itself. The jackknife then removes the
bias of inverting `S`.

The leading rows of a Cholesky factor are those of the leading features alone. So one factorization
gives the bound of every nested set.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxctw.base.jackknife import TINY
from jaxctw.base.tracing import as_float, einsum
from jaxctw.learned.linear import cholesky
from jaxctw.learned.solve.moments import Mixture, Moments, relevance, unit_scale
from jaxctw.runtime.workarounds import unbatched_on_cpu

# The ridge, over the features per sample. With less for blocks, rates were noisier and no higher.
_RIDGE_IN_RUNS, _RIDGE_IN_BLOCKS = 0.13, 0.6
_MOST_CROWDING = 1.4  # features per sample; with more, the jackknife cannot remove the bias
_LEAST_RIDGE = 3e-4  # what float32 can resolve


class Terms(NamedTuple):
    """What each set adds to those before it, per step along the directions.

    Attributes:
        plain: what it adds to the bound from the plain moments.
        slope: what it adds to the change that the correction of the slopes makes in it.
        covariance: what it adds to the change from the correction of the covariance.
        hidden: what it adds to what the ridge hides, which is twice the first term of a series.
    """

    plain: Float[Array, "... sets d d"]
    slope: Float[Array, "... sets d d"]
    covariance: Float[Array, "... sets d d"]
    hidden: Float[Array, "... sets d d"]


class Weights(NamedTuple):
    """What each set adds to the weights of the score.

    Attributes:
        values: the weights on the features in their own units.
        response: the slope of the score's mean that they give.
        variance: the variance that they give it, with their own noise.
    """

    values: Float[Array, "sets m d"]
    response: Float[Array, "sets d d"]
    variance: Float[Array, "sets d d"]


class Solution(NamedTuple):
    """What the moments give.

    Attributes:
        terms: the gains of the sets, without their bias of order 1/n.
        deviations: rows whose outer products sum to the covariance of those.
        weights: the score's weights, from all the rounds.
        variance_change: the square of the change that a step makes in the features' log variance.
        measured_sets: how many have enough samples. The rest add nothing to the terms.
    """

    terms: Terms
    deviations: Terms
    weights: Weights
    variance_change: Float[Array, " d"]
    measured_sets: Int[Array, ""]


class _System(NamedTuple):
    """The moments of some groups, for features of unit variance. A group that is left out is 0."""

    covariance: Float[Array, "m m"]
    covariance_correction: Float[Array, "m m"]
    neighbours: Float[Array, "m m"] | None
    slopes: Float[Array, "m G d"]
    slope_corrections: Float[Array, "m G d"]
    rounds: Float[Array, " G"]


def solve(moments: Moments, mixture: Mixture, ends: Sequence[int], samples: ArrayLike) -> Solution:
    """Compute Godambe's bound for each nested set of features, with its jackknife deviations.

    Args:
        moments: the features' moments, by group.
        mixture: the weights of their covariances.
        ends: how many features there are up to the end of each set.
        samples: the independent runs or blocks in a round.
    """
    rounds, by_group, sums = moments.rounds, moments.sums.covariances, moments.slope_sums()
    totals = [einsum("g,gij->ij", jnp.ones_like(rounds), x) for x in by_group]
    scale = unit_scale(_mixed(mixture.plain, list(map(jnp.diag, totals))) / rounds.sum())
    crowding = as_float(ends) / (samples * rounds.sum())
    per_crowding = _RIDGE_IN_RUNS if mixture.neighbours is None else _RIDGE_IN_BLOCKS
    ridge = jnp.maximum(per_crowding * crowding, _LEAST_RIDGE).repeat(np.diff([0, *ends]))

    def without(group: Array, parts: list[Array], totals: list[Array], *rest: Array) -> tuple:
        scale, ridge, rounds, slopes, corrections = rest
        used = as_float(np.arange(len(rounds)) != group)
        own = jnp.minimum(group, len(rounds) - 1)
        left = [total - (1 - used[own]) * x[own] for total, x in zip(totals, parts, strict=True)]
        unit = jnp.outer(scale, scale) / jnp.sum(used * rounds)
        factors = scale[:, None, None] * used[None, :, None]
        system = _System(
            covariance=_mixed(mixture.plain, left) * unit,
            covariance_correction=_mixed(mixture.correction, left) * unit,
            neighbours=jax.tree.map(lambda x: _mixed(x, left) * unit, mixture.neighbours),
            slopes=slopes * factors,
            slope_corrections=corrections * factors,
            rounds=used * rounds,
        )
        return _nested_bounds(system, ridge, ends)

    # The last replicate leaves no group out. A CPU takes them in turn, and an accelerator at once.
    shared = list(by_group), totals, scale, ridge, rounds, sums.mean, sums.correction
    groups = np.arange(len(rounds) + 1, dtype=np.int32)
    replicates, weights = jax.vmap(lambda group: unbatched_on_cpu(without)(group, *shared))(groups)
    measured_sets = 1 + jnp.sum(crowding[1:] <= _MOST_CROWDING)
    last_measured = jnp.minimum(jnp.arange(len(ends)), measured_sets - 1)
    replicates = jax.tree.map(lambda x: x[:, last_measured], replicates)
    terms, deviations = _jackknifed(replicates, rounds / rounds.sum())
    weights = jax.tree.map(lambda x: _gains(x[-1, last_measured], axis=0), weights)

    cross_products = sums.log_variance.sum(1) ** 2 - jnp.sum(sums.log_variance**2, 1)
    squares = cross_products / (rounds.sum() ** 2 - jnp.sum(rounds**2))
    return Solution(
        terms=terms,
        deviations=deviations,
        weights=weights._replace(values=weights.values * scale[None, :, None]),
        variance_change=jnp.sum(relevance(scale[:, None] * sums.mean.sum(1)) * squares, 0).clip(0),
        measured_sets=measured_sets,
    )


def _mixed(weights: np.ndarray, parts: list[Array]) -> Array:
    return functools.reduce(jnp.add, map(jnp.multiply, weights.tolist(), parts))


def _nested_bounds(system: _System, ridge: Array, ends: Sequence[int]) -> tuple[Terms, Weights]:
    """Compute Godambe's bound for the features of each nested set.

    With the weights `w = (S + Λ)⁻¹ J`, it is `2 wᵀJ - wᵀS w = wᵀJ + wᵀΛ w`.
    """
    rounds = system.rounds
    pairs_of_groups = rounds.sum() ** 2 - jnp.sum(rounds**2)
    factor = cholesky(system.covariance + jnp.diag(ridge))

    def between_groups(first: Array, second: Array) -> Array:
        """The mean of `firstᵀ second` over all pairs of different groups."""
        others = einsum("gh,mhl->mgl", as_float(1 - np.eye(len(rounds))), second)
        return einsum("mgk,mgl->kl", first, others) / pairs_of_groups

    def divided(values: Array, transposed: bool) -> Array:
        m = len(values)
        flat = values.reshape(m, -1)
        solved = jax.scipy.linalg.solve_triangular(
            factor[:m, :m], flat, int(transposed), lower=True
        )
        return solved.reshape(values.shape)

    whitened = divided(system.slopes, transposed=False)

    def up_to(m: int) -> tuple[Terms, Weights, Array | None]:
        weights = divided(whitened[:m], transposed=True)
        shrunk = ridge[:m, None, None] * weights
        spread = einsum("ij,jgk->igk", system.covariance_correction[:m, :m], weights)
        # One product gives the three terms that are linear in the weights.
        others = jnp.concatenate([shrunk, system.slope_corrections[:m], spread], 2)
        by_ridge, by_slopes, by_spread = jnp.split(between_groups(weights, others), 3, 1)
        fitted = between_groups(whitened[:m], whitened[:m])
        hidden = divided(shrunk, transposed=False)
        terms = Terms(
            plain=fitted + by_ridge,
            slope=by_slopes + by_slopes.T,
            covariance=-(by_spread + by_spread.T) / 2,
            hidden=2 * between_groups(hidden, hidden),
        )
        mean, mean_whitened = (x.sum(1) / rounds.sum() for x in (weights, whitened[:m]))
        variance = einsum("mk,ml->kl", mean_whitened, mean_whitened)
        padded = jnp.pad(mean, ((0, len(ridge) - m), (0, 0)))
        leak = None
        if system.neighbours is not None:
            leak = between_groups(
                weights, einsum("ij,jgk->igk", system.neighbours[:m, :m], weights)
            )
        return terms, Weights(padded, fitted + by_slopes, variance), leak

    terms, weights, leaks = jax.tree.map(lambda *of_sets: jnp.stack(of_sets), *map(up_to, ends))
    return terms if leaks is None else _without_leaks(terms, (leaks + leaks.mT) / 2), weights


def _without_leaks(terms: Terms, leaks: Float[Array, "sets d d"]) -> Terms:
    """Take off what a block seems to tell, but its neighbours have told already.

    The later sets can read the state at a block's start, which is no gain for a long path. The
    first set often leaks nothing, and its leak is noisy, so that counts as a correction.

    With a leak `L`, the best multiple of the weights turns a bound `B` into `B² / (B + L)`. Taking
    off all of `L` would leave nothing where a distant lag lets two blocks count the same evidence.
    """
    bounds, own = (jnp.diagonal(x, axis1=1, axis2=2).clip(0) + TINY for x in (terms.plain, leaks))
    roots = jnp.sqrt(bounds / (bounds + own))
    leaks *= roots[:, :, None] * roots[:, None, :]
    return terms._replace(
        plain=terms.plain - (leaks - leaks[:1]), covariance=terms.covariance - leaks[:1]
    )


def _jackknifed(replicates: Terms, shares: Float[Array, " G"]) -> tuple[Terms, Terms]:
    """Compute the sets' gains less their bias, and their deviations, by the jackknife.

    The groups have these `shares` of the rounds.

    Inverting `S` from `n` samples inflates a bound by `1 / (1 - m/n)`. The jackknife finds the
    first-order bias `β` times the bound, which is too much unless `m/n` is small. The bound's
    inverse is linear in `1/n`, so dividing that bias by `1 + β` makes it exact.
    """
    values = jnp.stack(replicates, 1)  # (replicates, terms, sets, d, d); the last omits no group
    gaps, shares = values[-1:] - values[:-1], shares[:, None, None, None, None]
    bias = -jnp.sum((1 - shares) * gaps, 0, keepdims=True)
    deviations = ((1 - shares) * gaps + shares * bias) * jax.lax.rsqrt(shares * (1 - shares) + TINY)
    deviations = jnp.where(shares > 0, deviations, 0) / len(gaps) ** 0.5

    of_bias, of_bound = (jnp.trace(x[:, :1], axis1=3, axis2=4) for x in (bias, values[-1:]))
    inflation = 1 + (of_bias / (jnp.abs(of_bound) + TINY)).clip(0)[..., None, None]
    debiased = (values[-1:] - bias / inflation)[0]
    deviations = _gains(deviations / inflation, axis=2).swapaxes(0, 1)
    return Terms(*_gains(debiased, axis=1)), Terms(*deviations)


def _gains(cumulative: Array, axis: int) -> Array:
    return jnp.diff(cumulative, axis=axis, prepend=0)
