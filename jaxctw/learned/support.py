"""Whether θ moves the edge of the output's support, which makes the information infinite.

Readings then fall outside the range that they had at θ, in numbers that go as the step. In the tail
of a regular law they are either about as few as at θ, or grow much faster than the step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxctw.base.tracing import as_float, einsum
from jaxctw.learned.predictor.encoding import Encoded
from jaxctw.learned.predictor.marginal import MISSING

_TIMES_AS_MANY = 15  # as at θ; a normal law that moves by a third of its width gives 4
_FEWEST = 30  # readings, which are never evidence
# Of the excess that half the step would give, if it went as the step. GARCH returns gave 0.66.
_IN_A_LINE = 0.8


class Range(NamedTuple):
    """The least and the greatest of each variable at θ, at each step or over all steps."""

    low: Float[Array, "V steps 1"]
    high: Float[Array, "V steps 1"]


def range_of(encoded: Encoded, clocked: bool, first: int) -> Range:
    """From paths at θ, past their `first` steps. An experiment's steps are pooled."""
    values = _variables(encoded)[:, first:]
    low, high = (f(values, 2, keepdims=True) for f in (jnp.nanmin, jnp.nanmax))
    pooled = jnp.arange(len(values))[:, None, None] < (len(encoded.levels) if clocked else jnp.inf)
    ends = (
        jnp.where(pooled, f(x, 1, keepdims=True), x)
        for f, x in ((jnp.nanmin, low), (jnp.nanmax, high))
    )
    return Range(*(end if clocked else end[:, :1] for end in ends))


def count_outside(
    usual: Range | None, encoded: Encoded, counted: Array, member: Float[Array, "arms paths"]
) -> Float[Array, "arms 1+V"]:
    """The paths of each arm, and how many of their readings are outside the range, if any."""
    paths = member.sum(1, keepdims=True)
    if usual is None:
        return paths
    values = _variables(encoded)
    slack = 1e-5 * (jnp.abs(usual.low) + jnp.abs(usual.high)) + 1e-5
    outside = as_float((values < usual.low - slack) | (values > usual.high + slack))
    return jnp.hstack([paths, einsum("ap,vp->av", member, einsum("t,vtp->vp", counted, outside))])


def edge_moves(
    counts: Float[Array, "arms 1+V"], offsets: Float[Array, "arms d"]
) -> Bool[Array, ""]:
    """Whether some arm has far too many, and every arm on the way there has its share of them."""
    paths, outside = counts[:, 0], counts[:, 1:]
    rates = outside / jnp.maximum(paths, 1)[:, None]
    usual = (outside[:1] + 1) / jnp.maximum(paths[0], 1)
    many = (rates > _TIMES_AS_MANY * usual) & (outside > _FEWEST)
    products = einsum("ak,bk->ab", offsets, offsets)
    squares = jnp.diag(products) + 1e-30
    fraction = products / squares[:, None]  # of the way to arm a, at which arm b lies
    on_the_way = (products**2 > 0.98 * jnp.outer(squares, squares)) & (abs(fraction - 0.5) < 0.4)
    excess = rates - rates[:1]
    enough = excess[None] >= _IN_A_LINE * fraction[:, :, None] * excess[:, None]
    return jnp.any(many & on_the_way.any(1)[:, None] & (enough | ~on_the_way[:, :, None]).all(1))


def _variables(encoded: Encoded) -> Array:
    values = jnp.stack([encoded.levels, encoded.values, encoded.innovations])
    return jax.lax.collapse(jnp.where(encoded.classes[None] == MISSING, jnp.nan, values), 0, 2)
