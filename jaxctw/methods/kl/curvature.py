"""The estimator of Shi and Rojas (Algorithm 2): the curvature of the KL rate."""

import dataclasses
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctw.base.checks import check_choice
from jaxctw.base.compiling import light_jit, simulating_jit
from jaxctw.base.status import Status, flag_if
from jaxctw.base.tracing import is_traced, unbatched_on_cpu
from jaxctw.ctw.models import CTW, Model
from jaxctw.ctw.rates import ENTROPIES, Entropy
from jaxctw.design.pilot import Reading, headroom, rounded, run_pilot
from jaxctw.design.problem import Problem, check_step
from jaxctw.design.spending import divide_budget, labels_of
from jaxctw.estimate.assembly import Labels, Result
from jaxctw.estimate.result import Estimate
from jaxctw.methods.diagnostics import BIAS_ERRORS, depth_flag
from jaxctw.methods.kl.measurement import Curvatures, covariance, measure
from jaxctw.methods.kl.schemes import SCHEMES, Scheme
from jaxctw.methods.protocol import Method
from jaxctw.methods.run import Run, simulate
from jaxctw.recovery.constrained import check_anchors
from jaxctw.recovery.design import as_directions, default_directions, determines_matrix
from jaxctw.recovery.least_squares import LeastSquares
from jaxctw.recovery.recover import Recovery, check_recovery
from jaxctw.sampling.schedule import Schedule
from jaxctw.scores.polynomial import span
from jaxctw.stats import jackknife
from jaxctw.stats.errors import Errors, standard_error

_GROUPS = 16


@dataclasses.dataclass(frozen=True, eq=False)
class KLCurvature(Method):
    """Measure `uᵀ I u` from KL rates along several directions, and fit the matrix to them.

    The budget is split evenly over the parameter points, each with independent keys.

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

    step: Any = None
    scheme: Literal["central", "one_sided", "richardson"] = "central"
    directions: Any = None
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
        pilot, schedule = divide_budget(problem, points, self.step is None, _GROUPS)
        problem.check_fits(schedule, points)
        reach = _reach(directions, scheme)
        steps: Any = None if pilot else problem.fixed_steps(self.step, schedule.symbols, reach)
        if pilot and not is_traced((problem, reach)):
            _require_room(problem, reach)
        labels = labels_of(self, problem, pilot, schedule, points)
        directions = directions.astype(problem.theta.dtype)
        if pilot:
            reading = run_pilot(problem, pilot, key, share_keys=True)
            steps = _best_steps(problem, reading, directions, scheme, schedule.symbols)
        run = _simulate(problem, key, steps, directions, schedule, scheme)
        options = (scheme, self.model, self.entropy, self.recovery)
        return _analyse(run, directions, *options, schedule, labels)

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


@simulating_jit(static_argnums=(4, 5))
def _simulate(
    problem: Problem,
    key: Array,
    steps: Array,
    directions: Array,
    schedule: Schedule,
    scheme: Scheme,
) -> Run:
    down, up = _reach(directions, scheme)
    allowed = problem.allows(down * steps, up * steps, steps).all() & ~jnp.isnan(directions).any()
    offsets = jnp.pad(_offsets(directions, scheme), ((1, 0), (0, 0))) * steps[None, :]
    return simulate(problem, schedule, problem.move(offsets)[:, None, :], key, steps, allowed)


@light_jit(static_argnums=range(2, 8))
def _analyse(
    run: Run,
    directions: Array,
    scheme: Scheme,
    model: Model,
    entropy: str,
    recovery: Recovery,
    schedule: Schedule,
    labels: Labels,
) -> Estimate:
    curvatures = measure(run.counted, scheme, model, entropy, labels.depth)
    result = unbatched_on_cpu(lambda u, v: _recover(u, v, recovery))(directions, curvatures)
    return run.finish(result, schedule, labels)


def _recover(directions: Array, measured: Curvatures, recovery: Recovery) -> Result:
    """The errors are those of the fit without its PSD constraint, which would hide them."""
    weights = covariance(measured.replicates, recovery.weighting)
    fit = recovery._fit(directions, measured.replicates[0], weights)
    free = jax.vmap(lambda v: recovery._fit(directions, v, weights).unconstrained)
    errors = standard_error(jackknife.deviations(measured.replicates))

    def material(bias: Array) -> Array:
        return jnp.linalg.norm(bias) > BIAS_ERRORS * jnp.linalg.norm(errors)

    status = (
        flag_if(~fit.converged, Status.NOT_CONVERGED)
        | flag_if(material(measured.step_bias), Status.STEP_BIAS)
        | flag_if(material(measured.noise_bias), Status.WEAK_SIGNAL)
        | depth_flag(measured.depth_change, errors)
    )
    rows = jackknife.deviations(free(measured.replicates))
    uncorrected = Errors(rows, jnp.zeros_like(rows[0]), rows, len(rows))
    return Result(fit.matrix, fit.unconstrained, uncorrected, status)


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
    _, half_width = span(reading.nodes)
    effect = jnp.sqrt(reading.effects.observed[:, 0] + jackknife.TINY) / half_width
    noise = scheme.noise_gain() / (effect * symbols**0.5)
    bias = ((0.1 * reading.peak**2 + reading.bend) / half_width**2) ** (scheme.order / 2)
    factor = (noise / (scheme.order**0.5 * bias + jackknife.TINY)) ** (1 / (scheme.order + 1))
    factor = jnp.minimum(jnp.where(reading.seen, factor, 1), headroom(reading))
    steps = jnp.minimum(rounded(reading.step * factor), reading.step)
    for room, reach in zip(problem.room(), _reach(directions, scheme), strict=True):
        steps = jnp.where(reach * steps > room, room / reach, steps)
    return steps
