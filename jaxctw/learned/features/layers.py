"""One layer of memory: predict the reading, and feed what was learned to fixed recursions.

Nothing is trained. Linear regressions at θ choose the signals that the recursions carry.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctw.base.jackknife import TINY
from jaxctw.base.tracing import as_float, einsum
from jaxctw.learned.features import marginal, recursions
from jaxctw.learned.features.encoding import Encoded
from jaxctw.learned.features.recursions import UNITS, Wiring
from jaxctw.learned.layout import Layout
from jaxctw.learned.linear import (
    Standardizer,
    bumps,
    combined,
    fit_standardizer,
    mean_products,
    mean_squares,
    principal_components,
    regression,
)

_TARGETS = 3  # functions of a reading that are predicted: those that the past says most about
_LEAST_SPREAD = 0.3  # one regression shrinks a predicted spread no further, lest it reach zero
# A layer standardizes four times in a row. Without a floor it could magnify rounding, which differs
# with a path's place in its batch, until that passed for an effect of θ.
_LEAST_DEVIATION = 0.05
_GRID = np.linspace(-2.2, 2.2, recursions.LEVELS)  # of the filter, in deviations of a prediction


class LayerInput(NamedTuple):
    """What a layer reads at each step.

    Attributes:
        encoded: the reading.
        recent: summaries of the recent past. They start with the constant 1 and the last value.
        units: the units of the layer below.
        innovations: the innovations that the layer below leaves.
    """

    encoded: Encoded
    recent: Array
    units: Array
    innovations: Array


class LayerOutput(NamedTuple):
    """What it knows at each step.

    Attributes:
        units: the layer's summaries of the past. The last `UNITS` are bumps in its first
            prediction.
        innovations: the readings' errors, in units of their predicted spread.
        predictions: its predictions of the targets, and of the first level.
        last_state: the state of its recursions, after the last step.
    """

    units: Array
    innovations: Array
    predictions: Array
    last_state: Float[Array, "states paths"]


class Regressions(NamedTuple):
    """The weights that predict a reading.

    Attributes:
        outcomes: the map from the functions of a reading to the targets, and then to those
            combinations that say most about the next few readings.
        slopes: the map from the summaries to the predictions, and to each innovation's mean and
            size.
    """

    outcomes: Float[Array, "functions outcomes"]
    slopes: Float[Array, "summaries predicted"]


class Filter(NamedTuple):
    """A grid of levels for the first target, and the variance of its error."""

    levels: Float[Array, "levels 1 1"]
    variance: Float[Array, ""]

    def likelihoods(self, target: Array) -> Array:
        """Compute each level's likelihood, `exp(-(target - level)² / 2 variance)`."""
        return jnp.exp(-((target - self.levels) ** 2) / (2 * self.variance + TINY))


class Layer(NamedTuple):
    """The constants of a layer. Each standardizer is named for what it is applied to."""

    wiring: Wiring
    regressions: Regressions
    filter: Filter
    predictions: Standardizer
    innovations: Standardizer
    signals: Standardizer
    states: Standardizer
    nonlinear: Standardizer


class SignalCounts(NamedTuple):
    """How many targets there are; how many signals; and how many levels those end with."""

    targets: int
    signals: int
    levels: int


class _Forecast(NamedTuple):
    """What the regressions give, before any standardization."""

    outcomes: Array
    predictions: Array
    errors: Array
    innovations: Array


def signal_counts(encoded: Encoded, layout: Layout) -> SignalCounts:
    """Count the targets, signals and levels that every layer has."""
    levels = min(len(encoded.levels), 2)
    targets = 1 if layout.has_symbols and levels == 1 else _TARGETS  # a bit has one function
    return SignalCounts(targets, 3 + (targets - 1) + min(targets, 2) + levels, levels)


def functions_of(encoded: Encoded, innovations: Array, layout: Layout) -> Array:
    """Compute functions of each step's reading, scaled by how much each kind tends to matter."""
    levels = encoded.levels
    if layout.has_symbols:
        return jnp.concatenate([levels, levels[1:] * levels[:-1] / 4])
    bounded = 4 * jnp.tanh(innovations / 4)
    is_of_class = encoded.classes[None] == np.arange(1, marginal.CLASSES)[:, None, None, None]
    parts = [
        levels,
        levels[1:] * levels[:-1] / 2,
        2 * bumps(encoded.positions[:4], 8),
        2 * as_float(jax.lax.collapse(is_of_class, 0, 2)),
        bounded,
        bounded**2 / 2,
        bounded[1:-1] * bounded[:-2],
        bumps(bounded[:4] / 5 + 0.5, 5),
        2 * bumps(encoded.changes / 5 + 0.5, 12),
    ]
    return jnp.concatenate(parts)


def fit_layer(
    wiring: Wiring, state: Array, given: LayerInput, layout: Layout
) -> tuple[Layer, LayerOutput]:
    """Fit a layer to paths at θ, by taking the steps of `apply_layer` and fitting each constant."""
    regressions = _fit_regressions(given, layout)
    forecast = _forecast(regressions, given, layout)
    first = forecast.predictions[0]
    grid = first.mean() + first.std() * as_float(_GRID)[:, None, None]
    level_filter = Filter(grid, forecast.errors[0].var())
    for_predictions = _standardizer(forecast.predictions)
    predictions = for_predictions(forecast.predictions)

    signals = _signals(forecast, predictions, given, layout)
    for_signals = _standardizer(signals)
    likelihoods = level_filter.likelihoods(forecast.outcomes[:1])
    last_state, states = recursions.run(wiring, state, for_signals(signals), likelihoods)
    for_states = _standardizer(states)
    nonlinear = _nonlinear_units(wiring, for_states(states), given.recent, predictions)

    layer = Layer(
        wiring=wiring,
        regressions=regressions,
        filter=level_filter,
        predictions=for_predictions,
        innovations=_standardizer(forecast.innovations),
        signals=for_signals,
        states=for_states,
        nonlinear=_standardizer(nonlinear),
    )
    units = jnp.concatenate([layer.states(states), layer.nonlinear(nonlinear)])
    return layer, LayerOutput(
        units, layer.innovations(forecast.innovations), predictions, last_state
    )


def apply_layer(layer: Layer, state: Array, given: LayerInput, layout: Layout) -> LayerOutput:
    """Run it on from this `state` of its recursions."""
    forecast = _forecast(layer.regressions, given, layout)
    predictions = layer.predictions(forecast.predictions)
    signals = layer.signals(_signals(forecast, predictions, given, layout))
    likelihoods = layer.filter.likelihoods(forecast.outcomes[:1])
    last_state, states = recursions.run(layer.wiring, state, signals, likelihoods)
    states = layer.states(states)
    nonlinear = layer.nonlinear(_nonlinear_units(layer.wiring, states, given.recent, predictions))
    units = jnp.concatenate([states, nonlinear])
    return LayerOutput(units, layer.innovations(forecast.innovations), predictions, last_state)


def _standardizer(values: Array) -> Standardizer:
    return fit_standardizer(values, _LEAST_DEVIATION)


def _fit_regressions(given: LayerInput, layout: Layout) -> Regressions:
    """Regress functions of a reading on the past, and keep their best predicted combinations."""
    summaries = jnp.concatenate([given.recent, given.units])
    functions = functions_of(given.encoded, given.innovations, layout)
    centred = functions - functions.mean((1, 2), keepdims=True)
    whitening = principal_components(mean_squares(centred), 4 * _TARGETS)
    whitened = combined(whitening, functions)

    direct = [given.encoded.levels[:1], given.innovations, abs(given.innovations)]
    slopes = regression(summaries, jnp.concatenate([whitened, *direct]))
    to_whitened, to_direct = jnp.split(slopes, [len(whitened)], axis=1)

    count = signal_counts(given.encoded, layout).targets
    predictable = _most_predictable(combined(to_whitened, summaries), count)
    predictive = _most_predictive(combined(whitening, centred), count - 1)
    return Regressions(
        outcomes=einsum("ki,il->kl", whitening, jnp.hstack([predictable, predictive])),
        slopes=jnp.hstack([einsum("pk,kl->pl", to_whitened, predictable), to_direct]),
    )


def _most_predictable(predicted: Array, count: int) -> Array:
    """Canonical variates: the combinations of whitened functions that the past says most about."""
    predicted -= predicted.mean((1, 2), keepdims=True)
    return principal_components(mean_squares(predicted), count)


def _most_predictive(whitened: Array, count: int) -> Array:
    """Canonical variates: the combinations that say most about the next three steps."""
    ahead = sum((jnp.roll(whitened, -lead, 1) for lead in (1, 2, 3)), jnp.zeros_like(whitened))
    cross_covariance = mean_products(whitened, ahead)
    return principal_components(einsum("ik,jk->ij", cross_covariance, cross_covariance), count)


def _forecast(regressions: Regressions, given: LayerInput, layout: Layout) -> _Forecast:
    """Predict a reading's targets, mean and spread from the past, and compute the errors."""
    encoded, innovations = given.encoded, given.innovations
    targets, count = signal_counts(encoded, layout).targets, len(innovations)
    predicted = combined(regressions.slopes, jnp.concatenate([given.recent, given.units]))
    predictions, mean, size = jnp.split(predicted, [targets + 1, targets + 1 + count])
    outcomes = combined(regressions.outcomes, functions_of(encoded, innovations, layout))

    spread = jnp.maximum(size * (np.pi / 2) ** 0.5, _LEAST_SPREAD)  # as for a normal law
    is_missing = (encoded.classes == marginal.MISSING)[np.arange(count) % len(encoded.classes)]
    return _Forecast(
        outcomes=outcomes,
        predictions=predictions,
        errors=(outcomes[:targets] - predictions[:targets])[:2],
        innovations=jnp.where(is_missing, 0, (innovations - mean) / spread),
    )


def _signals(forecast: _Forecast, predictions: Array, given: LayerInput, layout: Layout) -> Array:
    """Stack the signals that the recursions carry: outcomes, errors, products and levels."""
    counts, outcomes = signal_counts(given.encoded, layout), forecast.outcomes
    first, levels = jnp.tanh(predictions[:1]), given.encoded.levels[: counts.levels]
    if counts.targets == 1:  # a bit is among the outcomes already, so take its change
        levels = levels * given.recent[1:2]
    predictive, errors = outcomes[counts.targets :], forecast.errors
    return jnp.concatenate([outcomes[:1], predictive, errors, errors[:1] * first, first**2, levels])


def _nonlinear_units(wiring: Wiring, states: Array, recent: Array, predictions: Array) -> Array:
    mixed = combined(wiring.mixing, jnp.concatenate([states, recent, predictions])) + wiring.shifts
    return jnp.concatenate([jnp.tanh(mixed), bumps(predictions[:1] / 5 + 0.5, UNITS)])
