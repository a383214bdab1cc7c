"""The few functions of a run from which the score of one design is made.

They are computed from readings that are standardized and whitened by that design's own runs. So a
term means the same in every design, and designs can borrow from one another. Runs are floats
`(runs, time, channels)`, in which NaN is a gap.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctw.base.jackknife import TINY
from jaxctw.base.tracing import as_float, einsum
from jaxctw.learned.linear import LIMIT, eigh, mean_over
from jaxctw.runtime.workarounds import unbatched_on_cpu

MOST_WHITENED = 32
"""Readings. A longer run would need too many runs, and too much memory, for a matrix of its own."""

# Standard deviations, past which the scale is logarithmic. With 2, the bend hid noise of a
# twentieth of a random effect, and a fifth of the information about it was lost.
_LINEAR_RANGE = 6
_RIDGE = 1e-3  # of a reading's variance; ten times as much lost an eighth of that information
_COMPONENTS = 3  # principal ones, whose products hold the spreads of as many random effects


class Scaling(NamedTuple):
    """The centre, spread and range of each reading, and its least value if that is an atom."""

    centre: Float[Array, "time channels"]
    spread: Float[Array, "time channels"]
    ends: Float[Array, "2 time channels"]
    atom: Float[Array, "time channels"]

    def __call__(self, runs: Array) -> Array:
        """Standardize runs. A gap becomes 0."""
        distances = (runs - self.centre[None]) / (_LINEAR_RANGE * self.spread[None])
        return jnp.nan_to_num(_LINEAR_RANGE * jnp.arcsinh(distances)).clip(-(LIMIT**2), LIMIT**2)

    def in_range(self, run: Float[Array, "time channels"]) -> Array:
        """Place each reading of a run in its range, from 0 to 1. One that never varied is at 0."""
        low, high = self.ends
        return jnp.where(high > low, (run - low) / (high - low), 0)


class ShortRun(NamedTuple):
    """The constants for a run whose readings are whitened together.

    Attributes:
        scaling: the standardization of the readings.
        whitening: the inverse square root of their correlation matrix.
        components: the leading principal axes, turned to lie nearest to those of all designs.
    """

    scaling: Scaling
    whitening: Float[Array, "readings readings"]
    components: Float[Array, "readings components"]

    def terms(self, runs: Array) -> Float[Array, "runs terms"]:
        """Compute the whitened readings, and functions of their spread and their shape."""
        values = jax.lax.collapse(self.scaling(runs), 1)
        white = einsum("nr,rs->ns", values, self.whitening).clip(-LIMIT, LIMIT)
        leading = einsum("nr,rc->nc", white, self.components)
        first, second = np.triu_indices(leading.shape[1])
        products = leading[:, first] * leading[:, second]
        tamed = products / jnp.sqrt(1 + jnp.abs(products) / 9)
        rest = (jnp.sum(white**2, 1) - jnp.sum(leading**2, 1)) / 4
        atoms = as_float(runs == self.scaling.atom[None]).sum((1, 2))
        sums = jnp.stack([rest, atoms, jnp.abs(leading[:, 0])], 1)
        return jnp.hstack([white, tamed, leading / (1 + leading**2 / 2), sums])


class LongRun(NamedTuple):
    """The constants for a run whose readings are each regressed on their own past.

    Attributes:
        scaling: the standardization of the readings.
        whitening: the weights of each reading's `_regressors` in its innovation.
    """

    scaling: Scaling
    whitening: Float[Array, "time channels 3"]

    def terms(self, runs: Array) -> Float[Array, "runs terms"]:
        """Compute the innovations, their squares, and their products with the step before."""
        regressors = _regressors(self.scaling(runs))
        innovations = jnp.sum(regressors * self.whitening[None], 3).clip(-LIMIT, LIMIT)
        is_present = ~jnp.isnan(runs)
        innovations = jnp.where(is_present, innovations, 0)
        terms = (
            innovations,
            (innovations**2 - is_present) / 2**0.5,
            innovations * regressors[..., 1],
        )
        return jax.lax.collapse(jnp.stack(terms, 1), 1)


Constants = ShortRun | LongRun


class Pooled(NamedTuple):
    """What all designs have in common.

    Attributes:
        spread: the spread of each reading within designs, for a design at which it is seen never to
            vary.
        components: the leading principal axes of a short run's readings.
    """

    spread: Float[Array, "time channels"]
    components: Float[Array, "readings components"] | None


def fit_pooled(residuals: Float[Array, "runs time channels"]) -> Pooled:
    """Fit those to runs less the means of their designs."""
    spread = jnp.sqrt(mean_over(residuals**2, ~jnp.isnan(residuals), 0)[0])
    spread = jnp.where(spread > 0, spread, spread.max(0, keepdims=True) + TINY**0.5)
    if spread.size > MOST_WHITENED:
        return Pooled(spread, None)
    values = jax.lax.collapse(jnp.nan_to_num(residuals / spread[None]), 1)
    return Pooled(spread, eigh(einsum("nr,ns->rs", values, values))[1][:, ::-1][:, :_COMPONENTS])


def fit_constants(runs: Float[Array, "points runs time channels"], pooled: Pooled) -> Constants:
    """Fit one design's constants to its runs at several points near θ."""
    is_present = ~jnp.isnan(runs)
    centre = mean_over(runs, is_present, (0, 1))
    offsets = runs - centre
    residuals = offsets - mean_over(offsets, is_present, 1)
    spread = jnp.sqrt(mean_over(residuals**2, is_present, (0, 1)))[0, 0]
    least, greatest = (jnp.where(is_present, x * runs, jnp.inf).min((0, 1)) * x for x in (1, -1))
    scaling = Scaling(
        centre=centre[0, 0],
        spread=jnp.where(spread > 0, spread, pooled.spread),
        ends=jnp.stack([least, greatest]),
        atom=jnp.where(jnp.sum(runs == least[None, None], (0, 1)) > 2, least, jnp.inf),
    )
    values = jax.vmap(scaling.__call__)(runs)
    values = jax.lax.collapse(values - values.mean(1, keepdims=True), 0, 2)
    if pooled.components is None:
        return LongRun(scaling, _innovation_weights(values))
    return ShortRun(scaling, *_whitening(jax.lax.collapse(values, 1), pooled.components))


def _whitening(values: Float[Array, "runs readings"], common: Array) -> tuple[Array, Array]:
    """Return the symmetric whitening, and the leading axes under Procrustes' rotation."""
    variances, axes = eigh(einsum("nr,ns->rs", values, values) / len(values))
    # A reading that never varied keeps its scale, so that a rare event there is not magnified.
    factors = jnp.where(variances > _RIDGE**2, jax.lax.rsqrt(jnp.abs(variances) + _RIDGE), 1)
    leading = axes[:, ::-1][:, : common.shape[1]]
    overlap = einsum("rc,re->ce", leading, common)
    left, _, right = unbatched_on_cpu(lambda x: tuple(jnp.linalg.svd(x)))(overlap)
    return einsum("rk,k,sk->rs", axes, factors, axes), einsum("rc,cf,fe->re", leading, left, right)


def _regressors(values: Array) -> Float[Array, "runs time channels 3"]:
    """Stack the mean of the earlier readings, the last of them, and the reading itself."""
    previous = jnp.pad(values, ((0, 0), (1, 0), (0, 0)))[:, :-1]
    steps = np.arange(values.shape[1], dtype=np.float32).clip(1)[None, :, None]
    return jnp.stack([jnp.cumsum(previous, 1) / steps, previous, values], 3)


def _innovation_weights(values: Array) -> Float[Array, "time channels 3"]:
    """Compute the weights of each reading's standardized residual, by Gram-Schmidt's process."""
    regressors = _regressors(values)
    products = einsum("ntci,ntcj->tcij", regressors, regressors) / len(values)

    def inner(first: Array, second: Array) -> Array:
        return jnp.sum(first[..., :, None] * products * second[..., None, :], (2, 3))[..., None]

    found: list[Array] = []
    for axis in np.eye(3, dtype=np.float32):
        weights = jnp.broadcast_to(as_float(axis), products.shape[:3])
        for earlier in found:
            weights -= inner(weights, earlier) * earlier
        found.append(weights * jax.lax.rsqrt(inner(weights, weights) + math.sqrt(_RIDGE)))
    return found[-1]
