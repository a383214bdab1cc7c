"""The offsets from θ at which a round is simulated, and what its paths then show.

Paths come in pairs that share their random numbers, at opposite offsets along one direction. Most
are half a step from θ, and the rest a whole step. Next to a bound, a pair is θ and an offset on the
open side. A round's paths are ordered by end, then by direction, then by pair.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctw.base.jackknife import TINY
from jaxctw.base.tracing import as_float, einsum
from jaxctw.learned.moments import Sample
from jaxctw.runtime.workarounds import unbatched_on_cpu
from jaxctw.steps.problem import Region

RADII = np.array([0.5, 1], np.float32)  # in steps
_TO_ZERO = np.array([4 / 3, -1 / 3])  # their weights, to remove a bias that goes as the square
_OUTER = 3  # one pair in this many is at the whole step, since extrapolation needs most at the half
_LOPSIDED = 3  # a step is cut by up to this factor before all its points go to one side


class Cloud(NamedTuple):
    """Where the pairs lie.

    Attributes:
        units: of the parameters: the steps that the search found.
        directions: a step along each column, in those units.
        sides: 0 for a direction that has both, or ±1 for an axis next to a bound.
    """

    units: Float[Array, " d"]
    directions: Float[Array, "d d"]
    sides: Float[Array, " d"]

    @property
    def ends(self) -> Float[Array, "2 d"]:
        """Of a pair at the whole step along each direction, in steps."""
        sides = self.sides[None]
        return (sides + np.array([[1], [-1]], np.float32)) / (1 + jnp.abs(sides))

    @property
    def spans(self) -> Float[Array, " d"]:
        """The distance between those ends."""
        return 2 / (1 + jnp.abs(self.sides))

    @property
    def inverse(self) -> Float[Array, "d d"]:
        """From offsets in the units to steps along the directions."""
        return unbatched_on_cpu(lambda x: jnp.linalg.inv(x))(self.directions)

    def positions(self, pairs: int) -> Float[Array, "paths d"]:
        """Of a round's paths, in steps along the directions."""
        d = len(self.sides)
        along = self.ends[..., None] * RADII.repeat(pair_counts(pairs))[None, None]
        return (along[..., None] * np.eye(d, dtype=np.float32)[None, :, None]).reshape(-1, d)

    def offsets(self, pairs: int) -> Float[Array, "paths d"]:
        """The same, in the parameters' own units."""
        return einsum("ik,pk->pi", self.units[:, None] * self.directions, self.positions(pairs))


def along_axes(region: Region, steps: Array) -> tuple[Cloud, Float[Array, " d"]]:
    """A cloud with these steps, cut to the bounds; and how far those let each parameter move."""
    below, above = region.room()
    near, far = jnp.minimum(below, above), jnp.maximum(below, above)
    both = _LOPSIDED * near >= jnp.minimum(steps, far)
    sides = jnp.where(both, 0, jnp.where(above > below, 1, -1)).astype(steps.dtype)
    reach = jnp.where(both, near, far)
    return Cloud(jnp.minimum(steps, reach), jnp.eye(region.d, dtype=steps.dtype), sides), reach


def steps_in(offsets: Float[Array, "paths d"]) -> tuple[Float[Array, "d d"], Float[Array, " d"]]:
    """From a round's offsets: the step along each direction, as a column, and the cloud's sides."""
    d = offsets.shape[1]
    ends = offsets.reshape(2, d, -1, d)[:, :, -1]
    above, below = as_float(ends.any(2))
    return (ends[0] - ends[1]).T / (above + below)[None], above - below


def pair_counts(pairs: int) -> tuple[int, int]:
    """At the half step, and at the whole one."""
    outer = max(pairs // _OUTER, 1)
    return pairs - outer, outer


def arm_numbers(d: int, pairs: int) -> np.ndarray:
    """Of a round's paths, counted from 1 in the order of `positions(2)`."""
    return 1 + np.arange(4 * d).reshape(2 * d, 2).repeat(pair_counts(pairs), 1).ravel()


class Arms(NamedTuple):
    """The features at one radius. An arm is one end of the pairs along one direction.

    Attributes:
        means: of each arm.
        centred: each block of each path, less its arm's mean. A block that does not count is 0.
        size: the blocks that count, in each arm.
    """

    means: Float[Array, "m 2 d"]
    centred: Float[Array, "m blocks 2 d pairs"]
    size: Float[Array, ""]


def arms_of(features: Float[Array, "m blocks paths"], counted: Array, d: int) -> list[Arms]:
    """At each radius."""
    by_pair, found = features.reshape(*features.shape[:2], 2, d, -1), []
    for part in jnp.split(by_pair, pair_counts(by_pair.shape[4])[:1], axis=4):
        count = counted.sum() * part.shape[4]
        totals = einsum("mbekp,p->mbek", part, jnp.ones(part.shape[4], part.dtype))
        means = einsum("mbek,b->mek", totals, counted / count)
        centred = (part - means[:, None, :, :, None]) * counted[None, :, None, None, None]
        found.append(Arms(means, centred, count))
    return found


def mixture(pairs: int, blocks: int) -> np.ndarray:
    """The weights of a sample's covariances in the plain one, and in its correction.

    The first two are at each radius. For a rate, the third is what neighbouring blocks add.
    """
    shares = np.divide(pair_counts(pairs), pairs)
    return np.array([[*shares, 0], [*(_TO_ZERO - shares), 1]])[:, : 2 + (blocks > 1)]


def sample_of(arms: list[Arms], counted: Array, cloud: Cloud) -> Sample:
    """A round's moments. The plain slopes pool the radii, and their correction extrapolates to 0.

    A bias goes as the radius squared, or as the radius for a slope that is one-sided. There the
    covariance comes from the ends that are at θ.
    """
    counts, d = np.array([arm.centred.shape[4] for arm in arms]), len(cloud.sides)
    precise = as_float(counts * RADII / (counts @ RADII))  # best if the simulator jumps
    trusted = jnp.where(cloud.sides[None] == 0, 1, 2 * (cloud.ends == 0)) / (2 * d)

    def slopes(values: Float[Array, "2 m 2 d"]) -> Float[Array, "2 m d"]:
        return (values[:, :, 0] - values[:, :, 1]) / jnp.outer(RADII, cloud.spans)[:, None]

    means = jnp.stack([arm.means for arm in arms])
    inner, outer = both = slopes(means)
    plain = einsum("r,rmk->mk", precise, both)
    safe = inner + jnp.where(cloud.sides == 0, 1 / 3, 1)[None] * (inner - outer)

    # A feature that is rare in one direction's arms is judged by its variance in all of them.
    variances = jnp.stack([_squares(arm.centred) / (arm.size - 1) for arm in arms])
    usual = variances.mean((0, 2)) + variances.mean((0, 2, 3))[:, None] / 10
    stretch = einsum("r,rmk->mk", precise, slopes(variances)) / (usual + TINY)

    # Both ends of a pair count. Were one left out, its noise could lie where no variance was seen.
    scales = [jnp.sqrt(trusted / (arm.size - 1))[None, None, :, :, None] for arm in arms]
    rows = [jax.lax.collapse(arm.centred * x, 2, 5) for arm, x in zip(arms, scales, strict=True)]
    covariances = [einsum("ibn,jbn->ij", x, x) for x in rows]
    if len(counted) > 1:
        leaks = map(_leak, rows, covariances, arms, 2 * [counted])
        covariances.append(jnp.add(*map(jnp.multiply, (counts / counts.sum()).tolist(), leaks)))
    centre = einsum("r,rmek,ek->m", as_float(_TO_ZERO), means, trusted)
    return Sample(jnp.stack([plain, safe - plain, stretch]), tuple(covariances), centre)


def _squares(centred: Array) -> Float[Array, "m 2 d"]:
    return einsum("mbekp,p->mbek", centred**2, jnp.ones(centred.shape[4], centred.dtype)).sum(1)


def _leak(rows: Array, covariance: Array, arms: Arms, counted: Array) -> Float[Array, "m m"]:
    """What neighbouring blocks add to the long-run covariance, once it is made symmetric."""
    products = einsum("ibn,jbn->ij", rows[:, 1:], rows[:, :-1]) / (1 - 1 / counted.sum())
    return 2 * (products + covariance / (arms.size - 1))  # centring took the last term from it
