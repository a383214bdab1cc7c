"""How much of a budget goes to the scores of the designs, and in rounds of what size."""

import math
from typing import NamedTuple

import numpy as np

from jaxctw.learned.by_design.cells import PAIRS
from jaxctw.learned.by_design.sweeps import Sweeps
from jaxctw.learned.by_design.terms import MOST_WHITENED
from jaxctw.learned.layout import Layout
from jaxctw.steps.batch import Batch
from jaxctw.steps.budget import size_class
from jaxctw.steps.problem import Problem

ESTIMATE_RUNS = 100_000
"""The default budget of an estimate with one design."""

MOST_ENTRIES = 2**24
"""Designs times readings times parameters, of which a design's score keeps a few numbers each."""

# What designs add to the budget is as near to the `_WANTED` as these runs for each design allow.
# From 500 swept runs of each to 2,000, the information that is held in the worst direction rises
# from 80% to 90%. Twice as many bring a fit of 59 patients' counts a fifth nearer to the exact one.
_SWEPT_EACH, _WANTED_SWEPT, _FEWEST_SWEPT = (2000, 4000), 240_000, 50_000
# More runs are measured too, since a parameter may act on only a few. Each reading costs time.
_MEASURED_EACH, _WANTED_READINGS = (100, 2000), 800_000
_SWEEPS = 3  # at the least, where the budget allows; the first serves only to steer the steps
# The runs of one design in a sweep: the fewest for each reading that is whitened, the fewest pairs
# along a direction, and the most runs.
_FEWEST_PER_READING, _FEWEST_PAIRS, _MOST_RUNS = 4, 8, 2048
# Bracketing sees only part of an effect whose sign differs by design. With 13 cells it often failed
# to show that a coefficient could be moved past zero, and a third of the information was lost.
_DESIGNS_PER_CELL, _MOST_CELLS = 3, 160
_ROUND_RUNS, _ROUND_READINGS = 2**15, 2**21


class SweepSizes(NamedTuple):
    """The sweeps of every plan with these sizes.

    Attributes:
        rounds: the rounds that make a sweep.
        share: the share of a plan's budget that they get.
        most: how many any plan has.
        cells: the cells of a round that brackets the parameters' scales before them.
    """

    rounds: Sweeps
    share: float
    most: int
    cells: int

    @property
    def cost(self) -> int:
        """The runs in one sweep."""
        return self.rounds.rounds_each * self.rounds.cost

    def count_for(self, budget: int, least: int) -> int:
        """Count the sweeps after steering. A plan with one of them needs at `least` so much."""
        wanted = min(round(self.share * budget / self.cost) - 1, 1 + (budget - least) // self.cost)
        return int(np.clip(wanted, 1, self.most))


def further_runs(problem: Problem) -> tuple[int, int]:
    """Return the runs to sweep, and to measure, that designs add to an estimate's usual budget."""
    designs = problem.simulator.designs.count
    if designs == 1:
        return 0, 0
    swept = np.clip(_WANTED_SWEPT, *np.multiply(designs, _SWEPT_EACH))
    measured = np.clip(
        _WANTED_READINGS // problem.output().size, *np.multiply(designs, _MEASURED_EACH)
    )
    return max(int(swept), _FEWEST_SWEPT), int(measured)


def swept_share(problem: Problem) -> float:
    """Return the share of any budget that learns the scores of the designs."""
    swept, measured = further_runs(problem)
    return swept / (ESTIMATE_RUNS + swept + measured)


def sweep_sizes(problem: Problem, layout: Layout, runs: int, measured_pairs: int) -> SweepSizes:
    """Size the sweeps for a budget of so many runs, or of up to twice as many."""
    designs, readings, ends = problem.simulator.designs.count, problem.output().size, 2 * problem.d
    _require_room(designs, readings, problem.d)
    share = swept_share(problem)
    wanted = size_class(int(share * runs / designs / _SWEEPS), starts=(10, 14, 20, 28, 40, 56, 80))
    wanted = min(wanted, _MOST_RUNS, _ROUND_READINGS // readings)
    fewest = _FEWEST_PER_READING * min(readings, MOST_WHITENED)
    pairs = max(wanted // ends, math.ceil(fewest / ends), _FEWEST_PAIRS)

    fitting = max(min(_ROUND_RUNS, _ROUND_READINGS // readings) // (ends * pairs), 1)
    at_once = math.ceil(designs / math.ceil(designs / fitting))
    rounds = Sweeps(Batch(at_once * ends * pairs, layout.block), layout, designs, at_once, pairs)
    wanted = min(
        designs // _DESIGNS_PER_CELL, _MOST_CELLS, _ROUND_READINGS // (PAIRS * ends * readings)
    )
    sizes = SweepSizes(rounds, share, 1, max(wanted, measured_pairs // PAIRS))
    return sizes._replace(most=math.ceil(2 * share * runs / sizes.cost))


def counted(problem: Problem) -> str:
    """Return words that name how many designs there are, to follow those for the parameters."""
    designs = problem.simulator.designs.count
    return f" and {designs:,} distinct designs" * (designs > 1)


def _require_room(designs: int, readings: int, d: int) -> None:
    if designs * readings * max(d, 4) > MOST_ENTRIES:
        raise ValueError(
            f"There are {designs:,} distinct designs. With {readings:,} readings in a run and {d} "
            f"parameters, the limit is {MOST_ENTRIES // (readings * max(d, 4)):,}. Round the "
            "designs so that more runs share one, use fewer runs, or average the readings."
        )
