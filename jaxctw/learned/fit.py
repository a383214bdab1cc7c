"""Train the predictor on some rounds of paths, and measure its features on the others.

Nothing here knows where the paths come from.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxctw.base.tracing import as_float, einsum
from jaxctw.diagnostics.memory import predictable_share, window_within
from jaxctw.learned import moments, support
from jaxctw.learned.calibration import WARM_UP_SHARE, Calibration
from jaxctw.learned.moments import Moments
from jaxctw.learned.predictor import network, scoring, training
from jaxctw.learned.predictor.blocks import block_sums
from jaxctw.learned.predictor.network import Weights
from jaxctw.learned.predictor.series import (
    Reader,
    Series,
    arrange,
    chunk_at,
    chunk_length,
    lag_counts,
    profiled,
)
from jaxctw.learned.predictor.training import Learner
from jaxctw.learned.schedule import Schedule
from jaxctw.runtime.compiling import READ_ONCE, light_jit, optimized_jit
from jaxctw.runtime.loops import either, when

_RESIDUALS = 3  # channels that are tested for memory: the cost grows as their square
_LEAST_VARIANCE = 1e-3  # the residual of a class that never occurs is smooth, and harmless


class Design(NamedTuple):
    """Where the paths of a round were simulated.

    Attributes:
        arms: the point of each. Arm 0 is θ. A path of arm -1 is left out.
        groups: paths of different groups are independent.
        z: the offsets from θ, in steps.
        weights: under which the mean of any function of a path is its slope in `z`.
    """

    arms: Int[Array, " paths"]
    groups: Int[Array, " paths"]
    z: Float[Array, "d paths"]
    weights: Float[Array, "d paths"]


class Fit(NamedTuple):
    """The state between rounds.

    Attributes:
        learner: the predictor's weights, and its optimizer.
        reader: the rest of the predictor.
        halfway: its weights halfway through training.
        moments: of its features.
        waves: which of those are waves in a reading, and not errors of the predictor.
        outside: the paths of each arm, and its readings that are outside their range at θ. They are
            counted in training, since the steps that measure can be too short to show an edge.
        drift: the covariance of the part of its score that the halfway one lacks.
        unheld: the share of the residuals' variance that their distant past still explains.
    """

    learner: Learner
    reader: Reader
    halfway: Weights
    moments: Moments
    waves: Bool[Array, " m"]
    outside: Float[Array, "arms 1+V"]
    drift: Float[Array, "d d"]
    unheld: Float[Array, ""]

    def in_units(self, change: Float[Array, "d d"]) -> "Fit":
        """For a `z` that `change` takes to the present one. Nothing may be measured yet."""
        weights, averaged, halfway = (x.in_units(change) for x in (*self.learner[:2], self.halfway))
        reader = self.reader._replace(profile=einsum("fkt,kl->flt", self.reader.profile, change))
        learner = Learner(weights, averaged, self.learner.optimizer)
        return self._replace(learner=learner, reader=reader, halfway=halfway)


def start_fit(
    calibration: Calibration, lags: Array, arms: int, d: int, key: Array, schedule: Schedule
) -> Fit:
    """Before the first round."""
    encoding, steps = calibration.encoding, schedule.steps

    def zeros(*shape: int) -> Array:
        return as_float(np.zeros(shape))

    warm_up = 0 if schedule.clocked else jnp.maximum(steps // WARM_UP_SHARE, lags.max())
    reader = Reader(encoding, lags, as_float(np.arange(steps) >= warm_up), zeros(0, d, 1))
    blank = arrange(encoding(zeros(len(encoding.useful), steps, 1)), reader)
    if schedule.clocked:
        reader = reader._replace(profile=zeros(len(profiled(blank, encoding, steps)), d, steps))
    weights = network.initial_weights(key, chunk_at(blank, reader, 0), encoding.alphabet_size, d)
    count = len(jax.eval_shape(lambda: features_of(weights, reader, blank, schedule)[0]))
    return Fit(
        training.new_learner(weights),
        reader,
        weights,
        moments.no_moments(arms, count, schedule),
        jnp.arange(count) >= count - scoring.wave_count(encoding, d, schedule.features),
        zeros(arms, 1 if calibration.range is None else 1 + len(calibration.range.low)),
        zeros(d, d),
        zeros(),
    )


def features_of(
    weights: Weights, reader: Reader, series: Series, schedule: Schedule
) -> tuple[Float[Array, "m blocks*parts paths"], Float[Array, "C time paths"]]:
    """The features, summed over each part of each block of each path; and the residuals."""
    most, parts = schedule.features, schedule.parts
    features, residuals = scoring.features_along(weights, reader, series, most, parts)
    return block_sums(features, features.shape[1] // (schedule.blocks * parts)), residuals


def own_scores(features: Array, d: int, schedule: Schedule) -> Float[Array, "d blocks paths"]:
    """The predictor's own score, summed over each block."""
    return block_sums(features[:d], schedule.parts)


def block_sizes(reader: Reader, schedule: Schedule) -> Float[Array, " blocks"]:
    """The steps that count in each block. A run counts as one."""
    if schedule.clocked:
        return jnp.ones_like(reader.counted[:1])
    return block_sums(reader.counted[None, :, None], chunk_length(schedule.steps))[0, :, 0]


@optimized_jit(quick=True)
def _read(
    reader: Reader, calibration: Calibration, paths: Array, arms: Array, outside: Array
) -> tuple[Series, Float[Array, "arms 1+V"]]:
    """Paths `(channels, time, paths)` as the predictor reads them; and `outside`, with theirs."""
    encoded, member = reader.encoding(paths), moments.members(arms, len(outside))
    outside += support.count_outside(calibration.range, encoded, reader.counted, member)
    return arrange(encoded, reader), outside


def absorb(
    fit: Fit,
    calibration: Calibration,
    paths: Array,
    design: Design,
    index: Array,
    schedule: Schedule,
    *,
    scored: Array | bool = False,
) -> tuple[Fit, Float[Array, "m blocks*parts paths"]]:
    """Learn from round `index`, or measure it.

    Also returns its features from before that. In training they are zero unless it is `scored`.
    """
    trains = index < schedule.trained
    series, outside = _read(fit.reader, calibration, paths, design.arms, fit.outside)
    features, residuals = either(
        scored | ~trains,
        lambda: _features(fit.learner.averaged, fit.reader, series, schedule),
        lambda: _blank(fit, series, schedule),
    )

    def learn(fit: Fit) -> Fit:
        learner = _train(fit.learner, fit.reader, series, design.z, design.arms, index, schedule)
        reader = (
            _profiled(fit.reader, series, design.weights, index) if schedule.clocked else fit.reader
        )
        return fit._replace(learner=learner, reader=reader, outside=outside)

    def measure(fit: Fit) -> Fit:
        return fit._replace(moments=_measured(fit.moments, fit.reader, features, design, schedule))

    def remember(fit: Fit) -> Fit:
        return fit._replace(halfway=fit.learner.averaged)

    def examine(fit: Fit) -> Fit:
        earlier, _ = _features(fit.halfway, fit.reader, series, schedule)
        drift, unheld = _examined(features, earlier, residuals, fit.reader, design, schedule)
        return fit._replace(drift=drift, unheld=unheld)

    fit = when(index == (schedule.trained + 1) // 2, remember, fit)
    fit = when(~trains, measure, when(trains, learn, fit))
    return when(index == schedule.trained, examine, fit), features


def measured(fit: Fit, paths: Array, design: Design, schedule: Schedule) -> Moments:
    """The moments of one round after training. Those rounds do not depend on one another."""
    series = arrange(fit.reader.encoding(paths), fit.reader)
    features, _ = features_of(fit.learner.averaged, fit.reader, series, schedule)
    nothing = jax.tree.map(jnp.zeros_like, fit.moments)
    return _measured(nothing, fit.reader, features, design, schedule)


_features = optimized_jit(static_argnums=3)(features_of)
_train = optimized_jit(static_argnums=6)(training.train)


@optimized_jit(static_argnums=2, quick=True)
def _blank(fit: Fit, series: Series, schedule: Schedule) -> tuple[Array, Array]:
    shapes = [
        (fit.moments.centre.shape[1], schedule.blocks * schedule.parts, schedule.paths),
        (len(series.classes), schedule.steps, schedule.paths),
    ]
    features, residuals = (jnp.full(shape, 0 * series.inputs[0, 0, 0]) for shape in shapes)
    return features, residuals


@optimized_jit(static_argnums=4, quick=True)
def _measured(
    sums: Moments, reader: Reader, features: Array, design: Design, schedule: Schedule
) -> Moments:
    member, sizes = moments.members(design.arms, sums.paths.shape[1]), block_sizes(reader, schedule)
    added = moments.moments_of(features, sizes, member, design.groups, schedule)
    return jax.tree.map(jnp.add, sums, added)


@optimized_jit(quick=True)
def _profiled(reader: Reader, series: Series, weights: Array, index: Array) -> Reader:
    """Add a round to the profile. Later rounds weigh more, for their better steps."""
    terms = profiled(series, reader.encoding, len(reader.counted))
    fresh = einsum("ftp,kp->fkt", terms, weights) / terms.shape[2]
    return reader._replace(
        profile=reader.profile + (fresh - reader.profile) * as_float(2 / (index + 2))
    )


@light_jit(static_argnums=5, small=READ_ONCE)
def _examined(
    final: Array,
    earlier: Array,
    residuals: Array,
    reader: Reader,
    design: Design,
    schedule: Schedule,
) -> tuple[Array, Array]:
    """Look for what is still unlearned, in the first round that is measured."""
    d = len(design.z)
    both = jnp.concatenate([own_scores(features, d, schedule) for features in (final, earlier)])
    both -= both.mean(2, keepdims=True)
    joint = einsum("ktp,ltp->kl", both, both) / (
        block_sizes(reader, schedule).sum() * schedule.paths
    )
    explained = einsum("ik,il->kl", joint[d:, :d], moments.solve(joint[d:, d:], joint[d:, :d]))
    if schedule.clocked:
        return joint[:d, :d] - explained, 0 * joint[0, 0]
    return joint[:d, :d] - explained, _unheld(residuals, reader, design.arms, schedule.at_theta)


def _unheld(residuals: Array, reader: Reader, arms: Array, count: int) -> Array:
    """The share of the residuals' variance at θ that their distant past explains.

    The predictor reads the recent past directly. A correlation there, or a mean, shows only that
    its law fits the readings badly, which the last layer mends.
    """
    recent = lag_counts(len(reader.encoding.scales[0].mean))[0]
    residuals = residuals[:_RESIDUALS, :, jax.lax.top_k(as_float(arms == 0), count)[1]]
    residuals -= residuals.mean((1, 2), keepdims=True)
    residuals *= jax.lax.rsqrt(jnp.mean(residuals**2, (1, 2), keepdims=True) + _LEAST_VARIANCE)
    flat = residuals.mT.reshape(len(residuals), -1)
    window = window_within(flat.shape[1])
    windows = flat[:, flat.shape[1] % window :].reshape(len(flat), -1, window)
    return predictable_share(windows, recent)
