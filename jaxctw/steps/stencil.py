"""The five points at which each coordinate is simulated."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctw.steps.batch import Request
from jaxctw.steps.problem import Region

POINTS = 5
OFFSETS = np.array([-1, -0.5, 0.5, 1])
"""The points besides θ, in steps: the extrema of the cubic Chebyshev polynomial."""
SECANTS = np.array([[0, -0.5, 0, 0, 0.5], [0, 0, -0.5, 0.5, 0]], np.float32)
"""Half the change across the outer pair of points, and across the inner pair."""


class Stencil(NamedTuple):
    """Each coordinate's points, θ first.

    Attributes:
        steps: along each coordinate.
        moves: from θ to the points.
        offsets: of the points, in steps, as rounding left them.
    """

    steps: Float[Array, " d"]
    moves: Float[Array, "d 5 d"]
    offsets: Float[Array, "d 5"]


def stencil(region: Region, steps: Array, *, fixed: bool = False) -> Stencil:
    """The points span `θ ± step`. Unless the steps are `fixed`, a nearer bound cuts that off."""
    room = (steps, steps) if fixed else region.room()
    below, above = (jnp.minimum(side, steps)[:, None] for side in room)
    moves = jnp.pad((above - below + (above + below) * OFFSETS[None, :]) / 2, ((0, 0), (1, 0)))
    axes = np.eye(region.d, dtype=bool)[:, None, :]
    moves = jnp.where(axes, moves[:, :, None], 0)
    moved = jnp.where(axes, region.move(moves), 0).sum(2) - region.theta[:, None]
    return Stencil(steps, moves, moved / steps[:, None])


def span(offsets: Float[Array, "... 5"]) -> tuple[Array, Array]:
    """The centre of the points and their half width: 0 and 1, unless a bound cut them off."""
    return (offsets[..., 4] + offsets[..., 1]) / 2, (offsets[..., 4] - offsets[..., 1]) / 2


def at_each(moves: Float[Array, "lines members d"], width: int, share_keys: bool) -> Request:
    """`width` paths at every point. Those of a line have the same keys if they `share_keys`."""
    rows = moves if share_keys else moves.reshape(-1, 1, moves.shape[2])
    return Request(rows, jnp.arange(width * len(rows), dtype=jnp.int32).reshape(width, -1).T)
