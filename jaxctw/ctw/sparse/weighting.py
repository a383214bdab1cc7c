"""The weighted recursion over the nodes that branch, and the predictions that it yields."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxctw.base.tracing import as_float
from jaxctw.ctw.sparse.branching import Branching, Evidence
from jaxctw.ctw.sparse.radix import store, take
from jaxctw.ctw.weighting import log_priors


def log_probability(shape: Branching, evidence: Evidence, beta: ArrayLike) -> Float[Array, ""]:
    """The log of the sequential CTW probability."""
    return _weigh(shape, evidence, beta, evidence.gain, jnp.zeros_like(evidence.gain))[0]


def predictions(shape: Branching, evidence: Evidence, beta: ArrayLike) -> tuple[Array, Array]:
    """The frozen probability of each row's symbol after its context, and that of all others.

    The mixture is linear in the counts. A counted row adds to another's prediction the weight
    that one count has in the nodes above both: `Σ P(stop at the node) / (its total + A/2)`.
    """
    odds = _weigh(shape, evidence, beta, jnp.zeros_like(evidence.gain), evidence.gain)[1]
    (weight, mass), at_nodes = _count_weights(shape, evidence, odds)
    tree, (left, right) = shape.by_symbol, evidence.shared
    owned = jax.tree.map(lambda values: take(values, shape.owner), (evidence.sides, at_nodes))

    def visit(state: Any, node: Any, live: Array) -> tuple[Any, None]:
        first, gap, same, (totals, (weights, masses, mass)) = node
        hit, miss, accounted = (take(values, first) for values in state)
        miss += mass - accounted
        children = (
            tuple(hit + as_float(same[1 - i]) * weights[i] for i in (0, 1)),
            tuple(miss + as_float(totals[1 - i] - same[1 - i]) * weights[i] for i in (0, 1)),
            masses,
        )
        return _hand_down(state, first, gap, children, live), None

    start = (jnp.zeros_like(weight),) * 3
    state, _ = tree.sweep(visit, start, (tree.first, tree.gap, (left, right), owned), down=True)
    hit, miss, accounted = (values.at[shape.order].set(values) for values in state)
    return (
        hit + (as_float(evidence.counts) + 0.5) * weight,
        miss + (mass - accounted) + (shape.packing.alphabet_size - 1) / 2 * weight,
    )


def _weigh(
    shape: Branching, evidence: Evidence, beta: ArrayLike, lost: Array, gained: Array
) -> tuple[Array, Float[Array, " nodes"]]:
    """Run the recursion upward. Return the root's value, and each node's log odds of stopping.

    Gains passed as `lost` lower the stopping terms, which gives the probability itself. Passed as
    `gained` they raise the splitting terms, which keeps each node's value small and its odds sharp.
    """
    tree = shape.tree
    stop_prior, split_prior = log_priors(beta, jnp.maximum(shape.chain, 1))
    is_leaf, is_partial = shape.level == shape.packing.depth, shape.chain == 0
    stop = evidence.remainder + jnp.where(is_leaf, 0, stop_prior)
    split = gained + jnp.where(is_partial, 0, split_prior)

    def visit(state: tuple[Array, Array], node: Any, live: Array) -> tuple[Any, Array]:
        first, gap, lost, stop, split, is_leaf, is_partial = node
        loss, below = (take(values, first) + take(values, gap + 1) for values in state)
        loss += lost
        stop, split = stop - loss, split + below
        value = jnp.where(is_leaf, stop, jnp.where(is_partial, split, jnp.logaddexp(stop, split)))
        state = store(state[0], (first,), (loss,), live), store(state[1], (first,), (value,), live)
        return state, stop - split

    start = jnp.zeros_like(stop), evidence.row_remainder
    inputs = tree.first, tree.gap, lost, stop, split, is_leaf, is_partial
    (_, values), odds = tree.sweep(visit, start, inputs)
    return values[0], jnp.where(is_leaf, jnp.inf, jnp.where(is_partial, -jnp.inf, odds))


def _count_weights(shape: Branching, evidence: Evidence, odds: Array) -> tuple[Any, Any]:
    """Run down the tree with the weight of one count, and the mass of all counts left aside.

    Returns:
        Both for each row. For each node, both for its two children, and then its own mass.
    """
    tree, prior = shape.tree, shape.packing.alphabet_size / 2
    # A short context ends at the first rank of a level, on the left, and stops there for certain.
    ends = tree.rank % (shape.packing.bits + 1) == 0
    chances = [
        (jax.nn.sigmoid(side), jax.nn.sigmoid(-side))
        for side in (jnp.where(ends, jnp.inf, odds), odds)
    ]

    def visit(state: Any, node: Any, live: Array) -> tuple[Any, Any]:
        first, gap, totals, chances = node
        reach, weight, mass = (take(values, first) for values in state)
        weights = tuple(
            weight + reach * stop / (as_float(sum(totals)) + prior) for stop, _ in chances
        )
        masses = tuple(mass + as_float(totals[1 - i]) * weights[i] for i in (0, 1))
        children = tuple(reach * go for _, go in chances), weights, masses
        return _hand_down(state, first, gap, children, live), (weights, masses, mass)

    start = jnp.ones_like(odds), jnp.zeros_like(odds), jnp.zeros_like(odds)
    inputs = tree.first, tree.gap, evidence.sides, chances
    (reach, weight, mass), at_nodes = tree.sweep(visit, start, inputs, down=True)
    return (weight + reach / (as_float(evidence.counts) + prior), mass), at_nodes


def _hand_down(state: Any, first: Array, gap: Array, children: Any, live: Array) -> tuple:
    """Pass some nodes' values down to their children. Each is kept at its node's first row."""
    pairs = zip(state, children, strict=True)
    return tuple(store(values, (first, gap + 1), pair, live) for values, pair in pairs)
