"""Choose one context tree for several parameter points, by the product of their CTW evidence.

The choice cannot then differ between the points, and memory that only a perturbation creates is
still seen.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxctw.base.tracing import as_float, carry_like
from jaxctw.counting import tuning
from jaxctw.ctw.candidates import CandidateTree
from jaxctw.ctw.kt import deviance_terms, frequencies, stirling_remainder, total_remainder
from jaxctw.runtime.workarounds import stored

Nodes = Int[Array, "nodes points A"]

_TIE = 1e-3  # log odds; a node with one visited child, or none, has odds of 0 but for rounding


class Splits(NamedTuple):
    """What the counts of all points say about each split.

    Attributes:
        odds: the posterior log odds of stopping, as in `ctw.weighting.weigh`.
        gains: the log likelihood that is gained by fitting its children apart.
    """

    odds: Float[Array, " splits"]
    gains: Float[Array, " splits"]

    @property
    def likely(self) -> Bool[Array, " splits"]:
        """Those that are more likely made than not, given that their node is reached."""
        return self.odds < -_TIE


def weigh_splits(tree: CandidateTree, nodes: Nodes, beta: float = 0.5) -> Splits:
    """Run CTW. A symbol that never occurs is not counted among a node's parameters."""
    size, totals = tree.alphabet_size, stored(nodes.sum(-1))
    letters = jnp.count_nonzero(nodes[0].sum(0)).clip(2)
    stop = _row_sums(stirling_remainder(nodes.ravel(), 0.5), len(nodes))
    stop -= _row_sums(total_remainder(totals.ravel(), letters, size), len(nodes))
    laws = frequencies(nodes[tree.parents])[:, None]
    expected = stored(as_float(tree.children(totals))[..., None] * laws)
    gains = _row_sums(deviance_terms(nodes[1:].ravel(), expected.ravel()), len(tree.parents))
    here, further = math.log(beta) + stop[tree.parents], math.log1p(-beta) + gains
    weighted = tree.upward(stop, lambda children: jnp.logaddexp(here, further + children))
    return Splits(here - further - tree.children(weighted).sum(1), gains)


def extended(tree: CandidateTree, nodes: Nodes, splits: Splits) -> Bool[Array, " splits"]:
    """The likely splits, and those that a likelihood ratio supports. Only well visited nodes count.

    CTW drops memory that is too weak to pay for its parameters, and that can bias the scores by
    more than their noise. Along a renewal process's one long branch, a fixed and lighter penalty
    keeps it. Behind a hidden state it is spread over many nodes, so the next level's splits are
    also tested together, and if they hint at memory the tree gets a few levels more.
    """
    totals, kept = nodes.sum(-1), splits.likely
    visited = totals.min(1)[tree.parents] > tuning.WELL_VISITED * tree.alphabet_size
    rows = jnp.count_nonzero(tree.children(totals), 1)
    columns = jnp.count_nonzero(nodes, -1)[tree.parents]
    parameters = as_float(jnp.sum((rows - 1) * (columns - 1), 1))

    def deepened(kept: Array) -> Array:
        return kept | visited & tree.made_by(kept)[tree.parents]

    tested = deepened(kept) & ~kept
    excess = jnp.where(tested, 2 * splits.gains - parameters, 0).sum()
    hinted = excess > tuning.MEMORY_HINT * jnp.sqrt(2 * jnp.where(tested, parameters, 0).sum())
    deeper = kept
    for _ in range(tuning.EXTRA_LEVELS):
        deeper = deepened(deeper)

    profit = jnp.where(visited, 2 * splits.gains - tuning.SPLIT_PENALTY * parameters, -jnp.inf)
    nothing = carry_like(jnp.zeros(len(nodes), profit.dtype), profit)
    best = tree.upward(nothing, lambda below: (profit + below).clip(0))
    return jnp.where(hinted, deeper, kept) | (best[tree.parents] > _TIE)


def _row_sums(terms: Array, rows: int) -> Array:
    """Flat terms, stored before they are summed, vectorize on a CPU: that is four times as fast."""
    return stored(terms).reshape(rows, len(terms) // max(rows, 1)).sum(1)
