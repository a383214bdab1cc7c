"""The estimator of Shi and Rojas: its options and its steps. `algorithms.py` has its formulas."""

from __future__ import annotations

import dataclasses
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctw.base.checks import check_choice
from jaxctw.base.jackknife import TINY
from jaxctw.base.tracing import as_float, is_traced
from jaxctw.base.types import Numbers, Step
from jaxctw.counting import cells, tuning
from jaxctw.counting.cells import Groups, Pools
from jaxctw.counting.division import Needs, check_fits, divide_budget
from jaxctw.counting.measurement import Measurement
from jaxctw.counting.pilot import PilotResult, PlanInputs
from jaxctw.counting.rounds import CountingRounds, Design
from jaxctw.counting.selection import SelectedTrees
from jaxctw.ctw.rates import CTW, ENTROPIES, Entropy, FixedOrder, Model
from jaxctw.curvature.algorithms import SCHEMES, Scheme, perturbations
from jaxctw.curvature.errors import (
    Replicates,
    noise_gain,
    replicates_of,
    result_of,
    taylor_weights,
)
from jaxctw.estimate.assembly import Result
from jaxctw.recovery.constrained import check_anchors
from jaxctw.recovery.directions import as_directions, default_directions, determines_matrix
from jaxctw.recovery.least_squares import LeastSquares
from jaxctw.recovery.recover import Recovery, check_recovery
from jaxctw.runtime.workarounds import unbatched_on_cpu
from jaxctw.steps.method import Method, Plan
from jaxctw.steps.problem import Problem, Region, check_step, rounded
from jaxctw.steps.stencil import lines_through_theta, span


@dataclasses.dataclass(frozen=True, eq=False)
class KLCurvature(Method):
    """Measure `uᵀ I u` from KL rates along several directions, and fit the matrix to them.

    The budget is split evenly over the parameter points, each with independent keys. With a
    given step, every context is counted wherever the tables fit in memory, as in the paper.
    Otherwise a depth that the budget cannot fill gets one pruned tree for all points.

    Attributes:
        step: one number, one per coordinate, or a function of the symbols per parameter point.
            The points are `θ + step * u`. By default a pilot chooses the steps.
        scheme: "central" (`1 + 2m` points), "one_sided" (`1 + m`) or "richardson" (`1 + 4m`).
        directions: `(m, d)`, scaled to unit length. By default `e_k` and `(e_k ± e_l)/√2`.
        entropy: the entropy term, as in `kl_rate`.
        model: `CTW` or `FixedOrder`.
        recovery: `LeastSquares` or `ConstrainedFit`. It works in units of the steps.
    """

    _command = "kl"
    _counts_contexts = True

    step: Step = None
    scheme: Literal["central", "one_sided", "richardson"] = "central"
    directions: Numbers | None = None
    entropy: Entropy = "frozen"
    model: Model = CTW()
    recovery: Recovery = LeastSquares()

    def __post_init__(self) -> None:
        check_step(self.step)
        check_choice(self.scheme, "scheme", SCHEMES)
        check_choice(self.entropy, "entropy", ENTROPIES)
        check_recovery(self.recovery)
        if not isinstance(self.model, Model):
            raise TypeError(f"model={self.model!r} must be jaxctw.CTW() or jaxctw.FixedOrder().")

    def _plan(self, problem: Problem) -> Plan:
        """Divide the budget between the pilot and the points along each direction."""
        directions, scheme = self._unit_directions(problem.d), SCHEMES[self.scheme]
        is_given, fixed_order = self.step is not None, isinstance(self.model, FixedOrder)
        needs = Needs(
            points=1 + len(directions) * len(scheme.multiples),
            most_groups=tuning.KL_GROUPS,
            has_pilot=not is_given,
            prefers_full_tree=fixed_order or is_given,
        )
        division = divide_budget(problem, needs)
        if fixed_order and division.schedule.contexts.max_splits:
            raise ValueError(
                f"FixedOrder needs every context of depth={problem.depth}, and their tables do not "
                "fit in memory. Lower depth, or use model=jaxctw.CTW(), which takes any depth."
            )
        check_fits(problem, division)
        reach = _reach(directions, scheme)
        steps = problem.fixed_steps(self.step, division.symbols, reach) if is_given else None
        if not is_given and not is_traced((problem.theta, problem.lower, problem.upper, reach)):
            _require_room(problem, reach)
        options = scheme, self.model, self.entropy, self.recovery
        rounds = _CurvatureRounds(division.batch, division.schedule, False, *options)
        return division.plan(rounds, steps, directions.astype(problem.theta.dtype))

    def _unit_directions(self, d: int) -> Any:
        """Check the directions of the perturbations, and scale each to length 1."""
        if self.directions is None:
            return default_directions(d)
        directions = as_directions(self.directions)
        if directions.shape[1] != d:
            raise ValueError(
                f"directions has {directions.shape[1]} columns, but theta has {d} entries. "
                f"Pass an array of shape (m, {d})."
            )
        check_anchors(self.recovery, directions)
        lengths = (directions**2).sum(1, keepdims=True) ** 0.5
        if not is_traced(lengths) and not lengths.all():
            raise ValueError(f"directions[{lengths.argmin()}] is zero. Remove it.")
        if is_traced(directions):
            lengths = jnp.where(determines_matrix(directions), lengths, jnp.nan)
        return directions / lengths


@dataclasses.dataclass(frozen=True)
class _CurvatureRounds(CountingRounds):
    scheme: Scheme
    model: Model
    entropy: str
    recovery: Recovery
    method_name = "KLCurvature"

    @property
    def beta(self) -> float:
        return getattr(self.model, "beta", 0.5)

    def design(self, region: Region, given: PlanInputs, pilot: PilotResult | None) -> Design:
        """Place the points along each direction, at the given steps or at the pilot's best."""
        scheme, steps, directions = self.scheme, given.steps, given.directions
        if pilot is not None:
            steps = _best_steps(region, pilot.measurement, directions, scheme, given.symbols)
        down, up = _reach(directions, scheme)
        is_inside = region.allows(down * steps, up * steps, steps).all()
        return Design(
            theta=region.theta,
            steps=steps,
            moves=jnp.pad(perturbations(directions, scheme), ((1, 0), (0, 0))) * steps[None, :],
            lines=lines_through_theta(len(directions), len(scheme.multiples)),
            slope_weights=as_float(np.tile(taylor_weights(scheme)[:1], (len(directions), 1, 1))),
            allowed=is_inside & ~jnp.isnan(directions).any(),
            geometry=directions,
        )

    def analyse(self, design: Design, groups: Groups, trees: SelectedTrees) -> Result:
        """Recover the matrix from the curvatures. A full tree is analysed whole, as in the paper.

        On a grown one, the points share the splits that were made along any direction.
        """

        def on_pruned_tree(counts: Groups, _: Pools) -> Replicates:
            return replicates_of(counts, self.scheme, FixedOrder(), self.entropy)

        if self.schedule.contexts.max_splits:
            zeros = Replicates.zeros(groups.shape[1], len(design.lines))
            found = cells.mean_over_contexts(on_pruned_tree, groups, trees.node_of_leaf, zeros)
        else:
            found = replicates_of(groups, self.scheme, self.model, self.entropy)
        recover = unbatched_on_cpu(lambda *arrays: result_of(self.recovery, self.scheme, *arrays))
        return recover(design.geometry, found, trees.depth_change[:, 0])


def _reach(directions: Any, scheme: Scheme) -> tuple[Any, Any]:
    """How many steps the points go below and above θ in each coordinate."""
    offsets = perturbations(directions, scheme)
    return (-offsets).max(0, initial=0), offsets.max(0, initial=0)


def _require_room(problem: Problem, reach: tuple[Any, Any]) -> None:
    below, above = problem.room()
    for k in np.flatnonzero((reach[0] > 0) & (below <= 0) | (reach[1] > 0) & (above <= 0)):
        raise ValueError(
            f"{problem.simulator.layout.names[k]} is on one of its bounds, so every step of this "
            "scheme would leave them. Use ScoreRegression, which can step to one side."
        )


def _best_steps(
    region: Region, pilot: Measurement, directions: Array, scheme: Scheme, symbols: Array
) -> Float[Array, " d"]:
    """Choose the steps that minimize the squared error of the curvatures.

    At `t` times the pilot's step, that error is `(bias t**order)² + (noise / t)²`.

    That is least at `t = (noise / (sqrt(order) bias))**(1 / (order + 1))`.
    """
    _, half_width = span(pilot.offsets)
    effect = jnp.sqrt(pilot.effects.observed[:, 0] + TINY) / half_width
    noise = noise_gain(scheme) / (effect * symbols**0.5)
    bias = ((0.1 * pilot.amplitude**2 + pilot.cubic) / half_width**2) ** (scheme.order / 2)
    best = (noise / (scheme.order**0.5 * bias + TINY)) ** (1 / (scheme.order + 1))
    factor = jnp.minimum(jnp.where(pilot.has_effect, best, 1), pilot.max_growth())
    steps = jnp.minimum(rounded(pilot.step * factor), pilot.step)
    for room, reach in zip(region.room(), _reach(directions, scheme), strict=True):
        steps = jnp.where(reach * steps > room, room / jnp.where(reach > 0, reach, 1), steps)
    return steps
