"""The five points at which each coordinate is simulated."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctw.steps.problem import Problem

POINTS = 5
OFFSETS = np.array([-1, -0.5, 0.5, 1])
"""The points besides θ, in steps: the extrema of the cubic Chebyshev polynomial."""
SECANTS = np.array([[0, -0.5, 0, 0, 0.5], [0, 0, -0.5, 0.5, 0]], np.float32)
"""Half the change across the outer pair of points, and across the inner pair."""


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


def span(offsets: Float[Array, "... 5"]) -> tuple[Array, Array]:
    """The centre of the points and their half width: 0 and 1, unless a bound cut them off."""
    return (offsets[..., 4] + offsets[..., 1]) / 2, (offsets[..., 4] - offsets[..., 1]) / 2
