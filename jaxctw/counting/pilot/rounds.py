"""The pilot's rounds. Short ones search for each parameter's scale, and two long ones end them.

Those measure the effect, the nonlinearity and the noise near the scale, from which each method
sets its own step.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxctw.base.tracing import carry_like, is_traced
from jaxctw.counting import tuning
from jaxctw.counting.pilot.plan import PilotPlan
from jaxctw.counting.pilot.reading import Reading, Round, condense, read
from jaxctw.counting.scores.polynomial import BALANCE_POWER, truncation_bias
from jaxctw.counting.tallies.tally import tally
from jaxctw.runtime.compiling import light_jit
from jaxctw.runtime.loops import repeat
from jaxctw.steps.problem import Problem
from jaxctw.steps.search import Response, Search, next_search, start_search
from jaxctw.steps.stencil import POINTS, Stencil, span, stencil

_APPROACH = 0.3, 3  # the least and the greatest factor from the search's step to a long round's

_State = tuple[Search, Stencil, Reading]


def run_pilot(problem: Problem, plan: PilotPlan, key: Array, share_keys: bool) -> Reading:
    """What the last round shows."""
    schedule, shallow = plan.schedule, plan.schedule.contexts.depth < problem.depth
    sizes, short = np.array(plan.rounds, np.int32), len(plan.rounds) - tuning.LONG_ROUNDS

    def one_round(index: Any, state: _State) -> _State:
        search, trial, _ = state
        repeats, stream = (jnp.asarray(sizes) if is_traced(index) else sizes)[index], index + 1
        counts = tally(problem.simulator, schedule, trial.points, key, stream, repeats, sizes[-1])
        counted, settled = condense(counts, schedule, shallow), stream >= short
        symbols = np.float32(schedule.symbols) * repeats.astype(np.float32)
        return _learn(problem, search, trial, counted, settled, symbols, share_keys)

    first = _start(problem, key, share_keys)
    return repeat(one_round, first, len(plan.rounds), reads=(problem, key))[2]


@light_jit(static_argnums=2)
def _start(problem: Problem, key: Array, share_keys: bool) -> _State:
    search = start_search(problem)
    trial = stencil(problem, search.steps, share_keys)
    return carry_like((search, trial, Reading.blank(trial)), problem, key)


@light_jit(static_argnums=6)
def _learn(
    problem: Problem,
    search: Search,
    trial: Stencil,
    counted: Round,
    settled: Array,
    symbols: Any,
    share_keys: bool,
) -> _State:
    """Read a round, and choose the next one's steps."""
    reading = read(counted, trial.steps, trial.offsets)
    radius = reading.step * span(reading.offsets)[1]
    room = reading.amplitude_room()
    response = Response(radius, reading.valid, reading.seen, reading.effects, room)
    factors = _approach(reading, problem.budget / (POINTS * problem.d) / symbols)
    floor = 2 / symbols  # the effect of one symbol's change
    search = next_search(problem, search, response, floor, settled, factors)
    return search, stencil(problem, search.steps, share_keys), reading


def _approach(reading: Reading, growth: Array) -> Array:
    """The factor that leads to a step a little longer than the main run's.

    There a cubic term is easier to see. Much further out it saturates, and understates the bias.
    """
    bias = truncation_bias(*span(reading.offsets), reading.cubic)
    allowed = tuning.MEASURING_BIAS * reading.relative_noise / jnp.sqrt(growth)
    balance = (allowed / (bias + 1e-12)) ** (1 / BALANCE_POWER)
    return jnp.minimum(jnp.clip(balance, *_APPROACH), reading.headroom())
