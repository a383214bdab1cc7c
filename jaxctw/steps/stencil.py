"""The points that are simulated: θ, and four more along each coordinate."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctw.steps.batch import Request
from jaxctw.steps.problem import Region

OFFSETS = np.array([-1, -0.5, 0.5, 1])
"""The points besides θ, in steps: the extrema of the cubic Chebyshev polynomial."""
SECANTS = np.array([[0, -0.5, 0, 0, 0.5], [0, 0, -0.5, 0.5, 0]], np.float32)
"""Half the change across the outer pair of points, and across the inner pair."""


class Stencil(NamedTuple):
    """The `4d + 1` points.

    Attributes:
        steps: the step along each coordinate.
        moves: the offsets from θ to the points: θ itself, and then four for each coordinate in
            turn.
        offsets: the offsets of each coordinate's five points, θ first, in steps, as rounding left
            them.
    """

    steps: Float[Array, " d"]
    moves: Float[Array, "points d"]
    offsets: Float[Array, "d 5"]


def point_count(d: int) -> int:
    """How many points a stencil has."""
    return 1 + d * len(OFFSETS)


def lines_through_theta(lines: int, others: int = len(OFFSETS)) -> np.ndarray:
    """The numbers of the points on each line: 0 for θ, and then `others` that are its own."""
    own = 1 + np.arange(lines * others, dtype=np.int32).reshape(lines, others)
    return np.pad(own, ((0, 0), (1, 0)))


def stencil(region: Region, steps: Array, *, fixed: bool = False) -> Stencil:
    """Place points over `θ ± step` on each axis. A nearer bound cuts that off, unless `fixed`."""
    room = (steps, steps) if fixed else region.room()
    below, above = (jnp.minimum(side, steps)[:, None] for side in room)
    distances = (above - below + (above + below) * OFFSETS[None, :]) / 2
    is_own_axis = np.eye(region.d, dtype=bool)[:, None, :]
    moves = jnp.where(is_own_axis, distances[:, :, None], 0).reshape(-1, region.d)
    reached = region.move(distances.T).T - region.theta[:, None]
    offsets = jnp.pad(reached / steps[:, None], ((0, 0), (1, 0)))
    return Stencil(steps, jnp.pad(moves, ((1, 0), (0, 0))), offsets)


def span(offsets: Float[Array, "... 5"]) -> tuple[Array, Array]:
    """The centre of the points and their half width: 0 and 1, unless a bound cut them off."""
    return (offsets[..., 4] + offsets[..., 1]) / 2, (offsets[..., 4] - offsets[..., 1]) / 2


def at_each(moves: Float[Array, "points d"], width: int, share_keys: bool) -> Request:
    """Ask for `width` paths at every point, on the same keys at all if they `share_keys`.

    A path's stream does not depend on the width, so rounds give the same paths when merged.
    """
    rows = moves[None] if share_keys else moves[:, None]
    return Request(rows, jnp.arange(width * len(rows), dtype=jnp.int32).reshape(width, -1).T)
