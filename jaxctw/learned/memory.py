"""Summaries of a path's past, and what they leave unpredicted of its next reading.

Nothing is trained. Layers of fixed recursions carry the past, and linear regressions at θ choose
the signals that each layer is fed.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctw.base.jackknife import TINY
from jaxctw.base.tracing import as_float, carry_like, einsum
from jaxctw.learned import marginal, recursions
from jaxctw.learned.encoding import Encoded
from jaxctw.learned.fitting import (
    Fitted,
    bumps,
    combined,
    mean_products,
    principal,
    regression,
    standardized,
)
from jaxctw.learned.recursions import UNITS, Wiring

_LEADS = 3  # functions of a reading that are predicted: those that the past tells most about
_LEAST_SPREAD = 0.3  # one regression shrinks a predicted spread no further, lest it reach zero


class Memory(NamedTuple):
    """What the layers know at each step.

    Attributes:
        units: each layer's summaries of the past. Its last `UNITS` are bumps in a prediction.
        expected: the last layer's predictions: of the leading functions, and of the first level.
        innovations: the readings' errors, in units of their predicted spread.
        states: of each layer's recursions, after the last step.
    """

    units: Float[Array, "layers units time paths"]
    expected: Float[Array, "leads time paths"]
    innovations: Float[Array, "errors time paths"]
    states: Float[Array, "layers states paths"]


def functions_of(encoded: Encoded, innovations: Array, symbols: bool) -> Array:
    """Functions of each step's reading, scaled by how much each kind tends to matter."""
    levels = encoded.levels
    if symbols:
        return jnp.concatenate([levels, levels[1:] * levels[:-1] / 4])
    bounded = 4 * jnp.tanh(innovations / 4)
    kinds = encoded.classes[None] == np.arange(1, marginal.CLASSES)[:, None, None, None]
    parts = [
        levels,
        levels[1:] * levels[:-1] / 2,
        2 * bumps(encoded.places[:4], 8),
        2 * as_float(jax.lax.collapse(kinds, 0, 2)),
        bounded,
        bounded**2 / 2,
        bounded[1:-1] * bounded[:-2],
        bumps(bounded[:4] / 5 + 0.5, 5),
        2 * bumps(encoded.changes / 5 + 0.5, 12),
    ]
    return jnp.concatenate(parts)


def no_states(encoded: Encoded, symbols: bool, layers: int) -> Float[Array, "layers states paths"]:
    """Before the first step."""
    shape = layers, recursions.state_count(*_counts(encoded, symbols)[1:]), encoded.levels.shape[2]
    return carry_like(jnp.zeros(shape, encoded.levels.dtype), encoded.levels)


def remembered(
    recent: Array, encoded: Encoded, states: Array, symbols: bool, longest: float, fitted: Fitted
) -> Memory:
    """Run the layers on from their `states`. Each reads the one below, and the `recent` summaries.

    Those start with the constant 1 and the last value. `longest` is the slowest time scale.
    """
    leads, signals, levels = _counts(encoded, symbols)
    wiring = recursions.wire(len(states), signals, levels, len(recent) + leads + 1, longest)

    def layer(below: tuple[Array, Array], given: tuple[Wiring, Array, Any]) -> tuple[Any, Any]:
        (wires, first, _), own = given, Fitted(given[2])
        summaries = jnp.concatenate([recent, below[0]])
        expected, innovations, *inputs = _predicted(summaries, encoded, below[1], symbols, own)
        last, held = recursions.run(wires, first, *inputs)
        held = standardized(held, own)
        mixed = combined(wires.mixing, jnp.concatenate([held, recent, expected])) + wires.shifts
        curves = jnp.concatenate([jnp.tanh(mixed), bumps(expected[:1] / 5 + 0.5, UNITS)])
        units = jnp.concatenate([held, standardized(curves, own)])
        return (units, innovations), (units, expected, last, own.values if own.is_fitting else None)

    width = states.shape[1] + wiring.mixing.shape[2] + UNITS
    nothing = carry_like(jnp.zeros((width, *recent.shape[1:]), recent.dtype), recent)
    # One more error starts from the level itself, for dynamics that no warp makes linear.
    errors = jnp.concatenate([encoded.innovations, encoded.levels[:1]])
    given: Any = None if fitted.is_fitting else fitted(list)
    (_, innovations), (units, expected, states, values) = jax.lax.scan(
        layer, (nothing, errors), (wiring, states, given), unroll=not fitted.is_fitting
    )
    if fitted.is_fitting:
        fitted(lambda: values)
    return Memory(units, expected[-1], innovations, states)


def _counts(encoded: Encoded, symbols: bool) -> tuple[int, int, int]:
    """Of the leading functions, of the signals, and of the levels that those end with."""
    levels = min(len(encoded.levels), 2)
    leads = 1 if symbols and levels == 1 else _LEADS  # a binary reading has only one function
    return leads, 3 + (leads - 1) + min(leads, 2) + levels, levels


def _predicted(
    summaries: Array, encoded: Encoded, innovations: Array, symbols: bool, fitted: Fitted
) -> tuple[Array, Array, Array, Array]:
    """Regress on the `summaries`: the predictions, better innovations, and a layer's two inputs."""
    functions = functions_of(encoded, innovations, symbols)
    (leads, _, levels), count = _counts(encoded, symbols), len(innovations)

    def weights() -> tuple[Array, Array]:
        centred = functions - functions.mean((1, 2), keepdims=True)
        white = principal(mean_products(centred, centred), 4 * _LEADS)
        whitened = combined(white, functions)
        targets = jnp.concatenate([encoded.levels[:1], innovations, abs(innovations), whitened])
        direct, indirect = jnp.split(regression(summaries, targets), [1 + 2 * count], axis=1)
        # Canonical correlations: the combinations that the past tells most about, and those that
        # tell most about the next three steps.
        told = combined(indirect, summaries)
        told -= told.mean((1, 2), keepdims=True)
        best = principal(mean_products(told, told), leads)
        ahead: Any = sum(jnp.roll(combined(white, centred), -lead, 1) for lead in (1, 2, 3))
        tells = mean_products(whitened, ahead)
        telling = principal(einsum("ik,jk->ij", tells, tells), leads - 1)
        slopes = jnp.hstack([einsum("pk,kl->pl", indirect, best), direct])
        return slopes, einsum("ki,il->kl", white, jnp.hstack([best, telling]))

    slopes, chosen = fitted(weights)
    told, centre, size = jnp.split(combined(slopes, summaries), [leads + 1, leads + 1 + count])
    outcomes, expected = combined(chosen, functions), standardized(told, fitted)
    errors = (outcomes[:leads] - told[:leads])[:2]

    missing = (encoded.classes == marginal.MISSING)[np.arange(count) % len(encoded.classes)]
    spread = jnp.maximum(size * (np.pi / 2) ** 0.5, _LEAST_SPREAD)
    innovations = standardized(jnp.where(missing, 0, (innovations - centre) / spread), fitted)

    lead, own = jnp.tanh(expected[:1]), encoded.levels[:levels]
    own = own * summaries[1:2] if leads == 1 else own  # a bit is there already, so take its change
    signals = [outcomes[:1], outcomes[leads:], errors, errors[:1] * lead, lead**2, own]
    # The likelihood of each level on a grid that spans the predictions, under their usual error.
    mean, deviation, variance = fitted(lambda: (told[0].mean(), told[0].std(), errors[0].var()))
    grid = mean + deviation * as_float(np.linspace(-2.2, 2.2, recursions.LEVELS))[:, None, None]
    likelihoods = jnp.exp(-((outcomes[:1] - grid) ** 2) / (2 * variance + TINY))
    return expected, innovations, standardized(jnp.concatenate(signals), fitted), likelihoods
