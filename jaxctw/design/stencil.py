"""The five points at which each coordinate is simulated."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctw.design.problem import Problem
from jaxctw.scores.polynomial import OFFSETS

_RESOLVED = 512  # units of θ's last place in the shortest step, so rounding moves a point by 0.2%


class Stencil(NamedTuple):
    """Each coordinate's points, θ first.

    Attributes:
        steps: along each coordinate.
        points: in rows that share their keys: a coordinate's five, or one each.
        offsets: of the points, in steps, as rounding left them.
    """

    steps: Float[Array, " d"]
    points: Float[Array, "rows members d"]
    offsets: Float[Array, "d 5"]


def stencil(problem: Problem, steps: Array, share_keys: bool, *, fixed: bool = False) -> Stencil:
    """The points span `θ ± step`. Unless the steps are `fixed`, a nearer bound cuts that off."""
    room = (steps, steps) if fixed else problem.room()
    below, above = (jnp.minimum(side, steps)[:, None] for side in room)
    moves = jnp.pad((above - below + (above + below) * OFFSETS[None, :]) / 2, ((0, 0), (1, 0)))
    axes = np.eye(problem.d, dtype=bool)[:, None, :]
    points = problem.move(jnp.where(axes, moves[:, :, None], 0))
    moved = jnp.where(axes, points, 0).sum(2) - problem.theta[:, None]
    rows = points if share_keys else points.reshape(-1, 1, problem.d)
    return Stencil(steps, rows, moved / steps[:, None])


def feasible_steps(problem: Problem, wanted: Float[Array, " d"]) -> Float[Array, " d"]:
    """Shorten steps to the bounds. Keep both sides if that costs less than half the step."""
    below, above = problem.room()
    near, far = jnp.minimum(below, above), jnp.maximum(below, above)
    steps = jnp.minimum(wanted, far)
    return jnp.where(near >= steps / 2, jnp.minimum(steps, near), steps)


def usable_steps(problem: Problem, wanted: Float[Array, " d"]) -> Float[Array, " d"]:
    """Feasible steps near those `wanted`, and long enough for θ's precision."""
    resolved = _RESOLVED * jnp.finfo(wanted.dtype).eps * jnp.abs(problem.theta)
    return feasible_steps(problem, rounded(jnp.maximum(wanted, resolved)))


def rounded(steps: Array) -> Array:
    """Keep five bits, so that rounding, which varies with the batch, seldom changes a step."""
    return jax.lax.reduce_precision(steps, jnp.finfo(steps.dtype).nexp, mantissa_bits=4)
