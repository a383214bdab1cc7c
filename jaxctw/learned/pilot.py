"""What comes before training: the encoding of the output, the steps, and the lags to read."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxctw.base.jackknife import Norm
from jaxctw.base.tracing import einsum
from jaxctw.diagnostics.paths import invalid_flag, variation_flags
from jaxctw.learned.cloud import Region, region_within
from jaxctw.learned.plan import CHUNK, SEARCH_ROUNDS, ChunkedBatch, Plan
from jaxctw.learned.predictor.encoding import Encoding, fit_encoding
from jaxctw.learned.summaries import Baseline, baseline_of, distant_lags, summaries
from jaxctw.learned.support import Extremes, path_extremes, usual_extremes
from jaxctw.runtime.compiling import light_jit
from jaxctw.runtime.loops import advance, repeat
from jaxctw.steps.batch import simulate
from jaxctw.steps.problem import Problem
from jaxctw.steps.search import Response, Search, next_search, start_search
from jaxctw.steps.stencil import POINTS, SECANTS, span, stencil

_EFFECT = 0.2  # `step sqrt(I)` to aim at
_SEEN = 5  # standard errors; there are several hundred statistics

_State = tuple[Search, Array, Array]


class Calibration(NamedTuple):
    """What the first paths at θ showed."""

    encoding: Encoding
    baseline: Baseline
    extremes: Extremes | None
    status: Int[Array, ""]


def calibrate(problem: Problem, plan: Plan, key: Array) -> Calibration:
    """Simulate at θ, and fit the encoding."""
    batch = plan.calibration
    offsets = np.zeros((batch.paths, problem.d), problem.theta.dtype)
    paths, valid = simulate(problem, key, np.arange(batch.paths, dtype=np.int32), offsets, batch)
    advance(batch.steps)
    return _calibration(paths, valid, plan, problem.simulator.alphabet_size)


def find_region(
    problem: Problem, plan: Plan, calibration: Calibration, given: Array | None, key: Array
) -> tuple[Region, Float[Array, " d"], Int[Array, " lags"]]:
    """The steps, unless they are `given`; their ceiling; and the distant lags that matter."""
    batch = plan.search
    if batch is None:
        assert given is not None
        return Region(given, 0 * given), given, _lags(calibration, None, plan.calibration)
    each = batch.paths // (POINTS * problem.d)
    streams = np.arange(batch.paths, dtype=np.int32) % each

    def one_round(index: Array, state: _State) -> _State:
        paths, valid = simulate(problem, key, streams + index * each, state[1], batch)
        return _read(problem, state, calibration, paths, valid, index == SEARCH_ROUNDS - 1, batch)

    reads = (problem, calibration, key)
    first = _start(problem, calibration, each)
    search, _, z_scores = repeat(one_round, first, SEARCH_ROUNDS, reads=reads, work=batch.steps)
    return *_region(problem, search), _lags(calibration, z_scores, plan.calibration)


@light_jit(static_argnums=(2, 3))
def _calibration(paths: Array, valid: Array, plan: Plan, alphabet_size: int) -> Calibration:
    batch = plan.calibration
    encoding = fit_encoding(paths[:, batch.warm_up :], alphabet_size)
    encoded = encoding(paths)
    extremes = path_extremes(paths, encoding, encoded, plan.shared_window)
    return Calibration(
        encoding,
        baseline_of(summaries(encoded, batch.warm_up), batch.chunks * CHUNK),
        usual_extremes(extremes, encoding, encoded),
        jnp.where(valid.all(), variation_flags(paths), invalid_flag(valid, alphabet_size)),
    )


def _offsets(problem: Problem, search: Search, each: int) -> Array:
    points = stencil(problem, search.steps, share_keys=False).points[:, 0]
    return (points - problem.theta[None]).repeat(each, axis=0)


@light_jit(static_argnums=2)
def _start(problem: Problem, calibration: Calibration, each: int) -> _State:
    search = start_search(problem)
    z_scores = 0 * jnp.outer(search.steps, calibration.baseline.mean)
    return search, _offsets(problem, search, each), z_scores


@light_jit(static_argnums=6)
def _read(
    problem: Problem,
    state: _State,
    calibration: Calibration,
    paths: Array,
    valid: Array,
    last: Array,
    batch: ChunkedBatch,
) -> _State:
    """The effect of a step is that on the statistic which shows it best."""
    (search, _, z_scores), each = state, batch.paths // (POINTS * problem.d)
    found = summaries(calibration.encoding(paths), batch.warm_up)
    means = found.reshape(len(found), problem.d, POINTS, each).mean(3)
    changes = einsum("rp,skp->krs", SECANTS, means) / calibration.baseline.deviation[None, None]
    best = jnp.abs(changes).max(1, keepdims=True).argmax(2, keepdims=True)
    effects = jnp.abs(jnp.take_along_axis(changes, best, 2)[..., 0])
    noise, ones = (2 * each * batch.chunks * CHUNK) ** -0.5, jnp.ones_like(effects)
    seen, valid = effects.max(1) > _SEEN * noise, valid.reshape(problem.d, -1).all(1)
    radius = search.steps * span(stencil(problem, search.steps, False).offsets)[1]
    room = max(_EFFECT, _SEEN * noise) / (effects[:, 0] + 1e-6)
    response = Response(radius, valid, seen, Norm(effects**2, noise**2 * ones, ones), room)
    search = next_search(problem, search, response, noise, last, jnp.minimum(room, 1))
    z_scores = jnp.where((seen & valid)[:, None], changes[:, 0] / noise, z_scores)
    return search, _offsets(problem, search, each), z_scores


@light_jit()
def _region(problem: Problem, search: Search) -> tuple[Region, Array]:
    """The region to train in, and how far its steps may grow."""
    room = problem.room()
    region = region_within(search.steps, problem.theta, room)
    reach = jnp.where(region.sides == 0, jnp.minimum(*room), jnp.maximum(*room))
    return region, jnp.minimum(search.ceiling, reach)


@light_jit(static_argnums=2)
def _lags(calibration: Calibration, effects: Array | None, batch: ChunkedBatch) -> Array:
    mean, deviation = calibration.baseline
    rows = (mean / deviation * (batch.paths * batch.chunks * CHUNK) ** 0.5)[None]
    rows = rows if effects is None else jnp.concatenate([rows, effects])
    return distant_lags(rows, len(calibration.encoding.mean))
