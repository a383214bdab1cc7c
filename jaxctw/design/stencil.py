"""The five points at which one coordinate is simulated."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctw.design.problem import Problem
from jaxctw.scores.polynomial import NODES, POINTS


def feasible_steps(problem: Problem, wanted: Float[Array, " d"]) -> Float[Array, " d"]:
    """Shorten steps to the bounds. Keep both sides if that costs less than half the step."""
    below, above = problem.room()
    near, far = jnp.minimum(below, above), jnp.maximum(below, above)
    steps = jnp.minimum(wanted, far)
    return jnp.where(near >= steps / 2, jnp.minimum(steps, near), steps)


def stencil(
    problem: Problem, steps: Float[Array, " d"], room: tuple[Array, Array]
) -> tuple[Float[Array, "d 5 d"], Float[Array, "d 5"]]:
    """Each coordinate's points, θ first, and their offsets in steps, as rounding left them.

    The points span `θ ± step`, cut off on a side that has less `room`.
    """
    below, above = (jnp.minimum(side, steps)[:, None] for side in room)
    offsets = jnp.pad((above - below + (above + below) * NODES[None, :]) / 2, ((0, 0), (1, 0)))
    axes = np.eye(problem.d, dtype=bool)[:, None, :]
    points = problem.move(jnp.where(axes, offsets[:, :, None], 0))
    moved = jnp.where(axes, points, 0).sum(2) - problem.theta[:, None]
    return points, moved / steps[:, None]


def key_streams(points: Float[Array, "d 5 d"], share_keys: bool) -> Array:
    """Arrange points for `tally`: each coordinate's five share their keys, or none do."""
    return points if share_keys else points.reshape(-1, 1, len(points))


def by_coordinate(groups: Array) -> Array:
    """Undo `key_streams` on counts by group: `(d, G, 5, contexts, A)`."""
    return jnp.moveaxis(
        jnp.moveaxis(groups, 1, 0).reshape(groups.shape[1], -1, POINTS, *groups.shape[3:]), 0, 1
    )
