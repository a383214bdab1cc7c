"""The sparse context tree: sorted grams, in a fixed number of rows."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, UInt32

from jaxctw.base.records import record, static_field
from jaxctw.base.status import Status, flag_if, nan_if_fatal
from jaxctw.base.tracing import as_float, is_plain_call
from jaxctw.ctw.dense import ContextTree
from jaxctw.ctw.interface import Tree, merged_status
from jaxctw.ctw.levels import all_levels, check_sparse_size, deepest_dense, level_offsets
from jaxctw.ctw.map_tree import Level, log_kt
from jaxctw.ctw.paths import Paths
from jaxctw.ctw.sparse import grams
from jaxctw.ctw.sparse.branching import Branching, Evidence, gap_ranks
from jaxctw.ctw.sparse.grams import Grams, Packing
from jaxctw.ctw.sparse.weighting import log_probability, predictions
from jaxctw.ctw.weighting import log_chance

_LEAST_CAPACITY = 256  # smaller trees would each compile, and run no faster


@ContextTree.register
@record
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SparseContextTree(Tree):
    """A `ContextTree` that stores only what occurs. Build one with `context_tree`.

    Attributes:
        status: `Status` flags for bad input that was traced. Results are NaN unless it is 0.
    """

    _keys: UInt32[Array, "words capacity"]
    _counts: Int[Array, " capacity"]
    status: Int[Array, ""]
    _shape: tuple[int, int] = static_field()

    @property
    def alphabet_size(self) -> int:
        """The number of symbols, `A`."""
        return self._shape[0]

    @property
    def depth(self) -> int:
        """The length of the longest context, `L`."""
        return self._shape[1]

    @property
    def capacity(self) -> int:
        """How many distinct pairs of a context and a next symbol the tree has room for."""
        return self._counts.shape[-1]

    @property
    def counts(self) -> tuple[Int[Array, "contexts A"], ...]:
        """The dense tables of `ContextTree.counts`, if they fit in memory."""
        return self._dense("counts").counts

    @property
    def _packing(self) -> Packing:
        return Packing(*self._shape)

    @property
    def _grams(self) -> Grams:
        return Grams(self._keys, self._counts)

    def __repr__(self) -> str:
        return (
            f"SparseContextTree(alphabet_size={self.alphabet_size}, depth={self.depth}, "
            f"capacity={self.capacity})"
        )

    def _dense(self, wanted: str) -> ContextTree:
        """Convert to a dense tree, or explain why the `wanted` array would not fit in memory."""
        self._require_single()
        if self.depth > deepest_dense(self.alphabet_size):
            raise ValueError(
                f"{wanted} would have {self.alphabet_size}**{self.depth + 1} cells, more than fit "
                "in memory. Use tree.predict(contexts) for the law after the contexts that you "
                "name, tree.map_tree() for those that matter, or a lower depth."
            )
        return _to_dense(self)

    def _scored(self) -> Array:
        return _in_use(self._grams, self._packing, False).sum()

    def _update(self, paths: Paths) -> "SparseContextTree":
        """Merge the paths' counts into the tree. Outside `jit`, its capacity grows to hold them."""
        more = _rows(paths, self._packing, self.capacity)
        merged = _merge(self, *more)
        if not is_plain_call(merged):
            return _resize(merged, self.capacity)
        needed = int(_distinct(merged))
        return _resize(merged, self.capacity if needed <= self.capacity else _rounded_up(needed))

    def _log_prob(self, beta: ArrayLike, whole_block: bool) -> Array:
        return _log_prob(self, as_float(beta), bool(whole_block))

    def _predictor(self, beta: ArrayLike) -> Array:
        return self._dense("predictor()")._predictor(beta)

    def _predict(self, contexts: Array, lengths: Array, beta: ArrayLike) -> Array:
        rows = self.capacity + len(contexts) * self.alphabet_size
        check_sparse_size(rows, self._packing.words, "The tree, with each context's symbols,")
        return _predict(self, contexts, lengths, beta)

    def _score(self, paths: Paths, beta: ArrayLike, whole_block: bool) -> Array:
        other, status = _rows(paths, self._packing, self.capacity)
        return _score(self, other, status, as_float(beta), bool(whole_block))

    def _kl_rate(self, other: "SparseContextTree", beta: ArrayLike, sequential: bool) -> Array:
        check_sparse_size(self.capacity + other.capacity, self._packing.words, "The pair of trees")
        return _kl_rate(self, other, beta, sequential)

    def _levels(self) -> Iterator[Level]:
        """Yield each level's KT log probabilities, parents and symbols, the deepest first."""
        packing = self._packing
        keys, counts = jax.device_get(self._grams)
        scored = (counts > 0) & (packing.lengths(keys) == self.depth)
        ranks = np.asarray(_gap_ranks(self))
        shared = np.minimum.reduceat(ranks, np.flatnonzero(scored)) // (packing.bits + 1)
        keys, counts, shared = keys[:, scored], counts[scored], np.append(-1, shared[:-1])
        order = np.argsort(packing.symbols(keys), kind="stable")
        new_symbol = np.diff(packing.symbols(keys)[order].astype(np.int64), prepend=-1) != 0
        for level in reversed(range(self.depth + 1)):
            firsts, nodes = np.flatnonzero(shared < level), (np.cumsum(shared < level) - 1)[order]
            cells = np.flatnonzero(new_symbol | (np.diff(nodes, prepend=-1) != 0))
            yield Level(
                log_kt(nodes[cells], np.add.reduceat(counts[order], cells), self.alphabet_size),
                np.cumsum(shared[firsts] < level - 1) - 1,
                packing.context_symbols(keys[:, firsts], max(level - 1, 0)),
            )


def sparse_tree(paths: Paths, packing: Packing, capacity: int | None) -> SparseContextTree:
    """The tree of normalized paths. A plain call sizes it by the contexts that occur."""
    if capacity is not None:
        check_sparse_size(capacity, packing.words, "capacity")
    tree = _sort(*_rows(paths, packing, 0), packing)
    if is_plain_call(tree):
        needed = int(_distinct(tree))
        if capacity is not None and needed > capacity:
            raise ValueError(
                f"capacity={capacity} is too small: the symbols hold {needed} distinct pairs of "
                "a context and a next symbol. Raise capacity, or leave it out."
            )
        capacity = capacity or _rounded_up(needed)
    return tree if capacity in (None, tree.capacity) else _resize(tree, capacity)


def _rows(paths: Paths, packing: Packing, beside: int) -> tuple[Grams, Array]:
    """The unsorted grams of `paths`, and their status. They will join `beside` other rows."""
    size = paths.symbols.size
    if not size or not is_plain_call(paths):
        check_sparse_size(size + beside, packing.words, "The input")
        return _path_grams(paths, packing)
    check_sparse_size(size, packing.words, "The input", weighed=False)
    pooled, status, counted = _pooled_grams(paths, packing)
    check_sparse_size(int(counted) + beside, packing.words, "The input")
    return _counted_rows(pooled, _rounded_up(int(counted)), packing), status


def _rounded_up(rows: int) -> int:
    """Round a capacity up to one of two sizes an octave, so that like trees share a program.

    Under a third of it is then unused.
    """
    unit = 2 ** max(rows.bit_length() - 2, 0)
    return max(-(-rows // unit) * unit, _LEAST_CAPACITY)


def _in_use(rows: Grams, packing: Packing, whole_block: bool) -> Array:
    scored = whole_block | (packing.lengths(rows.keys) == packing.depth)
    return jnp.where(scored, rows.counts, 0)


@functools.partial(jax.jit, static_argnums=1)
def _path_grams(paths: Paths, packing: Packing) -> tuple[Grams, Array]:
    """Pack the paths' contexts and symbols into rows, and flag any fault of the paths."""
    if paths.symbols.size:
        rows = grams.path_grams(paths, packing)
    else:
        rows = Grams(jnp.asarray(packing.unused), jnp.zeros(1, int))
    nothing = jnp.all(paths.lengths <= packing.depth)
    return rows, paths.status(packing.alphabet_size) | flag_if(nothing, Status.NOTHING_SCORED)


@functools.partial(jax.jit, static_argnums=1)
def _pooled_grams(paths: Paths, packing: Packing) -> tuple[Grams, Array, Array]:
    rows, status = _path_grams(paths, packing)
    counts = grams.pool_by_hash(rows)
    return Grams(rows.keys, counts), status, jnp.count_nonzero(counts)


_counted_rows = jax.jit(grams.counted_rows, static_argnums=(1, 2))


@functools.partial(jax.jit, static_argnums=2)
def _sort(rows: Grams, status: Array, packing: Packing) -> SparseContextTree:
    keys, counts = grams.merge_equal(rows, packing)[0]
    return SparseContextTree(keys, counts, status, (packing.alphabet_size, packing.depth))


@jax.jit
def _distinct(tree: SparseContextTree) -> Array:
    return jnp.count_nonzero(tree._counts)


@jax.jit
def _gap_ranks(tree: SparseContextTree) -> Array:
    return gap_ranks(tree._keys, tree._packing)


@functools.partial(jax.jit, static_argnums=1)
def _resize(tree: SparseContextTree, capacity: int) -> SparseContextTree:
    status = tree.status | flag_if(tree._counts[capacity:].any(), Status.TREE_OVERFLOW)
    keys, counts = grams.resize(tree._grams, capacity, tree._packing)
    return SparseContextTree(keys, counts, status, tree._shape)


@jax.jit
def _merge(tree: SparseContextTree, more: Grams, status: Array) -> SparseContextTree:
    status = merged_status(tree.status, status, tree._counts.sum(), more.counts.sum())
    rows = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), tree._grams, more)
    return _sort(rows, status, tree._packing)


@jax.jit
def _to_dense(tree: SparseContextTree) -> ContextTree:
    """Scatter a sparse tree's counts into the arrays of a dense one."""
    packing, (size, depth) = tree._packing, tree._shape
    lengths, nodes = packing.lengths(tree._keys), jnp.zeros(tree.capacity, jnp.int32)
    for lag in range(depth):
        symbols = packing.context_symbols(tree._keys, lag).astype(jnp.int32)
        nodes = jnp.where(lag < lengths, size * nodes + 1 + symbols, nodes)
    *_, internal, total = level_offsets(size, depth)
    heap = jnp.zeros((total, size), tree._counts.dtype)
    heap = heap.at[nodes, packing.symbols(tree._keys).astype(jnp.int32)].add(tree._counts)
    return ContextTree(all_levels(heap[internal:]), tree.status, heap[:internal])


@jax.jit
def _log_prob(tree: SparseContextTree, beta: ArrayLike, whole_block: bool) -> Array:
    shape = Branching.build(tree._keys, tree._packing)
    evidence = Evidence.gather(shape, _in_use(tree._grams, tree._packing, whole_block))
    return nan_if_fatal(log_probability(shape, evidence, beta), _with_beta(tree.status, beta))


def _beside(tree: SparseContextTree, other: Grams) -> tuple[Branching, Evidence, Grams, Array]:
    """The tree with the rows of `other` added uncounted; those rows; and where each now is."""
    packing = tree._packing
    (keys, counts), places = grams.merge_equal(grams.side_by_side(tree._grams, other), packing)
    shape = Branching.build(keys, packing)
    evidence = Evidence.gather(shape, _in_use(Grams(keys, counts[0]), packing, False))
    return shape, evidence, Grams(keys, counts[1]), places[tree.capacity :]


@jax.jit
def _predict(tree: SparseContextTree, contexts: Array, lengths: Array, beta: ArrayLike) -> Array:
    keys = grams.context_grams(contexts, lengths, tree._packing)
    shape, evidence, _, places = _beside(tree, Grams(keys, jnp.zeros(keys.shape[1], int)))
    laws = predictions(shape, evidence, beta)[0][places].reshape(len(contexts), -1)
    return nan_if_fatal(laws, _with_beta(tree.status, beta))


@jax.jit
def _score(
    tree: SparseContextTree, other: Grams, status: Array, beta: ArrayLike, whole_block: bool
) -> Array:
    """Compute `Σ n(s, a) log P(a | s)`, with the other rows' counts and this tree's predictor."""
    shape, evidence, other, _ = _beside(tree, other)
    counts = as_float(_in_use(other, tree._packing, whole_block))
    status &= ~flag_if(whole_block, Status.NOTHING_SCORED)
    total = (counts * log_chance(*predictions(shape, evidence, beta))).sum()
    return nan_if_fatal(total, _with_beta(tree.status | status, beta))


@functools.partial(jax.jit, static_argnums=3)
def _kl_rate(
    reference: SparseContextTree, other: SparseContextTree, beta: ArrayLike, sequential: bool
) -> Array:
    """Compute the reference's mean log probability under its own tree, less under the other."""
    shape, evidence, rows, _ = _beside(other, reference._grams)
    own = Evidence.gather(shape, _in_use(rows, shape.packing, False))
    counts, cross = as_float(own.counts), log_chance(*predictions(shape, evidence, beta))
    if sequential:
        total = log_probability(shape, own, beta) - (counts * cross).sum()
    else:
        total = (counts * (log_chance(*predictions(shape, own, beta)) - cross)).sum()
    return nan_if_fatal(total / counts.sum(), _with_beta(reference.status | other.status, beta))


def _with_beta(status: Array, beta: Any) -> Array:
    """Flag a `beta` outside (0, 1), which a tree that never branches would not notice."""
    return status | flag_if(~((beta > 0) & (beta < 1)), Status.INVALID_ARGUMENT)
