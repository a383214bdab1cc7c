"""CTW as it is usually written, in Numba: a tree of pointers that grows a symbol at a time."""

import math

import numba
import numpy as np


@numba.njit
def log_prob(path: np.ndarray, size: int, depth: int, beta: float) -> float:
    """The log CTW probability, in float64.

    Room for the most nodes there could be is reserved, and only the pages in use are touched.
    """
    nodes = np.empty((len(path) * depth + 1, 2, size), np.int32)  # counts, then children
    nodes[0], used = 0, 1
    for t in range(depth, len(path)):
        node, symbol = 0, path[t]
        nodes[0, 0, symbol] += 1
        for lag in range(1, depth + 1):
            child = nodes[node, 1, path[t - lag]]
            if child == 0:
                child = nodes[node, 1, path[t - lag]] = used
                nodes[used], used = 0, used + 1
            node = child
            nodes[node, 0, symbol] += 1

    # The logs of the KT numerators and denominators, so that no node calls lgamma.
    numerators, denominators = np.zeros(len(path) + 1), np.zeros(len(path) + 1)
    for count in range(len(path)):
        numerators[count + 1] = numerators[count] + math.log(count + 0.5)
        denominators[count + 1] = denominators[count] + math.log(count + size / 2)
    weighted, stop, split = np.empty(used), math.log(beta), math.log1p(-beta)
    for node in range(used - 1, -1, -1):  # children were made after their parents
        own, below, total, is_leaf = 0.0, 0.0, 0, True
        for a in range(size):
            own += numerators[nodes[node, 0, a]]
            total += nodes[node, 0, a]
            if nodes[node, 1, a]:
                below += weighted[nodes[node, 1, a]]
                is_leaf = False
        own -= denominators[total]
        weighted[node] = own if is_leaf else np.logaddexp(stop + own, split + below)
    return weighted[0]
