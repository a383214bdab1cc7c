"""Slow and plain reference implementations. They share no code with the library."""

import collections
import itertools
import math

import numpy as np


def count_by_loop(paths, size, depth):
    table = np.zeros((size**depth, size), int)
    for path in paths:
        for t in range(depth, len(path)):
            row = sum(int(path[t - 1 - i]) * size ** (depth - 1 - i) for i in range(depth))
            table[row, path[t]] += 1
    return table


def all_trees(size, depth, beta, prefix=()):
    """Every tree, as its leaves and its prior."""
    if len(prefix) == depth:
        return [([prefix], 1.0)]
    trees = [([prefix], beta)]
    for parts in itertools.product(
        *(all_trees(size, depth, beta, (*prefix, a)) for a in range(size))
    ):
        leaves = [leaf for part, _ in parts for leaf in part]
        trees.append((leaves, (1 - beta) * math.prod(prior for _, prior in parts)))
    return trees


def tree_likelihood(leaves, paths, size, depth):
    """The product of KT predictions, a symbol at a time, and the final counts."""
    counts, probability = collections.defaultdict(lambda: np.zeros(size)), 1.0
    for path in paths:
        for t in range(depth, len(path)):
            seen = counts[leaf_of(leaves, path[:t][::-1])]
            probability *= (seen[path[t]] + 0.5) / (seen.sum() + size / 2)
            seen[path[t]] += 1
    return probability, counts


def leaf_of(leaves, past):
    return next(leaf for leaf in leaves if tuple(past[: len(leaf)]) == leaf)


def brute_force(paths, size, depth, beta):
    """The mixture's log probability, its predictor, and the best tree's log posterior."""
    total, best, table = 0.0, 0.0, np.zeros((size**depth, size))
    for leaves, prior in all_trees(size, depth, beta):
        likelihood, counts = tree_likelihood(leaves, paths, size, depth)
        total, best = total + prior * likelihood, max(best, prior * likelihood)
        for row, context in enumerate(itertools.product(range(size), repeat=depth)):
            seen = counts[leaf_of(leaves, context)]
            table[row] += prior * likelihood * (seen + 0.5) / (seen.sum() + size / 2)
    return math.log(total), table / total, math.log(best / total)


def lagged_sequence(size, n, seed, lag):
    """The formula behind `data/bct_log_prob.json`."""
    x, state = [], seed
    for t in range(n):
        state = (1664525 * state + 1013904223) % 2**32
        r = state >> 16
        x.append((x[t - 1] + x[t - lag] if t >= lag and r % 4 else r >> 2) % size)
    return np.array(x)


def assert_within_errors(estimate, truth, errors=5):
    """Every entry is within `errors` of its own standard errors, and those are informative."""
    truth = np.asarray(truth)
    assert np.all(np.abs(estimate.matrix - truth) <= errors * estimate.stderr), (estimate, truth)
    assert np.linalg.norm(estimate.stderr) < 0.15 * np.linalg.norm(truth), estimate


def largest_array(module):
    """The elements of the largest tensor in a lowered program's text."""
    shapes = {word.partition(">")[0] for word in module.split("tensor<")[1:]}
    return max(np.prod([int(n) for n in shape.split("x")[:-1] if n.isdigit()]) for shape in shapes)
