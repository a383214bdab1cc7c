"""Gaps in the data: whether the simulator makes them, and how its runs are blanked if it does not.

A simulator that makes gaps says why readings are lost, which can bear on θ. Otherwise the gaps are
taken to be unrelated to the readings, and the simulated runs get the data's own.
"""

import dataclasses
import math

import numpy as np

from jaxctw.data.designs import Designs
from jaxctw.fitting.model import Model
from jaxctw.learned.by_design.sizes import MOST_ENTRIES
from jaxctw.simulate.gaps import Gaps
from jaxctw.simulate.readout import Readout
from jaxctw.simulate.simulator import Experiment
from jaxctw.steps.problem import Problem

# A simulator is taken to make no gaps once it would have made so many at the data's own rate, and
# has also made so many steps if that costs little, since its gaps may be rarer than the data's.
_EXPECTED, _FEWEST_STEPS = 10, 100_000
_AT_ONCE = 2**14  # steps, after which it is looked at
# A pattern of gaps is a design of its own, whose score weighs the readings that are left. Past so
# many further designs, patterns are drawn at random instead. So they are if the budget has fewer
# runs for each parameter than the first number below, and the second for each design.
_MOST_PATTERNS, _RUNS_FOR_ANY, _RUNS_EACH = 300, 20_000, 500

Data = np.ndarray | list[np.ndarray]


def unmodelled_channels(model: Model, data: Data, theta: np.ndarray, most: int) -> np.ndarray:
    """Find the channels that have gaps in the data, and none in the simulator's paths at θ.

    At `most` so much of the budget is spent on waiting for a rare gap.
    """
    shares = np.isnan(np.concatenate(data)).mean(0)
    is_unmodelled, readout, stages = shares > 0, model.problem.readout, model.stages
    if readout.missing is None or not is_unmodelled.any():
        return is_unmodelled
    affordable = max(most // stages.cost, 1) * stages.batch.paths
    fewest = min(_FEWEST_STEPS / stages.layout.length, affordable / 8)
    wanted = max(_EXPECTED / shares[is_unmodelled].min() / stages.layout.length, fewest)
    wanted = math.ceil(min(max(wanted, model.designs.cycle), affordable))
    at_once = min(max(_AT_ONCE // stages.layout.length, model.designs.cycle), wanted)
    for _ in range(wanted // at_once):
        (paths,), _ = model.paths(theta[None], at_once, model.new_key())
        is_gap = paths == readout.alphabet_size - 1 if readout.alphabet_size else np.isnan(paths)
        is_unmodelled &= ~is_gap.any((0, 1))
        if not is_unmodelled.any():
            break
    return is_unmodelled


def blanked(problem: Problem, data: Data, channels: np.ndarray, budget: int | None) -> Problem:
    """Return the problem whose paths have the data's gaps, on these channels."""
    simulator, readout = problem.simulator, problem.readout
    marker = math.nan if simulator.missing is None else simulator.missing
    if isinstance(simulator, Experiment):
        is_gap = np.isnan(data) & channels[None, None]
        designs = _with_patterns(problem, is_gap, budget)
        simulator = simulator.blanked(Gaps.of_runs(is_gap, designs.of_runs), designs)
        return dataclasses.replace(problem, simulator=simulator, readout=Readout(missing=marker))
    gaps = Gaps.of_series(np.isnan(np.concatenate(data)) & channels[None])
    size = readout.alphabet_size and readout.alphabet_size + (readout.missing is None)
    readout = readout._replace(alphabet_size=size, missing=marker)
    return dataclasses.replace(problem, simulator=simulator.blanked(gaps), readout=readout)


def _with_patterns(problem: Problem, is_gap: np.ndarray, budget: int | None) -> Designs:
    """Split the designs by their runs' patterns of gaps, if the budget can afford that."""
    given, d = problem.simulator.designs, max(problem.d, 4)
    designs = Designs.none(len(is_gap)) if given.values is None else given
    split = designs.split_by(is_gap)
    most = min(
        designs.count + _MOST_PATTERNS,
        math.inf if budget is None else (budget / d - _RUNS_FOR_ANY) / _RUNS_EACH,
        MOST_ENTRIES // (is_gap[0].size * d),
    )
    return split if split.count <= most else designs
