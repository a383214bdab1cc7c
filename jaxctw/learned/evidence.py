"""What the rounds show against the method's assumptions: an edge that moves, a clock, a trend."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxctw.base.status import Status, flag_if
from jaxctw.base.tracing import as_float, einsum
from jaxctw.diagnostics.clock import clock_flags, paths_agree
from jaxctw.learned.encoding import Encoded, lagged
from jaxctw.learned.marginal import MISSING

_TIMES_AS_MANY = 15  # as at θ; a normal law that moves by a third of its width gives 4
_FEWEST = 30  # readings, which are never evidence
_IN_A_LINE = 0.8  # of the excess that an edge gives at half the step; GARCH's tails give 0.66
# The log of a variable's mean square, late over early in a path. A random walk gives about 1.3.
_TREND, _TREND_ERRORS = 0.5, 5
_CLOCKED = 4  # variables that are tested for a clock, each of which adds to the false alarms


class Range(NamedTuple):
    """The least and the greatest of each variable at θ, at each step or over all steps."""

    low: Float[Array, "V steps 1"]
    high: Float[Array, "V steps 1"]


def range_of(encoded: Encoded, clocked: bool) -> Range:
    """From paths at θ. The levels of an experiment's steps are pooled."""
    values = _variables(encoded)
    pooled = jnp.arange(len(values))[:, None, None] < (len(encoded.levels) if clocked else jnp.inf)
    ends = [(f, f(values, 2, keepdims=True)) for f in (jnp.nanmin, jnp.nanmax)]
    low, high = (jnp.where(pooled, f(x, 1, keepdims=True), x) for f, x in ends)
    return Range(low, high) if clocked else Range(low[:, :1], high[:, :1])


def count_outside(usual: Range | None, encoded: Encoded) -> Float[Array, "1+V paths"]:
    """1 for each path, and how many of its readings are outside the range, if there is one."""
    paths = jnp.ones_like(encoded.values[:1, 0])
    if usual is None:
        return paths
    values, slack = _variables(encoded), 1e-5 * (1 + jnp.abs(usual.low) + jnp.abs(usual.high))
    outside = as_float((values < usual.low - slack) | (values > usual.high + slack))
    return jnp.vstack([paths, einsum("vtn,t->vn", outside, jnp.ones_like(values[0, :, 0]))])


def support_flag(counts: Float[Array, "1+V arms"], offsets: Float[Array, "arms d"]) -> Array:
    """Whether θ moves an edge of the support. The first arm is θ.

    Readings then fall outside their range in numbers that go as the step. In the tail of a regular
    law they are either about as few as at θ, or grow much faster than the step.
    """
    paths, outside = jnp.maximum(counts[0], 1), counts[1:].T
    rates = outside / paths[:, None]
    many = (rates > _TIMES_AS_MANY * (outside[:1] + 1) / paths[0]) & (outside > _FEWEST)
    products = einsum("ak,bk->ab", offsets, offsets)
    squares = jnp.diag(products) + 1e-30
    fraction = products / squares[:, None]  # of the way to arm a, at which arm b lies
    on_the_way = (products**2 > 0.98 * jnp.outer(squares, squares)) & (abs(fraction - 0.5) < 0.4)
    excess = rates - rates[:1]
    enough = excess[None] >= _IN_A_LINE * fraction[:, :, None] * excess[:, None]
    moves = many & on_the_way.any(1)[:, None] & (enough | ~on_the_way[:, :, None]).all(1)
    return flag_if(moves.any(), Status.SUPPORT_MOVES)


class Timing(NamedTuple):
    """Sums over the paths of a process, which should not depend on the time.

    Attributes:
        curves: of what a clock can drive: in the mean, and in the effect of each direction.
        trend: of the log of each variable's mean square, late over early.
    """

    curves: Float[Array, "series time"]
    trend: Float[Array, " V"]


def no_timing(encoded: Encoded, d: int, steps: int, groups: int) -> Timing:
    """Before any round, for paths of so many `steps`."""
    count = min(len(encoded.values), _CLOCKED)
    shapes = (groups, 4 * count * (1 + d), steps), (groups, count)
    return Timing(*(jnp.zeros(shape, encoded.values.dtype) for shape in shapes))


def timing_of(encoded: Encoded, offsets: Float[Array, "paths d"], dropped: int) -> Timing:
    """Of one round, whose `offsets` sum to zero. The first steps are `dropped` from the trend."""
    values, errors = (jnp.tanh(x[:_CLOCKED] / 2) for x in (encoded.values, encoded.innovations))
    terms = jnp.concatenate([values, errors, jnp.abs(errors), errors * lagged(values, 1)])
    weights = jnp.hstack([jnp.ones_like(offsets[:, :1]), offsets])
    curves = jax.lax.collapse(einsum("rtn,nk->krt", terms, weights), 0, 2)
    levels = encoded.levels[:_CLOCKED, dropped:]
    third = levels.shape[1] // 3
    early, late = (jnp.mean(x**2, 1) + 0.01 for x in (levels[:, :third], levels[:, -third:]))
    return Timing(curves, jnp.log(late / early).mean(1))


def timing_flags(groups: Timing, rounds: Float[Array, " G"], d: int, dropped: int) -> Int[Array, ""]:
    """From sums over independent groups of so many `rounds`."""
    means = groups.curves / jnp.maximum(rounds, 1)[:, None, None]
    own, effects = jnp.split(jnp.moveaxis(means, 0, -1)[:, :, None], [means.shape[1] // (1 + d)])
    # A gain that is zero at θ shows only in its effect. An effect may well differ near the start.
    driven = paths_agree(effects[:, effects.shape[1] // 2 :])
    flags = flag_if(driven | _has_trend(groups.trend / jnp.maximum(rounds, 1)[:, None]), Status.NOT_STATIONARY)
    return flags | clock_flags(own[:, dropped:], own[:, :dropped])


def _has_trend(groups: Float[Array, "G V"]) -> Bool[Array, ""]:
    noise = groups.std(0, ddof=1) / len(groups) ** 0.5
    return jnp.any(jnp.abs(groups.mean(0)) > jnp.maximum(_TREND, _TREND_ERRORS * noise))


def _variables(encoded: Encoded) -> Array:
    values = jnp.stack([encoded.levels, encoded.values, encoded.innovations])
    return jax.lax.collapse(jnp.where(encoded.classes[None] == MISSING, jnp.nan, values), 0, 2)
