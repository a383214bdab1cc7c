"""The weighted recursion `P_w = beta P_e + (1 - beta) Π children`, and what it yields.

Arrays over nodes are heaps (see `levels`). Those over internal nodes are the heap's first part.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxctw.base.tracing import as_float, carry_like
from jaxctw.ctw.kt import deviance, frequencies, kt_predictor, kt_remainder, max_likelihood
from jaxctw.ctw.levels import deepest_within, depth_of, level_offsets

Nodes = Int[Array, "... nodes A"]

LIKELY = 0.6  # safely above a half, so that at most one symbol of a law is so likely
_LOOPED_NODES = 512


def evidence(nodes: Nodes) -> tuple[Float[Array, "... nodes"], Float[Array, "... internal"]]:
    """Each node's log evidence for stopping and for splitting, relative to its own best fit.

    These are its KT remainder, and the likelihood gained by fitting each child separately.
    """
    *batch, count, size = nodes.shape
    internal = count // size
    children = nodes[..., 1:, :].reshape(*batch, internal, size, size)
    gains = deviance(children, frequencies(nodes[..., :internal, None, :])).sum(-1)
    return kt_remainder(nodes), gains


def log_priors(beta: ArrayLike, chain: Array | None = None) -> tuple[Array, Array]:
    """The log prior of stopping at a node, and of splitting it. They are NaN for a bad `beta`.

    A `chain` of nodes with one child each holds the same counts throughout. It acts as one node,
    which splits only if all of them do.
    """
    beta = as_float(beta)
    beta = jnp.where((beta > 0) & (beta < 1), beta, jnp.nan)
    if chain is None:
        return jnp.log(beta), jnp.log1p(-beta)
    split = as_float(chain) * jnp.log1p(-beta)
    return jnp.log(-jnp.expm1(split)), split


def log_chance(chance: Array, others: Array) -> Array:
    """Compute `log(chance)`. Near 1 it uses `others = 1 - chance`, which holds more digits."""
    return jnp.where(chance < LIKELY, jnp.log(chance), jnp.log1p(-jnp.minimum(others, 0.5)))


def weigh(stop: Array, split: Array, beta: ArrayLike) -> tuple[Array, Float[Array, "... internal"]]:
    """Run `w = logaddexp(log beta + stop, log(1 - beta) + split + Σ w(children))` upward.

    Returns:
        `w` at the root, and each internal node's posterior log odds of stopping.
    """
    stop_prior, split_prior = log_priors(beta)
    internal = split.shape[-1]
    here, further = stop_prior + stop[..., :internal], split_prior + split
    weighted, below = _upward(
        lambda at, children: jnp.logaddexp(here[..., at], further[..., at] + children),
        carry_like(stop, further),
        internal,
    )
    return weighted[..., 0], here - (further + below)


def stop_odds(nodes: Nodes, beta: ArrayLike) -> Float[Array, "... internal"]:
    """The posterior log odds of stopping at each internal node."""
    return weigh(*evidence(nodes), beta)[1]


def mixture(nodes: Nodes, odds: Array, depth: int | None = None) -> Float[Array, "... contexts A"]:
    """The one-step predictor for contexts of length `depth`: by default, the tree's own.

    It averages the KT predictors along each context's path, by the chance of stopping there.
    `odds` may lack leading axes of `nodes`, and may come from a deeper tree.
    """
    size = nodes.shape[-1]
    depth = depth_of(nodes) if depth is None else depth
    offsets = level_offsets(size, depth)
    own = kt_predictor(nodes)
    odds = jnp.expand_dims(odds, (*range(nodes.ndim - odds.ndim - 1), -1))
    stop, go = jax.nn.sigmoid(jnp.stack([odds, -odds]))
    above, reach = jnp.zeros_like(own[..., :1, :]), jnp.ones(odds.shape[:-2] + (1, 1), own.dtype)
    for level in range(depth):
        at = (..., slice(offsets[level], offsets[level + 1]), slice(None))
        above = jnp.repeat(above + reach * stop[at] * own[at], size, axis=-2)
        reach = jnp.repeat(reach * go[at], size, axis=-2)
    return above + reach * own[..., offsets[depth] : offsets[depth + 1], :]


def log_probability(
    nodes: Int[Array, "nodes A"], beta: ArrayLike, prefixes: Int[Array, "internal A"] | None
) -> Float[Array, ""]:
    """The log of the sequential CTW probability.

    All terms have one sign, so the absolute recursion is accurate here. `prefixes`, if given,
    counts symbols whose past ends at an internal node. They form one more child of that node.
    """
    internal = len(nodes) // nodes.shape[1]
    split = as_float(jnp.zeros(internal))
    if prefixes is not None:
        nodes, split = nodes + _subtree_sums(prefixes.T, len(nodes)).T, _log_kt(prefixes)
    return weigh(_log_kt(nodes), split, beta)[0]


def regret(nodes: Int[Array, "nodes A"], beta: ArrayLike) -> Float[Array, ""]:
    """The deepest level's best log likelihood less the log CTW probability, with no cancelling."""
    remainders, gains = evidence(nodes)
    return -weigh(remainders - _subtree_sums(gains, len(nodes)), jnp.zeros_like(gains), beta)[0]


def _log_kt(counts: Array) -> Array:
    return max_likelihood(counts) + kt_remainder(counts)


def _subtree_sums(values: Array, nodes: int) -> Array:
    """Sum `values` over the internal nodes at or below each node."""
    start = carry_like(jnp.zeros(values.shape[:-1] + (nodes,), values.dtype), values)
    return _upward(lambda at, children: values[..., at] + children, start, values.shape[-1])[0]


def _upward(
    rule: Callable[[slice, Array], Array], heap: Array, internal: int
) -> tuple[Array, Array]:
    """Set internal nodes to `rule(their positions, their children's sums)`, from the leaves up.

    Large levels take one pass each. The small ones on top are swept together until the values
    reach the root: a little more arithmetic, for far less compiling.

    Returns:
        The heap, and the children's sum at each internal node.
    """
    if not internal:
        return heap, heap[..., :0]
    size = (heap.shape[-1] - 1) // internal

    def sums(children: Array) -> Array:
        return children.reshape(*children.shape[:-1], -1, size).sum(-1)

    done, end = [heap[..., internal:]], internal
    while end > _LOOPED_NODES:
        done.insert(0, rule(slice(end // size, end), sums(done[0])))
        end //= size

    def sweep(_: int, top: Array) -> Array:
        return rule(slice(end), sums(jnp.concatenate([top[..., 1:], done[0]], axis=-1)))

    levels = deepest_within(end * size, size) + 1
    heap = jnp.concatenate([jax.lax.fori_loop(0, levels, sweep, heap[..., :end]), *done], axis=-1)
    return heap, sums(heap[..., 1:])
