"""Means and linear regressions that are fitted once, to paths at θ, and then held fixed.

Arrays over paths are `(variables, time, paths)` throughout the learned score.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxctw.base.jackknife import TINY
from jaxctw.base.tracing import einsum
from jaxctw.runtime.workarounds import unbatched_on_cpu

T = TypeVar("T")

LIMIT = 8
"""Standard deviations, at which a variable is cut off so that no one reading dominates a sum."""

_RIDGE = 1e-4  # of regressors with unit variance: about what a float32 factorization resolves
_ABSENT = 1e-3  # of the largest variance, below which a principal component is dropped


class Fitted:
    """The constants of a function of paths, in the order in which it asks for them.

    The function wraps each in `fitted(lambda: ...)`. A new `Fitted` computes them from the paths at
    hand, and one that is given those `values` hands them back. So one piece of code both fits the
    features and applies them.
    """

    def __init__(self, values: list[Any] | None = None) -> None:
        self.values: list[Any] = []
        self._given = values

    @property
    def is_fitting(self) -> bool:
        """Whether the constants are being computed."""
        return self._given is None

    def __call__(self, compute: Callable[[], T]) -> T:
        self.values.append(compute() if self._given is None else self._given[len(self.values)])
        return self.values[-1]


def combined(weights: Float[Array, "k l"], values: Array) -> Float[Array, "l time paths"]:
    """Linear combinations of the variables, one for each column of `weights`."""
    return einsum("kl,ktn->ltn", weights, values)


def mean_products(first: Array, second: Array) -> Float[Array, "k l"]:
    """Of each variable of one array with each of the other."""
    return einsum("ktn,ltn->kl", first, second) / first[0].size


def mean_over(values: Array, counted: Array, axis: int | tuple[int, ...]) -> Array:
    """The mean of the `counted` values, or 0 if there are none. The axes are kept."""
    total = jnp.where(counted, values, 0).sum(axis, keepdims=True)
    return total / jnp.maximum(counted.sum(axis, keepdims=True), 1).astype(values.dtype)


def standardized(values: Array, fitted: Fitted) -> Array:
    """To zero mean and unit variance, and cut off. A variable that is constant at θ becomes 0."""

    def moments() -> tuple[Array, Array]:
        mean, deviation = values.mean((1, 2)), values.std((1, 2))
        return mean, jnp.where(deviation > _RIDGE * jnp.abs(mean) + TINY, 1 / (deviation + TINY), 0)

    mean, scale = fitted(moments)
    return ((values - mean[:, None, None]) * scale[:, None, None]).clip(-LIMIT, LIMIT)


def cholesky(matrix: Array) -> Array:
    """The lower factor of a symmetric matrix. LAPACK reads its transpose without a copy."""
    return jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False)


def solved(matrix: Float[Array, "k k"], right: Float[Array, "k l"]) -> Float[Array, "k l"]:
    """`matrix⁻¹ right`, for a positive definite matrix."""

    def solve(matrix: Array, right: Array) -> Array:
        return jax.scipy.linalg.cho_solve((cholesky(matrix), True), right)

    return unbatched_on_cpu(solve)(matrix, right)


def regression(regressors: Array, targets: Array) -> Float[Array, "k l"]:
    """Ridge regression on standardized variables, the first of which is the constant 1.

    Each target has the ridge that empirical Bayes gives, which is large if little of it can be
    predicted. Noise in a slow regressor's weight would otherwise pass for memory.
    """
    mean, means = regressors.mean((1, 2)), targets.mean((1, 2))
    values, vectors = eigh(mean_products(regressors, regressors) - jnp.outer(mean, mean))
    cross = einsum(
        "ki,kl->il", vectors, mean_products(regressors, targets) - jnp.outer(mean, means)
    )
    values, noise = values.clip(0)[:, None] + _RIDGE, len(regressors) / targets[0].size
    explained = jnp.sum(cross**2 / values, 0) / (targets.var((1, 2)) + TINY)
    ridge = noise * (1 - explained).clip(0) / (explained - noise).clip(noise / 4)
    weights = einsum("ki,il->kl", vectors, cross / (values + ridge[None]))
    return weights.at[0].add(means - einsum("k,kl->l", mean, weights))


def principal(covariance: Float[Array, "k k"], count: int) -> Float[Array, "k count"]:
    """Columns that give the largest components, each with unit variance. Absent ones are zero."""
    values, vectors = eigh(covariance)
    scale = jnp.where(values > _ABSENT * values[-1], jax.lax.rsqrt(jnp.abs(values) + TINY), 0)
    return (vectors * scale[None])[:, ::-1][:, :count]


def eigh(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues, ascending, and the eigenvectors of a symmetric matrix."""
    return unbatched_on_cpu(lambda x: tuple(jnp.linalg.eigh(x, symmetrize_input=False)))(matrix)


def bumps(places: Array, count: int) -> Array:
    """For each variable, smooth local functions whose centres span 0 to 1."""
    centres = jnp.arange(count, dtype=places.dtype)[None, :, None, None]
    distances = (places[:, None] * (count - 1) - centres) / 2
    return jax.lax.collapse(jnp.maximum(1 - distances**2, 0) ** 3, 0, 2)
