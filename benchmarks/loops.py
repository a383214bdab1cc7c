"""The hand-written loops, in Numba and in JAX, that the library is timed against."""

from collections.abc import Callable
from typing import Any

import jax
import numba
import numpy as np


def bare_study(simulate: Callable[..., Any], thetas: np.ndarray, symbols: float) -> Callable:
    """Return a JAX function of a key that only simulates so many symbols, and adds them up.

    Like the default method, it gives all the `thetas` the same keys, and pools short paths.
    """
    length = 2000
    paths = round(symbols / (len(thetas) * length))
    at_point = jax.vmap(lambda key, theta: simulate(key, theta, length), (0, None), 1)

    def total(key: Any) -> Any:
        return jax.vmap(at_point, (None, 0), 1)(jax.random.split(key, paths), thetas).sum((0, 2))

    return total


@numba.njit
def count_binary(symbols: np.ndarray, depth: int) -> np.ndarray:
    """Count (depth+1)-grams, and nothing else."""
    counts, mask, gram = np.zeros(2 << depth, np.int64), (2 << depth) - 1, 0
    for t in range(depth):
        gram = gram << 1 | symbols[t]
    for t in range(depth, len(symbols)):
        gram = (gram << 1 | symbols[t]) & mask
        counts[gram] += 1
    return counts


@numba.njit(parallel=True)
def simulate_and_count(cumulative: np.ndarray, replications: int, length: int) -> np.ndarray:
    """One four-state path at each point of `cumulative`, with no branch on the draw."""
    counts = np.zeros((replications, len(cumulative), 4, 4), np.int64)
    for replication in numba.prange(replications):
        for point in range(len(cumulative)):
            table, state = cumulative[point], 0
            for _ in range(length):
                u = np.random.random()  # noqa: NPY002 - the generator that Numba runs in parallel
                following = (u >= table[state, 0]) + (u >= table[state, 1]) + (u >= table[state, 2])
                counts[replication, point, state, following] += 1
                state = following
    return counts


@numba.njit
def predict_binary(paths: np.ndarray, depth: int) -> np.ndarray:
    """Online CTW with a separate tree for each path, and its odds kept as logarithms."""
    laws = np.empty((len(paths), paths.shape[1] - depth, 2))
    nodes = np.zeros(depth + 1, np.int64)
    for i, path in enumerate(paths):
        counts, odds = np.zeros((2 << depth, 2)), np.zeros(2 << depth)
        for t in range(depth, len(path)):
            for level in range(depth):
                nodes[level + 1] = 2 * nodes[level] + 1 + path[t - 1 - level]
            symbol, mixed = path[t], 0.0
            for level in range(depth, -1, -1):
                node = nodes[level]
                own = (counts[node, symbol] + 0.5) / (counts[node, 0] + counts[node, 1] + 1)
                if level == depth:
                    mixed = own
                else:
                    stop = 1 / (1 + np.exp(-odds[node]))
                    odds[node] += np.log(own / mixed)
                    mixed = stop * own + (1 - stop) * mixed
                counts[node, symbol] += 1
            laws[i, t - depth, symbol], laws[i, t - depth, 1 - symbol] = mixed, 1 - mixed
    return laws
