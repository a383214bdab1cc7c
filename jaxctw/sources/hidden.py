"""Hidden Markov sources, whose memory has no end."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxctw.base.checks import as_key, whole_number
from jaxctw.base.tracing import carry_like, einsum, is_traced
from jaxctw.base.types import Key, Parameters, Size
from jaxctw.ctw.levels import deepest_within, tree_shape
from jaxctw.runtime.workarounds import unbatched_on_cpu
from jaxctw.simulate.parameters import as_parameters
from jaxctw.sources import chains
from jaxctw.sources.words import random_words

_DEFAULT_CELLS = 2**18
_SETTLED = 1e-3


@dataclasses.dataclass(frozen=True)
class HiddenMarkovSource:
    """A stationary hidden Markov source, callable as `source(key, theta, length)`.

    Its rates are those of the next symbol given the last `depth`, summed over every block with
    no Monte Carlo. They converge geometrically in `depth`. By default `depth` is the largest
    with at most 2**18 blocks, and a rate that still moved by 0.1% in the last level is refused
    (NaN if traced).

    Attributes:
        transition: a JAX function from `theta` to the hidden chain's `(S, S)` table.
        emission: a JAX function from `theta` to the `(S, A)` laws of the symbol given the state.
        alphabet_size: `A`.
    """

    transition: Callable[[Any], Any]
    emission: Callable[[Any], Any]
    alphabet_size: int

    def __post_init__(self) -> None:
        size = whole_number(self.alphabet_size, "alphabet_size", 2)
        object.__setattr__(self, "alphabet_size", size)

    def __call__(self, key: Key, theta: Parameters, length: Size) -> Int[Array, " length"]:
        """Simulate one path, started from the stationary law."""
        return _path(as_key(key), *self._tables(theta), whole_number(length, "length", 0))

    def fisher_information(
        self, theta: Parameters, *, depth: int | None = None
    ) -> Float[Array, "d d"]:
        """The information rate: the increment `J(depth + 1) - J(depth)` of block information."""
        tables = self._tables(theta)
        slopes = chains.derivatives(self._tables, theta)
        return self._settled(functools.partial(_information, tables, slopes), depth)

    def kl_rate(
        self, theta: Parameters, other: Parameters, *, depth: int | None = None
    ) -> Float[Array, ""]:
        """The rate of `D(P_theta ‖ P_other)`."""
        tables = self._tables(theta), self._tables(other)
        return self._settled(functools.partial(_divergence, *tables), depth)

    def _tables(self, theta: Parameters) -> tuple[Array, Array]:
        theta = as_parameters(theta)
        states = len(self.transition(theta))
        return (
            chains.checked_table(self.transition, theta, (states, states), "transition"),
            chains.checked_table(self.emission, theta, (states, self.alphabet_size), "emission"),
        )

    def _settled(self, rate_at: Callable[[int], Array], depth: int | None) -> Array:
        """Compute a rate at this depth, or at the default one if it has settled by then."""
        if depth is not None:
            return rate_at(tree_shape(self.alphabet_size, depth)[1])
        depth = max(deepest_within(_DEFAULT_CELLS, self.alphabet_size), 1)
        rate = rate_at(depth)
        moving = jnp.abs(rate - rate_at(depth - 1)).max() > _SETTLED * jnp.abs(rate).max() + 1e-10
        if not is_traced(moving) and moving:
            raise ValueError(
                f"This source's memory is too long for its rate to settle by depth {depth}. "
                "Pass depth= to get the value at a depth of your choice."
            )
        return jnp.where(moving, jnp.nan, rate)


@functools.partial(jax.jit, static_argnums=3)
def _path(key: Array, moves: Array, emits: Array, length: int) -> Array:
    """Simulate a stationary path of a hidden Markov chain, and return what it emits."""
    law, limits = unbatched_on_cpu(chains.stationary_law)(moves), chains.thresholds(moves)
    start = chains.first_state(law, key)
    states = chains.walk(limits, start, random_words(key, 1, length), lambda _, state: state)
    words = random_words(key, 2, length)
    symbols = chains.sampler(chains.thresholds(emits))(states, words)
    return jnp.where(jnp.isfinite(law.sum() + moves.sum() + emits.sum()), symbols, -1)


@functools.partial(jax.jit, static_argnums=2)
def _information(tables: tuple[Array, Array], slopes: tuple[Array, Array], depth: int) -> Array:
    """Compute the information rate from the tables' tangent plane, which holds no user's code."""

    def laws(shift: Array) -> Array:
        moved = (x + einsum("ijk,k->ij", dx, shift) for x, dx in zip(tables, slopes, strict=True))
        return _forward(next(moved), next(moved), depth)[1]

    return chains.information(_forward(*tables, depth)[0], laws, jnp.zeros(slopes[0].shape[-1]))


@functools.partial(jax.jit, static_argnums=2)
def _divergence(own: tuple[Array, Array], other: tuple[Array, Array], depth: int) -> Array:
    return chains.divergence(*_forward(*own, depth), _forward(*other, depth)[1])


def _forward(moves: Array, emits: Array, depth: int) -> tuple[Array, Array]:
    """Run the forward algorithm over every block of `depth` symbols.

    Return each block's probability, and the law of the symbol after it.
    """
    alphabet_size = emits.shape[1]
    blocks = alphabet_size**depth

    def extend(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        law, beliefs = (array[: blocks // alphabet_size] for array in carry)
        joint = (beliefs[:, None, :] * emits.T[None, :, :]).reshape(blocks, -1)
        chance = joint.sum(1)
        posterior = joint / jnp.where(chance > 0, chance, 1)[:, None]
        return jnp.repeat(law, alphabet_size) * chance, einsum("bs,st->bt", posterior, moves)

    prior = jnp.tile(chains.stationary_law(moves), (blocks, 1))
    carry = carry_like((jnp.zeros(blocks, prior.dtype).at[0].set(1), prior), moves, emits)
    law, beliefs = jax.lax.fori_loop(0, depth, extend, carry) if depth else carry
    return law, einsum("bs,sa->ba", beliefs, emits)
