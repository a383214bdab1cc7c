"""The five sources in the experiments of Shi and Rojas."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxctw.base.tracing import einsum
from jaxctw.sources.hidden import HiddenMarkovSource
from jaxctw.sources.markov import MarkovSource


def symmetric_chain() -> MarkovSource:
    """A binary chain that repeats its symbol with probability `p = σ(θ)`, so `I = p(1 - p)`."""
    return MarkovSource(_symmetric, alphabet_size=2, order=1)


def four_state_chain() -> MarkovSource:
    """A softmax chain on a ring. `θ` weights staying, moving forward, and the states 0 and 1."""
    return MarkovSource(_four_state, alphabet_size=4, order=1)


def parity_chain() -> MarkovSource:
    """A binary chain of order 4, with logit `0.2 + 0.25 z₄ - 0.15 z₃ + (0.35 + θ) z₁z₂z₃z₄`.

    `z_k = ±1` is the sign of the symbol `k` steps back.
    """
    return MarkovSource(_parity, alphabet_size=2, order=4)


def pattern_chain() -> MarkovSource:
    """A binary chain with logit `θ_k` after the past ends in 0, 01, 011 or 111 (recent last)."""
    return MarkovSource(_pattern, alphabet_size=2, order=3)


def hidden_markov() -> HiddenMarkovSource:
    """Make a source of two states that switch with probability 0.1, and are read with noise.

    A state is misread with probability `0.05 + 0.4 σ(3θ)`.
    """
    return HiddenMarkovSource(_switching, _misreading, alphabet_size=2)


def _vector(theta: Array, size: int) -> Array:
    if jnp.size(theta) != size:
        raise ValueError(f"theta has {jnp.size(theta)} entries, but this source takes {size}.")
    return jnp.reshape(theta, size)


def _binary(logits: Array) -> Array:
    return jax.nn.sigmoid(jnp.stack([-logits, logits], axis=1))


def _symmetric(theta: Array) -> Array:
    return _binary(_vector(theta, 1) * np.array([-1, 1]))


def _four_state(theta: Array) -> Array:
    i, j = np.indices((4, 4))
    forward = ((j - i) % 4 == 1).astype(float) - ((j - i) % 4 == 3)
    features = np.stack([i == j, forward, j <= 1], axis=-1)
    return jax.nn.softmax(einsum("ijk,k->ij", features, _vector(theta, 3)))


def _parity(theta: Array) -> Array:
    z = 2 * np.indices((2,) * 4).reshape(4, -1) - 1
    return _binary(0.2 + 0.25 * z[3] - 0.15 * z[2] + (0.35 + _vector(theta, 1)) * z.prod(0))


def _pattern(theta: Array) -> Array:
    return _binary(_vector(theta, 4)[np.array([0, 0, 0, 0, 1, 1, 2, 3])])


def _switching(theta: Array) -> np.ndarray:
    return np.array([[0.9, 0.1], [0.1, 0.9]])


def _misreading(theta: Array) -> Array:
    error = 0.05 + 0.4 * jax.nn.sigmoid(3 * _vector(theta, 1)[0])
    return jnp.array([[1 - error, error], [error, 1 - error]])
