"""Choose one context tree for several parameter points, by the product of their CTW evidence.

The choice cannot then differ between the points, and memory that only a perturbation creates is
still seen.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxctw.base import tuning
from jaxctw.base.tracing import as_float, stored
from jaxctw.ctw.candidates import CandidateTree
from jaxctw.ctw.kt import deviance_terms, frequencies, stirling_remainder, total_remainder

Nodes = Int[Array, "nodes points A"]

_TIE = 1e-3  # log odds; a node with one visited child, or none, has odds of 0 but for rounding


def stopping_odds(tree: CandidateTree, nodes: Nodes, beta: float) -> Float[Array, " splits"]:
    """Each split's posterior log odds of stopping, as in `ctw.weighting.weigh`.

    A symbol that never occurs is not counted among a node's parameters.
    """
    size, totals = tree.alphabet_size, stored(nodes.sum(-1))
    letters = jnp.count_nonzero(nodes[0].sum(0)).clip(2)
    stop = _row_sums(stirling_remainder(nodes.ravel(), 0.5), len(nodes))
    stop -= _row_sums(total_remainder(totals.ravel(), letters, size), len(nodes))
    laws = frequencies(nodes[tree.parents])[:, None]
    expected = stored(as_float(tree.children(totals))[..., None] * laws)
    gains = _row_sums(deviance_terms(nodes[1:].ravel(), expected.ravel()), len(tree.parents))
    here, further = math.log(beta) + stop[tree.parents], math.log1p(-beta) + gains
    weighted = tree.upward(stop, lambda children: jnp.logaddexp(here, further + children))
    return here - further - tree.children(weighted).sum(1)


def likely_splits(tree: CandidateTree, nodes: Nodes, beta: float = 0.5) -> Bool[Array, " splits"]:
    """The splits that are more likely made than not, given that their node is reached."""
    return stopping_odds(tree, nodes, beta) < -_TIE


def extended(tree: CandidateTree, nodes: Nodes, kept: Array) -> Bool[Array, " splits"]:
    """The same splits, and a few levels more wherever every point has data to spare.

    CTW drops memory that is too weak to pay for its parameters. Many such nodes together, as
    behind a hidden state, bias the scores by more than their noise.
    """
    visited = nodes.sum(-1).min(1)[tree.parents] > tuning.WELL_VISITED * tree.alphabet_size
    for _ in range(tuning.EXTRA_LEVELS):
        reached = jnp.pad(jnp.repeat(kept, tree.alphabet_size), (1, 0), constant_values=True)
        kept |= visited & reached[tree.parents]
    return kept


def _row_sums(terms: Array, rows: int) -> Array:
    """Flat terms, stored before they are summed, vectorize on a CPU: that is four times as fast."""
    return stored(terms).reshape(rows, len(terms) // max(rows, 1)).sum(1)
