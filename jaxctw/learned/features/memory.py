"""Summaries of a path's past, from a stack of layers, and what they leave unpredicted."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctw.base.tracing import as_float, carry_like, einsum
from jaxctw.learned.features import recursions
from jaxctw.learned.features.inputs import Inputs
from jaxctw.learned.features.layers import (
    Layer,
    LayerInput,
    LayerOutput,
    apply_layer,
    fit_layer,
    functions_of,
    signal_counts,
)
from jaxctw.learned.features.recursions import UNITS
from jaxctw.learned.layout import Layout
from jaxctw.learned.linear import (
    Standardizer,
    bumps,
    combined,
    fit_standardizer,
    mean_squares,
    principal_components,
    regression,
)

_LONGEST_SCALE = 128  # steps, of a run's slowest recursion
# Of a layer, for each earlier reading. A dozen smooth functions of one number span any other.
_UNITS_PER_READING = 14


class MemoryModel(NamedTuple):
    """The constants of the memory.

    Attributes:
        recent_bumps: the standardization of the bumps in the last readings.
        layers: stacked along a leading axis.
        error_weights: the map from the functions of a reading to the largest components of its
            error.
        error_slopes: the map from the summaries to what they predict of those components.
        detail_slopes: the map from the summaries to the details of a process. A run's are not
            centred.
    """

    recent_bumps: Standardizer
    layers: Layer
    error_weights: Float[Array, "functions errors"]
    error_slopes: Float[Array, "summaries errors"]
    detail_slopes: Float[Array, "summaries details"] | None


class Past(NamedTuple):
    """Summaries of the steps before each.

    Attributes:
        recent: the constant 1, and the lags.
        predictions: the predictions of the last layer. The last of them is that of the first level.
        curves: functions of the time, and bumps in the last readings and in the first prediction.
        lower_units: the units of all layers but the last.
        last_units: the units of the last layer.
    """

    recent: Array
    predictions: Array
    curves: Array
    lower_units: Array
    last_units: Array


class Memory(NamedTuple):
    """What is known at each step, as `(rows, time, paths)`.

    Attributes:
        past: the summaries of the earlier steps.
        errors: the largest components of what those leave unpredicted of the reading.
        innovations: the variables' own errors, in units of their predicted spread.
        details: functions that resolve the law of the reading finely.
    """

    past: Past
    errors: Array
    innovations: Array
    details: Array


def first_states(inputs: Inputs, layout: Layout) -> Float[Array, "layers states paths"]:
    """Return the states of the recursions before the first step."""
    counts, levels = signal_counts(inputs.encoded, layout), inputs.encoded.levels
    states = recursions.state_count(counts.signals, counts.levels)
    zeros = jnp.zeros((layout.sizes.layers, states, levels.shape[2]), levels.dtype)
    # A run of one step has no other states, and XLA would spend seconds folding their moments.
    return jax.lax.optimization_barrier(carry_like(zeros, levels))


def fit_memory(inputs: Inputs, layout: Layout) -> tuple[MemoryModel, Array]:
    """Fit the layers of memory to paths at θ, and also return what they leave unpredicted."""
    recent_bumps = fit_standardizer(_recent_bumps(inputs, layout))
    given = _first_input(recent_bumps, inputs, layout)
    counts = signal_counts(inputs.encoded, layout)
    longest = min(layout.block, _LONGEST_SCALE) if layout.is_experiment else layout.block / 4
    others = len(given.recent) + counts.targets + 1
    wirings = recursions.wire(layout.sizes.layers, counts.signals, counts.levels, others, longest)

    def fit_next(below: LayerInput, own: Any) -> tuple[LayerInput, tuple[Layer, LayerOutput]]:
        wiring, state = own
        layer, output = fit_layer(wiring, state, below, layout)
        return below._replace(units=output.units, innovations=output.innovations), (layer, output)

    of_layers: Any = wirings, first_states(inputs, layout)
    layers, outputs = jax.lax.scan(fit_next, given, of_layers)[1]
    innovations = outputs.innovations[-1]
    summaries = jnp.concatenate(_past(given.recent, outputs, inputs, layout))
    functions = functions_of(inputs.encoded, innovations, layout)
    slopes = regression(summaries, functions)
    residuals = functions - combined(slopes, summaries)
    weights = principal_components(mean_squares(residuals), layout.sizes.errors)

    details, detail_slopes = _details(inputs, innovations, layout), None
    if not layout.is_experiment and len(details):  # uncentred, they would leak across blocks
        detail_slopes = regression(summaries, details)
    error_slopes = einsum("pk,kl->pl", slopes, weights)
    model = MemoryModel(recent_bumps, layers, weights, error_slopes, detail_slopes)
    return model, combined(weights, residuals)


def recall(
    model: MemoryModel, states: Array, inputs: Inputs, layout: Layout
) -> tuple[Memory, Array]:
    """Run the layers on from their `states`. It also gives their states after the last step."""
    given = _first_input(model.recent_bumps, inputs, layout)

    def apply_next(below: LayerInput, own: Any) -> tuple[LayerInput, LayerOutput]:
        layer, state = own
        output = apply_layer(layer, state, below, layout)
        return below._replace(units=output.units, innovations=output.innovations), output

    _, outputs = jax.lax.scan(apply_next, given, (model.layers, states), unroll=True)
    past, innovations = _past(given.recent, outputs, inputs, layout), outputs.innovations[-1]
    summaries = jnp.concatenate(past)
    functions = functions_of(inputs.encoded, innovations, layout)
    errors = combined(model.error_weights, functions) - combined(model.error_slopes, summaries)
    details = _details(inputs, innovations, layout)
    if model.detail_slopes is not None:
        details -= combined(model.detail_slopes, summaries)
    return Memory(past, errors, innovations, details), outputs.last_state


def has_many_variables(inputs: Inputs, layout: Layout) -> bool:
    """Whether there are more than the leading errors can speak for."""
    return len(inputs.encoded.values) > (layout.sizes.errors if layout.has_symbols else 2)


def _recent_bumps(inputs: Inputs, layout: Layout) -> Array:
    """Compute smooth bumps in the last readings' positions. Symbols need none."""
    positions = inputs.earlier_positions
    if layout.has_symbols:
        return positions[:0]
    return bumps(positions, max(layout.sizes.bumps // 2 // len(positions), 6))


def _first_input(recent_bumps: Standardizer, inputs: Inputs, layout: Layout) -> LayerInput:
    """Make the first layer's input, with zeros below it so that all layers have one shape."""
    encoded, counts = inputs.encoded, signal_counts(inputs.encoded, layout)
    ones = jnp.ones_like(encoded.values[:1])
    recent = [ones, inputs.lags, inputs.time, recent_bumps(_recent_bumps(inputs, layout))]
    width = recursions.unit_count(counts.signals, counts.levels)
    units = carry_like(jnp.zeros((width, *ones.shape[1:]), ones.dtype), encoded.values)
    # One more innovation starts from the level itself, for dynamics that no warp makes linear.
    innovations = jnp.concatenate([encoded.innovations, encoded.levels[:1]])
    return LayerInput(encoded, jnp.concatenate(recent), units, innovations)


def _past(recent: Array, outputs: LayerOutput, inputs: Inputs, layout: Layout) -> Past:
    """Sort the summaries of the past into the groups that the kinds of features read."""
    lags, curves = jnp.split(recent, [1 + len(inputs.lags)])
    last_units, prediction_bumps = jnp.split(outputs.units[-1], [outputs.units.shape[1] - UNITS])
    earlier = (layout.warm_up + layout.block - 1) * len(inputs.encoded.values)

    def thinned(units: Array) -> Array:
        """Keep, evenly spaced, as many as the earlier readings of a very short run can use."""
        most = _UNITS_PER_READING * earlier * max(len(units) // len(last_units), 1)
        return units if len(units) <= most else units[np.arange(most) * len(units) // most]

    return Past(
        recent=lags,
        predictions=outputs.predictions[-1],
        curves=jnp.concatenate([curves, prediction_bumps])[: None if earlier else 0],
        lower_units=thinned(jax.lax.collapse(outputs.units[:-1], 0, 2)),
        last_units=thinned(last_units),
    )


def _details(inputs: Inputs, innovations: Array, layout: Layout) -> Array:
    """Bumps in the reading and in its innovation; or each symbol, if symbols share codes."""
    encoded, count = inputs.encoded, layout.sizes.bumps
    if layout.has_symbols:
        shares_codes = len(encoded.values) < len(encoded.positions) * (layout.alphabet_size - 1)
        symbols = np.arange(layout.alphabet_size * shares_codes)[:, None, None, None]
        return as_float(jax.lax.collapse(encoded.positions[None] == symbols, 0, 2))
    return jnp.concatenate(
        [bumps(inputs.local, count), bumps(innovations[:2] / 8 + 0.5, count // 2)]
    )
