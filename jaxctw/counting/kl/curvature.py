"""The estimator of Shi and Rojas (Algorithm 2): the curvature of the KL rate."""

import dataclasses
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctw.base import jackknife
from jaxctw.base.checks import check_choice
from jaxctw.base.errors import Errors, standard_error
from jaxctw.base.status import Status, flag_if
from jaxctw.base.tracing import is_traced
from jaxctw.base.types import Numbers, Step
from jaxctw.counting import tuning
from jaxctw.counting.flags import depth_flag
from jaxctw.counting.kl.measurement import Curvatures, covariance, lines_of, measure
from jaxctw.counting.kl.schemes import SCHEMES, Scheme
from jaxctw.counting.pilot.reading import Reading
from jaxctw.counting.pilot.rounds import run_pilot
from jaxctw.counting.recovery.constrained import check_anchors
from jaxctw.counting.recovery.directions import as_directions, default_directions, determines_matrix
from jaxctw.counting.recovery.least_squares import LeastSquares
from jaxctw.counting.recovery.recover import Recovery, check_recovery
from jaxctw.counting.run import Run, main_run
from jaxctw.counting.scores import cells
from jaxctw.counting.spending import check_fits, divide_budget, labels_of
from jaxctw.ctw.models import CTW, FixedOrder, Model
from jaxctw.ctw.rates import ENTROPIES, Entropy
from jaxctw.estimate.assembly import Labels, Result, labelled
from jaxctw.estimate.result import Estimate
from jaxctw.runtime.compiling import light_jit
from jaxctw.runtime.workarounds import unbatched_on_cpu
from jaxctw.steps.bounds import rounded
from jaxctw.steps.method import Method
from jaxctw.steps.problem import Problem, check_step
from jaxctw.steps.stencil import span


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

    def _estimate(self, problem: Problem, key: Array) -> Estimate:
        directions, scheme = self._unit_directions(problem.d), SCHEMES[self.scheme]
        points = 1 + len(directions) * len(scheme.multiples)
        fixed_order = isinstance(self.model, FixedOrder)
        pilot, schedule = divide_budget(
            problem,
            points,
            self.step is None,
            tuning.KL_GROUPS,
            prefer_full=fixed_order or self.step is not None,
        )
        if fixed_order and schedule.contexts.room:
            raise ValueError(
                f"FixedOrder needs every context of depth={problem.depth}, and their tables do not "
                "fit in memory. Lower depth, or use model=jaxctw.CTW(), which takes any depth."
            )
        check_fits(problem, schedule, points)
        reach = _reach(directions, scheme)
        steps: Any = None if pilot else problem.fixed_steps(self.step, schedule.symbols, reach)
        if pilot and not is_traced((problem, reach)):
            _require_room(problem, reach)
        labels = labels_of(self, problem, pilot, schedule, points)
        directions = directions.astype(problem.theta.dtype)
        if pilot:
            reading = run_pilot(problem, pilot, key, share_keys=True)
            steps = _best_steps(problem, reading, directions, scheme, schedule.symbols)
        places, allowed = _design(problem, steps, directions, scheme)
        lines = lines_of(len(directions), scheme)
        slopes = np.tile(scheme.taylor_weights()[:1], (len(lines), 1, 1))
        beta = getattr(self.model, "beta", 0.5)
        run = main_run(problem, schedule, places, key, allowed, lines, slopes, beta)

        def analyse(size: int | None) -> Estimate:
            options = (scheme, self.model, self.entropy, self.recovery)
            return _analyse(run, directions, problem.theta, steps, size, *options, labels)

        if schedule.contexts.room:
            return cells.at_fitting_size(analyse, run.in_use, run.groups.shape[2])
        return analyse(None)

    def _unit_directions(self, d: int) -> Any:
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


@light_jit(static_argnums=3)
def _design(problem: Problem, steps: Array, directions: Array, scheme: Scheme) -> tuple:
    """The points, each with keys of its own, and whether they are valid."""
    down, up = _reach(directions, scheme)
    allowed = problem.allows(down * steps, up * steps, steps).all() & ~jnp.isnan(directions).any()
    offsets = jnp.pad(_offsets(directions, scheme), ((1, 0), (0, 0))) * steps[None, :]
    return problem.move(offsets)[:, None, :], allowed


@light_jit(static_argnums=range(4, 10))
def _analyse(
    run: Run,
    directions: Array,
    theta: Array,
    steps: Array,
    size: int | None,
    scheme: Scheme,
    model: Model,
    entropy: str,
    recovery: Recovery,
    labels: Labels,
) -> Estimate:
    """With a `size`, the points share the splits that CTW makes along any direction."""
    groups = run.groups
    if size is not None:
        groups, model = cells.merged(groups, run.survey.stands[:, 0], size)[0], FixedOrder()
    curvatures = measure(groups, scheme, model, entropy)
    recover = unbatched_on_cpu(lambda *arrays: _recover(recovery, *arrays))
    result = recover(directions, curvatures, run.survey.depth_change[:, 0])
    return labelled(result, run.status, theta, steps, labels)


def _recover(
    recovery: Recovery, directions: Array, measured: Curvatures, depth_change: Array
) -> Result:
    """The errors are those of the fit without its PSD constraint, which would hide them."""
    weights = covariance(measured.replicates, recovery.weighting)
    fit = recovery._fit(directions, measured.replicates[0], weights)
    free = jax.vmap(lambda v: recovery._fit(directions, v, weights).unconstrained)
    stderr = standard_error(jackknife.deviations(measured.replicates))

    def exceeds(bias: Array, limit: float) -> Array:
        return jnp.linalg.norm(bias) > limit * jnp.linalg.norm(stderr)

    status = (
        flag_if(~fit.converged, Status.NOT_CONVERGED)
        | flag_if(exceeds(measured.step_bias, tuning.BIAS_ERRORS), Status.STEP_BIAS)
        | flag_if(exceeds(measured.noise_bias, tuning.NOISE_BIAS_ERRORS), Status.WEAK_SIGNAL)
        | depth_flag(depth_change, measured.replicates[0], stderr)
    )
    # The matrix is the paper's. Its interval is centred where the bias of squared noise is gone,
    # and widened by the step's.
    debiased = measured.replicates[:1] - measured.noise_bias[None]
    matrices = free(jnp.concatenate([measured.replicates, debiased]))
    rows = jackknife.deviations(matrices[:-1])
    widening = jnp.sqrt(1 + jnp.sum(measured.step_bias**2) / (jnp.sum(stderr**2) + jackknife.TINY))
    errors = Errors(rows, matrices[-1] - matrices[0], widening * rows, len(rows))
    return Result(fit.matrix, fit.unconstrained, errors, status)


def _offsets(directions: Any, scheme: Scheme) -> Any:
    """The points besides θ, in steps: by direction, then by multiple."""
    multiples = np.array(scheme.multiples, directions.dtype)[None, :, None]
    return (directions[:, None, :] * multiples).reshape(-1, directions.shape[1])


def _reach(directions: Any, scheme: Scheme) -> tuple[Any, Any]:
    """How many steps the points go below and above θ in each coordinate."""
    offsets = _offsets(directions, scheme)
    return (-offsets).max(0, initial=0), offsets.max(0, initial=0)


def _require_room(problem: Problem, reach: tuple[Any, Any]) -> None:
    below, above = problem.room()
    for k in np.flatnonzero((reach[0] > 0) & (below <= 0) | (reach[1] > 0) & (above <= 0)):
        raise ValueError(
            f"{problem.simulator.layout.names[k]} is on one of its bounds, so every step of this "
            "scheme would leave them. Use ScoreRegression, which can step to one side."
        )


@light_jit(static_argnums=(3, 4))
def _best_steps(
    problem: Problem, reading: Reading, directions: Array, scheme: Scheme, symbols: int
) -> Float[Array, " d"]:
    """Balance the scheme's bias, `(t x)**order` at `t` pilot steps, against its noise, `1/t`."""
    _, half_width = span(reading.offsets)
    effect = jnp.sqrt(reading.effects.observed[:, 0] + jackknife.TINY) / half_width
    noise = scheme.noise_gain() / (effect * symbols**0.5)
    bias = ((0.1 * reading.amplitude**2 + reading.cubic) / half_width**2) ** (scheme.order / 2)
    factor = (noise / (scheme.order**0.5 * bias + jackknife.TINY)) ** (1 / (scheme.order + 1))
    factor = jnp.minimum(jnp.where(reading.seen, factor, 1), reading.headroom())
    steps = jnp.minimum(rounded(reading.step * factor), reading.step)
    for room, reach in zip(problem.room(), _reach(directions, scheme), strict=True):
        steps = jnp.where(reach * steps > room, room / jnp.where(reach > 0, reach, 1), steps)
    return steps
