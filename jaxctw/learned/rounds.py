"""The main rounds: the first half train the predictor, and the second half evaluate its score."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxctw.base.status import FATAL, Status, flag_if
from jaxctw.base.tracing import as_float, carry_like, is_traced
from jaxctw.diagnostics.paths import invalid_flag
from jaxctw.learned import bound, moments, steering
from jaxctw.learned.cloud import Cloud, Region, make_cloud
from jaxctw.learned.moments import Moments
from jaxctw.learned.pilot import Calibration
from jaxctw.learned.plan import Plan
from jaxctw.learned.predictor import network, scoring, training
from jaxctw.learned.predictor.network import Weights
from jaxctw.learned.predictor.series import Series, arrange
from jaxctw.learned.predictor.training import Learner
from jaxctw.learned.residuals import misses_memory
from jaxctw.learned.steering import Steering
from jaxctw.learned.support import edge_moves, path_extremes
from jaxctw.runtime.compiling import light_jit, optimized_jit
from jaxctw.runtime.loops import repeat, when
from jaxctw.steps.batch import simulate
from jaxctw.steps.problem import Problem

_STEERED_SHARE = 0.6  # of the rounds of training; the rest train at the steps of evaluation
_MOST_STEERED = 8


class Progress(NamedTuple):
    """The state between rounds.

    Attributes:
        region: where the cloud lies.
        steering: what is known of the curvature there.
        learner: the predictor, for a `z` in units of the region's steps.
        halfway: its weights halfway through training.
        moments: of its score, over the rounds of evaluation.
        drift: of the score, since halfway.
        status: flags about the paths.
    """

    region: Region
    steering: Steering
    learner: Learner
    halfway: Weights
    moments: Moments
    drift: Float[Array, "d d"]
    status: Int[Array, ""]


class Round(NamedTuple):
    """One round's paths, as the predictor reads them."""

    series: Series
    z: Float[Array, "d paths"]
    arms: Int[Array, " pairs"]
    valid: Bool[Array, " paths"]


def run_rounds(
    problem: Problem,
    plan: Plan,
    calibration: Calibration,
    region: Region,
    ceiling: Array,
    lags: Array,
    key: Array,
) -> Progress:
    """Train, then evaluate. Steps that the search chose are adjusted during training."""

    def one_round(index: Array, progress: Progress) -> Progress:
        trains = index < plan.training_rounds
        cloud = _cloud(progress.region, progress.steering.shares, index, plan)
        paths, valid = simulate(problem, key, cloud.streams, cloud.offsets, plan.main)
        progress, batch = _read(
            progress, calibration, paths, valid, cloud, problem.theta, lags, index, plan
        )
        scores = when(
            ~trains | _is_steered(index, plan),
            lambda _: _scores(progress.learner.averaged, batch.series, plan.main),
            blank,
        )

        def train(progress: Progress) -> Progress:
            learner = _train(progress.learner, batch.series, batch.z, batch.valid, index, plan)
            return _steered(
                progress._replace(learner=learner), scores, batch, problem.theta, index, plan
            )

        def examine(progress: Progress) -> Progress:
            halfway = _scores(progress.halfway, batch.series, plan.main)
            return _examined(progress, scores, halfway, batch.series, plan)

        progress = when(trains, train, progress)
        progress = when(index == plan.training_rounds, examine, progress)
        return when(~trains, lambda p: _with_moments(p, scores, batch, cloud.places), progress)

    first = _start(calibration, region, ceiling, key)
    reads = (problem, calibration, lags, key)
    blank = carry_like(as_float(np.zeros((plan.main.chunks, problem.d, plan.main.paths))), reads)
    hopeless = not is_traced(calibration) and calibration.status & int(FATAL)
    return repeat(
        one_round, first, 0 if hopeless else plan.rounds, reads=reads, work=plan.main.steps
    )


def _last_steered(plan: Plan) -> int:
    return (plan.search is not None) * min(
        int(_STEERED_SHARE * plan.training_rounds), _MOST_STEERED
    )


def _is_steered(index: Array, plan: Plan) -> Array:
    """The first round has no score to read yet."""
    return (index >= 1) & (index <= _last_steered(plan))


_train = optimized_jit(static_argnums=5)(training.train)
_cloud = light_jit(static_argnums=3)(make_cloud)
_scores = optimized_jit(static_argnums=2)(scoring.chunk_scores)


@light_jit()
def _start(calibration: Calibration, region: Region, ceiling: Array, key: Array) -> Progress:
    d, encoding = len(region.steps), calibration.encoding
    weights = network.initial_weights(jax.random.fold_in(key, np.uint32(2**32 - 1)), encoding, d)
    drift = as_float(np.zeros((d, d)))
    learner = training.new_learner(weights)
    return Progress(
        region,
        steering.start_steering(ceiling),
        learner,
        weights,
        moments.no_moments(d),
        drift,
        calibration.status,
    )


@optimized_jit(static_argnums=8)
def _read(
    progress: Progress,
    calibration: Calibration,
    paths: Array,
    valid: Array,
    cloud: Cloud,
    theta: Array,
    lags: Array,
    index: Array,
    plan: Plan,
) -> tuple[Progress, Round]:
    """Training can retreat from offsets at which the simulator fails. Evaluation cannot."""
    encoded = calibration.encoding(paths)
    failed = invalid_flag(valid, calibration.encoding.alphabet_size)
    extremes = path_extremes(paths, calibration.encoding, encoded, plan.shared_window)
    trains = index < plan.training_rounds
    moved = (
        trains & valid.all() & edge_moves(calibration.extremes, extremes, cloud.arms, len(theta))
    )
    status = (
        progress.status
        | jnp.where(trains & (plan.search is not None), 0, failed)
        | flag_if(moved, Status.SUPPORT_MOVES)
    )
    rounded = jax.lax.optimization_barrier(theta[None, :] + cloud.offsets) - theta[None, :]
    z = (rounded / progress.region.steps[None, :]).T
    batch = Round(arrange(encoded, lags), z, cloud.arms, valid)
    return progress._replace(status=status), batch


@light_jit()
def _with_moments(progress: Progress, scores: Array, batch: Round, places: Array) -> Progress:
    added = moments.round_moments(scores, batch.z, batch.arms, places)
    return progress._replace(moments=jax.tree.map(jnp.add, progress.moments, added))


@light_jit(static_argnums=4)
def _examined(
    progress: Progress, final: Array, halfway: Array, series: Series, plan: Plan
) -> Progress:
    """Look for what is still unlearned, in the first round of evaluation."""
    missed = misses_memory(progress.learner.averaged, series, plan.main)
    status = progress.status | flag_if(missed, Status.UNLEARNED)
    return progress._replace(drift=bound.drift(final, halfway), status=status)


@light_jit(static_argnums=5)
def _steered(
    progress: Progress, scores: Array, batch: Round, theta: Array, index: Array, plan: Plan
) -> Progress:
    """Set the next round's steps, and keep the weights if training is not yet past halfway."""
    region, state, learner = progress.region, progress.steering, progress.learner
    if plan.search is not None:
        reading, last = steering.read(scores, batch.arms, region), index == _last_steered(plan)
        steered = steering.steer(state, reading, region, theta, last, plan)
        state, factors = jax.tree.map(
            lambda new, same, back: jnp.where(
                batch.valid.all(), jnp.where(_is_steered(index, plan), new, same), back
            ),
            steered,
            (state, jnp.ones_like(theta)),
            steering.retreat(state, region, batch.valid, batch.arms),
        )
        region = region._replace(steps=region.steps * factors)
        learner = learner.in_units(factors)
    halfway = jax.tree.map(
        functools.partial(jnp.where, index < plan.training_rounds // 2),
        learner.averaged,
        progress.halfway,
    )
    return progress._replace(region=region, steering=state, learner=learner, halfway=halfway)
