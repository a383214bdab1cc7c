"""Sums of the features' moments over rounds, in groups for the jackknife."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxctw.base.jackknife import TINY
from jaxctw.base.tracing import as_float, einsum
from jaxctw.learned.fitting import solved

T = TypeVar("T")

GROUPS = 12  # each keeps two matrices as wide as the features, and costs a factorization
_FLOOR = 1e-4  # of the mean variance, below which a feature is not magnified


class Sample(NamedTuple):
    """The moments of one round, per run or per block, and per step along its directions.

    Attributes:
        slopes: of the features' means; the correction for their bias; and of their log variances.
        covariances: of the features, from several sources, which `solve` is told how to mix.
        centre: their mean at θ.
    """

    slopes: Float[Array, "3 m d"]
    covariances: tuple[Float[Array, "m m"], ...]
    centre: Float[Array, " m"]


class Moments(NamedTuple):
    """Sums of samples. Directions may differ between rounds, so slopes are sums for least squares.

    Attributes:
        rounds: in each group.
        design: the sum of `D Dᵀ`, for each round's directions `D`.
        sums: of the samples, with each slope times `Dᵀ`.
    """

    rounds: Float[Array, " G"]
    design: Float[Array, "G d d"]
    sums: Sample

    def slopes_along(self, directions: Array) -> Float[Array, "3 m G d"]:
        """Each group's slopes per step along these directions, times its rounds."""
        empty = (self.rounds == 0)[:, None, None] * jnp.eye(len(directions))[None]
        turned = jax.lax.map(lambda design: solved(design, directions), self.design + empty)
        return einsum("gcmi,gik->cmgk", self.sums.slopes, turned * self.rounds[:, None, None])


def of_round(sample: Sample, directions: Float[Array, "d d"]) -> Moments:
    """What one round adds to its group."""
    slopes = einsum("cmk,ik->cmi", sample.slopes, directions)
    design = einsum("ik,jk->ij", directions, directions)
    return Moments(as_float(1), design, sample._replace(slopes=slopes))


def added(groups: T, fresh: T, index: Array, counts: Array) -> T:
    """Sums by group, with round `index` added to its own if it `counts`."""
    return jax.tree.map(lambda x, y: x.at[index % GROUPS].add(as_float(counts) * y), groups, fresh)


def no_moments(m: int, d: int, sources: int) -> Moments:
    """Before any round, for `m` features and so many `sources` of their covariance."""

    def zeros(*shape: int) -> Array:
        return as_float(jnp.zeros((GROUPS, *shape)))

    sums = Sample(zeros(3, m, d), tuple(zeros(m, m) for _ in range(sources)), zeros(m))
    return Moments(zeros(), zeros(d, d), sums)


def unit_scale(variances: Float[Array, " m"]) -> Float[Array, " m"]:
    """The factors that bring the features to unit variance."""
    return jax.lax.rsqrt(variances + _FLOOR * variances.mean() + TINY)


def relevance(slopes: Float[Array, "m d"]) -> Float[Array, "m d"]:
    """Each standardized feature's share of the effect of each direction."""
    return slopes**2 / (jnp.sum(slopes**2, 0, keepdims=True) + TINY)
