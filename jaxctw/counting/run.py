"""The main run of a method that counts contexts: from its points to counts and their survey."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxctw.base.status import Status, flag_if
from jaxctw.counting.flags import sampling_flags
from jaxctw.counting.scores.cells import Groups, contexts_in_use
from jaxctw.counting.scores.survey import Survey, survey
from jaxctw.counting.scores.unheld import window_cells
from jaxctw.counting.tallies.histograms import Histograms
from jaxctw.counting.tallies.schedule import Schedule
from jaxctw.counting.tallies.tally import tally
from jaxctw.runtime.compiling import READ_ONCE, light_jit, optimized_jit
from jaxctw.simulate.simulator import Simulator
from jaxctw.steps.problem import Problem


class Run(NamedTuple):
    """A finished simulation.

    Attributes:
        groups: the counts.
        survey: the trees, and what they miss.
        in_use: how many contexts the trees tell apart.
        status: flags about the arguments and the simulator.
    """

    groups: Groups
    survey: Survey
    in_use: Int[Array, ""]
    status: Int[Array, ""]


def main_run(
    problem: Problem,
    schedule: Schedule,
    points: Float[Array, "K S d"],
    key: Array,
    allowed: Array,
    lines: np.ndarray,
    weights: Float[ArrayLike, "lines slopes members"],
    beta: float = 0.5,
) -> Run:
    """Simulate at `points`, and survey each of the `lines`. Unless `allowed`, it is flagged."""
    counts = tally(problem.simulator, schedule, points, key)
    keyless: Array | bool = False
    if schedule.paths == 1:  # there is no other path to compare it with
        keyless = _never_reads_key(problem.simulator, schedule.length, counts.early)
    return _survey(counts, allowed, keyless, lines, weights, schedule, beta)


@optimized_jit(static_argnums=(0, 1))
def _never_reads_key(simulator: Simulator, length: int, after: Array) -> Array:
    return jnp.asarray(simulator.never_reads_key(length, after))


@light_jit(static_argnums=(5, 6), small=READ_ONCE)
def _survey(
    counts: Histograms,
    allowed: Array,
    keyless: Array | bool,
    lines: ArrayLike,
    weights: ArrayLike,
    schedule: Schedule,
    beta: float,
) -> Run:
    counted = counts.finish(schedule)
    sample = window_cells(counted.tree, counted.sample)
    found = survey(counted.tree, counted.totals, sample, lines, weights, beta)
    status = flag_if(~allowed, Status.INVALID_ARGUMENT) | flag_if(keyless, Status.KEY_IGNORED)
    status |= sampling_flags(counted, schedule.path_sets)
    return Run(counted.groups, found, contexts_in_use(counted.groups, found.stands), status)
