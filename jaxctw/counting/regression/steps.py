"""The main run's steps, from the pilot's last reading."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctw.base.tracing import as_float
from jaxctw.counting import tuning
from jaxctw.counting.pilot.reading import Reading
from jaxctw.counting.scores.polynomial import slope_noise, truncation_bias
from jaxctw.steps.bounds import feasible_steps, rounded
from jaxctw.steps.problem import Problem
from jaxctw.steps.stencil import span

_FRACTIONS = np.geomspace(1, 1 / 16, 65, dtype=np.float32)  # of the pilot's step


def best_steps(problem: Problem, reading: Reading, growth: float) -> Float[Array, " d"]:
    """The steps with the least noise, of those whose bias is small beside it.

    None is longer than the pilot's last, so the main run stays where the simulator was tried.
    `growth` is how many times larger than the pilot's last round the main run is.
    """
    tried_centre, tried_width = span(reading.offsets)
    longest = jnp.minimum(reading.headroom(), 1) * reading.step
    unit_noise = reading.relative_noise / growth**0.5 / slope_noise(tried_centre, tried_width)

    # Off-centre points have a less predictable bias, so on a curve they must gain more.
    distrust = tuning.OFF_CENTRE_COST * jnp.minimum(reading.cubic / tuning.CURVED, 1)

    def assess(fraction: Array) -> tuple[Array, Array]:
        steps = feasible_steps(problem, jnp.minimum(rounded(fraction * longest), reading.step))
        below, above = (jnp.minimum(side, steps) / reading.step for side in problem.room())
        centre, half_width = (above - below) / 2, (above + below) / 2
        bias = truncation_bias(centre, half_width, reading.cubic * (half_width / tried_width) ** 2)
        noise = unit_noise * slope_noise(centre, half_width)
        cost = noise * (1 + distrust * jnp.abs(centre / half_width))
        return steps, jnp.where(bias <= tuning.BIAS_SHARE * noise, cost, jnp.inf)

    steps, costs = jax.vmap(assess)(as_float(_FRACTIONS))
    best = jnp.where(jnp.isfinite(costs.min(0)), costs.argmin(0), len(steps) - 1)
    return steps[jnp.where(reading.seen, best, 0), np.arange(problem.d)]
