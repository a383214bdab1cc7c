"""What the features of a step can read directly: the reading, its recent past, and the time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxctw.base.tracing import as_float
from jaxctw.learned.features.encoding import Encoded
from jaxctw.learned.layout import Layout
from jaxctw.learned.linear import delayed, fit_standardizer, lagged

LONGEST_LAG = 400
_RECENT_IN_RUN, _RECENT_IN_PROCESS = 8, 14  # past values that are read directly, of all variables
_SHORT, _LONG = 8, 32  # steps, of the two moving averages
_COSINES = 6  # in time, by which a run's score may change as it goes


class Inputs(NamedTuple):
    """Each is `(rows, time, paths)`. Nothing but `encoded` and `local` reads the present step.

    Attributes:
        encoded: the readings.
        previous: the values one step back.
        second_previous: the values two steps back.
        lags: the values at the `recent_lags`, and then at the distant lags.
        earlier_positions: the positions of the last readings, and of one at a distant lag.
        short_average: a moving average of each variable's past values.
        long_average: a moving average over more steps.
        volatility: the short average of each squared innovation, less 1.
        local: the positions; and for a run their local means, which resolve levels that lie closer
            than the noise.
        time: functions of the time in a run, which are the same in all paths.
        design_scores: the scores of a whole run, by its own design, at each of its steps. There may
            be none.
    """

    encoded: Encoded
    previous: Array
    second_previous: Array
    lags: Array
    earlier_positions: Array
    short_average: Array
    long_average: Array
    volatility: Array
    local: Array
    time: Array
    design_scores: Array


def recent_lags(encoded: Encoded, layout: Layout) -> int:
    """How many steps back every variable is read."""
    variables, steps, _ = encoded.values.shape
    values = _RECENT_IN_RUN if layout.is_experiment else _RECENT_IN_PROCESS
    return max(min(values // variables, steps - 1), 1)


def fit_time(encoded: Encoded, layout: Layout) -> Float[Array, "curves time 1"]:
    """Compute functions of the time in a run: cosines, and the course of the mean and spread.

    That course shows the inputs that drive a run.
    """
    levels = encoded.levels[:2]
    steps = levels.shape[1]
    if not layout.is_experiment or steps == 1:
        return jnp.zeros((0, 1, 1), levels.dtype)
    frequencies = 1 + np.arange(min(_COSINES, steps - 1))
    cosines = as_float(np.cos(np.outer(frequencies, np.arange(steps) + 0.5) * np.pi / steps))
    mean, spread = levels.mean(2, keepdims=True), levels.std(2, keepdims=True)
    curves = jnp.concatenate([cosines[..., None], mean, delayed(mean, 1), jnp.log(spread + 1e-3)])
    return fit_standardizer(curves)(curves)


def inputs_of(
    encoded: Encoded, distant: Int[Array, " lags"], time: Array, layout: Layout
) -> Inputs:
    """Compute what the features read at each step of whole paths, with these `distant` lags."""

    def far_back(values: Array, lag: Array) -> Array:
        padded = jnp.pad(values, ((0, 0), (LONGEST_LAG, 0), (0, 0)))
        return jax.lax.dynamic_slice_in_dim(padded, LONGEST_LAG - lag, values.shape[1], 1)

    values, positions = encoded.values, encoded.positions[:2]
    lags = [lagged(values, recent_lags(encoded, layout)), *(far_back(values, x) for x in distant)]
    earlier = [delayed(positions, 1), *(far_back(positions[:1], lag) for lag in distant[:1])]
    local = [positions]
    if layout.is_experiment and len(values) <= 2:
        local.append((positions + delayed(positions, 1) + delayed(positions, 2)) / 3)
    short_average = _past_average(values, _SHORT)
    blocks_of_short = (delayed(short_average, lag) for lag in range(0, _LONG, _SHORT))
    inputs = Inputs(
        encoded=encoded,
        previous=delayed(values, 1),
        second_previous=delayed(values, 2),
        lags=jnp.concatenate(lags),
        earlier_positions=jnp.concatenate(earlier),
        short_average=short_average,
        long_average=sum(blocks_of_short, jnp.zeros_like(values)) * (_SHORT / _LONG) ** 0.5,
        volatility=_past_average(encoded.innovations**2 - 1, _SHORT),
        local=jnp.concatenate(local),
        time=jnp.broadcast_to(time, (len(time), *values.shape[1:])),
        design_scores=values[:0],
    )
    # The past of a very short run is all zeros, and XLA would spend seconds folding those.
    return jax.lax.optimization_barrier(inputs)


def _past_average(values: Array, steps: int) -> Array:
    """Sum the last `steps` values over `sqrt(steps)`, which keeps the variance of white noise."""
    past = (delayed(values, lag) for lag in range(1, steps + 1))
    return sum(past, jnp.zeros_like(values)) / steps**0.5
