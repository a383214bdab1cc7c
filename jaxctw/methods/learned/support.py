"""Whether θ moves the edge of the output's support, which makes the information infinite.

A path's extreme lies very close to an edge at which the density does not vanish smoothly. So it
hardly varies between paths at θ, and follows the edge when θ moves.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxctw.base.tracing import as_float
from jaxctw.methods.learned.encoding import Cells, Encoded, Encoding

# The spread of a path's extreme at θ is its median absolute deviation.
_SHARP = 0.05  # of the values' standard deviation; a normal law gives about 0.2
_MOVED = 8  # spreads, for the mean shift that the steps cause; regular families give 1 to 3
_LEAST_SHIFT = 0.003  # of the values' size: at a fixed edge, extremes move only within less


class Extremes(NamedTuple):
    """The typical least and greatest value and innovation of a path at θ, and their spread."""

    centre: Float[Array, " edges"]
    spread: Float[Array, " edges"]


def path_extremes(
    paths: Array, encoding: Encoding, encoded: Encoded, window: slice
) -> Float[Array, "edges paths"] | None:
    """Each path's least and greatest value and innovation, in their own sizes. None for symbols."""
    if encoding.marginal is None:
        return None
    scaled = as_float(paths) / encoding.marginal.size[:, None, None]
    both = jnp.concatenate([scaled, encoded.innovations])[:, window]
    return jnp.concatenate([both.min(1), both.max(1)])


def usual_extremes(found: Array | None, encoding: Encoding, encoded: Encoded) -> Extremes | None:
    """From paths at θ. Values on a lattice cannot place an edge more finely than its spacing."""
    if found is None or encoding.marginal is None or not isinstance(encoded.targets, Cells):
        return None
    centre = jnp.median(found, 1)
    cells = (
        encoding.marginal.resolution / encoding.marginal.size,
        encoded.targets.width.mean((1, 2)),
    )
    spread = jnp.median(jnp.abs(found - centre[:, None]), 1) + jnp.concatenate(2 * cells)
    return Extremes(centre, spread)


def edge_moves(usual: Extremes | None, found: Array | None) -> Bool[Array, ""]:
    """Whether the extremes of the paths along some coordinate have left their place."""
    if usual is None or found is None:
        return jnp.zeros((), bool)
    shift = jnp.abs(found - usual.centre[:, None]).mean(1)
    return jnp.any(
        (usual.spread < _SHARP) & (shift > jnp.maximum(_MOVED * usual.spread, _LEAST_SHIFT))
    )
