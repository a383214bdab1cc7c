"""The maximum a posteriori context tree, computed on the host in float64."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln


@dataclasses.dataclass(frozen=True)
class MapTree:
    """The most probable tree model of the data.

    Attributes:
        leaves: the tree's contexts, each a tuple of symbols, most recent first. `((),)` is the root
            alone: no memory.
        log_posterior: the log of its posterior probability among all trees of the working depth.
    """

    leaves: tuple[tuple[int, ...], ...]
    log_posterior: float

    @property
    def depth(self) -> int:
        """The longest context in use: how much memory the data show."""
        return max(map(len, self.leaves))


class Level(NamedTuple):
    """The nodes of one depth, in order. Those with no counts may be left out.

    Attributes:
        log_kt: each node's log KT probability.
        parents: the position of its parent in the level above.
        symbols: the oldest symbol of its context.
    """

    log_kt: np.ndarray
    parents: np.ndarray
    symbols: Any


def most_probable_tree(levels: Iterator[Level], alphabet_size: int, beta: float) -> MapTree:
    """Run the weighted recursion with a maximum beside its sum. A tie goes to the smaller tree.

    `levels` run from the deepest to the root. Each gains a last node, at position -1, which
    stands for all that were left out.
    """
    below = next(levels)
    best = total = np.append(below.log_kt, 0)
    splits = np.zeros(len(best), bool)
    # By depth: whether a node with no counts splits, and the others that split or might have.
    choices = []
    for level in levels:
        choices.append(_choices(below, splits))
        stop = np.log(beta) + np.append(level.log_kt, 0)
        absent = alphabet_size - np.bincount(below.parents, minlength=len(stop))
        best_split, total_split = (
            np.log1p(-beta) + np.bincount(below.parents, value[:-1], len(stop)) + absent * value[-1]
            for value in (best, total)
        )
        splits = (best_split > stop) & ~np.isclose(best_split, stop, rtol=1e-14, atol=1e-12)
        best, total, below = np.maximum(stop, best_split), np.logaddexp(stop, total_split), level

    leaves = []
    pending: list[tuple[tuple[int, ...], int, bool]] = [((), 0, splits[0])]
    while pending:
        context, node, split = pending.pop()
        if not split:
            leaves.append(context)
            continue
        default, parents, *columns = choices[-1 - len(context)]
        span = slice(*np.searchsorted(parents, [node, node + 1]))
        known = {a: rest for a, *rest in zip(*(c[span].tolist() for c in columns), strict=True)}
        for symbol in range(alphabet_size):
            child, split = known.get(symbol, (-1, default))
            pending.append(((*context, symbol), child, split))
    return MapTree(tuple(sorted(leaves)), float(best[0] - total[0]))


def log_kt(nodes: np.ndarray, counts: np.ndarray, alphabet_size: int) -> np.ndarray:
    """The log KT probability of each node, from the count of each symbol and its node."""
    per_symbol = np.bincount(nodes, gammaln(counts + 0.5) - gammaln(0.5))
    half = alphabet_size / 2
    return per_symbol - (gammaln(np.bincount(nodes, counts) + half) - gammaln(half))


def _choices(level: Level, splits: np.ndarray) -> tuple[Any, ...]:
    nodes = np.flatnonzero(splits[:-1] | splits[-1])
    return splits[-1], level.parents[nodes], level.symbols[nodes], nodes, splits[nodes]
