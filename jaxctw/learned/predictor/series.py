"""Encoded paths, arranged for the predictor: its inputs, the lags that it reads, and the clock."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxctw.base.tracing import as_float
from jaxctw.learned.predictor.encoding import Cells, Encoded, Encoding, tamed
from jaxctw.learned.predictor.likelihood import output_count
from jaxctw.learned.predictor.marginal import MISSING, ORDINARY

LONGEST_LAG = 400  # a year of days
_CHUNK = 32  # time steps in one update, at the most: gradients are cut there
_RECENT_INPUTS = 16  # lags times variables
_DISTANT_INPUTS = 4  # the same, of values and of innovations: a season acts through either
_HATS = 12  # functions of time; a run of up to this many steps has one for each
_PROFILE_GAIN = 3.0  # a step moves one reading by a fraction of its spread; inputs should be near 1
_LEAST_SHARE = 1e-7  # of a class that was never seen


class Series(NamedTuple):
    """Paths, padded to whole chunks.

    Attributes:
        inputs: of each step, after one step of zeros. The channel varies fastest.
        history: the values and the innovations, after as many zeros as the longest lag.
        classes: as in `Encoded`.
        cells: the same.
    """

    inputs: Float[Array, "E 1+time paths"]
    history: Float[Array, "2*V lag+time paths"]
    classes: Int[Array, "C time paths"]
    cells: Cells | None


class Reader(NamedTuple):
    """What the predictor needs besides its weights and the paths.

    Attributes:
        encoding: of the output.
        lags: those that are read besides the most recent ones.
        counted: 1 at the steps that count, and 0 in a stationary path's warm-up.
        profile: for an experiment, the slope in `z` of some means at each step.
    """

    encoding: Encoding
    lags: Int[Array, " lags"]
    counted: Float[Array, " time"]
    profile: Float[Array, "features d time"]


class Chunk(NamedTuple):
    """Some steps of some paths. The axis `N` runs over both.

    Attributes:
        inputs: of the recurrent units.
        observed: what the read-out sees of the past and of the clock. The most telling come last.
        present: each step's own inputs.
        profile: as in `Reader`.
        log_odds: of the classes at these steps, which the outputs are added to.
        counted: 1 for the readings that count.
        classes: what is predicted.
        cells: the same.
    """

    inputs: Float[Array, "steps inputs paths"]
    observed: Float[Array, "features N"]
    present: Float[Array, "E N"]
    profile: Float[Array, "features d N"]
    log_odds: Float[Array, "C O N"]
    counted: Float[Array, "C N"]
    classes: Int[Array, "C N"]
    cells: Cells | None


def chunk_length(steps: int) -> int:
    """The length that cuts a path into equal chunks with the least padding."""
    return -(-steps // -(-steps // _CHUNK))


def chunk_starts(steps: int) -> np.ndarray:
    """Where the chunks begin."""
    return np.arange(0, steps, chunk_length(steps), dtype=np.int32)


def lag_counts(variables: int) -> tuple[int, int]:
    """How many recent lags are read, and how many distant ones."""
    return max(_RECENT_INPUTS // variables, 1), max(_DISTANT_INPUTS // variables, 1)


def arrange(encoded: Encoded, reader: Reader) -> Series:
    """Tame wild values, and add what variances depend on: the innovations' sizes."""
    levels, values, innovations = map(tamed, encoded[:3])
    inputs = [levels]
    if encoded.cells is not None:
        is_missing = encoded.classes == MISSING
        is_atom = (encoded.classes != ORDINARY) & ~is_missing
        inputs += [values, innovations, tamed((innovations**2 - 1) / 2), is_atom, is_missing]
    longest = (
        LONGEST_LAG if len(reader.lags) else min(lag_counts(len(values))[0] + 1, values.shape[1])
    )
    return Series(
        _padded(jnp.concatenate([as_float(x) for x in inputs]), 1, 1),
        _padded(jnp.concatenate([values, innovations]), 1, longest),
        *jax.tree.map(lambda x: _padded(x, 1), (encoded.classes, encoded.cells)),
    )


def profiled(series: Series, encoding: Encoding, steps: int) -> Float[Array, "features time paths"]:
    """The terms whose means the profile follows: a location, a rare event's odds and a scale."""
    innovations = jnp.split(series.history, 2)[1][:, -series.classes.shape[1] :][:, :steps]
    deviation = encoding.scales[1].deviation
    odds = innovations * tamed(deviation.mean(1, keepdims=True) / deviation)
    return _PROFILE_GAIN * jnp.concatenate([innovations, odds, jnp.minimum(innovations**2, 16) / 2])


def chunk_at(series: Series, reader: Reader, start: Array | int) -> Chunk:
    """The chunk that begins at `start`."""
    encoding, steps, paths = reader.encoding, len(reader.counted), series.classes.shape[2]
    length, longest = chunk_length(steps), series.history.shape[1] - series.classes.shape[1]

    def window(array: Array, shift: Array | int = 0) -> Array:
        return jax.lax.dynamic_slice_in_dim(array, start + shift, length, axis=-2)

    def by_step(table: Array) -> Array:
        table = _padded(jnp.broadcast_to(table, (*table.shape[:-1], steps)), -1)[..., None]
        return jnp.broadcast_to(window(table), (*table.shape[:-2], length, paths))

    def lagged(history: Array, lags: Array) -> Array:
        return jax.lax.collapse(jax.vmap(lambda lag: window(history, longest - lag))(lags), 0, 2)

    values, clock = jnp.split(series.history, 2)[0], by_step(_clock(encoding))
    recent = jnp.arange(2, min(lag_counts(len(values))[0] + 1, longest) + 1, dtype=jnp.int32)
    observed = [
        window(series.inputs),
        lagged(series.history, reader.lags),
        lagged(values, recent[::-1]),
    ]
    logs = jnp.log(encoding.shares + _LEAST_SHARE)
    spare = output_count(encoding.alphabet_size) - logs.shape[1] + 1
    tables = (
        reader.profile,
        jnp.pad(logs[:, 1:] - logs[:, :1], ((0, 0), (0, spare), (0, 0))),
        encoding.useful[:, None] * reader.counted[None],
    )
    present = window(series.inputs, 1)
    flattened = (
        jnp.concatenate([*observed[::-1], clock[::-1]]),
        present,
        *map(by_step, tables),
        *jax.tree.map(window, (series.classes, series.cells)),
    )
    return Chunk(
        jnp.concatenate([present, clock]).swapaxes(0, 1),
        *jax.tree.map(lambda x: jax.lax.collapse(x, x.ndim - 2), flattened),
    )


def _clock(encoding: Encoding) -> Float[Array, "K steps"]:
    """What the predictor knows of each step of an experiment: its time, and its usual reading."""
    mean, deviation = (x[:, :, 0] for x in encoding.scales[1])
    steps = mean.shape[1]
    if steps == 1:
        return mean[:0]
    hats, times = min(_HATS, steps), np.arange(steps)[None, :]
    shapes = np.maximum(1 - abs(times * (hats - 1) / (steps - 1) - np.arange(hats)[:, None]), 0)
    starts = np.exp(-times / np.array([[0.5], [2]]))
    curves = jnp.concatenate([mean, jnp.log(deviation)])
    curves -= curves.mean(1, keepdims=True)
    noise = jnp.concatenate([deviation.mean(1), jnp.ones(len(mean))]) / 4  # is not to be magnified
    curves = tamed(curves * jax.lax.rsqrt((curves**2).mean(1) + noise**2)[:, None])
    before = jnp.pad(curves[: len(mean), :-1], ((0, 0), (1, 0)))
    return jnp.concatenate([as_float(2 * np.concatenate([shapes, starts])), curves, before])


def _padded(array: Array, axis: int, before: int = 0) -> Array:
    """An array over steps, with zeros up to whole chunks."""
    widths = [(0, 0)] * array.ndim
    widths[axis] = (before, -array.shape[axis] % chunk_length(array.shape[axis]))
    return jnp.pad(array, widths)
