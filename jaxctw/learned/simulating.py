"""Where the rounds come from when there is a simulator: calibration, the search, and the cloud."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxctw.base.jackknife import Norm
from jaxctw.base.status import FATAL, Status, flag_if
from jaxctw.base.tracing import carry_like, einsum, is_traced
from jaxctw.diagnostics.clock import clock_flags, in_groups, paths_agree
from jaxctw.diagnostics.paths import invalid_flag, variation_flags
from jaxctw.learned import calibration as calibrating
from jaxctw.learned import cloud, steering
from jaxctw.learned.bound import Layout
from jaxctw.learned.calibration import Calibration
from jaxctw.learned.fit import Design, Fit, absorb, block_sizes, measured, own_scores, start_fit
from jaxctw.learned.moments import Moments
from jaxctw.learned.plan import SEARCH_ROUNDS, Plan
from jaxctw.learned.predictor.encoding import Encoded
from jaxctw.learned.schedule import STEERED, Schedule
from jaxctw.learned.steering import Steering
from jaxctw.runtime.compiling import light_jit, optimized_jit
from jaxctw.runtime.loops import advance, repeat, when
from jaxctw.steps.batch import simulate
from jaxctw.steps.problem import Problem
from jaxctw.steps.search import Response, Search, cautious_steps, next_search, start_search
from jaxctw.steps.stencil import SECANTS, span, stencil

_SEEN = 5  # standard errors; there are hundreds of statistics
_FIRST_EFFECT = 0.4  # of the largest that steering allows, since fixed statistics show only part
_PAST_SEARCH = 1.2  # times a step that was found, to which it may always grow


class Progress(NamedTuple):
    """The state between the main rounds."""

    fit: Fit
    steering: Steering
    status: Int[Array, ""]


class _Searching(NamedTuple):
    """The search, the offsets that it tries next, and each statistic's last clear normal score."""

    search: Search
    offsets: Float[Array, "paths d"]
    z_scores: Float[Array, "d statistics"]
    harmless: Float[Array, " d"]


def fit_simulator(problem: Problem, plan: Plan, given: Array | None, key: Array) -> Progress:
    """Spend the plan. The steps are searched for and steered, unless they are `given`."""
    batch, fixed = plan.calibration, given is not None
    origin = np.zeros((batch.paths, problem.d), problem.theta.dtype)
    streams = np.arange(batch.paths, dtype=np.int32)
    paths, valid = simulate(problem, key, -1 - streams, origin, batch)
    calibration, status, searching = _calibrate(problem, paths, valid, plan)
    advance(plan.cost(batch))
    hopeless = not is_traced(status) and int(status) & FATAL
    reads = (problem, calibration, key)

    def search_round(index: Array, state: _Searching) -> _Searching:
        assert plan.search is not None
        each = plan.search.paths // (4 * problem.d)
        streams = batch.paths + index * each + np.arange(plan.search.paths, dtype=np.int32) % each
        paths, valid = simulate(problem, key, -1 - streams, state.offsets, plan.search)
        return _searched(problem, state, calibration, paths, valid, index, plan)

    def main_round(index: Array, progress: Progress) -> Progress:
        schedule, size = plan.schedule, problem.simulator.alphabet_size
        design, offsets, streams = _design(progress.steering.cloud, index, schedule)
        paths, valid = simulate(problem, key, streams, offsets, plan.main)
        design, status = _checked(design, progress.status, valid, index, plan, size)
        steers = ((index < STEERED) | (index == schedule.trained - 1)) & (not fixed)
        scored = steers & (index > 0)  # an untrained score shows nothing
        fit, features = absorb(
            progress.fit, calibration, paths, design, index, schedule, scored=scored
        )

        def steered(progress: Progress) -> Progress:
            return _steer(progress, paths, features, valid, problem.theta, index, plan)

        return when(steers, steered, Progress(fit, progress.steering, status))

    if plan.search is not None and not hopeless:
        work = plan.cost(plan.search)
        searching = repeat(search_round, searching, SEARCH_ROUNDS, reads=reads, work=work)
    first = _start(problem, calibration, searching, given, status, key, plan)
    if hopeless:
        return first
    path_bytes = problem.simulator.path_bytes(key, problem.theta, plan.main.length)
    waves, width = plan.waves(path_bytes, len(calibration.encoding.useful))
    rounds, work = plan.schedule.rounds - waves * width, plan.cost(plan.main)

    def wave(index: Array, progress: Progress) -> Progress:
        indices = rounds + index * width + np.arange(width, dtype=np.int32)
        return _wave(problem, progress, key, indices, plan)

    progress = repeat(main_round, first, rounds, reads=reads, work=work)
    return repeat(wave, progress, waves, reads=reads, work=width * work) if waves else progress


@optimized_jit(static_argnums=4)
def _wave(problem: Problem, progress: Progress, key: Array, indices: Array, plan: Plan) -> Progress:
    """Simulate and measure several rounds side by side."""
    fit, size = progress.fit, problem.simulator.alphabet_size

    def one_round(index: Array) -> tuple[Moments, Array]:
        design, offsets, streams = _design(progress.steering.cloud, index, plan.schedule)
        paths, valid = simulate(problem, key, streams, offsets, plan.main)
        return measured(fit, paths, design, plan.schedule), valid

    found, valid = jax.vmap(one_round)(indices)
    moments = jax.tree.map(lambda total, more: total + more.sum(0), fit.moments, found)
    status = progress.status | invalid_flag(valid.ravel(), size)
    return Progress(fit._replace(moments=moments), progress.steering, status)


@light_jit()
def layout_of(final: cloud.Cloud) -> tuple[Layout, Float[Array, " d"], Float[Array, "d d"]]:
    """The arms; the furthest that each parameter was moved; and a step along each direction."""
    reach = jnp.abs(final.directions).max(1)
    layout = Layout(final.positions, final.slopes(), final.sides != 0, final.inverse * reach[None])
    return layout, reach * final.units, final.units[:, None] * final.directions


def _first_effect(schedule: Schedule) -> float:
    """What the search aims at, per time step."""
    steps = schedule.steps if schedule.clocked else 1
    return _FIRST_EFFECT * steering.limits_of(schedule.clocked).effect / steps**0.5


def _offsets(problem: Problem, search: Search, plan: Plan) -> Array:
    points = stencil(problem, search.steps, share_keys=True).points[:, 1:].reshape(-1, problem.d)
    each = plan.search.paths // len(points) if plan.search else 0
    return (points - problem.theta[None]).repeat(each, axis=0)


@light_jit(static_argnums=3)
def _calibrate(
    problem: Problem, paths: Array, valid: Array, plan: Plan
) -> tuple[Calibration, Array, _Searching]:
    size, clocked = problem.simulator.alphabet_size, plan.schedule.clocked
    read = paths[:, plan.calibration.burn_in :]
    calibration = calibrating.calibrate(read, size, clocked)
    status = jnp.where(valid.all(), variation_flags(read, clocked), invalid_flag(valid, size))
    if not clocked:
        sums = in_groups(calibrating.clock_terms(calibration.encoding(paths))[:, :, None])
        first = plan.calibration.burn_in + read.shape[1] // calibrating.WARM_UP_SHARE
        status |= clock_flags(sums[:, first:], sums[:, :first])
    search = start_search(problem)
    z_scores = 0 * jnp.outer(search.steps, calibration.mean)
    searching = _Searching(search, _offsets(problem, search, plan), z_scores, 0 * search.steps)
    return calibration, status, searching


@light_jit(static_argnums=6)
def _searched(
    problem: Problem,
    state: _Searching,
    calibration: Calibration,
    paths: Array,
    valid: Array,
    index: Array,
    plan: Plan,
) -> _Searching:
    """The effect of a step is that on the statistic which shows it best."""
    search, d = state.search, problem.d
    found = calibrating.statistics(calibration.encoding(paths), plan.schedule.clocked)
    means = found.reshape(len(found), d, 4, -1).mean(3)
    changes = einsum("rp,skp->krs", SECANTS[:, 1:], means) / calibration.deviation[None, None]
    # A step that is far too long may change a statistic in the same way on both sides.
    even = (means.mean(2).T - calibration.mean[None]) / calibration.deviation[None]
    best = jnp.abs(changes).max(1, keepdims=True).argmax(2, keepdims=True)
    effects = jnp.abs(jnp.take_along_axis(changes, best, 2)[..., 0])
    noise = (paths[0].size / (2 * d)) ** -0.5
    effects = jnp.maximum(effects, jnp.abs(even).max(1, keepdims=True) - 2 * _SEEN * noise)
    seen, valid = effects.max(1) > _SEEN * noise, valid.reshape(d, -1).all(1)

    aim, ones = _first_effect(plan.schedule), jnp.ones_like(effects)
    largest = effects.max(1) + 1e-6
    radius = search.steps * span(stencil(problem, search.steps, share_keys=True).offsets)[1]
    # A response can explode, so it is no sign that a step which was tried before is too long.
    least = jnp.where(state.harmless < radius, state.harmless / radius, 0)
    room = jnp.maximum(max(aim, 1.5 * _SEEN * noise) / largest, least)
    harmless = jnp.maximum(state.harmless, jnp.where(valid & (room >= 1), radius, 0))
    response = Response(radius, valid, seen, Norm(effects**2, noise**2 * ones, ones), room)
    factors = jnp.minimum(room, 1)
    search = next_search(problem, search, response, noise, index == SEARCH_ROUNDS - 1, factors)
    z_scores = jnp.where((seen & valid)[:, None], changes[:, 0] / noise, state.z_scores)
    return _Searching(search, _offsets(problem, search, plan), z_scores, harmless)


@light_jit(static_argnums=6)
def _start(
    problem: Problem,
    calibration: Calibration,
    searching: _Searching,
    given: Array | None,
    status: Array,
    key: Array,
    plan: Plan,
) -> Progress:
    search, schedule = searching.search, plan.schedule
    steps = cautious_steps(problem, search) if given is None else given
    size = jnp.abs(problem.theta)
    # A step stays short of zero, where a scale or a rate ends, unless the search has passed it.
    furthest = 0.9 * jnp.where(size > 0, size, 1)
    if schedule.clocked:  # a large parameter is often a logarithm, and its effect compounds in time
        furthest = jnp.minimum(furthest, jnp.maximum(size / 4, 0.9))
    furthest = jnp.maximum(furthest, _PAST_SEARCH * steps)
    state = steering.start_steering(
        problem, steps, jnp.minimum(search.ceiling, furthest), given is not None
    )
    reach = 0 if given is None else steps
    status |= flag_if(
        ~problem.allows(reach, reach, state.cloud.units).all(), Status.INVALID_ARGUMENT
    )
    lags = jnp.zeros(0, jnp.int32)
    if not schedule.clocked:
        at_theta = calibration.mean / calibration.deviation * plan.calibration.steps**0.5
        rows = jnp.concatenate([at_theta[None], searching.z_scores])
        variables = len(calibration.encoding.scales[0].mean)
        lags = calibrating.distant_lags(rows, variables, schedule.steps * 2 // 3)
    weights_key = jax.random.fold_in(key, np.uint32(2**31))  # no path has this stream
    fit = start_fit(calibration, lags, 1 + 4 * problem.d, problem.d, weights_key, schedule)
    return Progress(fit, state, status)


_design = light_jit(static_argnums=2)(cloud.design)


@light_jit(static_argnums=(4, 5))
def _checked(
    design: Design, status: Array, valid: Array, index: Array, plan: Plan, alphabet_size: int
) -> tuple[Design, Array]:
    """Steering leaves out the sets in which the simulator fails away from θ. Measuring cannot."""
    size = cloud.set_size(len(design.z))
    whole = valid.reshape(-1, size).all(1).repeat(size)
    kept = design._replace(
        arms=jnp.where(whole, design.arms, -1), weights=design.weights * whole[None]
    )
    can_retreat = (index < plan.schedule.trained) & (plan.search is not None)
    return kept, status | invalid_flag(valid | (can_retreat & (design.arms > 0)), alphabet_size)


@light_jit(static_argnums=6, small=2**24)
def _steer(
    progress: Progress,
    paths: Array,
    features: Array,
    valid: Array,
    theta: Array,
    index: Array,
    plan: Plan,
) -> Progress:
    failed = jnp.any(~cloud.pair_ends(valid[None, None], len(theta)), (0, 1, 3, 4))
    encoding = progress.fit.reader.encoding
    unknown = carry_like(jnp.zeros_like(failed), paths)

    def inspect() -> tuple[Array, Array]:
        """Along which directions the simulator is smooth, and whether it has a clock."""
        encoded, smooth, d = encoding(paths), unknown, len(theta)
        if encoding.marginals is not None:
            smooth |= steering.is_smooth(encoded, encoding.marginals.resolution > 0, d)
        return smooth, unknown[0] | (not plan.schedule.clocked and _effects_agree(encoded, d))

    is_last = index == plan.schedule.trained - 1
    smooth, has_clock = jax.lax.cond(is_last, inspect, lambda: (unknown, unknown[0]))
    status = progress.status | flag_if(has_clock, Status.NOT_STATIONARY)
    scores = own_scores(features, len(theta), plan.schedule)
    sizes = block_sizes(progress.fit.reader, plan.schedule)
    state, change = steering.steer(
        progress.steering, scores, sizes, failed, smooth, theta, index, plan.schedule
    )
    return Progress(progress.fit.in_units(change), state, status)


def _effects_agree(encoded: Encoded, d: int) -> Array | bool:
    """Whether a step's effect follows a clock, as that of a gain does even if it is zero at θ."""
    terms = calibrating.clock_terms(encoded)
    first, second = cloud.pair_ends(terms[:, terms.shape[1] // 2 :], d)
    radii = cloud.RADII @ cloud.radius_sets(d, terms.shape[2])
    effects = jax.lax.collapse(first - second, 0, 2) / radii[None, None]
    return paths_agree(in_groups(effects[:, :, None]))
