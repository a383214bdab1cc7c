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

from jaxctw.base.tracing import as_float, einsum
from jaxctw.learned.predictor.likelihood import log_likelihood, output_count
from jaxctw.learned.predictor.series import Chunk

# Larger layers cost more time than they win back at a budget of 1e7.
_UNITS, _HIDDEN = 16, 24
_LONGEST_MEMORY = 256  # the slowest unit's time constant at the start
_BY_Z = 0.02  # the size of the weights on `z` at the start: small, but off the saddle at 0


class Weights(NamedTuple):
    """The matrices.

    Attributes:
        recurrent: from the units and the inputs to the units' gates and targets.
        hidden: from the units and the observed past to the hidden layer.
        across: from earlier channels of the same step to each channel's hidden layer, if any.
        output: from the hidden layer, the units and the observed past to the outputs.
        biases: of the recurrent layer, the hidden layer and the outputs.
        filter_by_z: from `z` to the gains and shifts of the recurrent layer.
        read_out_by_z: the same for the hidden layer, and the outputs' shifts.
        by_profile: the same again, from what `z` does to this step of an experiment on average.
    """

    recurrent: Array
    hidden: Array
    across: Array | None
    output: Array
    biases: Array
    filter_by_z: Array
    read_out_by_z: Array
    by_profile: Array | None

    def in_units(self, change: Float[Array, "d d"]) -> "Weights":
        """The same predictor, for a `z` that `change` takes to the present one."""
        return self._replace(
            filter_by_z=einsum("mk,kl->ml", self.filter_by_z, change),
            read_out_by_z=einsum("mk,kl->ml", self.read_out_by_z, change),
        )


def initial_weights(key: Array, chunk: Chunk, alphabet_size: int, d: int) -> Weights:
    """Units start as running means of random mixtures of the inputs, at many time constants."""
    channels, inputs = len(chunk.classes), chunk.inputs.shape[1]
    outputs = channels * output_count(alphabet_size)
    units = _UNITS + 4 * min(channels - 1, 4)
    features, keys = units + len(chunk.observed), iter(jax.random.split(key, 5))

    def normal(rows: int, columns: int) -> Array:
        return as_float(jax.random.normal(next(keys), (rows, columns))) / columns**0.5

    def zeros(*shape: int) -> Array:
        return as_float(np.zeros(shape))

    gates = np.repeat([0.3, 1.0], units)[:, None]
    return Weights(
        jnp.concatenate(
            [0.1 * normal(2 * units, units), gates * normal(2 * units, inputs)], axis=1
        ),
        normal(_HIDDEN, features),
        zeros(channels * _HIDDEN, len(chunk.present)) if channels > 1 else None,
        zeros(outputs, _HIDDEN + features),
        zeros(2 * units + _HIDDEN + outputs, 1),
        _BY_Z * normal(4 * units, d),
        _BY_Z * normal(2 * _HIDDEN + outputs, d),
        zeros(2 * _HIDDEN + outputs, len(chunk.profile)) if len(chunk.profile) else None,
    )


def first_state(weights: Weights, z: Float[Array, "d paths"]) -> Float[Array, "units paths"]:
    """Before the first step."""
    return 0 * z[:1].repeat(len(weights.recurrent) // 2, axis=0)


def recurrence(weights: Weights, z: Float[Array, "d paths"]) -> Callable[[Array, Array], Array]:
    """The step `(h, inputs) -> h + σ(a) (2 tanh(b / 2) - h)` of minimal gated units."""
    units = len(weights.recurrent) // 2
    times = np.geomspace(1.5, _LONGEST_MEMORY, units)
    slowness = as_float(np.append(-np.log(times - 1), np.zeros(units)))
    gain, shift = jnp.split(einsum("md,db->mb", weights.filter_by_z, z), 2)
    shift += weights.biases[: 2 * units] + slowness[:, None]

    def step(state: Array, inputs: Array) -> Array:
        sums = einsum("oi,ib->ob", weights.recurrent, jnp.concatenate([state, inputs]))
        gate, target = jnp.split(sums * (1 + gain) + shift, 2)
        return state + jax.nn.sigmoid(gate) * (2 * jnp.tanh(target / 2) - state)

    return step


def chunk_units(
    weights: Weights, chunk: Chunk, z: Float[Array, "d paths"], state: Array
) -> tuple[Float[Array, "units paths"], Float[Array, "steps units paths"]]:
    """The units after the chunk, and before each of its steps."""
    step = recurrence(weights, z)
    return jax.lax.scan(lambda h, x: (step(h, x), h), state, chunk.inputs)


def chunk_log_likelihood(outputs: Float[Array, "C O N"], chunk: Chunk) -> Float[Array, " N"]:
    """The log probability of each step of each path."""
    return (log_likelihood(outputs, chunk.classes, chunk.cells) * chunk.counted).sum(0)


def chunk_outputs(
    weights: Weights, chunk: Chunk, z: Float[Array, "d N"], units: Float[Array, "steps units paths"]
) -> tuple[Float[Array, "C O N"], Float[Array, "H N"]]:
    """The parameters of each channel's law, and the hidden layer's view of the past.

    A third of that layer is linear, and a direct linear map stands beside it.
    """
    units, channels = jax.lax.collapse(units.swapaxes(0, 1), 1), len(chunk.classes)
    by_z = weights.read_out_by_z
    if weights.by_profile is not None:
        by_z = jnp.concatenate([by_z, weights.by_profile], axis=1)
        z = jnp.concatenate([z, (chunk.profile * z[None]).sum(1)])
    last, direct = jnp.split(weights.output, [_HIDDEN], axis=1)
    on_units, on_observed = jnp.split(
        jnp.concatenate([weights.hidden, direct]), [len(units)], axis=1
    )
    on_state = jnp.concatenate([on_units, by_z[_HIDDEN:]], axis=1)
    sums = einsum("oi,in->on", on_state, jnp.concatenate([units, z]))
    sums += einsum("oi,in->on", on_observed, chunk.observed) + weights.biases[2 * len(units) :]
    hidden, direct = jnp.split(sums, [_HIDDEN])
    curved = (np.arange(_HIDDEN) % 3 > 0)[:, None]
    gain = 0.5 + einsum("hd,dn->hn", by_z[:_HIDDEN], z)

    def outputs(matrix: Array, sums: Array) -> Array:
        return einsum("oh,hn->on", matrix, jnp.where(curved, jnp.tanh(sums), sums) * gain)

    if weights.across is None:
        found = (outputs(last, hidden) + direct)[None]
    else:  # each channel's law is conditional on the channels before it
        earlier = np.arange(len(chunk.present))[None, :] % channels < np.arange(channels)[:, None]
        across = weights.across.reshape(channels, _HIDDEN, -1) * earlier[:, None, :]
        each = hidden[None] + einsum("chi,in->chn", across, chunk.present)
        found = jax.vmap(outputs)(last.reshape(channels, -1, _HIDDEN), each)
        found += direct.reshape(found.shape)
    return found + chunk.log_odds, jnp.where(curved, jnp.tanh(hidden), hidden)
