"""Entropy and Kullback-Leibler rates, in nats per scored symbol, and the models behind them."""

from __future__ import annotations

import dataclasses
import functools
from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxctw.base.checks import check_choice, check_fraction
from jaxctw.base.status import nan_if_fatal
from jaxctw.base.tracing import as_float
from jaxctw.base.types import Numbers, PathData, Size
from jaxctw.ctw.kt import deviance, kt_predictor, kt_remainder
from jaxctw.ctw.levels import all_nodes
from jaxctw.ctw.tree import ContextTree, SparseContextTree, build_trees
from jaxctw.ctw.weighting import mixture, regret, stop_odds

Entropy = Literal["frozen", "sequential"]
ENTROPIES = ("frozen", "sequential")


@dataclasses.dataclass(frozen=True)
class CTW:
    """Context-tree weighting: a Bayesian mixture of every tree up to the working depth.

    Attributes:
        beta: the prior weight of stopping at a node.
    """

    beta: float = 0.5

    def __post_init__(self) -> None:
        check_fraction(self.beta, "beta", 0.5)
        object.__setattr__(self, "beta", float(self.beta))

    def _weigh(self, counts: Array) -> Array:
        return stop_odds(all_nodes(counts), self.beta)

    def _predict(self, counts: Array, odds: Array) -> Array:
        return mixture(all_nodes(counts), odds)

    def _regret(self, counts: Array) -> Array:
        return regret(all_nodes(counts), self.beta)


@dataclasses.dataclass(frozen=True)
class FixedOrder:
    """The counting baseline: `(N(s, a) + 1/2) / (N(s) + A/2)` for every context of full depth."""

    def _weigh(self, counts: Array) -> Array:
        return jnp.zeros(counts.shape[:-2] + (0,))

    def _predict(self, counts: Array, odds: Array) -> Array:
        return kt_predictor(counts)

    def _regret(self, counts: Array) -> Array:
        return -kt_remainder(counts).sum(-1)


Model = CTW | FixedOrder
"""`_weigh` selects the tree, `_predict` gives the frozen table under that selection, and
`_regret` is how far the sequential code falls short of the best fit at full depth."""


def entropy_rate(
    symbols: PathData,
    alphabet_size: Size,
    depth: Size,
    *,
    beta: ArrayLike = 0.5,
    lengths: Numbers | None = None,
    sparse: bool | None = None,
) -> Float[Array, ""]:
    """The sequential CTW code length per scored symbol.

    The arguments are those of `context_tree` and its `log_prob`. By default the tree takes
    whichever form is faster.

    Example:
        >>> import jaxctw
        >>> bool(jaxctw.entropy_rate([0, 1] * 500, alphabet_size=2, depth=1) < 0.01)
        True
    """
    (tree,) = build_trees({"symbols": (symbols, lengths)}, alphabet_size, depth, sparse)
    return -tree.log_prob(beta) / as_float(tree._scored())


def kl_rate(
    reference: PathData,
    other: PathData,
    alphabet_size: Size,
    depth: Size,
    entropy: Entropy = "frozen",
    *,
    beta: ArrayLike = 0.5,
    lengths: tuple[Numbers | None, Numbers | None] = (None, None),
    sparse: bool | None = None,
) -> Float[Array, ""]:
    """Estimate the rate of `D(reference ‖ other)`: a cross entropy less an entropy.

    The cross entropy scores `reference` with the frozen tree of `other`. The result is not
    clipped at zero. For two samples of one source it is near zero, of order 1/n: usually above
    with the frozen term, and usually below with the sequential one.

    Args:
        reference: paths from the first source, in any form that `context_tree` takes.
        other: paths from the second source.
        alphabet_size: symbols are `0..alphabet_size-1`.
        depth: the longest context.
        entropy: "frozen" scores `reference` with its own frozen tree (Cai et al.). "sequential"
            uses its sequential code length (Algorithm 1 of Shi and Rojas), which is longer by
            about `(parameters / 2) log n`.
        beta: the prior weight of stopping at a node.
        lengths: for padded arrays, the pair of lengths of `reference` and of `other`.
        sparse: whether the trees store only the contexts that occur. By default they take
            whichever form is faster.

    Example:
        >>> import jaxctw
        >>> round(float(jaxctw.kl_rate([0] * 1000, [0, 1] * 500, alphabet_size=2, depth=0)), 2)
        0.69
    """
    check_choice(entropy, "entropy", ENTROPIES)
    check_fraction(beta, "beta", 0.5)
    if not isinstance(lengths, tuple | list) or len(lengths) != 2:
        raise ValueError(f"lengths={lengths!r} must be a pair: (of reference, of other).")
    samples = {"reference": (reference, lengths[0]), "other": (other, lengths[1])}
    first, second = build_trees(samples, alphabet_size, depth, sparse)
    if isinstance(first, SparseContextTree):
        return first._kl_rate(second, beta, entropy == "sequential")
    return _kl_rate(first, second, beta, entropy)


def frozen_divergence(counts: Array, own: Array, other: Array) -> Float[Array, "..."]:
    """Compute the divergence `Σ counts log(own / other)` per symbol, over the last two axes.

    The term in `gap` sums to zero over each context. It is there to cancel, to first order,
    the rounding of the two tables.
    """
    counts, visits = as_float(counts), as_float(counts.sum(-1, keepdims=True))
    gap = own - other
    log_ratio = jnp.where(jnp.abs(gap) < other / 2, jnp.log1p(gap / other), jnp.log(own / other))
    terms = counts * log_ratio - visits * gap
    return terms.sum((-2, -1)) / jnp.maximum(counts.sum((-2, -1)), 1)


def redundancy(counts: Array, own: Array, sequential_regret: Array) -> Float[Array, ""]:
    """The sequential code length less the frozen one, per symbol."""
    return (sequential_regret - deviance(counts, own).sum()) / jnp.maximum(
        as_float(counts.sum()), 1
    )


@functools.partial(jax.jit, static_argnums=3)
def _kl_rate(reference: ContextTree, other: ContextTree, beta: ArrayLike, entropy: str) -> Array:
    """Compute `Σ n(s, a) log(P(a | s) / Q(a | s)) / n` on the reference's counts `n`.

    For the sequential entropy, the reference's redundancy per symbol is subtracted.
    """
    counts, own = reference.counts[-1], reference.predictor(beta)
    rate = frozen_divergence(counts, own, other.predictor(beta))
    if entropy == "sequential":
        rate -= redundancy(counts, own, regret(jnp.concatenate(reference.counts), beta))
    return nan_if_fatal(rate, reference.status | other.status)
