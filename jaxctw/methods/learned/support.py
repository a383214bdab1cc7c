"""Whether θ moves the edge of the output's support, which makes the information infinite.

A path's extreme lies very close to an edge at which the density does not vanish smoothly. So it
hardly varies between paths at θ, and follows the edge when θ moves.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxctw.methods.learned.encoding import Cells, Encoded

# Both are in median absolute deviations of a path's extreme at θ.
_SHARP = 0.05  # of the values' standard deviation; a normal law gives about 0.2
_MOVED = 8  # for the shift that the steps cause; regular families give 1 to 3


class Extremes(NamedTuple):
    """The typical least and greatest value and innovation of a path at θ, and their spread."""

    centre: Float[Array, " edges"]
    spread: Float[Array, " edges"]


def extremes_at_theta(encoded: Encoded, window: slice) -> Extremes | None:
    """None for symbols, which have no edge. Counts cannot place one more finely than a cell."""
    if not isinstance(encoded.targets, Cells):
        return None
    found = _extremes(encoded, window)
    centre = jnp.median(found, 1)
    cell = jnp.tile(encoded.targets.width[:, window, 0].mean(1), 4)
    return Extremes(centre, jnp.median(jnp.abs(found - centre[:, None]), 1) + cell)


def edge_moves(usual: Extremes | None, encoded: Encoded, window: slice) -> Bool[Array, ""]:
    """Whether the extremes of perturbed paths have left their place."""
    if usual is None:
        return jnp.zeros((), bool)
    shift = jnp.median(jnp.abs(_extremes(encoded, window) - usual.centre[:, None]), 1)
    return jnp.any((usual.spread < _SHARP) & (shift > _MOVED * usual.spread))


def _extremes(encoded: Encoded, window: slice) -> Float[Array, "edges paths"]:
    both = jnp.concatenate(encoded[:2])[:, window]
    return jnp.concatenate([both.min(1), both.max(1)])
