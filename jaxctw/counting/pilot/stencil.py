"""The five points at which each coordinate is simulated."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctw.counting.scores.polynomial import OFFSETS
from jaxctw.steps.problem import Problem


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
