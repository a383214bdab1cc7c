"""The levels of a tree: how many fit in memory, and their counts from those of the deepest.

Levels stacked from the root down form a heap: the children of node `i` are the nodes
`A*i + 1 .. A*i + A`. Elementwise work on a heap compiles once, whatever the depth.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxctw.base.checks import whole_number
from jaxctw.runtime.devices import device_bytes

_WORDS_PER_CELL = 16  # a tree's counts at every level, and the temporaries that weight them
_MAX_CELLS = 2**30  # cells are indexed by int32
_MAX_ROWS = 2**28  # a row's position and a digit of its key share 32 bits in a sort
# A sparse tree's peak memory for one row, in words: copies of its key, and other arrays.
_COUNTING_WORDS = (3, 8)
_WEIGHING_WORDS = (4, 64)


def count_dtype() -> np.dtype:
    """int32, or int64 where the user has enabled x64."""
    return jax.dtypes.canonicalize_dtype(np.int64)


def count_limit() -> int:
    """The most symbols that one tree can count."""
    return int(np.iinfo(count_dtype()).max)


def check_count(symbols: int, what: str) -> None:
    """Refuse to count more symbols than the integer type holds."""
    if symbols > count_limit():
        raise ValueError(
            f"{what} comes to {symbols} symbols, but counts overflow past {count_limit()}. "
            "Use fewer symbols, or enable jax_enable_x64 for 64-bit counts."
        )


def deepest_within(cells: int, alphabet_size: int) -> int:
    """The largest depth whose table has at most `cells` cells; -1 if there is none."""
    depth = -1
    while alphabet_size ** (depth + 2) <= cells:
        depth += 1
    return depth


def deepest_dense(alphabet_size: int, extra_tables: int = 0) -> int:
    """The largest depth at which a dense tree and `extra_tables` words a cell fit in memory."""
    bytes_per_cell = (_WORDS_PER_CELL + extra_tables) * count_dtype().itemsize
    return deepest_within(min(device_bytes() // 2 // bytes_per_cell, _MAX_CELLS), alphabet_size)


def tree_shape(
    alphabet_size: Any, depth: Any, extra_tables: int = 0, *, alternative: str = ""
) -> tuple[int, int]:
    """Check `(alphabet_size, depth)`, and that a tree and `extra_tables` words a cell fit."""
    alphabet_size = whole_number(alphabet_size, "alphabet_size", 2)
    depth = whole_number(depth, "depth", 0)
    allowed, deepest = device_bytes() // 2, deepest_dense(alphabet_size, extra_tables)
    if depth > deepest:
        remedy = f"The largest depth that fits is {deepest}" if deepest >= 0 else "No depth fits"
        raise ValueError(
            f"depth={depth} with alphabet_size={alphabet_size} needs tables of "
            f"{alphabet_size}**{depth + 1} cells, too large for {allowed / 2**30:.1f} GiB, half "
            f"of this device's memory. {remedy}; a smaller alphabet allows more.{alternative}"
        )
    return alphabet_size, depth


def check_sparse_size(rows: int, words: int, what: str, *, weighed: bool = True) -> None:
    """Refuse more rows, with keys of `words` words, than can be weighed, or else only counted."""
    copies, others = _WEIGHING_WORDS if weighed else _COUNTING_WORDS
    allowed = device_bytes() // 2
    most = min(allowed // (4 * copies * words + count_dtype().itemsize * others), _MAX_ROWS)
    if rows > most:
        unit, remedy = (
            ("pairs of a context and a next symbol", "Lower depth, or use fewer symbols.")
            if weighed
            else ("symbols", "Lower depth, or add the paths a few at a time with tree.update.")
        )
        raise ValueError(
            f"{what} needs room for {rows} {unit}, which is too large: at this depth a sparse "
            f"tree takes at most {most} in {allowed / 2**30:.1f} GiB, half of this device's "
            f"memory. {remedy}"
        )


def level_offsets(alphabet_size: int, depth: int) -> np.ndarray:
    """Compute where levels `0..depth+1` start in a heap."""
    return np.cumsum([0] + [alphabet_size**level for level in range(depth + 1)], dtype=np.int32)


def depth_of(counts: Array) -> int:
    """The depth of a table `(..., contexts, A)`, or of a heap `(..., nodes, A)`."""
    rows, alphabet_size = counts.shape[-2:]
    return deepest_within(rows * alphabet_size, alphabet_size)


def shorten(counts: Array, depth: int) -> Array:
    """Sum tables `(..., contexts, A)` over all but the `depth` most recent context symbols."""
    *batch, _, alphabet_size = counts.shape
    return counts.reshape(*batch, alphabet_size**depth, -1, alphabet_size).sum(-2)


def all_levels(counts: Int[Array, "... contexts A"]) -> tuple[Array, ...]:
    """The tables at depths `0..L`."""
    levels = [counts]
    for depth in reversed(range(depth_of(counts))):
        levels.append(shorten(levels[-1], depth))
    return tuple(reversed(levels))


def all_nodes(counts: Int[Array, "... contexts A"]) -> Int[Array, "... nodes A"]:
    """The heap of all levels."""
    return jnp.concatenate(all_levels(counts), axis=-2)
