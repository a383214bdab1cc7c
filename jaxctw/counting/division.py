"""Divide a budget between a pilot and the main run of a method that counts contexts.

Arrays are sized for the budget's class, and the budget itself sets only the number of rounds. So
the budgets of a class share their compiled programs. A budget that has too few paths to make rounds
of is sized exactly instead.
"""

import dataclasses
from typing import Any

import numpy as np

from jaxctw.base.tracing import float_dtype
from jaxctw.counting import tuning
from jaxctw.counting.pilot import PilotRounds, PlanInputs, plan_pilot
from jaxctw.counting.schedule import (
    Contexts,
    Schedule,
    choose_contexts,
    free_length,
    group_count,
    make_schedule,
    sample_size,
)
from jaxctw.ctw.levels import check_count
from jaxctw.runtime.devices import device_bytes
from jaxctw.steps.batch import Batch
from jaxctw.steps.budget import CPU_BLOCK, divide_or_refuse, pilot_size, size_class
from jaxctw.steps.method import Pilot, Plan, Rounds
from jaxctw.steps.problem import Problem
from jaxctw.steps.widening import mergeable_count

_BYTES_PER_SYMBOL = 8
_USUAL = 1.5  # times the start of its class, that a round budget is; trees are sized for that
_FEWEST_SCORED = 16  # at one parameter point
_WIDTHS = 1, 2, 4, 5, 8  # times a power of ten; they divide round numbers of paths


@dataclasses.dataclass(frozen=True, kw_only=True)
class Needs:
    """What a method asks of its main run.

    Attributes:
        points: how many values of θ it simulates.
        most_groups: the most groups that the jackknife may have.
        has_pilot: whether a pilot chooses its steps.
        pilot_shares_keys: whether the pilot's points have the same keys.
        warms_up: whether paths whose length the library chooses lose their start.
        prefers_full_tree: whether every context is counted, if the tables fit in memory.
    """

    points: int
    most_groups: int
    has_pilot: bool
    pilot_shares_keys: bool = True
    warms_up: bool = False
    prefers_full_tree: bool = False


@dataclasses.dataclass(frozen=True)
class Division:
    """A budget in rounds: those of the pilot, if there is one, and those of the main run."""

    pilots: tuple[Pilot, ...]
    batch: Batch
    schedule: Schedule
    count: int

    @property
    def symbols(self) -> int:
        """The number of symbols that the main run has at each point."""
        return self.count * self.schedule.width * self.schedule.length

    def plan(self, rounds: Rounds, steps: Any, directions: Any = None) -> Plan:
        """Make the plan whose main run has these rounds."""
        return Plan(
            rounds,
            self.count,
            given=PlanInputs(np.array(self.symbols, float_dtype()), steps, directions),
            fewest=min(self.schedule.paths // self.schedule.width, self.count),
            pilots=self.pilots,
            has_one_path=self.schedule.paths == 1,
        )


def divide_budget(problem: Problem, needs: Needs) -> Division:
    """Divide the problem's budget into rounds that together cost no more.

    Raises:
        ValueError: if the budget is too small, naming one that is not.
    """

    def attempt(budget: int) -> Division | None:
        by_class = _divide(problem, needs, budget, is_exact=False)
        return by_class or _divide(problem, needs, budget, is_exact=True)

    def refusal(enough: int) -> str:
        shorter = "" if problem.path_length is None else ", or a shorter path_length"
        return (
            f"budget={problem.budget} is too small for {needs.points} parameter points at depth="
            f"{problem.depth}. Use at least {enough}{shorter}; a useful estimate needs far more."
        )

    return divide_or_refuse(attempt, problem.budget, refusal)


def check_fits(problem: Problem, division: Division) -> None:
    """Refuse a main run whose counts overflow, or whose paths exceed memory or have channels."""
    check_count(division.symbols, f"One table's share of budget={problem.budget}")
    points, length = division.batch.paths // division.schedule.width, division.batch.length
    if points * length * _BYTES_PER_SYMBOL > device_bytes():
        raise ValueError(
            f"Paths of {length} symbols at {points} parameter points do not fit in "
            "memory. Lower path_length, or leave it unset."
        )
    if (shape := problem.output(length).shape)[1] > 1:
        raise ValueError(
            f"The simulator returned shape {shape}, but a context tree reads one channel: "
            "simulate(key, theta, length) -> (length,). Take argmax of one-hot rows. Join "
            "several channels with jaxctw.merge_channels, or use jaxctw.LearnedScore()."
        )


def _divide(problem: Problem, needs: Needs, budget: int, is_exact: bool) -> Division | None:
    """Divide a budget between the pilot and the main run, or return None if it is too small."""
    size = budget if is_exact else size_class(budget)
    pilots: tuple[Pilot, ...] = ()
    left, left_of_size = budget, size
    if needs.has_pilot:
        if (rounds := plan_pilot(problem, size, needs.pilot_shares_keys)) is None:
            return None
        pilots = (_pilot(rounds, budget, problem.d),)
        left -= pilots[0].cost
        left_of_size -= _pilot(rounds, size, problem.d).cost

    schedule = _schedule(problem, needs, left_of_size // needs.points, is_exact)
    if schedule is None:
        return None
    paths = needs.points * schedule.width
    batch = Batch(paths, schedule.length, schedule.dropped, keeps_start=True)
    count = mergeable_count(left // batch.steps, batch.steps)
    return Division(pilots, batch, schedule, count)


def _pilot(rounds: PilotRounds, budget: int, d: int) -> Pilot:
    """Repeat each of the pilot's stages as often as comes nearest to its share of the budget."""
    count = sum(rounds.stages)
    repeats = max(round(pilot_size(budget, d) / (count * rounds.cost)), 1)
    return Pilot(rounds, count * repeats, independent=repeats)


def _schedule(problem: Problem, needs: Needs, symbols: int, is_exact: bool) -> Schedule | None:
    """The paths for so many `symbols` at each point, or None if those are too few."""
    length, dropped = _length_and_warm_up(problem, needs, symbols, is_exact)
    paths = symbols // length
    if paths < tuning.ROUNDS and not is_exact:
        return None
    width = _width(paths, CPU_BLOCK // (needs.points * length), is_exact)
    usual = symbols if is_exact else int(_USUAL * symbols)

    def contexts_for(length: int) -> Contexts:
        sizes = problem.readout.alphabet_size, problem.depth, usual, needs.points, length
        return choose_contexts(*sizes, prefer_full=needs.prefers_full_tree)

    # The groups hold the tree of the estimate, without the deeper levels that only check it.
    groups = group_count(usual, contexts_for(problem.depth).cells, needs.most_groups)
    contexts = contexts_for(length - dropped)
    schedule = make_schedule(paths // width * width, width, length, dropped, groups, contexts)
    if schedule is None or schedule.paths * schedule.scored < _FEWEST_SCORED:
        return None
    return dataclasses.replace(schedule, sampled=sample_size(contexts, usual, needs.points))


def _length_and_warm_up(
    problem: Problem, needs: Needs, symbols: int, is_exact: bool
) -> tuple[int, int]:
    """The length of a path, and how much of its start is dropped."""
    if problem.path_length is not None:
        return problem.path_length, problem.burn_in
    length = free_length(symbols, problem.depth + problem.burn_in)
    if is_exact:  # two paths or more, which spend all the symbols
        length = max(symbols // max(symbols // length, 2), 1)
    share, least = tuning.WARM_UP
    warm_up = max(length // share, min(least, length // 10)) if needs.warms_up else 0
    return length, max(problem.burn_in, warm_up)


def _width(paths: int, fitting: int, is_exact: bool) -> int:
    """How many of the `paths` at a point are in one round, of which `fitting` suit a CPU."""
    if is_exact:
        return max((n for n in range(1, min(paths, fitting) + 1) if paths % n == 0), default=1)
    return size_class(max(min(paths // tuning.ROUNDS, fitting), 1), _WIDTHS)
