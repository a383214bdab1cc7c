"""The predictor `q(x | past, z)` of a path simulated at the offset `z` from θ.

Gated recurrent units carry the distant past, and single lags are read directly. `z` scales and
shifts every layer's sums, so it can change the filter as well as the read-out. Arrays have their
features first and their paths last, so that elementwise work runs along the paths.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctw.base.tracing import as_float, carry_like, einsum
from jaxctw.learned.plan import CHUNK
from jaxctw.learned.predictor.encoding import Cells, Encoding
from jaxctw.learned.predictor.likelihood import log_likelihood, output_count
from jaxctw.learned.predictor.series import LONGEST_LAG, Series, lag_counts

# At these sizes the development cases leave 1% to 4% unlearned, which is less than their noise.
_UNITS, _HIDDEN = 16, 24
_LONGEST_MEMORY = 256  # the slowest unit's time constant at the start
_DECAY = 2.0  # at a budget of 1e6 it won back about 6% of a log-normal law's information
_BY_Z = 0.02  # the size of the weights on `z` at the start: small, but off the saddle at 0


class Weights(NamedTuple):
    """The matrices. A last column of a layer is its bias.

    Attributes:
        recurrent: from the units and the inputs to the units' gates and targets.
        hidden: from the units and the observed past to the hidden layer.
        across: from earlier channels of the same step to each channel's hidden layer, if any.
        output: from the hidden layer, the units and the observed past to the outputs.
        filter_by_z: from `z` to the gains and shifts of the recurrent layer.
        read_out_by_z: the same for the hidden layer, and the outputs' shifts.
    """

    recurrent: Array
    hidden: Array
    across: Array | None
    output: Array
    filter_by_z: Array
    read_out_by_z: Array

    def decay(self) -> "Weights":
        """The pull toward zero, which keeps the read-out from fitting noise in the many lags."""
        hidden, output = (_DECAY * x.at[:, -1].set(0) for x in (self.hidden, self.output))
        return jax.tree.map(jnp.zeros_like, self)._replace(hidden=hidden, output=output)

    def in_units(self, factors: Float[Array, " d"]) -> "Weights":
        """The same predictor, for a `z` whose units are `factors` times as large."""
        return self._replace(
            filter_by_z=self.filter_by_z * factors[None, :],
            read_out_by_z=self.read_out_by_z * factors[None, :],
        )


def initial_weights(key: Array, encoding: Encoding, d: int) -> Weights:
    """Units start as running means of random mixtures of the inputs, at many time constants."""
    values, channels = len(encoding.mean), encoding.channels
    inputs = values if encoding.alphabet_size else 3 * values
    outputs = output_count(encoding.alphabet_size)
    units = _UNITS + 4 * min(channels - 1, 4)
    recent, distant = lag_counts(values)
    features = units + inputs + values * (recent + 2 * distant)
    keys = jax.random.split(key, 5)

    def normal(i: int, rows: int, columns: int) -> Array:
        return as_float(jax.random.normal(keys[i], (rows, columns))) / columns**0.5

    gates = np.repeat([0.3, 1.0], units)[:, None]
    recurrent = jnp.concatenate(
        [0.1 * normal(0, 2 * units, units), gates * normal(1, 2 * units, inputs)], axis=1
    )
    biases = jnp.pad(encoding.log_odds, ((0, 0), (0, outputs - encoding.log_odds.shape[1])))
    return Weights(
        jnp.pad(recurrent, ((0, 0), (0, 1))),
        jnp.pad(normal(2, _HIDDEN, features), ((0, 0), (0, 1))),
        as_float(np.zeros((channels * _HIDDEN, inputs))) if channels > 1 else None,
        jnp.pad(biases.reshape(-1, 1), ((0, 0), (_HIDDEN + features, 0))),
        _BY_Z * normal(3, 4 * units, d),
        _BY_Z * normal(4, 2 * _HIDDEN + channels * outputs, d),
    )


def recurrence(weights: Weights, z: Float[Array, "d paths"]) -> Callable[[Array, Array], Array]:
    """The step `(h, inputs) -> h + σ(a) (2 tanh(b / 2) - h)` of minimal gated units."""
    units = len(weights.recurrent) // 2
    times = np.geomspace(1.5, _LONGEST_MEMORY, units)
    slowness = as_float(np.append(-np.log(times - 1), np.zeros(units)))
    gain, shift = jnp.split(einsum("md,db->mb", weights.filter_by_z, z), 2)
    matrix, bias = jnp.split(weights.recurrent, [weights.recurrent.shape[1] - 1], axis=1)
    shift += bias + slowness[:, None]

    def step(state: Array, inputs: Array) -> Array:
        sums = einsum("oi,ib->ob", matrix, jnp.concatenate([state, inputs])) * (1 + gain) + shift
        gate, target = jnp.split(sums, 2)
        return state + jax.nn.sigmoid(gate) * (2 * jnp.tanh(target / 2) - state)

    return step


def warmed_state(weights: Weights, z: Float[Array, "d paths"], series: Series, steps: int) -> Array:
    """The units after the first `steps` of each path."""
    step = recurrence(weights, z)
    start = carry_like(jnp.zeros((len(weights.recurrent) // 2, z.shape[1]), z.dtype), weights)
    return jax.lax.scan(lambda h, x: (step(h, x), None), start, series.inputs[:steps])[0]


def chunk_units(
    weights: Weights, z: Float[Array, "d paths"], state: Array, series: Series, start: Array
) -> tuple[Float[Array, "units paths"], Float[Array, "CHUNK units paths"]]:
    """The units after the `CHUNK` steps from `start`, and before each of them."""
    step = recurrence(weights, z)
    return jax.lax.scan(lambda h, x: (step(h, x), h), state, series.chunk(start))


def chunk_log_likelihood(
    weights: Weights, z: Float[Array, "d paths"], units: Array, series: Series, start: Array
) -> Float[Array, "terms paths"]:
    """The log probability of each channel at each of those steps."""
    terms = log_likelihood(*chunk_outputs(weights, z, units, series, start))
    return terms.reshape(-1, z.shape[1])


def chunk_outputs(
    weights: Weights, z: Float[Array, "d paths"], units: Array, series: Series, start: Array
) -> tuple[Float[Array, "C O steps"], Cells | Array]:
    """The parameters of each channel's law at those steps, and what they are to predict."""

    def window(array: Array, offset: Array | int = 0) -> Array:
        return _flat(jax.lax.dynamic_slice_in_dim(array, start + offset, CHUNK, axis=1))

    def lagged(history: Array, lags: Array) -> Array:
        return jax.lax.collapse(
            jax.vmap(lambda lag: window(history, LONGEST_LAG - lag))(lags), 0, 2
        )

    values = series.history[: len(series.history) // 2]
    recent = jnp.arange(2, lag_counts(len(values))[0] + 2, dtype=jnp.int32)
    units, previous, present = (
        _flat(x.swapaxes(0, 1)) for x in (units, series.chunk(start - 1), series.chunk(start))
    )
    observed = jnp.concatenate(
        [
            previous,
            lagged(values, recent),
            lagged(series.history, series.distant),
            jnp.ones_like(units[:1]),
        ]
    )
    targets = jax.tree.map(window, series.targets)
    earlier = _earlier_channels(targets, len(present))
    return _read_out(weights, jnp.tile(z, (1, CHUNK)), units, observed, present, earlier), targets


def _flat(array: Array) -> Array:
    return array.reshape(len(array), -1)


def _read_out(
    weights: Weights, z: Array, units: Array, observed: Array, present: Array, earlier: np.ndarray
) -> Float[Array, "C O steps"]:
    """One hidden layer, a third of it linear, beside a direct linear map."""
    channels = len(earlier)
    last, direct = jnp.split(weights.output, [_HIDDEN], axis=1)

    def layer(matrix: Array, by_z: Array) -> Array:
        on_units, on_observed = jnp.split(matrix, [len(units)], axis=1)
        varying = jnp.concatenate([on_units, by_z], axis=1)
        return einsum("oi,in->on", varying, state) + einsum("oi,in->on", on_observed, observed)

    state = jnp.concatenate([units, z])
    gain, shifts = jnp.split(weights.read_out_by_z, [_HIDDEN])
    hidden, direct = jnp.split(layer(jnp.concatenate([weights.hidden, direct]), shifts), [_HIDDEN])
    curved, gain = (np.arange(_HIDDEN) % 3 > 0)[:, None], 0.5 + einsum("hd,dn->hn", gain, z)

    def outputs(matrix: Array, sums: Array) -> Array:
        return einsum("oh,hn->on", matrix, jnp.where(curved, jnp.tanh(sums), sums) * gain)

    if weights.across is None:
        return (outputs(last, hidden) + direct)[None]
    across = weights.across.reshape(channels, _HIDDEN, -1) * earlier[:, None, :]
    each = hidden[None] + einsum("chi,in->chn", across, present)
    found = jax.vmap(outputs)(last.reshape(channels, -1, _HIDDEN), each)
    return found + direct.reshape(found.shape)


def _earlier_channels(targets: Cells | Array, inputs: int) -> np.ndarray:
    """Which inputs of a step each channel's law is conditional on: those of earlier channels."""
    channels, index = len(jax.tree.leaves(targets)[0]), np.arange(inputs)
    owner = index % channels if isinstance(targets, Cells) else index * channels // inputs
    return owner[None, :] < np.arange(channels)[:, None]
