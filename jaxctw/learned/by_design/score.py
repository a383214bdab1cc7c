"""A small score for each design, which the learned score reads as features of its first set.

The other features are the same for all runs, so they cannot weigh a reading by its run's dose or
covariates. This one can, and it never reads a design's values. With `J` the slopes of a design's
terms and `S` their covariance, its weights are `S⁻¹ J`.

A few hundred runs leave `J` noisy. But designs differ in only a few ways, so each design's slopes
are shrunk toward the mean of all, by empirical Bayes, and mostly keep those few ways.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxctw.base.jackknife import TINY
from jaxctw.base.tracing import einsum
from jaxctw.learned.by_design.cells import Turns
from jaxctw.learned.by_design.terms import Constants, LongRun, Scaling
from jaxctw.learned.linear import eigh, solved
from jaxctw.learned.solve.shrinkage import in_terms_of

_RIDGE = 1e-3  # of terms with about unit variance, and of the slopes' mean noise
_QUIET = 0.03  # of the mean noise; slopes with that much are shrunk half as far
_POOLING = 4  # runs' worth of the mean covariance in each design's own, for each term


class Measured(NamedTuple):
    """The moments of the terms, per step along the directions.

    Attributes:
        slopes: the slopes of each design's means.
        covariance: within each design. A long run's terms are taken to be white, and have None.
        own_noise: the total variance of each design's slopes along each direction.
        noise: the covariance of the slopes along each direction, as a mean over the designs. For a
            long run it is only the variances.
    """

    slopes: Float[Array, "designs d terms"]
    covariance: Float[Array, "designs terms terms"] | None
    own_noise: Float[Array, "designs d"]
    noise: Float[Array, "d terms terms"] | Float[Array, "d terms"]


class Concentration(NamedTuple):
    """The factors that grow as a step's effect falls on fewer of the runs. They are 1 if on all.

    Attributes:
        effect: the effect of a step on the runs that it acts on, over its mean effect.
        noise: the variance of the measured slopes, over that if every simulated run showed them.
    """

    effect: ArrayLike = 1
    noise: ArrayLike = 1


class DesignScore(NamedTuple):
    """The score of every design.

    Attributes:
        constants: the constants of the terms, stacked by design.
        weights: the weights of the terms, in scores of about unit variance.
        information: the information that each design's terms seem to hold, in the parameters' own
            units.
        missed: the information per run that the noise of the weights is expected to lose.
        shares: the share of the runs that has each design.
        run_weights: each design's share of the observed runs, over its share of the simulated.
    """

    constants: Constants
    weights: Float[Array, "designs d terms"]
    information: Float[Array, "designs d d"]
    missed: Float[Array, "d d"]
    shares: Float[Array, " designs"]
    run_weights: Float[Array, " designs"]

    def __call__(self, runs: Array, designs: Int[Array, " runs"]) -> Float[Array, "k runs"]:
        """Score runs `(runs, time, channels)`. A long run has a score for each kind of term."""
        kinds = 3 if isinstance(self.constants, LongRun) else 1

        def of_run(run: Array, design: Array) -> Array:
            constants, weights = jax.tree.map(lambda x: x[design], (self.constants, self.weights))
            products = weights * constants.terms(run[None])
            return products.reshape(len(weights) * kinds, -1).sum(1)

        return jax.vmap(of_run, out_axes=1)(runs, designs)

    def in_range(self, runs: Array, designs: Int[Array, " runs"]) -> Array:
        """Place the readings of each run in the range of its own design's."""
        scalings = jax.tree.map(lambda x: x[designs], self.constants.scaling)
        return jax.vmap(Scaling.in_range)(scalings, runs)

    def concentration(self, directions: Float[Array, "d d"]) -> Concentration:
        """Compute how unevenly the information `I` along each direction falls on the designs.

        For the effect it is `E[I²] / E[I]²`. The noise has each design's weight in the numerator.
        """
        effects = einsum("ik,gij,jk->gk", directions, self.information, directions).clip(0)
        squares = (effects / (einsum("g,gk->k", self.shares, effects)[None] + TINY)) ** 2
        weighted = self.shares, self.shares * self.run_weights
        return Concentration(*(einsum("g,gk->k", x, squares).clip(1) for x in weighted))


def solve_designs(
    constants: Constants, measured: Measured, samples: Array, turns: Turns, per_unit: Array
) -> DesignScore:
    """Solve for every design's weights, from moments that rest on so many runs of each.

    `per_unit` takes a move of the parameters to steps along the directions.
    """
    order, run_weights = jnp.asarray(turns.order), jnp.asarray(turns.weights)
    shares = run_weights * jnp.bincount(order, length=len(run_weights)) / len(order)
    slopes, doubts, doubt_of_rest = _shrunk(measured.slopes, measured.noise)
    # Where a parameter does not act, the ends of every pair agree, and its slopes must stay zero.
    noisiness = measured.own_noise / (measured.own_noise.mean(0, keepdims=True) + TINY)
    slopes += (measured.slopes - slopes) * (_QUIET / (_QUIET + noisiness))[:, :, None]
    if measured.covariance is None:
        weights, doubted_weights, noise = slopes, doubts, measured.noise.sum(1)
    else:
        terms = slopes.shape[2]
        identity, pooling = jnp.eye(terms, dtype=slopes.dtype), _POOLING * terms
        mean = measured.covariance.mean(0) + _RIDGE * identity
        own = samples * (measured.covariance + _RIDGE * identity[None])
        weights = jax.vmap(solved)((own + pooling * mean[None]) / (samples + pooling), slopes.mT).mT
        precision = solved(mean, identity)
        doubted_weights = einsum("qki,ij->qkj", doubts, precision)
        noise = einsum("kij,ij->k", measured.noise, precision)

    information = einsum("gki,gli->gkl", weights, slopes)
    missed = einsum("qki,qli->kl", doubted_weights, doubts) + jnp.diag(doubt_of_rest * noise)
    by_shares = jnp.sqrt(einsum("g,gk->k", shares, noisiness))  # the noise was a plain mean
    missed *= jnp.outer(by_shares, by_shares)
    scale = jax.lax.rsqrt(einsum("g,gkk->k", shares, information) + TINY)
    information, missed = (in_terms_of(per_unit, x) for x in (information, missed))
    return DesignScore(
        constants, weights * scale[None, :, None], information, missed, shares, run_weights
    )


def _shrunk(slopes: Array, noise: Array) -> tuple[Array, Array, Array]:
    """Compute the posterior mean of each design's slopes, and their posterior covariance.

    In units of their noise, the slopes' departures from their mean are given a prior with a few
    large principal components, and one variance for all the rest. A component counts as large if it
    lies past the edge of Marchenko and Pastur's law, `(1 + sqrt(slopes / designs))²`. A prior
    variance `v` then keeps the share `v / (1 + v)`, which is also its posterior variance.

    Returns:
        The slopes; rows whose outer products sum to what the large components add to the
        covariance; and the share of the noise that is the rest of it.
    """
    designs, size = len(slopes), slopes[0].size
    root, inverse_root, noise_level = _roots(noise)
    mean = slopes.mean(0, keepdims=True)
    white = _applied(inverse_root, slopes - mean).reshape(designs, size)

    variances, axes = _principal_components(white)
    crowding = size / (designs - 1)
    is_large = variances > (1 + crowding**0.5) ** 2
    large = jnp.where(is_large, variances - 1 - crowding, 0)
    rest = ((variances.sum() - large.sum()) / size - noise_level).clip(0)
    kept, kept_of_rest = (large + rest) / (1 + large + rest), rest / (1 + rest)

    further = kept - kept_of_rest
    along_axes = einsum("gs,qs->gq", white, axes) * further[None]
    white = kept_of_rest * white + einsum("gq,qs->gs", along_axes, axes)
    departures, doubts = (
        _applied(root, x.reshape(-1, *slopes.shape[1:]))
        for x in (white, jnp.sqrt(further)[:, None] * axes)
    )
    return mean + departures, doubts, kept_of_rest


def _roots(noise: Array) -> tuple[Array, Array, Array]:
    """Compute a square root of the noise under a ridge, its inverse, and the whitened variance."""
    variances, axes = (noise, None) if noise.ndim == 2 else jax.vmap(eigh)(noise)
    variances = variances.clip(0)
    ridged = variances + _RIDGE * variances.mean(1, keepdims=True) + TINY
    root, inverse = jnp.sqrt(ridged), jax.lax.rsqrt(ridged)
    if axes is not None:
        root, inverse = axes * root[:, None], axes.mT * inverse[:, :, None]
    return root, inverse, jnp.mean(variances / ridged)


def _applied(matrices: Array, slopes: Float[Array, "rows d terms"]) -> Array:
    """Multiply each direction's slopes by its own matrix, which may be only a diagonal."""
    return (
        matrices[None] * slopes if matrices.ndim == 2 else einsum("kij,gkj->gki", matrices, slopes)
    )


def _principal_components(rows: Array) -> tuple[Array, Array]:
    """Compute the variances and the unit axes of centred rows, from the smaller Gram matrix."""
    freedom = np.float32(len(rows) - 1)
    if len(rows) >= rows.shape[1]:
        squares, axes = eigh(einsum("gs,gt->st", rows, rows))
        return squares / freedom, axes.T
    squares, mixes = eigh(einsum("gs,hs->gh", rows, rows))
    axes = einsum("gq,gs->qs", mixes, rows) * jax.lax.rsqrt(jnp.abs(squares) + TINY)[:, None]
    return squares / freedom, axes
