"""The default estimator: regress the one-step tables on the parameters, and square the slopes."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctw.base.tracing import as_float
from jaxctw.base.types import Step
from jaxctw.counting import cells, tuning
from jaxctw.counting.cells import Groups, Pools
from jaxctw.counting.curves import slope_noise, truncation_bias
from jaxctw.counting.division import Needs, check_fits, divide_budget
from jaxctw.counting.measurement import Measurement
from jaxctw.counting.pilot import PilotResult, PlanInputs
from jaxctw.counting.rounds import CountingRounds, Design
from jaxctw.counting.selection import SelectedTrees
from jaxctw.counting.tables import information, reference_law
from jaxctw.estimate.assembly import Result
from jaxctw.regression.axis_fit import Matrices, fit_axis, from_matrices
from jaxctw.steps.method import Method, Plan
from jaxctw.steps.problem import Problem, Region, check_step, feasible_steps, rounded
from jaxctw.steps.stencil import lines_through_theta, point_count, span, stencil

_FRACTIONS = np.geomspace(1, 1 / 16, 65, dtype=np.float32)  # of the pilot's step


@dataclasses.dataclass(frozen=True, eq=False)
class ScoreRegression(Method):
    """Estimate `I = Σ π(s) T(a|s) g gᵀ` from differences of the tables `T` along each axis.

    It simulates θ, and `θ ± step/2` and `θ ± step` along each coordinate, so the cost is linear in
    the number of parameters.

    Attributes:
        step: one number, one per coordinate, or a function of the symbols per parameter point.
            By default a pilot chooses the steps, within the budget and inside the bounds.
        share_keys: give all the points the same keys (common random numbers). Error bars hold
            either way. Sharing is faster, and makes them smaller where it couples the paths.
    """

    _command = "score"
    _counts_contexts = True

    step: Step = None
    share_keys: bool = dataclasses.field(default=True, kw_only=True)

    def __post_init__(self) -> None:
        check_step(self.step)

    def _plan(self, problem: Problem) -> Plan:
        """Divide the budget between the pilot and the points along each axis."""
        share_keys, steps = bool(self.share_keys), None
        needs = Needs(
            points=point_count(problem.d),
            most_groups=tuning.SCORE_GROUPS,
            has_pilot=self.step is None,
            pilot_shares_keys=share_keys,
            warms_up=True,
        )
        division = divide_budget(problem, needs)
        check_fits(problem, division)
        if self.step is not None:
            steps = problem.fixed_steps(self.step, division.symbols, (1, 1))
        tolerated = tuning.TOLERATED_BIAS if self.step is None else 0
        return division.plan(
            _RegressionRounds(division.batch, division.schedule, share_keys, tolerated), steps
        )


@dataclasses.dataclass(frozen=True)
class _RegressionRounds(CountingRounds):
    tolerated_bias: float = 0
    method_name = "ScoreRegression"

    def design(self, region: Region, given: PlanInputs, pilot: PilotResult | None) -> Design:
        """Place the points along each axis, at the given steps or at the pilot's best."""
        steps, is_given = given.steps, pilot is None
        if pilot is not None:
            steps = best_steps(region, pilot.measurement, given.symbols / pilot.symbols)
        points = stencil(region, steps, fixed=is_given)
        centred = points.offsets - points.offsets.mean(1, keepdims=True)
        reach = is_given * steps  # automatic steps are cut to the bounds
        return Design(
            theta=region.theta,
            steps=steps,
            moves=points.moves,
            lines=lines_through_theta(region.d),
            slope_weights=(centred / jnp.sum(centred**2, 1, keepdims=True))[:, None],
            allowed=region.allows(reach, reach, steps).all(),
            geometry=points.offsets,
        )

    def analyse(self, design: Design, groups: Groups, trees: SelectedTrees) -> Result:
        zeros = Matrices.zeros(groups.shape[1], len(design.steps))
        statistic = functools.partial(_matrices, design.lines, design.geometry)
        found = cells.mean_over_contexts(statistic, groups, trees.node_of_leaf, zeros)
        return from_matrices(found, trees.depth_change[:, 0], self.tolerated_bias)


def _matrices(lines: Array, offsets: Float[Array, "d 5"], groups: Groups, pools: Pools) -> Matrices:
    """Fit the score along each axis, on that axis's own tree, and average its outer product."""
    occurs = cells.occurring(groups)

    def mapped(function: Any, *items: Any) -> Any:
        return cells.map_within_memory(lambda item: function(*item), items, groups.size)

    def tables_along(line: Array, pools: Array) -> Array:
        return cells.replicate_tables(cells.pooled(groups[line], pools), occurs)

    tables = mapped(tables_along, lines, pools)
    reference = reference_law(groups[0], tables[:, :, 0])
    fits = mapped(lambda along, at: fit_axis(along, at, reference), tables, offsets)
    blended_and_cubic = mapped(
        lambda slopes, shift: information(slopes, fits.linear, shift, reference),
        fits.slopes.swapaxes(0, 1),
        fits.shifts.mean(0),
    )
    return Matrices.of(blended_and_cubic, fits.truncation)


def best_steps(region: Region, pilot: Measurement, growth: Array) -> Float[Array, " d"]:
    """The steps with the least noise, of those whose bias is small beside it.

    None is longer than the pilot's last, so the main run stays where the simulator was tried.
    `growth` is how many times larger than the pilot's last stage the main run is.
    """
    tried_centre, tried_width = span(pilot.offsets)
    longest = jnp.minimum(pilot.max_growth(), 1) * pilot.step
    unit_noise = pilot.relative_noise / growth**0.5 / slope_noise(tried_centre, tried_width)

    # Off-centre points have a less predictable bias, so on a curve they must gain more.
    off_centre_cost = tuning.OFF_CENTRE_COST * jnp.minimum(pilot.cubic / tuning.CURVED, 1)

    def assess(fraction: Array) -> tuple[Array, Array]:
        steps = feasible_steps(region, jnp.minimum(rounded(fraction * longest), pilot.step))
        below, above = (jnp.minimum(side, steps) / pilot.step for side in region.room())
        centre, half_width = (above - below) / 2, (above + below) / 2
        bias = truncation_bias(centre, half_width, pilot.cubic * (half_width / tried_width) ** 2)
        noise = unit_noise * slope_noise(centre, half_width)
        cost = noise * (1 + off_centre_cost * jnp.abs(centre / half_width))
        return steps, jnp.where(bias <= tuning.BIAS_SHARE * noise, cost, jnp.inf)

    steps, costs = jax.vmap(assess)(as_float(_FRACTIONS))
    best = jnp.where(jnp.isfinite(costs.min(0)), costs.argmin(0), len(steps) - 1)
    return steps[jnp.where(pilot.has_effect, best, 0), np.arange(region.d)]
