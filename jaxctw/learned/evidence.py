"""What the paths show against the method: an edge that moves, distant memory, and a clock."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxctw.base.jackknife import TINY
from jaxctw.base.status import Status, flag_if
from jaxctw.base.tracing import as_float, einsum
from jaxctw.diagnostics.memory import SHORTEST_WINDOW, predictable_share, window_within
from jaxctw.diagnostics.stationarity import clock_flags, paths_agree
from jaxctw.learned.features.encoding import Encoded
from jaxctw.learned.features.inputs import Inputs
from jaxctw.learned.features.marginal import MISSING
from jaxctw.learned.layout import Layout

_TIMES_AS_MANY = 15  # as at θ; a normal law that moves by a third of its width gives 4
_FEWEST = 30  # readings, which are never evidence
_IN_A_LINE = 0.8  # of the excess that an edge gives at half the step; GARCH's tails give 0.66
_UNEXPLAINED = 0.005  # of the errors' variance, which their own distant past may explain
_WATCHED = 4  # variables that are tested for a clock, each of which adds to the false alarms
_SERIES = 5  # of each, in `curves_of`


class Edges(NamedTuple):
    """The range of each variable at θ, and how often the paths at each point leave it.

    Attributes:
        low: the least value at each step, or over all steps.
        high: the greatest value, in the same way.
        counts: the paths at each point, and then their readings that are outside. Point 0 is θ.
    """

    low: Float[Array, "V steps 1"]
    high: Float[Array, "V steps 1"]
    counts: Float[Array, "1+V points"]

    def outside(self, encoded: Encoded) -> Float[Array, "1+V paths"]:
        """What each of these paths adds to the counts."""
        values, slack = _variables(encoded), 1e-5 * (1 + jnp.abs(self.low) + jnp.abs(self.high))
        outside = as_float((values < self.low - slack) | (values > self.high + slack))
        counts = einsum("vtn,t->vn", outside, jnp.ones_like(values[0, :, 0]))
        return jnp.pad(counts, ((1, 0), (0, 0)), constant_values=1)

    def added(self, outside: Any, points: Any) -> "Edges":
        """Add the counts of paths at these points. A path at point -1 is left out."""
        is_at = as_float(points[:, None] == jnp.arange(self.counts.shape[1])[None])
        return self._replace(counts=self.counts + einsum("vn,na->va", outside, is_at))

    def flag(self, offsets: Float[Array, "points d"]) -> Int[Array, ""]:
        """Whether θ moves an edge of the support.

        Readings then fall outside in numbers that go as the step. In the tail of a regular law they
        are either about as few as at θ, or grow much faster than the step.
        """
        paths, outside = jnp.maximum(self.counts[0], 1), self.counts[1:].T
        rates = outside / paths[:, None]
        are_many = (rates > _TIMES_AS_MANY * (outside[:1] + 1) / paths[0]) & (outside > _FEWEST)

        # For each pair of points: how far along the way to the first the second lies, if it does.
        products = einsum("ak,bk->ab", offsets, offsets)
        squares = jnp.diag(products) + TINY
        fraction = products / squares[:, None]
        is_on_way = (products**2 > 0.98 * jnp.outer(squares, squares)) & (abs(fraction - 0.5) < 0.4)

        excess = rates - rates[:1]
        is_in_line = excess[None] >= _IN_A_LINE * fraction[:, :, None] * excess[:, None]
        goes_as_step = is_on_way.any(1)[:, None] & (is_in_line | ~is_on_way[:, :, None]).all(1)
        return flag_if(jnp.any(are_many & goes_as_step), Status.SUPPORT_MOVES)


def edges_of(encoded: Encoded, layout: Layout, points: int) -> Edges:
    """Find the range of the readings at θ, and how often chance leaves it.

    Half of the paths give the range, and the rest are counted against it.
    """
    half = encoded.values.shape[2] // 2
    values = _variables(encoded)[..., :half]
    # A process has one range for all its steps. So have the levels of a run.
    is_pooled = (jnp.arange(len(values)) < len(encoded.levels))[:, None, None]

    def edge(extreme: Any) -> Array:
        overall = extreme(values, (1, 2), keepdims=True)
        if not layout.is_experiment:
            return overall
        return jnp.where(is_pooled, overall, extreme(values, 2, keepdims=True))

    edges = Edges(
        edge(jnp.nanmin), edge(jnp.nanmax), jnp.zeros((1 + len(values), points), values.dtype)
    )
    outside = edges.outside(encoded)[:, half:]
    return edges.added(outside, jnp.zeros(outside.shape[1], jnp.int32))


def memory_flag(errors: Float[Array, "errors time paths"]) -> Int[Array, ""]:
    """Whether lags that the features do not read explain part of the first few errors."""
    errors = errors[:3] - errors[:3].mean((1, 2), keepdims=True)
    flat = errors.mT.reshape(len(errors), -1)
    window = window_within(flat.shape[1])
    windows = flat[:, flat.shape[1] % window :].reshape(len(flat), -1, window)
    return flag_if(predictable_share(windows, SHORTEST_WINDOW) > _UNEXPLAINED, Status.UNLEARNED)


def no_curves(layout: Layout, groups: int, variables: int, d: int, steps: int) -> Array | None:
    """The sums of `curves_of` before any round, or None for an experiment."""
    series = _SERIES * min(variables, _WATCHED) * (1 + d)
    return None if layout.is_experiment else as_float(jnp.zeros((groups, series, steps)))


def curves_of(inputs: Inputs, contrasts: Float[Array, "paths d"]) -> Float[Array, "series time"]:
    """Sum what a clock can drive over a round's paths, and then each direction's effect on it.

    The size of the values shows a spread that grows, as that of a random walk does.
    """
    encoded = inputs.encoded
    values, errors, previous = (
        jnp.tanh(x[:_WATCHED] / 2) for x in (encoded.values, encoded.innovations, inputs.previous)
    )
    terms = jnp.concatenate([values, jnp.abs(values), errors, jnp.abs(errors), errors * previous])
    weights = jnp.hstack([jnp.ones_like(contrasts[:, :1]), contrasts])
    return jax.lax.collapse(einsum("rtn,nk->krt", terms, weights), 0, 2)


def clock_flags_of(sums: Array, rounds: Float[Array, " G"], d: int, dropped: int) -> Int[Array, ""]:
    """Flag a process whose mean curves follow a clock, from groups of so many `rounds`."""
    curves = jnp.moveaxis(sums / jnp.maximum(rounds, 1)[:, None, None], 0, -1)[:, :, None]
    own, effects = jnp.split(curves, [len(curves) // (1 + d)])
    # A gain that is zero at θ shows only in its effect. An effect may well differ near the start.
    is_driven = paths_agree(effects[:, effects.shape[1] // 2 :])
    return clock_flags(own[:, dropped:], own[:, :dropped]) | flag_if(
        is_driven, Status.NOT_STATIONARY
    )


def _variables(encoded: Encoded) -> Array:
    values = jnp.stack([encoded.levels, encoded.values, encoded.innovations])
    return jax.lax.collapse(jnp.where(encoded.classes[None] == MISSING, jnp.nan, values), 0, 2)
