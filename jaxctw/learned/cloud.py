"""The offsets from θ at which the main rounds are simulated.

Paths come in pairs that share their random numbers, at opposite offsets along one coordinate.
Moving all coordinates at once gains nothing where shared keys couple the paths, and their
interplay biases the slopes several times as much as their own curvature does.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxctw.base.tracing import as_float
from jaxctw.learned.plan import Plan
from jaxctw.steps.bounds import rounded

RADII = np.array([0.5, 1], np.float32)  # in steps
# Of the pairs in evaluation. Extrapolation takes far less noise from the outer radius.
AT_THETA, _BY_RADIUS = 0.2, np.array([0.82, 0.18], np.float32)
_LOPSIDED = 3  # a step is cut by up to this factor before all its points go to one side


class Region(NamedTuple):
    """Each parameter's step, and its side: 0 for both, or ±1 next to a bound."""

    steps: Float[Array, " d"]
    sides: Float[Array, " d"]

    def offsets(self, positions: Float[Array, "n d"]) -> Float[Array, "n d"]:
        """From positions in `[-1, 1]`, which span the region."""
        steps, sides = self.steps[None, :], self.sides[None, :]
        return steps * (positions + sides) / (1 + jnp.abs(sides))


class Cloud(NamedTuple):
    """One round's design. Paths `2i` and `2i + 1` are a pair.

    Attributes:
        offsets: from θ.
        arms: `2k + r` for a pair along coordinate `k` at radius `r`; `2d` for two paths at θ.
        places: of the pairs among all those of their arm, in evaluation.
        streams: of random numbers.
    """

    offsets: Float[Array, "paths d"]
    arms: Int[Array, " pairs"]
    places: Int[Array, " pairs"]
    streams: Int[Array, " paths"]


def region_within(wanted: Array, theta: Array, room: tuple[Array, Array]) -> Region:
    """The region nearest to `wanted` that float arithmetic resolves and the bounds allow."""
    below, above = room
    wanted = rounded(jnp.maximum(wanted, 512 * jnp.finfo(wanted.dtype).eps * jnp.abs(theta)))
    near, far = jnp.minimum(below, above), jnp.maximum(below, above)
    both = _LOPSIDED * near >= jnp.minimum(wanted, far)
    sides = jnp.where(both, 0, jnp.where(above > below, 1, -1)).astype(wanted.dtype)
    return Region(jnp.minimum(wanted, jnp.where(both, near, far)), sides)


def make_cloud(region: Region, shares: Float[Array, " d"], index: Array, plan: Plan) -> Cloud:
    """Training visits the arms in turn. Evaluation divides its pairs by the coordinates' shares.

    There the n-th pairs of all coordinates share their random numbers too. Their noise then
    cancels along a weak direction, which is a small difference of large slopes.
    """
    pairs, d = plan.main.paths // 2, len(shares)
    first, total = jnp.arange(pairs, dtype=jnp.int32), pairs * plan.evaluation_rounds
    sizes = (1 - AT_THETA) * total * jnp.outer(shares, as_float(_BY_RADIUS)).ravel()
    starts = jnp.pad(jnp.cumsum(sizes.astype(jnp.int32)), (1, 0))
    ranks = first * plan.evaluation_rounds + index - plan.training_rounds  # rounds interleave
    arms = jnp.sum(ranks[:, None] >= starts[None, 1:], 1, dtype=jnp.int32)
    places = ranks - starts[arms]
    # Four streams for each place: the two radii, and the two paths at θ.
    kinds = jnp.where((arms == 2 * d)[:, None], np.array([[2, 3]], np.int32), arms[:, None] % 2)
    streams = plan.training_rounds * pairs + 4 * places[:, None] + kinds

    training, turns = index < plan.training_rounds, first + index * pairs
    arms = jnp.where(training, turns % (2 * d), arms)
    along = arms[:, None] // 2 == np.arange(d)[None, :]
    radii = jnp.where(along, as_float(RADII)[arms % 2, None], 0).repeat(2, axis=0)
    offsets = radii * region.offsets(as_float(np.tile([[1], [-1]], (pairs, d))))
    return Cloud(offsets, arms, places, jnp.where(training, turns[:, None], streams).ravel())
