"""The features' slopes and covariance in one round, and their sums in groups for the jackknife."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxctw.base.jackknife import TINY
from jaxctw.base.tracing import as_float, einsum
from jaxctw.learned.linear import gram, solved
from jaxctw.learned.search.perturbations import RADII, AtRadius, Perturbations, pair_counts

T = TypeVar("T")

GROUPS = 12
"""Of the jackknife. Each keeps two matrices as wide as the features, and costs a factorization."""

# The radii's weights, to remove a bias that goes as the square of the radius.
_TO_ZERO = np.array([4 / 3, -1 / 3])
_FEW_PAIRS = 3  # at a point; a mean of their own would take a third or more of their freedom
_FLOOR = 1e-4  # of the mean variance, below which a feature is not magnified


class Slopes(NamedTuple):
    """Per step along each direction.

    Attributes:
        mean: the slopes of the features' means.
        correction: the correction for the bias of those.
        log_variance: the slopes of the logarithms of their variances.
    """

    mean: Float[Array, "... m d"]
    correction: Float[Array, "... m d"]
    log_variance: Float[Array, "... m d"]


class RoundMoments(NamedTuple):
    """Per run or per block.

    Attributes:
        slopes: the slopes of the features.
        covariances: the covariances of the features, from several sources, which `solve` is told
            how to mix.
        centre: the features' mean at θ.
    """

    slopes: Slopes
    covariances: tuple[Float[Array, "... m m"], ...]
    centre: Float[Array, "... m"]


class Moments(NamedTuple):
    """Sums over the rounds of each group.

    A checkpoint's rounds may lie along other directions than the estimate's. With `T` for theirs
    in terms of the estimate's, the slopes are summed for least squares, as `J Tᵀ`.

    Attributes:
        rounds: how many there are.
        design: the sum of `T Tᵀ`.
        sums: the sums of the rounds' moments.
    """

    rounds: Float[Array, " G"]
    design: Float[Array, "G d d"]
    sums: RoundMoments

    def slope_sums(self) -> Slopes:
        """Each group's slopes times its rounds, as `(m, G, d)`."""
        identity = jnp.eye(self.design.shape[1], dtype=self.design.dtype)
        designs = self.design + (self.rounds == 0)[:, None, None] * identity[None]
        inverses = jax.vmap(solved, (0, None))(designs, identity) * self.rounds[:, None, None]
        return jax.tree.map(lambda x: einsum("gmi,gik->mgk", x, inverses), self.sums.slopes)


def no_moments(groups: int, m: int, d: int, sources: int) -> Moments:
    """Return sums of zero for `m` features, with so many `sources` of their covariance."""

    def zeros(*shape: int) -> Array:
        return as_float(jnp.zeros((groups, *shape)))

    slopes = Slopes(zeros(m, d), zeros(m, d), zeros(m, d))
    covariances = tuple(zeros(m, m) for _ in range(sources))
    return Moments(zeros(), zeros(d, d), RoundMoments(slopes, covariances, zeros(m)))


def as_sums(moments: RoundMoments, directions: Float[Array, "d d"]) -> Moments:
    """Compute what a round along these directions adds to the sums of its group."""
    slopes = jax.tree.map(lambda x: einsum("mk,ik->mi", x, directions), moments.slopes)
    design = einsum("ik,jk->ij", directions, directions)
    return Moments(as_float(1), design, moments._replace(slopes=slopes))


def added(groups: T, fresh: T, index: Array) -> T:
    """Add round `index` to the sums of its own group."""
    return jax.tree.map(lambda sums, new: sums.at[index % len(sums)].add(new), groups, fresh)


class Mixture(NamedTuple):
    """The weights of a round's covariances in three matrices.

    Attributes:
        plain: the covariance of a run or a block.
        correction: the correction of that, for the bias of the steps.
        neighbours: what neighbouring blocks add to the long-run covariance. None for runs.
    """

    plain: np.ndarray
    correction: np.ndarray
    neighbours: np.ndarray | None = None


def mixture(pairs: int, blocks: int) -> Mixture:
    """Weigh the covariances of `moments_of`: one at each radius, and for a rate a third."""
    shares = np.divide(pair_counts(pairs), pairs)
    if blocks <= 1:
        return Mixture(shares, _TO_ZERO - shares)
    return Mixture(np.append(shares, 0), np.append(_TO_ZERO - shares, 0), np.array([0, 0, 1]))


def moments_of(
    radii: list[AtRadius], counted: Array, points: Perturbations, reach: ArrayLike = 1
) -> RoundMoments:
    """Compute the features' slopes, covariances and centre in one round.

    One-sided pairs give their covariance and their centre from the end at θ. A block counts as
    correlated with so many before it as the features' lags `reach`.
    """
    counts = np.array([at.centred.shape[4] for at in radii])
    weights = jnp.where(points.sides[None] == 0, 1, 2 * (points.ends == 0)) / points.ends.size

    # Both ends of a pair count. Were one left out, its noise could lie where no variance was seen.
    covariances, neighbours = [], []
    for at in radii:
        scale = jnp.sqrt(weights / (at.size - 1))[None, None, :, :, None]
        is_small = len(counted) * at.centred.shape[4] <= _FEW_PAIRS
        centred = _about_one_mean(at, weights) if is_small else at.centred
        rows = jax.lax.collapse(centred * scale, 2, 5)
        covariances.append(gram(rows))
        if len(counted) > 1:
            neighbours.append(_between_blocks(rows, covariances[-1], at.size, counted, reach))
    if neighbours:
        inner, outer = (counts / counts.sum()).tolist()
        covariances.append(inner * neighbours[0] + outer * neighbours[1])

    means = jnp.stack([at.means for at in radii])
    centre = einsum("r,rmek,ek->m", as_float(_TO_ZERO), means, weights)
    return RoundMoments(_slopes(radii, counts, points), tuple(covariances), centre)


def independent_samples(pairs: int, blocks: Array, d: int) -> Array:
    """Count the degrees of freedom of a round's covariance. The two ends of a pair count as one."""
    at_radii = (count * blocks for count in pair_counts(pairs))
    return sum((d * n - jnp.where(n <= _FEW_PAIRS, 1, d) for n in at_radii), as_float(0))


def unit_scale(variances: Float[Array, " m"]) -> Float[Array, " m"]:
    """The factors that bring the features to unit variance."""
    return jax.lax.rsqrt(variances + _FLOOR * variances.mean() + TINY)


def relevance(slopes: Float[Array, "m d"]) -> Float[Array, "m d"]:
    """Each standardized feature's share of the effect of each direction."""
    return slopes**2 / (jnp.sum(slopes**2, 0, keepdims=True) + TINY)


def _slopes(radii: list[AtRadius], counts: np.ndarray, points: Perturbations) -> Slopes:
    """Compute the features' slopes from both radii, and a correction that extrapolates to 0.

        extrapolated = inner + c (inner - outer)

    A bias goes as the radius squared, so `c` is 1/3. On one side it goes as the radius, and `c` is
    1.
    """
    pooling = as_float(counts * RADII / (counts @ RADII))  # best if the simulator jumps

    def differences(values: Float[Array, "radii m 2 d"]) -> Float[Array, "radii m d"]:
        return (values[:, :, 0] - values[:, :, 1]) / jnp.outer(RADII, points.spans)[:, None]

    inner, outer = both = differences(jnp.stack([at.means for at in radii]))
    plain = einsum("r,rmk->mk", pooling, both)
    extrapolated = inner + jnp.where(points.sides == 0, 1 / 3, 1)[None] * (inner - outer)

    # A feature that is rare along one direction is judged by its variance along all of them.
    variances = jnp.stack([at.sums_of_squares() / (at.size - 1) for at in radii])
    usual = variances.mean((0, 2)) + variances.mean((0, 2, 3))[:, None] / 10
    log_variance = einsum("r,rmk->mk", pooling, differences(variances)) / (usual + TINY)
    return Slopes(plain, extrapolated - plain, log_variance)


def _about_one_mean(at: AtRadius, weights: Float[Array, "2 d"]) -> Array:
    """Centre the features as `at.centred` does, but with one mean for all pairs' midpoints.

    Their own means differ only by the response's curvature, which is small beside the noise of a
    budget with so few pairs.
    """
    d, pairs = at.centred.shape[3:]
    midpoints = einsum("mbekp,ek->mbkp", at.centred, d * weights)
    means = einsum("mek,ek->mk", at.means, d * weights)
    pooled = midpoints + (means - means.mean(1, keepdims=True))[:, None, :, None]
    to_same_freedom = (d * (pairs - 1) / (d * pairs - 1)) ** 0.5
    return at.centred + (to_same_freedom * pooled - midpoints)[:, :, None]


def _between_blocks(
    rows: Array, covariance: Array, size: Array, counted: Array, reach: ArrayLike
) -> Array:
    """Compute what blocks up to `reach` apart add to the long-run covariance, if made symmetric."""
    count, apart = counted.sum(), np.subtract.outer(*2 * [np.arange(len(counted), dtype=np.int32)])
    reach = jnp.minimum(reach, count - 1)
    weights = jnp.where((apart > 0) & (apart <= reach), count / (count - apart), 0)
    products = einsum("ibn,jbn->ij", rows, einsum("bc,jcn->jbn", weights, rows))
    return 2 * (products + reach * covariance / (size - 1))  # centring took the last term from it
