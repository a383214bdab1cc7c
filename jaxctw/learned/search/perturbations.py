"""The offsets from θ at which a round is simulated.

Paths come in pairs that share their random numbers, at opposite offsets along one direction. Most
are half a step from θ, and the rest a whole step. Next to a bound, a pair is θ and an offset on the
open side. A round's paths are ordered by end, then by direction, then by pair. Checkpoints hold
rounds in this order.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctw.base.tracing import as_float, einsum
from jaxctw.runtime.workarounds import unbatched_on_cpu
from jaxctw.steps.batch import Request
from jaxctw.steps.problem import Region

RADII = np.array([0.5, 1], np.float32)  # in steps
_OUTER = 3  # one pair in this many is at the whole step, since extrapolation needs most at the half
_LOPSIDED = 3  # a step is cut by up to this factor before all its points go to one side


class Perturbations(NamedTuple):
    """Where the pairs lie.

    Attributes:
        directions: a step in each column, in the parameters' own units.
        sides: 0 for a direction that has both, or ±1 for an axis next to a bound.
    """

    directions: Float[Array, "d d"]
    sides: Float[Array, " d"]

    @property
    def ends(self) -> Float[Array, "2 d"]:
        """The two ends of a pair at the whole step along each direction, in steps."""
        sides = self.sides[None]
        return (sides + np.array([[1], [-1]], np.float32)) / (1 + jnp.abs(sides))

    @property
    def spans(self) -> Float[Array, " d"]:
        """The distance between the two ends of a pair along each direction, in steps."""
        return 2 / (1 + jnp.abs(self.sides))

    @property
    def reach(self) -> Float[Array, " d"]:
        """The furthest that each parameter is moved."""
        return jnp.abs(self.directions).max(1)

    @property
    def axis_steps(self) -> Float[Array, " d"]:
        """The move of each parameter by itself that is one step long."""
        return self.reach / jnp.linalg.norm(self.in_steps(jnp.diag(self.reach)), axis=0)

    def in_steps(self, offsets: Float[Array, "d k"]) -> Float[Array, "d k"]:
        """Express columns in the parameters' own units as steps along the directions."""
        unit, solve = self.reach[:, None], unbatched_on_cpu(lambda *x: jnp.linalg.solve(*x))
        return solve(self.directions / unit, offsets / unit)

    def positions(self, pairs: int) -> Float[Array, "paths d"]:
        """Compute where each path of a round lies, in steps along the directions."""
        d = len(self.sides)
        along = self.ends[..., None] * pair_radii(pairs)[None, None]
        return (along[..., None] * np.eye(d, dtype=np.float32)[None, :, None]).reshape(-1, d)

    def contrasts(self, pairs: int) -> Float[Array, "paths d"]:
        """Each path's position less its partner's. They sum to zero."""
        positions = self.positions(pairs)
        return positions - jnp.roll(positions, len(positions) // 2, 0)

    def request(self, pairs: int, rounds: int = 1) -> Request:
        """Ask for the paths of so many merged rounds. The two ends of a pair have one stream."""
        offsets = einsum("ik,pk->pi", self.directions, self.positions(pairs))
        numbers = np.arange(rounds * len(offsets), dtype=np.int32)
        is_second_end = numbers % len(offsets) >= len(offsets) // 2
        streams = numbers - is_second_end * (len(offsets) // 2)
        return Request(jnp.tile(offsets, (rounds, 1)), jnp.asarray(streams, jnp.int32))


class FoundSteps(NamedTuple):
    """The steps that a search has found, from which a search at a nearby θ can resume.

    Attributes:
        points: the points at which to measure.
        axis_steps: the move of each parameter by itself that is one step long.
        scales: the distances over which the response to each parameter may curve.
        max_steps: the furthest that each parameter may be moved.
    """

    points: Perturbations
    axis_steps: Float[Array, " d"]
    scales: Float[Array, " d"]
    max_steps: Float[Array, " d"]


def along_axes(region: Region, steps: Array) -> tuple[Perturbations, Float[Array, " d"]]:
    """Place points along the axes at these steps, cut to the bounds, and return the room too."""
    below, above = region.room()
    near, far = jnp.minimum(below, above), jnp.maximum(below, above)
    has_both_sides = _LOPSIDED * near >= jnp.minimum(steps, far)
    sides = jnp.where(has_both_sides, 0, jnp.where(above > below, 1, -1)).astype(steps.dtype)
    room = jnp.where(has_both_sides, near, far)
    return Perturbations(jnp.diag(jnp.minimum(steps, room)), sides), room


def perturbations_in(offsets: Float[Array, "paths d"]) -> Perturbations:
    """Read the perturbations at which a round was made, from its last pair along each direction."""
    d = offsets.shape[1]
    first, second = offsets.reshape(2, d, -1, d)[:, :, -1]
    above, below = as_float(first.any(1)), as_float(second.any(1))
    return Perturbations((first - second).T / jnp.maximum(above + below, 1)[None], above - below)


def pair_counts(pairs: int) -> tuple[int, int]:
    """Divide the pairs of a direction between the half step and the whole one."""
    outer = max(pairs // _OUTER, min(pairs // 2, 2))
    return pairs - outer, outer


def pair_radii(pairs: int) -> np.ndarray:
    """Return the radius of each pair along a direction, in steps."""
    return RADII.repeat(pair_counts(pairs))


def point_numbers(d: int, pairs: int) -> np.ndarray:
    """Number the point of each path of a round from 1, in the order of `positions(2)`. θ is 0."""
    return 1 + np.arange(4 * d).reshape(2 * d, 2).repeat(pair_counts(pairs), 1).ravel()


class AtRadius(NamedTuple):
    """The features at one radius: at the two ends of the pairs along each direction.

    Attributes:
        means: the features' means at each of those points.
        centred: each block of each path, less its point's mean. A block that does not count is 0.
        size: the blocks that count, at each point.
    """

    means: Float[Array, "m 2 d"]
    centred: Float[Array, "m blocks 2 d pairs"]
    size: Float[Array, ""]

    def sums_of_squares(self) -> Float[Array, "m 2 d"]:
        """Sum the squares of the centred features at each point."""
        ones = jnp.ones(self.centred.shape[4], self.centred.dtype)
        return einsum("mbekp,p->mbek", self.centred**2, ones).sum(1)


def by_radius(features: Float[Array, "m blocks paths"], counted: Array, d: int) -> list[AtRadius]:
    """Split a round's features between the half step and the whole one, and centre each part."""
    by_pair, found = features.reshape(*features.shape[:2], 2, d, -1), []
    for part in jnp.split(by_pair, pair_counts(by_pair.shape[4])[:1], axis=4):
        size = counted.sum() * part.shape[4]
        totals = einsum("mbekp,p->mbek", part, jnp.ones(part.shape[4], part.dtype))
        means = einsum("mbek,b->mek", totals, counted / size)
        centred = (part - means[:, None, :, :, None]) * counted[None, :, None, None, None]
        found.append(AtRadius(means, centred, size))
    return found


def failed_directions(valid: Array, d: int) -> Array:
    """Mark the directions along which some path of a round is not valid."""
    return ~jax.lax.collapse(valid.reshape(2, d, -1).swapaxes(0, 1), 1, 3).all(1)
