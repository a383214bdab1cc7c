"""The pilot: a small share of the budget, spent in rounds, to choose each coordinate's step.

Short rounds search for the parameter's scale. Longer ones then measure the effect, the
nonlinearity and the noise near that scale, from which each method sets its own step.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxctw.base.jackknife import Norm
from jaxctw.base.tracing import carry_like
from jaxctw.counting import tuning
from jaxctw.counting.pilot.plan import PilotPlan
from jaxctw.counting.pilot.reading import Reading, Round, condense, read
from jaxctw.counting.pilot.stencil import Stencil, stencil
from jaxctw.counting.scores.cells import Groups
from jaxctw.counting.scores.polynomial import BALANCE_POWER, POINTS, span, truncation_bias
from jaxctw.counting.tallies.tally import tally
from jaxctw.runtime.compiling import light_jit
from jaxctw.runtime.loops import last_of_scan
from jaxctw.steps import search as scale_search
from jaxctw.steps.bounds import usable_steps
from jaxctw.steps.problem import Problem

_MEASURING_ROUNDS = 2


class _Search(NamedTuple):
    """The state between rounds.

    Attributes:
        trial: the points to try next.
        ceiling: the longest step at which the simulator may be valid.
        belief: about each parameter's scale.
        informed: whether any round has seen an effect.
    """

    trial: Stencil
    ceiling: Float[Array, " d"]
    belief: scale_search.Belief
    informed: Bool[Array, " d"]


class Findings(NamedTuple):
    """The last round's reading, and its counts on the pilot's full tree."""

    reading: Reading
    groups: Groups


def run_pilot(problem: Problem, plan: PilotPlan, key: Array, share_keys: bool) -> Findings:
    """Run the rounds."""
    shallow = plan.schedule.contexts.depth < problem.depth

    def one_round(search: _Search, spec: tuple) -> tuple[_Search, Findings]:
        stream, repeats, searching = spec
        points, most = search.trial.points, max(plan.rounds)
        counts = tally(problem.simulator, plan.schedule, points, key, stream, repeats, most)
        counted, groups = condense(counts, plan.schedule, shallow)
        symbols = np.float32(plan.schedule.symbols)
        search, reading = _learn(problem, search, counted, searching, repeats, symbols, share_keys)
        return search, Findings(reading, groups)

    index = np.arange(len(plan.rounds), dtype=np.int32)
    searching = index + _MEASURING_ROUNDS + 1 < len(index)
    specs = (index + 1, np.array(plan.rounds, np.int32), searching)  # the main run is stream 0
    return last_of_scan(one_round, _start(problem, key, share_keys), specs)


@light_jit(static_argnums=2)
def _start(problem: Problem, key: Array, share_keys: bool) -> _Search:
    steps = usable_steps(problem, scale_search.first_guess(problem.theta))
    belief = jax.vmap(scale_search.prior)(problem.theta)
    trial = stencil(problem, steps, share_keys)
    return carry_like(
        _Search(trial, jnp.full_like(steps, jnp.inf), belief, steps < 0), problem, key
    )


@light_jit(static_argnums=6)
def _learn(
    problem: Problem,
    search: _Search,
    counted: Round,
    searching: Array,
    repeats: Array,
    symbols: Any,
    share_keys: bool,
) -> tuple[_Search, Reading]:
    """Read a round, and choose the next one's steps."""
    theta, steps = problem.theta, search.trial.steps
    reading = read(counted, steps, search.trial.offsets)
    seen = reading.seen & reading.valid
    floor = 2 / symbols  # the effect of one symbol's change
    belief = jax.vmap(_update, (0, 0, None))(search.belief, reading, floor)
    growth = problem.budget / (POINTS * problem.d) / symbols / repeats
    wanted = jnp.where(
        ~searching & seen,
        steps * _approach(reading, growth),
        jax.vmap(scale_search.propose)(belief),
    )
    # A small effect that is barely measured cannot be told from a plateau, so keep going up,
    # unless it is small only because it acts in rare contexts.
    outer = Norm(*(part[:, 0] for part in reading.effects))
    faint = (outer.observed < tuning.FAINT_EFFECT**2) & (outer.significance() < tuning.FAINT_SCORE)
    further = steps * jnp.minimum(reading.amplitude_room(), 4)
    wanted = jnp.where(faint & reading.valid, jnp.maximum(wanted, further), wanted)
    wanted = jnp.minimum(wanted, scale_search.furthest(theta, steps, seen))
    # A search that has seen nothing has wandered far. The longer rounds look near θ again.
    informed = search.informed | seen
    wanted = jnp.where(searching | informed, wanted, 4 * scale_search.first_guess(theta))
    ceiling = jnp.where(reading.valid, search.ceiling, steps / 2)
    trial = stencil(problem, usable_steps(problem, jnp.minimum(wanted, ceiling)), share_keys)
    return _Search(trial, ceiling, belief, informed), reading


def _approach(reading: Reading, growth: Array) -> Array:
    """The factor that leads to a step a little longer than the main run's.

    There a cubic term is easier to see. Much further out it saturates, and understates the bias.
    """
    bias = truncation_bias(*span(reading.offsets), reading.cubic)
    allowed = tuning.MEASURING_BIAS * reading.relative_noise / jnp.sqrt(growth)
    balance = (allowed / (bias + 1e-12)) ** (1 / BALANCE_POWER)
    return jnp.minimum(jnp.clip(balance, 0.3, 3), reading.headroom())


def _update(belief: scale_search.Belief, reading: Reading, floor: float) -> scale_search.Belief:
    """One coordinate's belief about its scale, after a round."""
    knees, radius = belief.knees, reading.step * span(reading.offsets)[1]
    outer, inner = (
        scale_search.log_likelihood(knees, share * radius, Norm(*effect), reading.seen, floor)
        for share, *effect in zip((1, 0.5), *reading.effects, strict=True)
    )
    largest = jnp.where(reading.seen, radius * reading.amplitude_room(), jnp.inf)
    cap = scale_search.log_cap(knees, jnp.where(reading.valid, largest, reading.step / 2))
    evidence = jnp.where(reading.valid, outer + inner, 0)
    return belief._replace(log_mass=belief.log_mass + evidence + cap)
