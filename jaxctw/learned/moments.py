"""Sums of the learned score over fresh paths, by group, and the bound that follows from them.

For any function `s` of a step and its past, let `J = ∂ E_θ[s] / ∂θ` and let `S` be the long-run
covariance of `s`. Then `Jᵀ S⁻¹ J ≤ I` (Godambe), with a gap of second order in the error
of `s`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctw.base.tracing import as_float, einsum
from jaxctw.learned.plan import CHUNK
from jaxctw.runtime.workarounds import unbatched_on_cpu

GROUPS = 32
_WINDOWS = 28, 6  # Bartlett windows are this many times shorter than a path
_RIDGE = 1e-5  # on matrices with a unit diagonal: confounded parameters have equal scores


class Moments(NamedTuple):
    """Sums by group, or replicates of their total.

    Attributes:
        change: over each arm's pairs, of their difference in `z`.
        response: of their difference in mean score.
        paths: of the paths at θ. The remaining sums are over those.
        mean: of a path's mean score.
        square: of the mean square of the score's moving sums, per step, in each window.
        trend: of the mean squared score in the last third of a path, less that in the first.
    """

    change: Float[Array, "G arms"]
    response: Float[Array, "G arms d"]
    paths: Float[Array, " G"]
    mean: Float[Array, "G d"]
    square: Float[Array, "G 2 d d"]
    trend: Float[Array, "G d"]


def no_moments(d: int) -> Moments:
    """Before any path."""
    shapes = [(2 * d,), (2 * d, d), (), (d,), (2, d, d), (d,)]
    return Moments(*(as_float(np.zeros((GROUPS, *shape))) for shape in shapes))


def window_widths(chunks: int) -> tuple[int, int]:
    """A short and a long window, in chunks.

    The true score is a martingale difference, so the short one would do. But a learned score that
    misfits slow memory has shown a long-run variance 9% above that in the short window.
    """
    return max(chunks // _WINDOWS[0], 1), max(chunks // _WINDOWS[1], 2)


def moving_square(scores: Float[Array, "chunks k paths"], width: int) -> Float[Array, "paths k k"]:
    """Bartlett's estimate of each path's long-run second moment."""
    lags = np.arange(len(scores))[None, :] - np.arange(len(scores) - width + 1)[:, None]
    sums = einsum("st,tkb->skb", as_float((lags >= 0) & (lags < width)), scores)
    return einsum("tkb,tlb->bkl", sums, sums) / (len(sums) * width * CHUNK)


def round_moments(
    scores: Float[Array, "chunks d paths"], z: Float[Array, "d paths"], arms: Array, places: Array
) -> Moments:
    """Of one round. Pairs are dealt to groups by their places, so that groups share no keys."""
    d, third = len(z), max(len(scores) // 3, 1)
    member = as_float(places[None, :] % GROUPS == np.arange(GROUPS)[:, None])
    by_arm = as_float(arms[None, :] == np.arange(2 * d)[:, None])
    means = _per_step(scores)
    change, response = (x[:, ::2] - x[:, 1::2] for x in (z, means))
    at_theta = (member * (arms == 2 * d)[None, :]).repeat(2, axis=1)
    trend = _per_step(scores[-third:] ** 2 - scores[:third] ** 2)
    squares = jnp.stack([moving_square(scores, width) for width in window_widths(len(scores))])
    return Moments(
        einsum("gp,ap,kp->ga", member, by_arm, change),
        einsum("gp,ap,kp->gak", member, by_arm, response),
        at_theta.sum(1),
        einsum("gb,kb->gk", at_theta, means),
        einsum("gb,wbkl->gwkl", at_theta, squares),
        einsum("gb,kb->gk", at_theta, trend),
    )


def _per_step(sums: Float[Array, "chunks d paths"]) -> Float[Array, "d paths"]:
    """A product, since inside a user's `jit` nothing guards a sum from `base.fusion`'s fault."""
    return einsum("t,tkb->kb", jnp.full(len(sums), 1 / (len(sums) * CHUNK), sums.dtype), sums)


def sensitivities(replicates: Moments) -> tuple[Float[Array, "replicates d d"], ...]:
    """`J` at each radius: row `k` is the mean score's slope along parameter `k`."""
    slopes = replicates.response / (replicates.change[:, :, None] + 1e-30)
    return slopes[:, ::2], slopes[:, 1::2]


def long_run_covariances(replicates: Moments, chunks: int) -> Float[Array, "2 replicates d d"]:
    """`S`, in each window."""
    mean = replicates.mean / replicates.paths[:, None]
    centring = einsum("w,rk,rl->wrkl", CHUNK * as_float(window_widths(chunks)), mean, mean)
    return replicates.square.swapaxes(0, 1) / replicates.paths[None, :, None, None] - centring


def solve(matrix: Float[Array, "d d"], right: Float[Array, "d m"]) -> Float[Array, "d m"]:
    """`matrix⁻¹ right`, for a positive semidefinite matrix that may be singular."""
    scale = jax.lax.rsqrt(jnp.maximum(jnp.diag(matrix), 0) + 1e-30)[:, None]
    unit = matrix * scale * scale.T + _RIDGE * jnp.eye(len(matrix), dtype=matrix.dtype)
    return scale * unbatched_on_cpu(jnp.linalg.solve)(unit, scale * right)
