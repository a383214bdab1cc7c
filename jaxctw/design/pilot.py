"""The pilot: a small share of the budget, spent in rounds, to choose each coordinate's step.

Short rounds search for the parameter's scale. Longer ones then measure the effect, the
nonlinearity and the noise near that scale, from which each method sets its own step.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxctw.base.compiling import last_of_scan, light_jit, simulating_jit
from jaxctw.base.tracing import carry_like
from jaxctw.ctw.limits import deepest_within
from jaxctw.ctw.weighting import mixture
from jaxctw.design import scale_search
from jaxctw.design.problem import Problem
from jaxctw.design.stencil import by_coordinate, feasible_steps, key_streams, stencil
from jaxctw.sampling.schedule import Schedule, make_schedule
from jaxctw.sampling.tally import tally
from jaxctw.scores.polynomial import BALANCE_POWER, POINTS, SECANTS, span, truncation_bias
from jaxctw.scores.shape import shape_of
from jaxctw.scores.tables import contrast, reference_law, replicate_nodes, shared_odds
from jaxctw.stats import jackknife
from jaxctw.stats.jackknife import Norm

PEAK = 1.3  # the largest useful change of log T: rarer transitions are then too rarely seen
_BEND = 0.25  # the largest relative cubic term that a cubic fit can still follow
_MEASURING_BIAS = 2  # standard errors of the main run
_FAINT = 0.15  # a change of log T
_ROUNDS = (1, 1, 1, 1, 1, 1, 5, 9)  # their relative sizes
_MEASURING_ROUNDS = 2
_SHARE = 0.12
_FULL_SHARE_UP_TO = 300_000  # symbols a point; past this the pilot grows as the square root
_PATH_LENGTH = 256
_GROUPS = 8


@dataclasses.dataclass(frozen=True)
class PilotPlan:
    """Round `i` runs `schedule` `rounds[i]` times at each of `points` points."""

    schedule: Schedule
    rounds: tuple[int, ...]
    points: int

    @property
    def symbols(self) -> int:
        """All the symbols that the pilot simulates."""
        return self.points * sum(self.rounds) * self.schedule.symbols

    @property
    def last_round(self) -> int:
        """Symbols at one point in the last round."""
        return self.rounds[-1] * self.schedule.symbols


class Reading(NamedTuple):
    """What one round showed about each coordinate.

    Attributes:
        step: the step that was tried.
        nodes: the five offsets, in steps.
        valid: whether the simulator returned symbols at all five.
        seen: whether the step had a clear effect.
        effects: the squared changes of `log T` at the outer and at the inner pair of points.
        peak: the size of that change in the cells where it acts.
        bend: the cubic term relative to the linear one, over half the nodes' width.
        relative_noise: of the information from this round's cubic fit.
    """

    step: Float[Array, " d"]
    nodes: Float[Array, "d 5"]
    valid: Bool[Array, " d"]
    seen: Bool[Array, " d"]
    effects: Norm
    peak: Float[Array, " d"]
    bend: Float[Array, " d"]
    relative_noise: Float[Array, " d"]


class _Search(NamedTuple):
    """The state between rounds.

    Attributes:
        steps: the next to try.
        ceiling: the longest at which the simulator may be valid.
        belief: about each parameter's scale.
        informed: whether any round has seen an effect.
    """

    steps: Float[Array, " d"]
    ceiling: Float[Array, " d"]
    belief: Float[Array, "d knees effects"]
    informed: Bool[Array, " d"]


def plan_pilot(problem: Problem, budget: int) -> PilotPlan | None:
    """Size the rounds. Paths too long for the usual rounds get fewer rounds and a larger share."""
    points = POINTS * problem.d
    available = budget // points
    share = _SHARE * min(1, math.sqrt(_FULL_SHARE_UP_TO / max(available, 1)))
    unit = int(share * available) // sum(_ROUNDS)
    learnable = deepest_within(max(4 * unit, 256), problem.simulator.alphabet_size)
    depth = min(problem.depth, max(learnable, 1))
    length = problem.path_length
    if length is None:
        shortest = problem.burn_in + depth + 4 * _GROUPS
        paths = max(unit // max(_PATH_LENGTH, 4 * shortest), 1)
        length = max(unit // 2 ** (paths.bit_length() - 1), shortest)
    unit = max(unit, length * math.ceil(_GROUPS / (length - problem.burn_in - depth)))
    schedule = make_schedule(unit, length, problem.burn_in, _GROUPS, depth, depth)
    if schedule is None or available < 2 * schedule.symbols:
        return None
    rounds: tuple[int, ...] = _ROUNDS
    if sum(rounds) * schedule.symbols > 1.25 * _SHARE * available:
        rounds = (1,) * min(max(available // (4 * schedule.symbols), 1), len(_ROUNDS))
    return PilotPlan(schedule, rounds, points)


def run_pilot(problem: Problem, plan: PilotPlan, key: Array, share_keys: bool) -> Reading:
    """Run the rounds, and return the last one's reading."""

    def one_round(search: _Search, spec: tuple) -> tuple[_Search, Reading]:
        stream, repeats, searching = spec
        groups, nodes, valid = _simulate(
            problem, search.steps, key, stream, repeats, plan.schedule, share_keys
        )
        return _learn(
            problem, search, groups, nodes, valid, searching, repeats, plan.schedule.symbols
        )

    index = np.arange(len(plan.rounds), dtype=np.uint32)
    searching = index + _MEASURING_ROUNDS + 1 < len(index)
    specs = (~index, np.array(plan.rounds, np.int32), searching)  # no path has such an index
    return last_of_scan(one_round, _start(problem, key), specs)


def headroom(reading: Reading) -> Float[Array, " d"]:
    """By what factor the step could change before its effect or its bend is too large."""
    factor = jnp.minimum(_peak_room(reading), jnp.sqrt(_BEND / (reading.bend + 1e-6)))
    return jnp.where(reading.valid, jnp.where(reading.seen, jnp.maximum(factor, 0.2), 1), 0.25)


def _peak_room(reading: Reading) -> Float[Array, " d"]:
    return PEAK / (reading.peak + 1e-6)


def rounded(steps: Array) -> Array:
    """Keep five bits, so that rounding, which varies with the batch, seldom changes a step."""
    return jax.lax.reduce_precision(steps, exponent_bits=8, mantissa_bits=4)


@light_jit()
def _start(problem: Problem, key: Array) -> _Search:
    steps = _usable(problem, scale_search.first_guess(problem.theta))
    belief = jax.vmap(scale_search.prior)(problem.theta)
    return carry_like(
        _Search(steps, jnp.full_like(steps, jnp.inf), belief, steps < 0), problem, key
    )


@simulating_jit(static_argnums=(5, 6))
def _simulate(
    problem: Problem,
    steps: Array,
    key: Array,
    stream: Array,
    repeats: Array,
    schedule: Schedule,
    share_keys: bool,
) -> tuple[Array, Array, Array]:
    points, nodes = stencil(problem, steps, problem.room())
    points, key = key_streams(points, share_keys), jax.random.fold_in(key, stream)
    counted = tally(problem.simulator, schedule, points, key, repeats)
    return by_coordinate(counted.groups), nodes, ~counted.invalid.reshape(-1, POINTS).any(1)


@light_jit(static_argnums=7)
def _learn(
    problem: Problem,
    search: _Search,
    groups: Array,
    nodes: Array,
    valid: Array,
    searching: Array,
    repeats: Array,
    symbols: int,
) -> tuple[_Search, Reading]:
    """Read a round, and choose the next one's steps."""
    counts = jax.vmap(replicate_nodes)(groups)
    tables = jax.vmap(lambda axis: mixture(axis, shared_odds(axis[0])))(counts)
    reference = reference_law(groups[:, :, 0], tables[:, :, 0])

    def one_axis(tables: Array, nodes: Array) -> tuple:
        changes = reference.whiten(contrast(SECANTS, jnp.log(tables)))
        effects = jax.vmap(jackknife.squared_norm)(changes)
        shape = shape_of(tables, nodes, reference)
        seen = effects.significance().max() > 3
        return (
            seen,
            effects,
            reference.peak(changes[0, 0]),
            shape.planning_bend,
            shape.relative_noise,
        )

    reading = Reading(search.steps, nodes, valid, *jax.vmap(one_axis)(tables, nodes))
    ceiling = jnp.where(valid, search.ceiling, search.steps / 2)
    belief = jax.vmap(_update, (0, 0, 0, None))(search.belief, problem.theta, reading, 2 / symbols)
    growth = problem.budget / (POINTS * problem.d * symbols) / repeats
    wanted = jnp.where(
        ~searching & reading.seen & valid,
        search.steps * _approach(reading, growth),
        jax.vmap(scale_search.propose)(belief, problem.theta),
    )
    # A small effect that is barely measured cannot be told from a plateau, so keep going up,
    # unless it is small only because it acts in rare contexts.
    outer = Norm(*(part[:, 0] for part in reading.effects))
    faint = valid & (outer.observed < _FAINT**2) & (outer.significance() < 6)
    further = search.steps * jnp.minimum(_peak_room(reading), 4)
    wanted = jnp.where(faint, jnp.maximum(wanted, further), wanted)
    # A search that has seen nothing has wandered far. The longer rounds look near θ again.
    informed = search.informed | reading.seen & valid
    wanted = jnp.where(searching | informed, wanted, 4 * scale_search.first_guess(problem.theta))
    return _Search(
        _usable(problem, jnp.minimum(wanted, ceiling)), ceiling, belief, informed
    ), reading


def _approach(reading: Reading, growth: Array) -> Array:
    """The factor that leads to a step a little longer than the main run's.

    There a bend is easier to see. Much further out it saturates, and understates the bias.
    """
    bias = truncation_bias(*span(reading.nodes), reading.bend)
    allowed = _MEASURING_BIAS * reading.relative_noise / jnp.sqrt(growth)
    balance = (allowed / (bias + 1e-12)) ** (1 / BALANCE_POWER)
    return jnp.minimum(jnp.clip(balance, 0.3, 3), headroom(reading))


def _usable(problem: Problem, wanted: Array) -> Array:
    resolved = 512 * jnp.finfo(wanted.dtype).eps * jnp.abs(problem.theta)
    return feasible_steps(problem, rounded(jnp.maximum(wanted, resolved)))


def _update(belief: Array, theta: Array, reading: Reading, floor: float) -> Array:
    """One coordinate's belief about its scale, after a round."""
    radius = reading.step * span(reading.nodes)[1]
    informed = belief
    for i, fraction in enumerate((1, 0.5)):
        effect = Norm(*(part[i] for part in reading.effects))
        informed = scale_search.observe(
            informed, theta, fraction * radius, effect, reading.seen, floor
        )
    largest = jnp.where(reading.seen, radius * PEAK / (reading.peak + 1e-6), jnp.inf)
    return scale_search.cap(
        jnp.where(reading.valid, informed, belief),
        theta,
        jnp.where(reading.valid, largest, reading.step / 2),
    )
