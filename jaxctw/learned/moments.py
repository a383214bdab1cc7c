"""Sums of a path's features over fresh paths, by group and by arm. Arm 0 is θ itself."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxctw.base.jackknife import TINY
from jaxctw.base.tracing import as_float, einsum
from jaxctw.learned.predictor.blocks import block_sums
from jaxctw.learned.schedule import Schedule
from jaxctw.runtime.workarounds import unbatched_on_cpu

GROUPS = 32
_RIDGE = 1e-5  # on matrices with a unit diagonal: confounded parameters have equal scores


class Moments(NamedTuple):
    """Sums by group, or replicates of their total. All are per step, or per run of an experiment.

    Attributes:
        paths: how many there are.
        mean: of the features, less that of the same round at θ.
        spread: of their squares.
        covariance: their long-run covariance at θ, in each window.
        trend: of their squares at θ in the last third of a path, less those in the first.
        centre: of the features themselves at θ.
    """

    paths: Float[Array, "G arms"]
    mean: Float[Array, "G arms m"]
    spread: Float[Array, "G arms m"]
    covariance: Float[Array, "G windows m m"]
    trend: Float[Array, "G m"]
    centre: Float[Array, "G m"]

    def per_path(self) -> "Moments":
        """The means."""
        paths = jnp.maximum(self.paths, 1)

        def at_theta(total: Array) -> Array:
            return total / paths[:, 0].reshape(-1, *[1] * (total.ndim - 1))

        by_arm = (total / paths[:, :, None] for total in (self.mean, self.spread))
        return Moments(self.paths, *by_arm, *map(at_theta, self[3:]))


def no_moments(arms: int, features: int, schedule: Schedule) -> Moments:
    """Before any path."""
    m, windows = features, len(schedule.windows) + (schedule.parts > 1)
    shapes = [(arms,), (arms, m), (arms, m), (windows, m, m), (m,), (m,)]
    return Moments(*(as_float(jnp.zeros((GROUPS, *shape))) for shape in shapes))


def moments_of(
    features: Float[Array, "m blocks*parts paths"],
    sizes: Float[Array, " blocks"],
    member: Float[Array, "arms paths"],
    groups: Int[Array, " paths"],
    schedule: Schedule,
) -> Moments:
    """Of one round, from sums over the parts of blocks of these `sizes`. The sums here are
    products, which XLA's faulty fusions leave alone.
    """
    parts, features = features, block_sums(features, schedule.parts)
    in_group, at_theta, total = members(groups, GROUPS), member[0], sizes.sum()
    count, each = jnp.maximum(at_theta.sum(), 2), jnp.ones_like(sizes) / total
    means = einsum("t,ktp->kp", each, features)
    centre = einsum("p,kp->k", at_theta / count, means)
    centred = features - centre[:, None, None] * sizes[None, :, None]
    place = 3 * (jnp.cumsum(sizes) - sizes / 2) / total
    late, early = (x / jnp.maximum(jnp.sum(sizes * x), 1) for x in as_float([place > 2, place < 1]))
    spread, trend = einsum("wt,ktp->wkp", jnp.stack([each, late - early]), centred**2)

    own = jax.lax.top_k(at_theta, schedule.at_theta)[1]
    own_groups, covariances = (in_group * at_theta[None])[:, own], []
    if schedule.parts > 1:  # the shortest window; it has no `sizes`, so each time is centred
        parts = parts[:, :, own]
        parts -= einsum("ktp,p->kt", parts, at_theta[own] / count)[:, :, None]
        covariances.append(_squares_by_group(parts, own_groups) / (total - total / count))
    for width in schedule.windows:
        sums, steps = (block_sums(x, width) for x in (centred[:, :, own], sizes[None, :, None]))
        kept = total - jnp.sum(steps**2) / total / count  # some are lost to the round's mean
        covariances.append(_squares_by_group(sums, own_groups) / kept)

    by_arm = in_group[:, None] * member[None]
    return Moments(
        by_arm.sum(2),
        einsum("gap,kp->gak", by_arm, means - centre[:, None]),
        einsum("gap,kp->gak", by_arm, spread),
        jnp.stack(covariances, axis=1),
        *(einsum("gp,kp->gk", by_arm[:, 0], x) for x in (trend, means)),
    )


def members(numbers: Int[Array, " paths"], count: int) -> Float[Array, "count paths"]:
    """1 where a path has a number."""
    return as_float(numbers[None] == np.arange(count)[:, None])


def solve(matrix: Float[Array, "d d"], right: Float[Array, "d m"]) -> Float[Array, "d m"]:
    """`matrix⁻¹ right`, for a positive semidefinite matrix that may be singular."""
    scale = jax.lax.rsqrt(jnp.maximum(jnp.diag(matrix), 0) + TINY)[:, None]
    unit = matrix * scale * scale.T + _RIDGE * jnp.eye(len(matrix), dtype=matrix.dtype)
    return scale * unbatched_on_cpu(jnp.linalg.solve)(unit, scale * right)


def _squares_by_group(sums: Float[Array, "m blocks paths"], member: Array) -> Array:
    """In whichever order needs less memory."""
    if sums.shape[2] * len(sums) <= member.size * sums.shape[1]:
        return einsum("gp,pkl->gkl", member, einsum("ktp,ltp->pkl", sums, sums))
    return jax.lax.map(lambda own: einsum("ktp,ltp->kl", sums * own[None, None], sums), member)
