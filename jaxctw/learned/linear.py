"""Means, regressions and principal components of variables over paths.

Arrays over paths are `(variables, time, paths)` throughout the learned score.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctw.base.jackknife import TINY
from jaxctw.base.tracing import einsum
from jaxctw.runtime.workarounds import unbatched_on_cpu

LIMIT = 8
"""Standard deviations, at which a variable is cut off so that no one reading dominates a sum."""

_RIDGE = 1e-4  # of regressors with unit variance: about what a float32 factorization resolves
_ABSENT = 1e-3  # of the largest variance, below which a principal component is dropped
# With 1,300 rows on a CPU, four bands take 0.64 of the whole product's time, and six take 0.85.
_LEAST_BAND, _MOST_BANDS = 200, 4


class Standardizer(NamedTuple):
    """Brings variables to zero mean and unit variance at θ, and cuts them off."""

    mean: Float[Array, "k 1 1"]
    scale: Float[Array, "k 1 1"]

    def __call__(self, values: Array) -> Array:
        return ((values - self.mean) * self.scale).clip(-LIMIT, LIMIT)


def fit_standardizer(values: Array, least_deviation: float = TINY) -> Standardizer:
    """Fit each variable's mean and scale. A constant becomes 0, and a near one stays small."""
    mean, deviation = values.mean((1, 2)), values.std((1, 2))
    varies = deviation > _RIDGE * jnp.abs(mean) + TINY
    scale = jnp.where(varies, 1 / jnp.maximum(deviation, least_deviation), 0)
    return Standardizer(mean[:, None, None], scale[:, None, None])


def combined(weights: Float[Array, "k l"], values: Array) -> Float[Array, "l time paths"]:
    """Linear combinations of the variables, one for each column of `weights`."""
    return einsum("kl,ktn->ltn", weights, values)


def gram(rows: Float[Array, "k ..."]) -> Float[Array, "k k"]:
    """Compute `rows rowsᵀ`, summed over all later axes.

    XLA has no symmetric product, so a large one is made of the bands below its diagonal.
    """
    rows, count = jax.lax.collapse(rows, 1), len(rows)
    edges = np.linspace(0, count, min(count // _LEAST_BAND, _MOST_BANDS - 1) + 2).astype(int)
    bands = [
        jnp.pad(einsum("in,jn->ij", rows[start:stop], rows[:stop]), ((0, 0), (0, count - stop)))
        for start, stop in itertools.pairwise(edges)
    ]
    lower = jnp.concatenate(bands)
    return jnp.where(jnp.tri(count, dtype=bool), lower, lower.T)


def mean_squares(values: Array) -> Float[Array, "k k"]:
    """Compute the mean product of each variable with each."""
    return gram(values) / values[0].size


def mean_products(first: Array, second: Array) -> Float[Array, "k l"]:
    """Compute the mean product of each variable of one array with each of the other."""
    return einsum("ktn,ltn->kl", first, second) / first[0].size


def mean_over(values: Array, counted: Array, axis: int | tuple[int, ...]) -> Array:
    """The mean of the `counted` values, or 0 if there are none. The axes are kept."""
    total = jnp.where(counted, values, 0).sum(axis, keepdims=True)
    return total / jnp.maximum(counted.sum(axis, keepdims=True), 1).astype(values.dtype)


def cholesky(matrix: Array) -> Array:
    """The lower factor of a symmetric matrix. LAPACK reads its transpose without a copy."""
    return jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False)


def solved(matrix: Float[Array, "k k"], right: Float[Array, "k l"]) -> Float[Array, "k l"]:
    """Solve for `matrix⁻¹ right`, with a positive definite matrix."""

    def solve(matrix: Array, right: Array) -> Array:
        return jax.scipy.linalg.cho_solve((cholesky(matrix), True), right)

    return unbatched_on_cpu(solve)(matrix, right)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues, ascending, and the eigenvectors of a symmetric matrix."""
    return unbatched_on_cpu(lambda x: tuple(jnp.linalg.eigh(x, symmetrize_input=False)))(matrix)


def regression(regressors: Array, targets: Array) -> Float[Array, "k l"]:
    """Ridge regression on standardized variables, the first of which is the constant 1.

    Each target has the ridge that empirical Bayes gives, `λ = (k/n) (1 - R²) / (R² - k/n)`. That is
    large if little can be predicted. Noise in a slow regressor's weight would otherwise pass for
    memory.
    """
    mean, target_mean = regressors.mean((1, 2)), targets.mean((1, 2))
    variances, axes = eigh(mean_squares(regressors) - jnp.outer(mean, mean))
    variances = variances.clip(0)[:, None] + _RIDGE
    cross_covariance = mean_products(regressors, targets) - jnp.outer(mean, target_mean)
    along_axes = einsum("ki,kl->il", axes, cross_covariance)

    explained = jnp.sum(along_axes**2 / variances, 0) / (targets.var((1, 2)) + TINY)
    by_chance = len(regressors) / targets[0].size
    ridge = by_chance * (1 - explained).clip(0) / (explained - by_chance).clip(by_chance / 4)
    weights = einsum("ki,il->kl", axes, along_axes / (variances + ridge[None]))
    return weights.at[0].add(target_mean - einsum("k,kl->l", mean, weights))


def principal_components(covariance: Float[Array, "k k"], count: int) -> Float[Array, "k count"]:
    """Compute the columns that give the largest components at unit variance, or 0 if absent."""
    values, vectors = eigh(covariance)
    scale = jnp.where(values > _ABSENT * values[-1], jax.lax.rsqrt(jnp.abs(values) + TINY), 0)
    return (vectors * scale[None])[:, ::-1][:, :count]


def bumps(positions: Array, count: int) -> Array:
    """Compute so many smooth local functions of each variable, whose centres span 0 to 1.

    Each is `max(1 - d²/4, 0)³`, at a distance of `d` spacings from its centre.
    """
    centres = jnp.arange(count, dtype=positions.dtype)[None, :, None, None]
    distances = (positions[:, None] * (count - 1) - centres) / 2
    return jax.lax.collapse(jnp.maximum(1 - distances**2, 0) ** 3, 0, 2)


def delayed(values: Array, lag: int) -> Array:
    """The variables so many steps back, with zeros before the start."""
    return jnp.pad(values, ((0, 0), (lag, 0), (0, 0)))[:, : values.shape[1]]


def lagged(values: Array, count: int) -> Array:
    """The variables one step back, and so on to `count` steps back."""
    return jnp.concatenate([delayed(values, lag) for lag in range(1, count + 1)])
