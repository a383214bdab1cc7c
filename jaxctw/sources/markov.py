"""Markov sources of any order."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxctw.base.checks import as_key, whole_number
from jaxctw.base.types import Key, Parameters, Size
from jaxctw.ctw.levels import deepest_within
from jaxctw.runtime.workarounds import unbatched_on_cpu
from jaxctw.simulate.parameters import as_parameters
from jaxctw.sources import chains
from jaxctw.sources.words import random_words

_MAX_STATES = 4096  # the stationary law is a dense solve


@dataclasses.dataclass(frozen=True)
class MarkovSource:
    """A stationary Markov source, callable as `source(key, theta, length)`.

    Attributes:
        transition: a JAX function from `theta` to an `(A**order, A)` table. Its rows are
            contexts, most recent symbol first, and the chain must have one stationary law.
        alphabet_size: `A`.
        order: how many past symbols the next one depends on.

    Example:
        >>> import jax.numpy as jnp
        >>> from jaxctw.sources import MarkovSource
        >>> coin = MarkovSource(lambda p: jnp.array([[1 - p, p]]), alphabet_size=2, order=0)
        >>> coin.fisher_information(0.5).tolist()
        [[4.0]]
    """

    transition: Callable[[Any], Any]
    alphabet_size: int
    order: int = 1

    def __post_init__(self) -> None:
        size = whole_number(self.alphabet_size, "alphabet_size", 2)
        order = whole_number(self.order, "order", 0)
        highest = deepest_within(_MAX_STATES * size, size)
        if order > highest:
            raise ValueError(
                f"order={order} gives more than {_MAX_STATES} contexts, too many to solve for the "
                f"stationary law. Use order {highest} or less, or write a plain simulator."
            )
        object.__setattr__(self, "alphabet_size", size)
        object.__setattr__(self, "order", order)

    def __call__(self, key: Key, theta: Parameters, length: Size) -> Int[Array, " length"]:
        """Simulate one path, started from the stationary law."""
        length = whole_number(length, "length", 0)
        return _path(as_key(key), self._table(theta), self.order, length)

    def fisher_information(self, theta: Parameters) -> Float[Array, "d d"]:
        """The exact information rate."""
        return chains.information(_stationary(self._table(theta), self.order), self._table, theta)

    def kl_rate(self, theta: Parameters, other: Parameters) -> Float[Array, ""]:
        """The exact rate of `D(P_theta ‖ P_other)`."""
        table = self._table(theta)
        return chains.divergence(_stationary(table, self.order), table, self._table(other))

    def _table(self, theta: Parameters) -> Array:
        shape = (self.alphabet_size**self.order, self.alphabet_size)
        return chains.checked_table(self.transition, as_parameters(theta), shape, "transition")


@functools.partial(jax.jit, static_argnums=(2, 3))
def _path(key: Array, table: Array, order: int, length: int) -> Array:
    """Simulate a stationary path of a Markov chain of this order."""
    law = unbatched_on_cpu(lambda table: _stationary(table, order))(table)
    start = chains.first_state(law, key)
    valid = jnp.isfinite(law.sum() + table.sum())
    advance = functools.partial(_advance, table.shape[1], order)
    words = random_words(key, 1, length)
    return chains.walk(chains.thresholds(table), start, words, advance, valid)


def _advance(size: int, order: int, context: Any, symbol: Any) -> Any:
    if not order:
        return context
    older = jax.lax.div(context, np.int32(size)) if order > 1 else 0
    return symbol * size ** (order - 1) + older


def _stationary(table: Array, order: int) -> Array:
    contexts, symbols = np.indices(table.shape, dtype=np.int32)
    following = _advance(table.shape[1], order, contexts, symbols)
    moves = jnp.zeros((len(table), len(table)), table.dtype)
    return chains.stationary_law(moves.at[contexts, following].add(table))
