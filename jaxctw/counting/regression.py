"""The default estimator: regress the one-step tables on the parameters, and square the slopes."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctw.base.tracing import as_float
from jaxctw.base.types import Step
from jaxctw.counting import cells, tuning
from jaxctw.counting.curves import slope_noise, truncation_bias
from jaxctw.counting.fits import fit_axis, from_scores
from jaxctw.counting.pilot import Given, Reading
from jaxctw.counting.rounds import (
    CountingRounds,
    Design,
    Run,
    check_fits,
    divide_budget,
)
from jaxctw.counting.tables import information, reference_law
from jaxctw.estimate.assembly import labelled
from jaxctw.estimate.result import Estimate
from jaxctw.steps.method import Method, Plan
from jaxctw.steps.problem import Problem, Region, check_step, feasible_steps, rounded
from jaxctw.steps.stencil import POINTS, span, stencil

_FRACTIONS = np.geomspace(1, 1 / 16, 65, dtype=np.float32)  # of the pilot's step


@dataclasses.dataclass(frozen=True, eq=False)
class ScoreRegression(Method):
    """Estimate `I = Σ π(s) T(a|s) g gᵀ` from differences of the tables `T` along each axis.

    Each coordinate is simulated at θ, `θ ± step/2` and `θ ± step`, so the cost is linear in the
    number of parameters.

    Attributes:
        step: one number, one per coordinate, or a function of the symbols per parameter point.
            By default a pilot chooses the steps, within the budget and inside the bounds.
        share_keys: give a coordinate's five points the same keys (common random numbers). Error
            bars hold either way; sharing makes them smaller where it couples the paths.
    """

    _command = "score"
    _counts_contexts = True

    step: Step = None
    share_keys: bool = dataclasses.field(default=True, kw_only=True)

    def __post_init__(self) -> None:
        check_step(self.step)

    def _plan(self, problem: Problem) -> Plan:
        share_keys, steps = bool(self.share_keys), None
        piloted = share_keys if self.step is None else None
        parts = divide_budget(
            problem, POINTS * problem.d, piloted, tuning.SCORE_GROUPS, warm_up=True
        )
        check_fits(problem, parts, pooled=problem.d)
        if self.step is not None:
            steps = problem.fixed_steps(self.step, parts.symbols, (1, 1))
        return parts.plan(_RegressionRounds(parts.batch, parts.schedule, share_keys), steps)


@dataclasses.dataclass(frozen=True)
class _RegressionRounds(CountingRounds):
    @property
    def points_at_theta(self) -> int:
        return self.batch.paths // self.schedule.width // POINTS

    def design(self, region: Region, given: Given, found: Any) -> Design:
        fixed = found is None
        steps = given.steps if fixed else best_steps(region, found[0], given.symbols / found[1])
        _, moves, offsets = stencil(region, steps, fixed=fixed)
        lines = np.arange(POINTS * region.d, dtype=np.int32).reshape(-1, POINTS)
        centred = offsets - offsets.mean(1, keepdims=True)
        slopes = centred / jnp.sum(centred**2, 1, keepdims=True)
        allowed = region.allows(fixed * steps, fixed * steps, steps).all()
        return Design(region.theta, steps, moves, lines, slopes[:, None], allowed, offsets)

    def conclude(self, size: int, surveyed: tuple[Design, Run]) -> tuple[Estimate, None]:
        design, run = surveyed
        groups, _, pools = cells.merged(run.groups, run.survey.stands, size)
        groups = groups.reshape(-1, POINTS, *groups.shape[1:])
        occurs = cells.occurring(groups)

        def mapped(function: Any, *items: Any) -> Any:
            return cells.map_within_memory(lambda item: function(*item), items, groups.size)

        tables = mapped(
            lambda x, y: cells.replicate_tables(cells.pooled(x, y), occurs), groups, pools
        )
        reference = reference_law(groups[:, 0], tables[:, :, 0])
        fits = mapped(lambda x, at: fit_axis(x, at, reference), tables, design.geometry)
        blend, safe = mapped(
            lambda slopes, shift: information(slopes, fits.linear, shift, reference),
            fits.slopes.swapaxes(0, 1),
            fits.shifts.mean(0),
        )
        result = from_scores(blend, safe, fits.truncation, run.survey.depth_change[:, 0])
        labels = "ScoreRegression", self.schedule.contexts.depth
        return labelled(result, run.status, design.theta, design.steps, *labels), None


def best_steps(region: Region, reading: Reading, growth: Array) -> Float[Array, " d"]:
    """The steps with the least noise, of those whose bias is small beside it.

    None is longer than the pilot's last, so the main run stays where the simulator was tried.
    `growth` is how many times larger than the pilot's last look the main run is.
    """
    tried_centre, tried_width = span(reading.offsets)
    longest = jnp.minimum(reading.headroom(), 1) * reading.step
    unit_noise = reading.relative_noise / growth**0.5 / slope_noise(tried_centre, tried_width)

    # Off-centre points have a less predictable bias, so on a curve they must gain more.
    distrust = tuning.OFF_CENTRE_COST * jnp.minimum(reading.cubic / tuning.CURVED, 1)

    def assess(fraction: Array) -> tuple[Array, Array]:
        steps = feasible_steps(region, jnp.minimum(rounded(fraction * longest), reading.step))
        below, above = (jnp.minimum(side, steps) / reading.step for side in region.room())
        centre, half_width = (above - below) / 2, (above + below) / 2
        bias = truncation_bias(centre, half_width, reading.cubic * (half_width / tried_width) ** 2)
        noise = unit_noise * slope_noise(centre, half_width)
        cost = noise * (1 + distrust * jnp.abs(centre / half_width))
        return steps, jnp.where(bias <= tuning.BIAS_SHARE * noise, cost, jnp.inf)

    steps, costs = jax.vmap(assess)(as_float(_FRACTIONS))
    best = jnp.where(jnp.isfinite(costs.min(0)), costs.argmin(0), len(steps) - 1)
    return steps[jnp.where(reading.seen, best, 0), np.arange(region.d)]
