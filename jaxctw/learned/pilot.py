"""What comes before training: the encoding of the output, the steps, and the lags to read."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxctw.learned import search as searching
from jaxctw.learned.cloud import Region
from jaxctw.learned.paths import invalid_flag, variation_flags
from jaxctw.learned.plan import CHUNK, SEARCH_ROUNDS, ChunkedBatch, Plan
from jaxctw.learned.predictor.encoding import Encoding, fit_encoding
from jaxctw.learned.search import Search
from jaxctw.learned.summaries import Baseline, baseline_of, distant_lags, summaries
from jaxctw.learned.support import Extremes, path_extremes, usual_extremes
from jaxctw.runtime.compiling import light_jit
from jaxctw.runtime.loops import advance, repeat
from jaxctw.steps.batch import simulate
from jaxctw.steps.problem import Problem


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
    batch, theta, room = plan.search, problem.theta, problem.room()
    if batch is None:
        assert given is not None
        return Region(given, 0 * given), given, _lags(calibration, None, plan.calibration)
    each = batch.paths // (4 * problem.d + 1)
    streams = np.arange(batch.paths, dtype=np.int32) % each

    def one_round(index: Array, search: Search) -> Search:
        offsets = _trial_offsets(search.region, each)
        paths, valid = simulate(problem, key, streams + index * each, offsets, batch)
        return _next_search(search, calibration, paths, valid, index, theta, room, batch)

    first = _start_search(theta, room, len(calibration.baseline.mean))
    reads = (problem, calibration, key)
    search = repeat(one_round, first, SEARCH_ROUNDS, reads=reads, work=batch.steps)
    return *_chosen_region(search, theta, room), _lags(
        calibration, search.z_scores, plan.calibration
    )


_start_search = light_jit(static_argnums=2)(searching.start_search)
_chosen_region = light_jit()(searching.chosen_region)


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


@light_jit(static_argnums=1)
def _trial_offsets(region: Region, each: int) -> Array:
    return searching.trial_offsets(region).repeat(each, axis=0)


@light_jit(static_argnums=7)
def _next_search(
    search: Search,
    calibration: Calibration,
    paths: Array,
    valid: Array,
    index: Array,
    theta: Array,
    room: tuple[Array, Array],
    batch: ChunkedBatch,
) -> Search:
    points, baseline = 4 * len(theta) + 1, calibration.baseline
    found = summaries(calibration.encoding(paths), batch.warm_up)
    means = found.reshape(len(found), points, -1).mean(2).T
    means = (means - baseline.mean[None]) / baseline.deviation[None]
    steps = batch.paths // points * batch.chunks * CHUNK
    valid = valid.reshape(points, -1).all(1)
    return searching.next_search(search, means, valid, index, theta, room, steps)


@light_jit(static_argnums=2)
def _lags(calibration: Calibration, effects: Array | None, batch: ChunkedBatch) -> Array:
    mean, deviation = calibration.baseline
    rows = (mean / deviation * (batch.paths * batch.chunks * CHUNK) ** 0.5)[None]
    rows = rows if effects is None else jnp.concatenate([rows, effects])
    return distant_lags(rows, len(calibration.encoding.mean))
