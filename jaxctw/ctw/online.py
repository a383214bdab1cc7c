"""Sequential CTW prediction: one `lax.scan` step per symbol."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxctw.base.checks import check_fraction
from jaxctw.base.status import nan_if_fatal
from jaxctw.base.tracing import as_float, carry_like
from jaxctw.base.types import Numbers, PathData, Size
from jaxctw.ctw.counting import gram_codes
from jaxctw.ctw.levels import count_dtype, level_offsets, tree_shape
from jaxctw.ctw.paths import Paths, as_paths

Tables = tuple[list[Array], Array]
"""Every node's counts, in blocks of columns, and its log odds of stopping."""

_SEPARATE_COLUMNS = 4  # up to this alphabet, an array for each symbol vectorizes far better
_DEEPER = (
    " At any depth, context_tree(...).log_prob() is the sum of the logs of these predictions, "
    "and its predict(contexts) gives the next law."
)
_IN_RANGE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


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
    rows = jnp.atleast_2d(paths.symbols)
    codes = gram_codes(rows[:, :, None], alphabet_size, depth).ravel()
    codes = jnp.maximum(codes, 0)  # bad symbols end as NaN, but must not index out of range
    scored = None if paths.full else paths.scored(depth).reshape(rows.shape)[:, depth:].ravel()

    beta = as_float(beta)
    nodes = int(level_offsets(alphabet_size, depth)[-1])
    odds = jnp.where((beta > 0) & (beta < 1), jnp.log(beta) - jnp.log1p(-beta), jnp.nan)
    blocks = alphabet_size if alphabet_size <= _SEPARATE_COLUMNS else 1
    counts = [jnp.zeros((nodes, alphabet_size // blocks), count_dtype())] * blocks
    fresh = (counts, jnp.full((nodes, 1), odds))
    step = functools.partial(_step, alphabet_size=alphabet_size, depth=depth)
    _, laws = jax.lax.scan(step, carry_like(fresh, paths), (codes, scored))

    if padded and scored is not None:
        laws = jnp.where(scored[:, None], laws, jnp.nan)
    laws = laws.reshape(*paths.symbols.shape[:-1], -1, alphabet_size)
    return nan_if_fatal(laws, paths.status(alphabet_size))


def _step(
    tables: Tables, gram: tuple[Array, Array | None], alphabet_size: int, depth: int
) -> tuple[Tables, Float[Array, " A"]]:
    """Predict from the nodes on the context's path, then update them with the symbol."""
    code, scored = gram
    path = _path(code, alphabet_size, depth)
    counts, odds = jax.tree.map(lambda table: table.at[path].get(**_IN_RANGE), tables)
    total = as_float(sum(block.sum(1, keepdims=True) for block in counts)) + alphabet_size / 2
    own = [(as_float(block) + 0.5) * (1 / total) for block in counts]

    def mix(child: list[Array], node: tuple[list[Array], Array]) -> tuple[list[Array], list[Array]]:
        here, stop = node
        return [stop * a + (1 - stop) * b for a, b in zip(here, child, strict=True)], child

    deepest = [block[-1] for block in own]
    law, children = jax.lax.scan(mix, deepest, (own, jax.nn.sigmoid(odds)), reverse=True)

    symbol = jax.lax.div(code, np.int32(alphabet_size**depth))
    seen = [symbol == block for block in np.arange(alphabet_size).reshape(len(own), 1, -1)]
    ratio = sum(
        jnp.where(hit, a / b, 0).sum(1, keepdims=True)
        for hit, a, b in zip(seen, own, children, strict=True)
    )
    updated = (list(map(jnp.add, counts, seen)), odds + jnp.log(ratio))
    if scored is not None:
        updated = jax.tree.map(functools.partial(jnp.where, scored), updated, (counts, odds))

    def store(table: Array, rows: Array) -> Array:
        return table.at[path].set(rows, unique_indices=True, **_IN_RANGE)

    return jax.tree.map(store, tables, updated), jnp.concatenate(law)


def _path(code: Array, alphabet_size: int, depth: int) -> Array:
    """The heap positions of a gram's context and of all its ancestors, root first."""
    context = jax.lax.rem(code, np.int32(alphabet_size**depth))
    below = alphabet_size ** np.arange(depth, -1, -1, dtype=np.int32)
    offsets = level_offsets(alphabet_size, depth)[:-1]
    if alphabet_size.bit_count() == 1:  # a shift vectorizes, and a division does not
        return offsets + (context >> np.log2(below).round().astype(np.int32))
    return offsets + jax.lax.div(context[None], below)
