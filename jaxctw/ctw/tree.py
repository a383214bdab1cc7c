"""Building a context tree, in the form that suits its size."""

from __future__ import annotations

import math
from typing import Any

from jaxctw.base.checks import whole_number
from jaxctw.base.types import Numbers, PathData, Size
from jaxctw.ctw.dense import ContextTree, count_tree
from jaxctw.ctw.levels import check_sparse_size, deepest_dense, tree_shape
from jaxctw.ctw.paths import Paths, as_paths
from jaxctw.ctw.sparse.grams import Packing
from jaxctw.ctw.sparse.tree import SparseContextTree, sparse_tree

__all__ = ["ContextTree", "SparseContextTree", "build_trees", "context_tree"]

_CELLS_PER_SYMBOL = 8  # a sparse tree's cost for a symbol, in cells of a dense table
_ALWAYS_DENSE = 2**20  # cells that take less time to weigh than a sparse tree takes to compile


def context_tree(
    symbols: PathData,
    alphabet_size: Size,
    depth: Size,
    lengths: Numbers | None = None,
    *,
    sparse: bool | None = None,
    capacity: Size | None = None,
) -> ContextTree | SparseContextTree:
    """Count the symbols that follow each context of length up to `depth`.

    Args:
        symbols: one path `(n,)` or `(n, 1)`, independent paths `(paths, n)`, or a list of
            paths. Paths are pooled, and the first `depth` symbols of each are context only.
        alphabet_size: symbols are `0..alphabet_size-1`.
        depth: the longest context.
        lengths: the true length of each row of a padded array. Padding may hold anything.
        sparse: whether to store only the contexts that occur. Both forms give the same numbers.
            By default the tree is dense if its tables fit in memory, since `update` can then
            never run out of room.
        capacity: how many distinct pairs of a context and a next symbol a sparse tree has room
            for. The default holds `symbols`. Give more for a tree that is updated under `jit`;
            the total number of symbols always suffices. A dense tree needs none.

    Example:
        >>> import jaxctw
        >>> tree = jaxctw.context_tree([0, 1, 0, 1], alphabet_size=3, depth=1)
        >>> tree.counts[1].tolist()
        [[0, 2, 0], [1, 0, 0], [0, 0, 0]]
        >>> round(float(tree.log_prob()), 4)
        -3.0445
    """
    capacity = None if capacity is None else whole_number(capacity, "capacity", 1)
    samples = {"symbols": (symbols, lengths)}
    return build_trees(samples, alphabet_size, depth, sparse, capacity=capacity, kept=True)[0]


def build_trees(
    samples: dict[str, tuple[Any, Any]],
    alphabet_size: Any,
    depth: Any,
    sparse: bool | None,
    *,
    capacity: int | None = None,
    kept: bool = False,
) -> list[Any]:
    """Build trees of one form, dense or sparse, for named pairs of symbols and lengths.

    Trees that the user has not `kept` are never updated, and so take the faster form.
    """
    alphabet_size = whole_number(alphabet_size, "alphabet_size", 2)
    depth = whole_number(depth, "depth", 0)
    if sparse not in (None, True, False):
        raise ValueError(f"sparse={sparse!r} must be True, False, or None to leave the choice.")
    if sparse is None and depth > deepest_dense(alphabet_size):
        sparse = True
    packing = Packing(alphabet_size, depth)
    if sparse:
        _check_packing(packing, samples)
    else:
        tree_shape(alphabet_size, depth, alternative=" Or leave out sparse=False.")

    paths: list[Paths] = []
    for name, (symbols, lengths) in samples.items():
        paths.append(as_paths(symbols, lengths, alphabet_size, name))
        paths[-1].require_scored(depth, name)
    if sparse is None and not kept:
        longest = max(own.symbols.size for own in paths)
        sparse = alphabet_size ** (depth + 1) > max(_ALWAYS_DENSE, _CELLS_PER_SYMBOL * longest)
    if sparse:
        return [sparse_tree(own, packing, capacity) for own in paths]
    return [count_tree(own, alphabet_size, depth) for own in paths]


def _check_packing(packing: Packing, samples: dict[str, tuple[Any, Any]]) -> None:
    """Refuse by shape alone, before any symbol is read or copied."""
    if packing.bits + (packing.depth + 1).bit_length() > 32:
        raise ValueError(
            f"alphabet_size={packing.alphabet_size} and depth={packing.depth} are too large "
            "together: a symbol and a context's length must fit in 32 bits. Lower depth, or "
            "number the symbols that occur with jaxctw.encode."
        )
    for name, (symbols, _) in samples.items():
        parts = symbols if isinstance(symbols, list | tuple) else [symbols]
        if len(parts) and hasattr(parts[0], "shape"):
            size = sum(math.prod(getattr(part, "shape", ())) for part in parts)
            check_sparse_size(size, packing.words, name, weighed=False)
