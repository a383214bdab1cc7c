"""What the paths show against the method: an edge that moves, distant memory, a clock, a trend."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxctw.base.jackknife import TINY
from jaxctw.base.status import Status, flag_if
from jaxctw.base.tracing import as_float, einsum
from jaxctw.diagnostics.memory import SHORTEST_WINDOW, predictable_share, window_within
from jaxctw.diagnostics.stationarity import clock_flags, paths_agree
from jaxctw.learned.encoding import Encoded, lagged
from jaxctw.learned.marginal import MISSING

_TIMES_AS_MANY = 15  # as at θ; a normal law that moves by a third of its width gives 4
_FEWEST = 30  # readings, which are never evidence
_IN_A_LINE = 0.8  # of the excess that an edge gives at half the step; GARCH's tails give 0.66
# The log of a variable's mean square, late over early in a path. A random walk gives about 1.3.
_TREND, _TREND_ERRORS = 0.5, 5
_UNHELD = 0.005  # of the errors' variance, which their own distant past may explain
_CLOCKED = 4  # variables that are tested for a clock, each of which adds to the false alarms


class Edges(NamedTuple):
    """The range of each variable at θ, and how often the arms leave it. The first arm is θ.

    Attributes:
        low: at each step, or over all steps.
        high: likewise.
        counts: the paths of each arm, and then their readings that are outside the range.
    """

    low: Float[Array, "V steps 1"]
    high: Float[Array, "V steps 1"]
    counts: Float[Array, "1+V arms"]

    def outside(self, encoded: Encoded) -> Float[Array, "1+V paths"]:
        """What each of these paths adds to the counts."""
        values, slack = _variables(encoded), 1e-5 * (1 + jnp.abs(self.low) + jnp.abs(self.high))
        outside = as_float((values < self.low - slack) | (values > self.high + slack))
        counts = einsum("vtn,t->vn", outside, jnp.ones_like(values[0, :, 0]))
        return jnp.pad(counts, ((1, 0), (0, 0)), constant_values=1)

    def added(self, outside: Any, arms: Int[Array, " paths"]) -> "Edges":
        """With the counts of paths in these arms. One of arm -1 is left out."""
        member = as_float(arms[:, None] == jnp.arange(self.counts.shape[1])[None])
        return self._replace(counts=self.counts + einsum("vn,na->va", outside, member))

    def flag(self, offsets: Float[Array, "arms d"]) -> Int[Array, ""]:
        """Whether θ moves an edge of the support.

        Readings then fall outside in numbers that go as the step. In the tail of a regular law they
        are either about as few as at θ, or grow much faster than the step.
        """
        paths, outside = jnp.maximum(self.counts[0], 1), self.counts[1:].T
        rates = outside / paths[:, None]
        many = (rates > _TIMES_AS_MANY * (outside[:1] + 1) / paths[0]) & (outside > _FEWEST)
        products = einsum("ak,bk->ab", offsets, offsets)
        squares = jnp.diag(products) + TINY
        fraction = products / squares[:, None]  # of the way to arm a, at which arm b lies
        between = (products**2 > 0.98 * jnp.outer(squares, squares)) & (abs(fraction - 0.5) < 0.4)
        excess = rates - rates[:1]
        enough = excess[None] >= _IN_A_LINE * fraction[:, :, None] * excess[:, None]
        moves = many & between.any(1)[:, None] & (enough | ~between[:, :, None]).all(1)
        return flag_if(moves.any(), Status.SUPPORT_MOVES)


def edges_of(encoded: Encoded, clocked: bool, arms: int) -> Edges:
    """From paths at θ. The levels of an experiment's steps are pooled."""
    values = _variables(encoded)
    pooled = jnp.arange(len(values))[:, None, None] < (len(encoded.levels) if clocked else jnp.inf)
    ends = [(f, f(values, 2, keepdims=True)) for f in (jnp.nanmin, jnp.nanmax)]
    low, high = (jnp.where(pooled, f(x, 1, keepdims=True), x) for f, x in ends)
    counts = jnp.zeros((1 + len(values), arms), values.dtype)
    return Edges(low, high, counts) if clocked else Edges(low[:, :1], high[:, :1], counts)


def memory_flag(errors: Float[Array, "errors time paths"]) -> Int[Array, ""]:
    """Whether lags that the features do not read explain part of the first few errors."""
    errors = errors[:3] - errors[:3].mean((1, 2), keepdims=True)
    flat = errors.mT.reshape(len(errors), -1)
    window = window_within(flat.shape[1])
    windows = flat[:, flat.shape[1] % window :].reshape(len(flat), -1, window)
    return flag_if(predictable_share(windows, SHORTEST_WINDOW) > _UNHELD, Status.UNLEARNED)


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


def timing_flags(groups: Timing, rounds: Float[Array, " G"], dropped: int) -> Int[Array, ""]:
    """From sums over independent groups of so many `rounds`."""
    rounds, trends = jnp.maximum(rounds, 1), groups.trend / jnp.maximum(rounds, 1)[:, None]
    curves = jnp.moveaxis(groups.curves / rounds[:, None, None], 0, -1)[:, :, None]
    own, effects = jnp.split(curves, [4 * trends.shape[1]])
    # A gain that is zero at θ shows only in its effect. An effect may well differ near the start.
    is_driven = paths_agree(effects[:, effects.shape[1] // 2 :])
    noise = _TREND_ERRORS * trends.std(0, ddof=1) / len(trends) ** 0.5
    has_trend = jnp.any(jnp.abs(trends.mean(0)) > jnp.maximum(_TREND, noise))
    flags = clock_flags(own[:, dropped:], own[:, :dropped])
    return flags | flag_if(is_driven | has_trend, Status.NOT_STATIONARY)


def _variables(encoded: Encoded) -> Array:
    values = jnp.stack([encoded.levels, encoded.values, encoded.innovations])
    return jax.lax.collapse(jnp.where(encoded.classes[None] == MISSING, jnp.nan, values), 0, 2)
