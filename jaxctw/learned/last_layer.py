"""Solve for the best linear combination of the features, and judge it without its own noise.

With `J` the slopes of the features' means and `S` their covariance, the best weights are `S⁻¹ J`,
and they hold the information `Jᵀ S⁻¹ J`. Paths that both chose the weights and judged them would
inflate that. The jackknife takes out the products of each group with itself, so that every group
is judged by the weights of the others.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctw.base import jackknife
from jaxctw.base.errors import standard_error
from jaxctw.base.jackknife import TINY
from jaxctw.base.matrices import unit_diagonal_scale
from jaxctw.base.tracing import as_float, einsum
from jaxctw.learned.moments import Moments, solve
from jaxctw.runtime.workarounds import unbatched_on_cpu

# Penalties on the extra features, over their variances: on the errors' products, and on the waves.
# The first pair leaves the predictor's own score. For a rate the waves come last. They are not
# martingale differences, so they hide variance past a window's end, and the doubt that this earns
# would otherwise fall on the products too: an AR(1) was 5.5% off, and not 3.8%.
_OFF = 1e6
_RIDGES = {
    True: ((_OFF, _OFF), (0.3, 0.3), (0.02, 0.02), (0.002, 0.002)),
    False: ((_OFF, _OFF), (0.3, _OFF), (0.01, _OFF), (0.1, 0.1), (0.005, 0.005)),
}
_OWN_RIDGE = 1e-5  # confounded parameters have equal scores
_DAMPING = 1e-4  # without it, an idle parameter made the error of another ten times its value
_RARE = 1.5  # a feature whose variance is this many times larger away from θ is not trusted at θ
_CAUTION = 5  # times the expected bias of a step, which the safe matrix allows for
_EVIDENCE = 2  # variances that are taken off a squared correction, before it is made
_WINDOW_EVIDENCE = 3  # the same for a longer window; at 0.5, its noise added an eighth to the error
# The least share of each longer window's rise in the safe matrix. All of the last made intervals
# half as wide again at a budget of 1e6, and took their coverage only from 93% to 95%.
_SAFE_SHARES = np.array([1, 1, 0.25], np.float32)
# A window misses covariance in inverse proportion to its width, and each is about thrice the last.
# So extra features have half of the last rise still to come. Without it, results were 3% high.
_TO_THE_LIMIT = 1.5


class Layer(NamedTuple):
    """A solved score.

    Attributes:
        weights: of the features in it.
        slope: of its mean, in steps.
        matrices: replicates of its information: the best guess, and the safe one with least bias.
        curvature: replicates of what extrapolating to short steps adds to the information.
        rise: replicates of what longer windows add to its covariance.
    """

    weights: Float[Array, "m d"]
    slope: Float[Array, "d d"]
    matrices: Float[Array, "replicates 2 d d"]
    curvature: Float[Array, "replicates d d"]
    rise: Float[Array, "replicates d d"]


def best_layer(
    means: Moments, slopes: Float[Array, "2 d arms"], expected: Array, waves: Array, clocked: bool
) -> tuple[Layer, Array, Array]:
    """The solved score; what it adds to the predictor's own; and what more was seen, but doubted.

    Extra features can also follow the bias of long steps, or hide their variance past the end of a
    window. So what they add in each direction is kept only as far as it stands out from its noise,
    and from the corrections for those two.

    Args:
        means: replicates of the moments.
        slopes: the arms' weights in the slopes: with the least noise, and with the least bias.
        expected: each slope's relative bias, as far as it can be told without extrapolating.
        waves: which features are not errors of the predictor.
        clocked: whether the paths are runs of an experiment.
    """

    def solved(ridges: Array) -> Layer:
        return _solved(means, slopes, expected, jnp.where(waves, ridges[1], ridges[0]))

    layers = jax.lax.map(solved, as_float(_RIDGES[clocked]))
    own = jax.tree.map(lambda x: x[0], layers)
    metric = own.matrices[0, 0]

    def improved(kept: Layer, other: Layer) -> tuple[Layer, Array]:
        change = jax.tree.map(jnp.subtract, other, kept)
        directions, duals = unbatched_on_cpu(_principal)(change.matrices[0, 0], metric)
        shares, doubted = _judged(change, directions)

        def in_directions(factors: Array) -> Array:
            return einsum("ik,k,jk->ij", directions, factors, duals)

        whole, root = in_directions(shares), in_directions(jnp.sqrt(shares))
        matrices = (einsum("ik,...ij,jl->...kl", root, jnp.nan_to_num(x), root) for x in change[2:])
        columns = (einsum("mk,kl->ml", jnp.nan_to_num(x), whole) for x in change[:2])
        doubted = jnp.nan_to_num(einsum("ik,k,jk->ij", duals, doubted, duals))
        return jax.tree.map(jnp.add, kept, Layer(*columns, *matrices)), doubted

    best, doubted = jax.lax.scan(improved, own, jax.tree.map(lambda x: x[1:], layers))
    return best, best.matrices[0, 0] - own.matrices[0, 0], doubted[-1]


def whitening(matrix: Array) -> tuple[Array, Array]:
    """Columns in whose terms `matrix` is the identity, unless it is singular; and their duals."""
    scale = unit_diagonal_scale(matrix)[:, None]
    values, vectors = jnp.linalg.eigh(matrix * scale * scale.T)
    root = jnp.sqrt(values.clip(0) + _DAMPING)[None, :]
    return scale * vectors / root, vectors * root / scale


def _principal(gain: Array, metric: Array) -> tuple[Array, Array]:
    """The directions in which `gain` is the largest and the least share of `metric`; their duals.

    What a predictor lacks is mostly in one direction, and would not stand out if it were split.
    """
    white, dual = whitening(metric)
    turn = jnp.linalg.eigh(einsum("ik,ij,jl->kl", white, jnp.nan_to_num(gain), white))[1]
    return einsum("ik,kl->il", white, turn), einsum("ik,kl->il", dual, turn)


def _judged(change: Layer, directions: Array) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
    """In each direction, the share of a change to keep; and the gain that was seen beyond that."""

    def along(matrices: Array) -> Array:
        return einsum("ik,rij,jk->rk", directions, matrices, directions)

    gain, safe = along(change.matrices[:, 0]), along(change.matrices[:, 1])
    noise = _EVIDENCE * jackknife.variance(gain)
    doubt = noise + (_clear(along(change.curvature)) + _clear(along(change.rise))) / _EVIDENCE
    square = jnp.maximum(gain[0], 0) ** 2 + TINY
    seen, kept = (jnp.nan_to_num(1 - x / square).clip(0) for x in (noise, doubt))

    # A gain that does not survive both corrections in full only widened intervals for nothing.
    survives = jnp.nan_to_num(safe[0] - standard_error(jackknife.deviations(safe)))
    size = jnp.sqrt(square)
    return kept, (jnp.minimum(seen * size, survives) - kept * size).clip(0)


def _solved(means: Moments, slopes: Array, expected: Array, penalty: Array) -> Layer:
    line, safe = einsum("nka,ral->nrkl", slopes, means.mean)
    variance = einsum("a,al->l", means.paths[0] / means.paths[0].sum(), means.spread[0])
    scale = jnp.where(variance > 0, jax.lax.rsqrt(variance + TINY), 0)
    unseen = jnp.maximum(1 - _RARE * jnp.diag(means.covariance[0, 0]) * scale**2, 0)
    ridge = jnp.where(np.arange(len(scale)) < len(expected), _OWN_RIDGE, penalty + unseen)

    def weights_of(sums: tuple[Array, Array]) -> Array:
        unit = sums[0] * jnp.outer(scale, scale) + jnp.diag(ridge)
        return scale[:, None] * unbatched_on_cpu(jnp.linalg.solve)(unit, (sums[1] * scale[None]).T)

    weights = jax.vmap(weights_of)((means.covariance[:, 0], line))
    plain, gap = einsum("nrkl,rlj->nrkj", jnp.stack([line, safe - line]), weights)
    plain, gap = (plain + plain.mT) / 2, gap - jackknife.bias(gap)[None]
    rises = einsum("rwkl,rlj->rwkj", jnp.diff(means.covariance, axis=1), weights)
    rises = einsum("rki,rwkj->rwij", weights, rises)
    rises = rises.at[:, -1:].multiply(jnp.where(penalty.min() < _OFF, _TO_THE_LIMIT, 1))
    inflation = jackknife.bias(plain)
    matrices = _corrected(plain, gap, rises, expected) - inflation[None, None]
    return Layer(weights[0], plain[0] - inflation + gap[0], matrices, gap + gap.mT, rises.sum(1))


def _corrected(
    plain: Float[Array, "replicates d d"],
    gap: Float[Array, "replicates d d"],
    rises: Float[Array, "replicates windows d d"],
    expected: Float[Array, " d"],
) -> Float[Array, "replicates 2 d d"]:
    """The information with each correction made as far as it stands out; and a safe one.

    `plain` is both the score's slope and its covariance in the shortest window. `gap` is what
    extrapolation adds to the slope, and `rises` is what each longer window adds to the covariance.
    """
    curvature = jnp.diagonal(gap, axis1=1, axis2=2) / (jnp.diag(plain[0]) + TINY)[None]
    noise = standard_error(jackknife.deviations(curvature)) ** 2
    bias = jnp.maximum(jnp.stack([expected, _CAUTION * expected]) ** 2, _clear(curvature)[None])
    shares = bias / (bias + noise[None] + TINY)
    slopes = plain[:, None] + shares[None, :, :, None] * gap[:, None]
    identity = jnp.eye(len(noise), dtype=noise.dtype)
    metric = solve(plain[0], identity)

    def squared(rises: Array) -> Array:
        whitened = einsum("rwij,jk->rwik", rises, metric)
        return einsum("rwik,rwki->w", whitened, whitened)

    scatter = _WINDOW_EVIDENCE * squared(jackknife.deviations(rises))
    kept = jnp.maximum(1 - scatter / (squared(rises[:1]) + TINY), 0)
    safe = jnp.maximum(kept, _SAFE_SHARES[: len(kept)])
    added = einsum("nw,rwij->rnij", jnp.stack([kept, safe]), rises)

    def godambe(slopes: Array, covariance: Array) -> Array:
        """`J S⁻¹ Jᵀ`, expanded about `J = S`, so that the ridge touches only the last term."""
        rest, damped = slopes - covariance, covariance + _DAMPING * jnp.trace(covariance) * identity
        matrix = 2 * slopes - covariance + einsum("ki,il->kl", rest, solve(damped, rest.T))
        return (matrix + matrix.T) / 2

    return jax.vmap(jax.vmap(godambe))(slopes, plain[:, None] + added)


def _clear(replicates: Array) -> Array:
    """The square of a statistic, as far as it stands out from its noise."""
    return jnp.maximum(replicates[0] ** 2 - _EVIDENCE * jackknife.variance(replicates), 0)
