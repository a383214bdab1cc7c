"""The default estimator: regress the one-step tables on the parameters, and square the slopes."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxctw.base.tracing import as_float
from jaxctw.base.types import Step
from jaxctw.counting import tuning
from jaxctw.counting.pilot.reading import Reading
from jaxctw.counting.pilot.rounds import run_pilot
from jaxctw.counting.regression.axis_fit import Points, fit_axis
from jaxctw.counting.regression.result import from_scores
from jaxctw.counting.regression.steps import best_steps
from jaxctw.counting.run import Run, main_run
from jaxctw.counting.scores import cells
from jaxctw.counting.scores.tables import information, reference_law
from jaxctw.counting.spending import check_fits, divide_budget, labels_of
from jaxctw.estimate.assembly import Labels, labelled
from jaxctw.estimate.result import Estimate
from jaxctw.runtime.compiling import READ_ONCE, light_jit
from jaxctw.steps.method import Method
from jaxctw.steps.problem import Problem, check_step
from jaxctw.steps.stencil import POINTS, Stencil, stencil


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

    def _estimate(self, problem: Problem, key: Array) -> Estimate:
        points, share = POINTS * problem.d, bool(self.share_keys)
        pilot, schedule = divide_budget(
            problem, points, self.step is None, tuning.SCORE_GROUPS, warm_up=True
        )
        check_fits(problem, schedule, points, pooled=problem.d)
        if pilot:
            reading = run_pilot(problem, pilot, key, share)
            growth = schedule.symbols / pilot.last_round
            design, allowed, slopes = _design(problem, reading, growth, share)
        else:
            steps = problem.fixed_steps(self.step, schedule.symbols, (1, 1))
            design, allowed, slopes = _design(problem, steps, None, share)
        lines = np.arange(points, dtype=np.int32).reshape(-1, POINTS)
        run = main_run(problem, schedule, design.points, key, allowed, lines, slopes)
        labels = labels_of(self, problem, pilot, schedule, points)

        def analyse(size: int) -> Estimate:
            counts, change = _gather(run, size), run.survey.depth_change
            return _analyse(counts, change, run.status, problem.theta, design, labels)

        return cells.at_fitting_size(analyse, run.in_use, run.groups.shape[2])


@light_jit(static_argnums=(2, 3))
def _design(
    problem: Problem, choice: Any, growth: float | None, share_keys: bool
) -> tuple[Stencil, Array, Array]:
    """The points, whether they are valid, and the weights of each coordinate's plain slope.

    `choice` is the pilot's reading, or the user's steps.
    """
    fixed = not isinstance(choice, Reading)
    steps = choice if growth is None else best_steps(problem, choice, growth)
    design = stencil(problem, steps, share_keys, fixed=fixed)
    centred = design.offsets - design.offsets.mean(1, keepdims=True)
    slopes = centred / jnp.sum(centred**2, 1, keepdims=True)
    return design, problem.allows(fixed * steps, fixed * steps, steps).all(), slopes[:, None, :]


class _Counts(NamedTuple):
    """Each coordinate's counts, on the contexts that some tree tells apart.

    Attributes:
        pruned: those of a context's node in CTW's tree, at the five points.
        extended: those of its node in the extended tree, at the five points.
        at_theta: its own.
    """

    pruned: Int[Array, "d 5 G contexts A"]
    extended: Int[Array, "d 5 G contexts A"]
    at_theta: Int[Array, "d G contexts A"]


@light_jit(static_argnums=1, small=READ_ONCE)
def _gather(run: Run, size: int) -> _Counts:
    """Leave the full tree behind, so that the rest costs the same at any depth."""
    groups, _, pools = cells.merged(run.groups, run.survey.stands, size)
    groups = groups.reshape(-1, POINTS, *groups.shape[1:])
    pruned, extended = (jax.vmap(cells.pooled)(groups, pools[:, tree]) for tree in (0, 1))
    return _Counts(pruned, extended, groups[:, 0])


@light_jit(static_argnums=5)
def _analyse(
    counts: _Counts,
    depth_change: Array,
    status: Array,
    theta: Array,
    design: Stencil,
    labels: Labels,
) -> Estimate:
    occurs = cells.occurring(counts.pruned)

    def mapped(function: Any, *items: Any) -> Any:
        return cells.map_within_memory(lambda item: function(*item), items, counts.extended.size)

    def tabulate(counts: Array, offsets: Array) -> Points:
        return Points(cells.replicate_tables(counts, occurs), as_float(counts.sum((1, 3))), offsets)

    extended = mapped(tabulate, counts.extended, design.offsets)
    reference = reference_law(counts.at_theta, extended.tables[:, :, 0])
    fits = mapped(
        lambda counts, at, deeper: fit_axis(reference, tabulate(counts, at), deeper),
        counts.pruned,
        design.offsets,
        extended,
    )
    blend, safe = mapped(
        lambda slopes, shift: information(slopes, fits.linear, shift, reference),
        fits.slopes.swapaxes(0, 1),
        fits.shifts.mean(0),
    )
    result = from_scores(blend, safe, fits.truncation, depth_change[:, 0])
    return labelled(result, status, theta, design.steps, labels)
