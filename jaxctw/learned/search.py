"""A coarse search for each parameter's scale, one coordinate at a time, from fixed statistics.

It brackets a step whose effect is visible, yet neither large nor saturated. Training refines it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxctw.base.tracing import einsum
from jaxctw.learned.cloud import Region, region_within
from jaxctw.steps.search import first_guess

# The effect of a step `ε` is `ε sqrt(I)`. Its curvature is the `ε` that bends `exp` as much.
_EFFECT, _CURVATURE = 0.2, 1.1  # to aim at; twice either is too long
_SEEN = 5  # standard errors; there are several hundred statistics
_WIDENING = np.array([3, 3, 6, 16, 64, 1], np.float32)  # by round, while nothing is seen
_FURTHEST = 32  # times the parameter's own size, or times 1


class Search(NamedTuple):
    """The state between rounds.

    Attributes:
        region: the next to try.
        short: the longest step that had no visible effect.
        long: the shortest that was too long.
        ceiling: the longest at which the simulator may be called.
        found: the step that was found, or 0.
        z_scores: of the statistics' changes at that step.
    """

    region: Region
    short: Float[Array, " d"]
    long: Float[Array, " d"]
    ceiling: Float[Array, " d"]
    found: Float[Array, " d"]
    z_scores: Float[Array, "d statistics"]


def start_search(theta: Array, room: tuple[Array, Array], statistics: int) -> Search:
    """Begin gently. A parameter at 0 gives no hint of its scale, so its search has no ceiling."""
    zeros = jnp.zeros_like(theta)
    ceiling = jnp.where(theta == 0, jnp.inf, _FURTHEST * jnp.maximum(jnp.abs(theta), 1))
    region = region_within(first_guess(theta), theta, room)
    return Search(
        region, zeros, zeros + jnp.inf, ceiling, zeros, zeros[:, None].repeat(statistics, 1)
    )


def trial_offsets(region: Region) -> Float[Array, "points d"]:
    """θ, and then four more points along each coordinate in turn."""
    sides = region.sides[None, :]
    around, aside = np.array([[-1, -0.5, 0.5, 1], [-0.5, 0, 0.5, 1]], np.float32)[:, :, None]
    along = region.offsets(jnp.where(sides == 0, around, aside * sides))
    axes = np.eye(len(region.steps), dtype=bool)[:, None, :]
    return jnp.pad(jnp.where(axes, along[None], 0).reshape(-1, len(axes)), ((1, 0), (0, 0)))


def next_search(
    search: Search,
    means: Float[Array, "points statistics"],
    valid: Bool[Array, " points"],
    index: Array,
    theta: Array,
    room: tuple[Array, Array],
    steps_at_point: int,
) -> Search:
    """Read round `index`, and choose the next one's region."""
    steps, one_sided = search.region.steps, search.region.sides != 0
    others, valid = means[1:].reshape(len(steps), 4, -1), valid[1:].reshape(-1, 4).all(1)
    ordered = jax.vmap(lambda rows, at: jnp.insert(rows, at, means[0], axis=0))(
        others, jnp.where(one_sided, 0, 2)
    )
    noise = (2 * steps_at_point) ** -0.5
    z_scores, effect, curvature = jax.vmap(_read, (0, None))(ordered, noise)
    seen = valid & (effect > _SEEN * noise)
    effect, curvature = (x * (1 + one_sided) + 1e-6 for x in (effect, curvature))
    factor = jnp.minimum(_EFFECT / effect, _CURVATURE / curvature)
    too_long = (
        ~valid
        | seen & (curvature > 2 * _CURVATURE)
        | seen & (effect > 2 * max(_EFFECT, _SEEN * noise))
    )
    accepted = seen & ~too_long & (search.found == 0)

    short = jnp.where(valid & ~seen, steps, search.short)
    long = jnp.where(too_long, steps, search.long)
    down = jnp.where(
        valid, jnp.where(curvature > 2 * _CURVATURE, jnp.minimum(factor, 1 / 6), factor), 1 / 8
    )
    bracketed = (short > 0) & (long < jnp.inf)
    wanted = steps * jnp.where(too_long, down, jnp.asarray(_WIDENING)[index])
    wanted = jnp.where(bracketed, jnp.sqrt(short) * jnp.sqrt(jnp.where(bracketed, long, 1)), wanted)
    found = jnp.where(accepted, steps * jnp.minimum(factor, 1.5), search.found)
    ceiling = jnp.where(valid, search.ceiling, steps / 2)
    return Search(
        region_within(jnp.minimum(jnp.where(found > 0, found, wanted), ceiling), theta, room),
        short,
        long,
        ceiling,
        found,
        jnp.where(accepted[:, None], z_scores, search.z_scores),
    )


def chosen_region(search: Search, theta: Array, room: tuple[Array, Array]) -> tuple[Region, Array]:
    """The region to train in, and how far its steps may grow.

    Where nothing was seen at any step, training may still find an effect, most likely near θ.
    """
    informed = (search.found > 0) | (search.long < jnp.inf)
    region = region_within(
        jnp.where(informed, search.region.steps, first_guess(theta)), theta, room
    )
    reach = jnp.where(region.sides == 0, jnp.minimum(*room), jnp.maximum(*room))
    return region, jnp.minimum(search.ceiling, reach)


def _read(means: Float[Array, "5 statistics"], noise: float) -> tuple[Array, Array, Array]:
    """Each statistic's normal score, the largest effect, and the curvature of the largest few."""
    effects = (means[4] - means[0]) / 2
    largest = jnp.abs(effects).max()
    weights = jnp.where(jnp.abs(effects) >= 0.7 * largest, effects, 0)
    line = einsum("ps,s->p", means, weights / (jnp.abs(weights).sum() + 1e-30))
    linear = (line[4] - line[0]) / 2 + 1e-30
    # Less what noise would give them: 1.7 and 2.2 times that of the linear term.
    quadratic = jnp.sqrt(jnp.maximum(((line[4] + line[0]) / 2 - line[2]) ** 2 - 2 * noise**2, 0))
    cubic = jnp.maximum(jnp.abs(linear - (line[3] - line[1])) - 3 * noise, 0)
    # For `exp`, these are `tanh(ε/2)` and about `ε²/8` of the linear term.
    by_quadratic = 2 * jnp.arctanh(jnp.minimum(quadratic / linear, 0.95))
    return effects / noise, largest, jnp.maximum(by_quadratic, jnp.sqrt(8 * cubic / linear))
