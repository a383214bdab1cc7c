"""The dense context tree: one count array for each depth."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from jaxctw.base.records import record
from jaxctw.base.status import Status, flag_if, nan_if_fatal
from jaxctw.base.tracing import as_float
from jaxctw.ctw.counting import count_paths, count_prefixes
from jaxctw.ctw.interface import Tree, merged_status
from jaxctw.ctw.kt import kt_predictor
from jaxctw.ctw.levels import all_levels
from jaxctw.ctw.map_tree import Level, log_kt
from jaxctw.ctw.paths import Paths
from jaxctw.ctw.weighting import LIKELY, log_chance, log_probability, mixture, stop_odds


@record
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ContextTree(Tree):
    """Counts of each symbol after each context. Build one with `context_tree`.

    Attributes:
        counts: `counts[l]` is `(A**l, A)`. A context's row is its symbols, most recent first,
            read as a base-`A` number.
        status: `Status` flags for bad input that was traced. Results are NaN unless it is 0.
    """

    counts: tuple[Int[Array, "contexts A"], ...]
    status: Int[Array, ""]
    _prefixes: Int[Array, "nodes A"]

    @property
    def alphabet_size(self) -> int:
        """The number of symbols, `A`."""
        return self.counts[0].shape[-1]

    @property
    def depth(self) -> int:
        """The length of the longest context, `L`."""
        return len(self.counts) - 1

    def __repr__(self) -> str:
        return f"ContextTree(alphabet_size={self.alphabet_size}, depth={self.depth})"

    def _scored(self) -> Array:
        return self.counts[0].sum()

    def _update(self, paths: Paths) -> "ContextTree":
        return _merge(self, count_tree(paths, self.alphabet_size, self.depth))

    def _log_prob(self, beta: ArrayLike, whole_block: bool) -> Array:
        return _log_prob(self, beta, whole_block)

    def _predictor(self, beta: ArrayLike) -> Array:
        return _predictor(self, beta)

    def _predict(self, contexts: Array, lengths: Array, beta: ArrayLike) -> Array:
        return _predict(self, contexts, lengths, beta)

    def _score(self, paths: Paths, beta: ArrayLike, whole_block: bool) -> Array:
        return _score(self, count_tree(paths, self.alphabet_size, self.depth), beta, whole_block)

    def _levels(self) -> Iterator[Level]:
        for table in map(np.asarray, reversed(self.counts)):
            nodes, size = np.arange(len(table)), self.alphabet_size
            yield Level(log_kt(nodes.repeat(size), table.ravel(), size), *np.divmod(nodes, size))


@functools.partial(jax.jit, static_argnums=(1, 2))
def count_tree(paths: Paths, alphabet_size: int, depth: int) -> ContextTree:
    """The tree of paths that are already normalized."""
    levels = all_levels(count_paths(paths, alphabet_size, depth))
    status = paths.status(alphabet_size) | flag_if(levels[0].sum() == 0, Status.NOTHING_SCORED)
    return ContextTree(levels, status, count_prefixes(paths, alphabet_size, depth))


@jax.jit
def _merge(tree: ContextTree, more: ContextTree) -> ContextTree:
    before, added = (t.counts[0].sum() + t._prefixes.sum() for t in (tree, more))
    status = merged_status(tree.status, more.status, before, added)
    counts = jax.tree.map(jnp.add, tree.counts, more.counts)
    return ContextTree(counts, status, tree._prefixes + more._prefixes)


@functools.partial(jax.jit, static_argnums=2)
def _log_prob(tree: ContextTree, beta: ArrayLike, whole_block: bool) -> Array:
    prefixes = tree._prefixes if whole_block else None
    return nan_if_fatal(log_probability(jnp.concatenate(tree.counts), beta, prefixes), tree.status)


@jax.jit
def _predictor(tree: ContextTree, beta: ArrayLike) -> Array:
    nodes = jnp.concatenate(tree.counts)
    return nan_if_fatal(mixture(nodes, stop_odds(nodes, beta)), tree.status)


@functools.partial(jax.jit, static_argnums=3)
def _score(tree: ContextTree, other: ContextTree, beta: ArrayLike, whole_block: bool) -> Array:
    """Compute `Σ n(s, a) log P(a | s)`, with the other tree's counts and this tree's predictor."""
    nodes = jnp.concatenate(tree.counts)
    odds = stop_odds(nodes, beta)
    table, counts, status = mixture(nodes, odds), other.counts[-1], other.status
    if whole_block:
        table = jnp.concatenate([*(mixture(nodes, odds, cut) for cut in range(tree.depth)), table])
        counts = jnp.concatenate([other._prefixes, counts])
        status &= ~int(Status.NOTHING_SCORED)
    others = jnp.where(table < LIKELY, table, 0).sum(-1, keepdims=True)
    return nan_if_fatal((as_float(counts) * log_chance(table, others)).sum(), tree.status | status)


@jax.jit
def _predict(tree: ContextTree, contexts: Array, lengths: Array, beta: ArrayLike) -> Array:
    """Compute the law of the next symbol after each context, from its deepest node to the root.

        P_s = w_s KT_s + (1 - w_s) P_child

    Here `w_s` is the posterior probability that the tree stops at node `s`.
    """
    nodes = jnp.concatenate(tree.counts)
    odds = stop_odds(nodes, beta)
    path = [jnp.zeros(len(contexts), jnp.int32)]
    for lag in range(tree.depth):
        child = tree.alphabet_size * path[-1] + 1 + contexts[:, lag]
        path.append(jnp.where(lag < lengths, child, path[-1]))
    law = kt_predictor(nodes[path.pop()])
    for node in reversed(path):
        here = odds[node, None]
        law = jax.nn.sigmoid(here) * kt_predictor(nodes[node]) + jax.nn.sigmoid(-here) * law
    return nan_if_fatal(law, tree.status)
