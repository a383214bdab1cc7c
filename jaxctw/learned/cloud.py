"""The offsets from θ at which the main rounds are simulated.

Paths come in pairs that share their random numbers, at opposite offsets along one direction, of
half a step or a whole one. Next to a bound, a pair is θ and an offset on the open side.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxctw.base.tracing import einsum
from jaxctw.learned.fit import Design
from jaxctw.learned.moments import GROUPS
from jaxctw.learned.schedule import Schedule
from jaxctw.runtime.workarounds import unbatched_on_cpu

RADII = np.array([0.5, 1], np.float32)  # in steps
_OUTER = 3  # one set in this many is at the whole step, since extrapolation needs most at the half
_BY_RADIUS = np.array([1 - 1 / _OUTER, 1 / _OUTER], np.float32)


class Cloud(NamedTuple):
    """Arm 0 is θ. Arm `1 + 4k + 2r + e` is the end `e` of a pair along direction `k` at radius `r`.

    Attributes:
        units: of the parameters: the steps that the search found.
        directions: a step along each column, in those units.
        sides: 0 for a direction that has both, or ±1 for an axis next to a bound.
    """

    units: Float[Array, " d"]
    directions: Float[Array, "d d"]
    sides: Float[Array, " d"]

    @property
    def positions(self) -> Float[Array, "arms d"]:
        """Of the arms, in steps along the directions."""
        d, sides = len(self.sides), self.sides[:, None, None]
        ends = (np.array([[[1, -1]]], np.float32) + sides) / (1 + jnp.abs(sides))
        axes = np.eye(d, dtype=np.float32)[:, None]
        along = (RADII[None, :, None] * ends).reshape(d, 4, 1) * axes
        return jnp.pad(along.reshape(4 * d, d), ((1, 0), (0, 0)))

    @property
    def spans(self) -> Float[Array, "d 2"]:
        """The distance between a pair's ends, at each radius."""
        return 2 / (1 + jnp.abs(self.sides))[:, None] * RADII[None, :]

    @property
    def inverse(self) -> Float[Array, "d d"]:
        """From offsets in the units to steps along the directions."""
        return unbatched_on_cpu(jnp.linalg.inv)(self.directions)

    def slopes(self) -> Float[Array, "2 d arms"]:
        """Weights of the arms in the slopes: with the least noise, and extrapolated to radius 0.

        A difference's bias goes as the radius squared, or as the radius if it is one-sided.
        """
        precise = _BY_RADIUS * RADII / np.sum(_BY_RADIUS * RADII)  # best if the simulator jumps
        beyond = jnp.where(self.sides == 0, 1 / 3, 1)[:, None] * np.array([[1, -1]], np.float32)
        by_radius = jnp.stack([precise[None] + 0 * beyond, np.array([[1, 0]], np.float32) + beyond])
        ends = (by_radius / self.spans[None])[..., None] * np.array([[[[1, -1]]]], np.float32)
        d = len(self.sides)
        rows = ends.reshape(2, d, 1, 4) * np.eye(d, dtype=np.float32)[None, :, :, None]
        return jnp.pad(rows.reshape(2, d, 4 * d), ((0, 0), (0, 0), (1, 0)))


def set_size(d: int) -> int:
    """A set has a pair along each direction, and a quarter of its paths are at θ."""
    return 2 * d + max(round(2 * d / 3), 1)


def set_arms(d: int, paths: int) -> np.ndarray:
    """The arms of a round, with one set in each row."""
    outer = np.arange(paths // set_size(d)) % _OUTER == 1
    pairs = 1 + (4 * np.arange(d)[:, None] + np.arange(2)).ravel() + 2 * outer[:, None]
    return np.pad(pairs, ((0, 0), (0, set_size(d) - 2 * d))).astype(np.int32)


def radius_sets(d: int, paths: int) -> Float[np.ndarray, "2 sets"]:
    """1 where a set is at a radius."""
    return np.equal.outer([1, 3], set_arms(d, paths)[:, 0]).astype(np.float32)


def pair_ends(values: Float[Array, "k time paths"], d: int) -> Float[Array, "2 k d time sets"]:
    """A round's values at each end of the pairs along each direction."""
    by_set = values.reshape(*values.shape[:2], -1, set_size(d))[..., : 2 * d]
    return by_set.reshape(*by_set.shape[:3], d, 2).transpose(4, 0, 3, 1, 2)


def design(
    cloud: Cloud, index: Array, schedule: Schedule
) -> tuple[Design, Float[Array, "paths d"], Int[Array, " paths"]]:
    """Round `index`, with its offsets from θ and its streams of random numbers.

    When a rate is measured, all the pairs of a set share them, and so does one path at θ. Their
    noise then cancels along a weak direction, which is a small difference of large slopes, and
    partly between `J` and `S`. An experiment turns its directions instead, and in training the
    predictor would have less to learn from.
    """
    d, paths = len(cloud.sides), schedule.paths
    shared = (index >= schedule.trained) & (not schedule.clocked)
    arms = set_arms(d, paths)
    numbers = index * paths + np.arange(paths, dtype=np.int32).reshape(arms.shape)
    firsts = np.arange(arms.shape[1]) // 2 * 2
    streams = jnp.where(arms > 0, numbers[:, firsts], numbers)
    streams = jnp.where(shared & (np.arange(arms.shape[1]) <= 2 * d)[None], numbers[:, :1], streams)
    streams = streams.ravel()
    positions = cloud.positions[arms.ravel()]
    changes = positions - cloud.positions[np.where(arms > 0, (arms - 1 ^ 1) + 1, 0).ravel()]
    weights = 2 * changes / jnp.mean(changes**2, 0, keepdims=True)
    offsets = einsum("ik,pk->pi", cloud.units[:, None] * cloud.directions, positions)
    sets = streams // arms.shape[1]
    groups = (sets + sets // GROUPS) % GROUPS
    return Design(jnp.asarray(arms.ravel()), groups, positions.T, weights.T), offsets, streams
