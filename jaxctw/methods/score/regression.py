"""The default estimator: regress the one-step tables on the parameters, and square the slopes."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctw.base.compiling import light_jit, simulating_jit
from jaxctw.base.tracing import as_float
from jaxctw.ctw.weighting import mixture
from jaxctw.design.pilot import Reading, headroom, rounded, run_pilot
from jaxctw.design.problem import Problem, check_step
from jaxctw.design.spending import divide_budget, labels_of
from jaxctw.design.stencil import by_coordinate, feasible_steps, key_streams, stencil
from jaxctw.estimate.assembly import Labels
from jaxctw.estimate.result import Estimate
from jaxctw.methods.protocol import Method
from jaxctw.methods.run import Run, simulate
from jaxctw.methods.score.axis_fit import fit_axis
from jaxctw.methods.score.result import from_scores
from jaxctw.sampling.schedule import Schedule
from jaxctw.scores import tables as scores
from jaxctw.scores.polynomial import POINTS, slope_noise, span, truncation_bias

_GROUPS = 32
_BIAS_SHARE = 0.4  # of the standard error, that the automatic step aims at
_OFF_CENTRE_COST = 3
_CURVED = 0.03  # a bend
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

    step: Any = None
    share_keys: bool = dataclasses.field(default=True, kw_only=True)

    def __post_init__(self) -> None:
        check_step(self.step)

    def _estimate(self, problem: Problem, key: Array) -> Estimate:
        points = POINTS * problem.d
        pilot, schedule = divide_budget(problem, points, self.step is None, _GROUPS, warm_up=True)
        problem.check_fits(schedule, points, pooled=problem.d)
        steps: Any = None if pilot else problem.fixed_steps(self.step, schedule.symbols, (1, 1))
        share = bool(self.share_keys)
        if pilot:
            reading = run_pilot(problem, pilot, key, share)
            steps = _best_steps(problem, reading, schedule.symbols / pilot.last_round)
        run, nodes = _simulate(problem, key, steps, schedule, share, pilot is None)
        return _analyse(run, nodes, schedule, labels_of(self, problem, pilot, schedule, points))


@simulating_jit(static_argnums=(3, 4, 5))
def _simulate(
    problem: Problem, key: Array, steps: Array, schedule: Schedule, share_keys: bool, fixed: bool
) -> tuple[Run, Float[Array, "d 5"]]:
    points, nodes = stencil(problem, steps, (steps, steps) if fixed else problem.room())
    reach = steps if fixed else 0
    allowed = problem.allows(reach, reach, steps).all()
    return simulate(problem, schedule, key_streams(points, share_keys), key, steps, allowed), nodes


@light_jit(static_argnums=(2, 3))
def _analyse(run: Run, nodes: Array, schedule: Schedule, labels: Labels) -> Estimate:
    groups = by_coordinate(run.counted.groups)
    deep = run.counted.deep.reshape(len(nodes), POINTS, *run.counted.deep.shape[2:])
    cells = groups.size + deep.size

    def tabulate(axis: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        groups, deep, nodes = axis
        centred = (nodes - nodes.mean())[None, :]
        odds, change = scores.probe(deep, centred / jnp.sum(centred**2), labels.depth)
        counts = scores.replicate_nodes(groups)
        return mixture(counts, odds), mixture(counts, scores.deepened(odds, counts[0])), change[0]

    lean, rich, depth_change = scores.map_within_memory(tabulate, (groups, deep, nodes), cells)
    reference = scores.reference_law(groups[:, :, 0], rich[:, :, 0])
    fits = scores.map_within_memory(
        lambda axis: fit_axis(reference, *axis), (lean, rich, nodes), cells
    )
    blend, safe = scores.map_within_memory(
        lambda fit: scores.information(fit[0], fits.linear, fit[1], reference),
        (fits.slopes.swapaxes(0, 1), fits.shifts.mean(0)),
        cells,
    )
    result = from_scores(blend, safe, fits.truncation, depth_change)
    return run.finish(result, schedule, labels)


@light_jit(static_argnums=2)
def _best_steps(problem: Problem, reading: Reading, growth: float) -> Float[Array, " d"]:
    """The steps with the least noise, of those whose bias is small beside it.

    None is longer than the pilot's last, so the main run stays where the simulator was tried.
    """
    tried_centre, tried_width = span(reading.nodes)
    longest = jnp.minimum(headroom(reading), 1) * reading.step
    unit_noise = reading.relative_noise / growth**0.5 / slope_noise(tried_centre, tried_width)

    # Off-centre points have a less predictable bias, so on a curve they must gain more.
    distrust = _OFF_CENTRE_COST * jnp.minimum(reading.bend / _CURVED, 1)

    def assess(fraction: Array) -> tuple[Array, Array]:
        steps = feasible_steps(problem, jnp.minimum(rounded(fraction * longest), reading.step))
        below, above = (jnp.minimum(side, steps) / reading.step for side in problem.room())
        centre, half_width = (above - below) / 2, (above + below) / 2
        bias = truncation_bias(centre, half_width, reading.bend * (half_width / tried_width) ** 2)
        noise = unit_noise * slope_noise(centre, half_width)
        cost = noise * (1 + distrust * jnp.abs(centre / half_width))
        return steps, jnp.where(bias <= _BIAS_SHARE * noise, cost, jnp.inf)

    steps, costs = jax.vmap(assess)(as_float(_FRACTIONS))
    best = jnp.where(jnp.isfinite(costs.min(0)), costs.argmin(0), len(steps) - 1)
    return steps[jnp.where(reading.seen, best, 0), np.arange(problem.d)]
