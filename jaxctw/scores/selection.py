"""Choose one context tree for several parameter points, by the product of their CTW evidence.

The choice cannot then differ between the points, and memory that only a perturbation creates is
still seen.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxctw.base import tuning
from jaxctw.ctw.candidates import CandidateTree
from jaxctw.ctw.kt import deviance, frequencies, kt_remainder

Nodes = Int[Array, "nodes points A"]

_TIE = 1e-3  # log odds; a node with one visited child, or none, has odds of 0 but for rounding


def stopping_odds(tree: CandidateTree, nodes: Nodes, beta: float) -> Float[Array, " splits"]:
    """Each split's posterior log odds of stopping, as in `ctw.weighting.weigh`.

    A symbol that never occurs is not counted among a node's parameters.
    """
    stop = kt_remainder(nodes, jnp.count_nonzero(nodes[0].sum(0)).clip(2)).sum(1)
    gains = deviance(tree.children(nodes), frequencies(nodes[tree.parents])[:, None]).sum((1, 2))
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
