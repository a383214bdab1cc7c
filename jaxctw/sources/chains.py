"""Sampling, stationary laws and exact rates of finite chains, for Markov and hidden sources."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import kl_div
from jaxtyping import Array, Float, UInt32

from jaxctw.base.tracing import as_float, carry_like, einsum, is_traced
from jaxctw.simulate.parameters import as_parameters, flatten
from jaxctw.sources.words import random_words

_ROW_SUM_TOLERANCE = 1e-4
_SELECTED_LIMITS = 16


def checked_table(
    function: Callable[[Any], Any], theta: Any, shape: tuple[int, int], name: str
) -> Float[Array, "rows columns"]:
    """Compute a table at θ, whose rows must be laws. A traced one that is not becomes NaN."""
    table = as_float(function(theta))
    if table.shape != shape:
        raise ValueError(f"{name}(theta) has shape {table.shape}, but must have shape {shape}.")
    valid = jnp.all(table >= 0) & jnp.all(jnp.abs(table.sum(1) - 1) < _ROW_SUM_TOLERANCE)
    if not is_traced(valid) and not valid:
        raise ValueError(
            f"{name}(theta) at theta={theta} is not a table of probabilities. "
            "Each row must be non-negative and sum to 1."
        )
    return jnp.where(valid, table, jnp.nan)


def stationary_law(moves: Float[Array, "S S"]) -> Float[Array, " S"]:
    """The law `π = π moves`; NaN where the solve finds that it is not unique.

    The diagonal of `moves - 1` is taken from the other entries, so sticky chains lose no digits.
    """
    states = len(moves)
    leaving = jnp.where(np.eye(states, dtype=bool), 0, moves)
    balance = (leaving - jnp.diag(leaving.sum(1))).T.at[0].set(1)
    law = jnp.maximum(jnp.linalg.solve(balance, as_float(np.eye(1, states)[0])), 0)
    return law / law.sum()


def thresholds(laws: Float[Array, "... A"]) -> UInt32[Array, "... A-1"]:
    """Cumulative probabilities on a scale of 2**31, which can hold both 0 and 1 exactly.

    Each is summed from its nearer end, so a rare symbol keeps its relative accuracy.
    """
    axis = laws.ndim - 1
    below = jnp.cumsum(laws, axis)[..., :-1]
    above = jax.lax.cumsum(laws, axis, reverse=True)[..., 1:]
    nearer = jnp.round(jnp.minimum(below, above) * 2.0**31).astype(jnp.uint32)
    return jnp.where(below <= above, nearer, jnp.uint32(2**31) - nearer)


def sampler(limits: UInt32[Array, "S A-1"]) -> Callable[[Array | int, Array], Array]:
    """A function of a state and a random word, which inverts that state's cumulative law.

    One word a symbol keeps nearby parameters coupled. From a small table the limits are selected,
    which vectorizes on a CPU where a gather does not. It is taken apart here, outside any loop:
    under `vmap` each limit is then contiguous over the paths, and a walk is twice as fast.
    """

    def gather(state: Array | int, word: Array) -> Array:
        row = limits.at[state].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return ((word >> 1)[..., None] >= row).sum(-1, dtype=jnp.int32)

    if limits.size > _SELECTED_LIMITS:
        return gather
    columns = [list(column) for column in limits.T]

    def select(state: Array | int, word: Array) -> Array:
        symbol = jnp.zeros(word.shape, jnp.int32)
        for limit, *others in columns:
            for index, other in enumerate(others, 1):
                limit = jnp.where(state == index, other, limit)
            symbol += word >> 1 >= limit
        return symbol

    return select


def first_state(law: Float[Array, " S"], key: Array) -> Array:
    """One draw from `law`, by stream 0 of the key."""
    return sampler(thresholds(law[None]))(0, random_words(key, 0, 1)[0])


def walk(
    limits: UInt32[Array, "S A-1"],
    start: Array,
    words: Array,
    advance: Callable[[Any, Any], Any],
    valid: Array | bool = True,
) -> Array:
    """Draw one symbol a word, from the row of a state that then becomes `advance(state, symbol)`.

    Unless `valid`, every symbol is -1, which every consumer refuses.
    """
    draw, narrow = sampler(limits), np.min_scalar_type(-limits.shape[1] - 1)

    def step(state: Array, word: Array) -> tuple[Array, Array]:
        symbol = draw(state, word)
        return advance(state, symbol), jnp.where(valid, symbol, -1).astype(narrow)

    return jax.lax.scan(step, carry_like(start, limits), words)[1].astype(jnp.int32)


def derivatives(function: Callable[[Any], Any], theta: Any) -> Any:
    """The derivatives of each array that `function` returns, with the parameters on a last axis."""
    vector, layout = flatten(theta)
    return jax.jacfwd(lambda point: function(layout.unflatten(point)))(jnp.asarray(vector))


def information(
    law: Float[Array, " S"], table_at: Callable[[Any], Array], theta: Any
) -> Float[Array, "d d"]:
    """Compute a chain's information rate `Σ π(s) ∇T ∇Tᵀ / T`, over its possible transitions."""
    table, slopes = table_at(as_parameters(theta)), derivatives(table_at, theta)
    weights = law[:, None] / jnp.where(table == 0, jnp.inf, table)
    matrix = einsum("sak,sal->skl", weights[..., None] * slopes, slopes).sum(0)
    return (matrix + matrix.T) / 2


def divergence(law: Float[Array, " S"], table: Array, other: Array) -> Float[Array, ""]:
    """Compute the divergence rate `Σ π(s) T log(T / T')`, as a sum of non-negative terms."""
    gap = table - other
    close = jnp.abs(gap) < other / 2
    near = table * jnp.log1p(gap / jnp.where(close, other, 2)) - gap
    by_context = jnp.where(close, near, kl_div(table, other)).sum(1)
    return jnp.where(law == 0, 0, law * by_context).sum()
