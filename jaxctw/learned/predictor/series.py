"""Encoded paths, arranged for the predictor: its inputs, and the lags that it reads."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxctw.learned.plan import CHUNK
from jaxctw.learned.predictor.encoding import Cells, Encoded

_RECENT_INPUTS = 32  # lags times values
_DISTANT_INPUTS = 6  # the same, of values and of innovations: a season acts through either
LONGEST_LAG = 400  # a year of days


class Series(NamedTuple):
    """Encoded paths, arranged for the predictor.

    Attributes:
        inputs: of the recurrent units.
        history: the values and the innovations, after `LONGEST_LAG` zeros.
        targets: what is predicted.
        distant: the lags that are read besides the most recent ones.
    """

    inputs: Float[Array, "time E paths"]
    history: Float[Array, "2*V padded paths"]
    targets: Cells | Array
    distant: Int[Array, " lags"]

    def chunk(self, start: Array) -> Float[Array, "CHUNK E paths"]:
        """The inputs from `start`."""
        return jax.lax.dynamic_slice_in_dim(self.inputs, start, CHUNK)


def lag_counts(values: int) -> tuple[int, int]:
    """How many recent lags are read, and how many distant ones."""
    return max(_RECENT_INPUTS // values, 2), max(_DISTANT_INPUTS // values, 2)


def arrange(encoded: Encoded, distant: Array) -> Series:
    """Add what variances depend on, the innovations' sizes, and tame wild values."""
    inputs, innovations = _tamed(encoded.values), _tamed(encoded.innovations)
    history = jnp.pad(jnp.concatenate([inputs, innovations]), ((0, 0), (LONGEST_LAG, 0), (0, 0)))
    if isinstance(encoded.targets, Cells):
        inputs = jnp.concatenate([inputs, innovations, _tamed((innovations**2 - 1) / 2)])
    return Series(inputs.swapaxes(0, 1), history, encoded.targets, distant)


def _tamed(x: Array) -> Array:
    """The identity to about 4, and never past 12."""
    return x * jax.lax.rsqrt(1 + jnp.minimum(jnp.abs(x), 1e6) ** 2 / 144)
