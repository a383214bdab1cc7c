"""Whether θ moves the edge of the output's support, which makes the information infinite.

A path's extreme lies very close to an edge at which the density does not vanish smoothly. So it
hardly varies between paths at θ, and follows the edge when θ moves.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxctw.base.tracing import as_float, einsum
from jaxctw.learned.predictor.encoding import Cells, Encoded, Encoding

# The spread of a path's extreme at θ is its median absolute deviation.
_SHARP = 0.05  # of the values' standard deviation; a normal law gives about 0.2
_MOVED = 7  # spreads outward, on average over an arm's side; regular families give up to 3
_WILD = 12  # spreads; no one path counts for more, since noise may have heavy tails


class Extremes(NamedTuple):
    """The typical least and greatest value and innovation of a path at θ, and their spread."""

    centre: Float[Array, " edges"]
    spread: Float[Array, " edges"]


def path_extremes(
    paths: Array, encoding: Encoding, encoded: Encoded, window: slice
) -> Float[Array, "edges paths"] | None:
    """How far down and up each path's values and innovations reach. None for symbols."""
    if encoding.marginal is None:
        return None
    scaled = as_float(paths) / encoding.marginal.size[:, None, None]
    both = jnp.concatenate([scaled, encoded.innovations])[:, window]
    return jnp.concatenate([-both.min(1), both.max(1)])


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


def edge_moves(usual: Extremes | None, found: Array | None, arms: Array, d: int) -> Bool[Array, ""]:
    """Whether the paths on one side of some arm pass an edge. Every arm needs several pairs."""
    if usual is None or found is None:
        return jnp.zeros((), bool)
    shifts = (found - usual.centre[:, None]) / (usual.spread[:, None] + 1e-12)
    member = as_float(arms[None, :] == np.arange(2 * d)[:, None])
    sides = jnp.clip(shifts, -_WILD, _WILD).reshape(len(shifts), -1, 2)
    means = einsum("ap,eps->eas", member / jnp.maximum(member.sum(1), 1)[:, None], sides)
    return jnp.any((usual.spread < _SHARP) & (means.max((1, 2)) > _MOVED))
