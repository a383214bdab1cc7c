"""Sequential CTW prediction: one `lax.scan` step per symbol.

A node mixes its own law with its child's, so the levels depend on one another. Each level therefore
works one symbol behind the level below it, and a step advances all of them at once.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxctw.base.checks import check_fraction
from jaxctw.base.status import nan_if_fatal
from jaxctw.base.tracing import as_float, carry_like
from jaxctw.base.types import Numbers, PathData, Size
from jaxctw.ctw.counting import gram_codes
from jaxctw.ctw.levels import count_dtype, level_offsets, tree_shape
from jaxctw.ctw.paths import Paths, as_paths

_DEEPER = (
    " At any depth, context_tree(...).log_prob() is the sum of the logs of these predictions, "
    "and its predict(contexts) gives the next law."
)
_IN_RANGE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
_UNSCORED = -1


class _Predictor(NamedTuple):
    """Every node's counts and log odds of stopping; and each level's last gram and its law."""

    counts: Int[Array, "nodes A"]
    odds: Float[Array, " nodes"]
    codes: Int[Array, " levels"]
    laws: Float[Array, "levels A"]


def sequential_predict(
    symbols: PathData,
    alphabet_size: Size,
    depth: Size,
    *,
    beta: ArrayLike = 0.5,
    lengths: Numbers | None = None,
) -> Float[Array, "... scored A"] | list[Float[Array, "scored A"]]:
    """The CTW law of each scored symbol, given only the symbols before it.

    Several paths are read in order into one tree. For a separate tree per path, use `jax.vmap`.
    The tree is dense, so its tables must fit in memory.

    Returns:
        `(n - depth, A)` for one path, and `(paths, n - depth, A)` for several, with NaN in the
        rows of padding. Paths of unequal length in a list give a list.

    Example:
        >>> import jaxctw
        >>> jaxctw.sequential_predict([0, 0, 0], alphabet_size=2, depth=1).tolist()
        [[0.5, 0.5], [0.75, 0.25]]
    """
    alphabet_size, depth = tree_shape(alphabet_size, depth, alternative=_DEEPER)
    check_fraction(beta, "beta", 0.5)
    paths = as_paths(symbols, lengths, alphabet_size, "symbols")
    paths.require_scored(depth, "symbols")
    padded = paths.symbols.ndim == 2 or len(paths.starts) == 1
    laws = _predict(paths, beta, alphabet_size, depth, padded)
    if padded:
        return laws
    spans = zip(paths.starts, np.maximum(paths.lengths - depth, 0), strict=True)
    return [laws[start : start + scored] for start, scored in spans]


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _predict(paths: Paths, beta: ArrayLike, alphabet_size: int, depth: int, padded: bool) -> Array:
    """Compute each symbol's predictive law by one scan, which updates the tree as it goes."""
    rows = jnp.atleast_2d(paths.symbols)
    codes = gram_codes(rows[:, :, None], alphabet_size, depth).ravel()
    codes = jnp.maximum(codes, 0)  # bad symbols end as NaN, but must not index out of range
    if not paths.full:
        scored = paths.scored(depth).reshape(rows.shape)[:, depth:].ravel()
        codes = jnp.where(scored, codes, _UNSCORED)

    beta = as_float(beta)
    nodes = int(level_offsets(alphabet_size, depth)[-1])
    odds = jnp.where((beta > 0) & (beta < 1), jnp.log(beta) - jnp.log1p(-beta), jnp.nan)
    idle = jnp.full(depth + 1, _UNSCORED, codes.dtype)
    counts = jnp.zeros((nodes, alphabet_size), count_dtype())
    fresh = _Predictor(counts, jnp.full(nodes, odds), idle, as_float(counts[: depth + 1] + 1))
    step = functools.partial(_step, alphabet_size=alphabet_size, depth=depth)
    laws = jax.lax.scan(step, carry_like(fresh, paths), jnp.append(codes, idle[1:]))[1][depth:]

    if padded and not paths.full:
        laws = jnp.where(scored[:, None], laws, jnp.nan)
    laws = laws.reshape(*paths.symbols.shape[:-1], -1, alphabet_size)
    return nan_if_fatal(laws, paths.status(alphabet_size))


def _step(
    state: _Predictor, code: Array, alphabet_size: int, depth: int
) -> tuple[_Predictor, Float[Array, " A"]]:
    """Predict one symbol at every level, and count it. Return the state and the root's law."""
    codes = jnp.append(state.codes[1:], code)
    path = _path(jnp.maximum(codes, 0), alphabet_size, depth)
    counts, odds = state.counts.at[path].get(**_IN_RANGE), state.odds.at[path].get(**_IN_RANGE)
    own = (as_float(counts) + 0.5) / (as_float(counts.sum(1, keepdims=True)) + alphabet_size / 2)
    children = jnp.concatenate([state.laws[1:], own[-1:]])
    stop = jax.nn.sigmoid(odds)[:, None]
    laws = stop * own + (1 - stop) * children

    symbols = jnp.where(codes == _UNSCORED, -1, jax.lax.div(codes, np.int32(alphabet_size**depth)))
    seen = symbols[:, None] == np.arange(alphabet_size)[None]
    odds += jnp.log(jnp.where(seen, own / children, 1).prod(1))

    def stored(table: Array, rows: Array) -> Array:
        return table.at[path].set(rows, unique_indices=True, **_IN_RANGE)

    tables = stored(state.counts, counts + seen), stored(state.odds, odds)
    return _Predictor(*tables, codes, laws), laws[0]


def _path(codes: Array, alphabet_size: int, depth: int) -> Array:
    """The heap position, at each level from the root down, of that level's gram's context."""
    context = jax.lax.rem(codes, np.int32(alphabet_size**depth))
    below = alphabet_size ** np.arange(depth, -1, -1, dtype=np.int32)
    offsets = level_offsets(alphabet_size, depth)[:-1]
    if alphabet_size.bit_count() == 1:  # a shift vectorizes, and a division does not
        return offsets + (context >> np.log2(below).round().astype(np.int32))
    return offsets + jax.lax.div(context, below)
