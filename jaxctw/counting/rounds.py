"""The main run of a method that counts contexts: its share of the budget, its rounds, its flags."""

import abc
import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxctw.base.status import Status, flag_if
from jaxctw.base.tracing import as_float, float_dtype
from jaxctw.counting import histograms, tuning
from jaxctw.counting.cells import Groups, contexts_in_use, table_sizes
from jaxctw.counting.histograms import Histograms, Tally
from jaxctw.counting.pilot import Given, Pilot, plan_pilot
from jaxctw.counting.schedule import (
    Contexts,
    Schedule,
    choose_contexts,
    free_length,
    group_count,
    make_schedule,
    sample_size,
)
from jaxctw.counting.selection import Survey, survey
from jaxctw.counting.unheld import window_cells
from jaxctw.ctw.levels import check_count, count_limit, depth_of, shorten
from jaxctw.diagnostics.clock import clock_flags
from jaxctw.diagnostics.paths import counts_alike, start_differs
from jaxctw.runtime.devices import device_bytes
from jaxctw.steps.batch import Batch, Request
from jaxctw.steps.budget import CPU_BLOCK, divided, pilot_size, size_class
from jaxctw.steps.method import Plan, SizedRounds
from jaxctw.steps.problem import Problem, Region
from jaxctw.steps.stencil import at_each

_BYTES_PER_SYMBOL = 8
_USUAL = 1.5  # times the start of its class, that a round budget is; trees are sized for that
_FEWEST_SCORED = 16  # at one parameter point


class Design(NamedTuple):
    """Where a main run is simulated.

    Attributes:
        theta: the point itself.
        steps: along each coordinate.
        moves: from θ to the points, in rows that may share their keys.
        lines: the points that share a tree, with θ first.
        slopes: the weights of those in the plain slope along each line.
        allowed: whether the points are valid.
        geometry: what else the method's analysis reads.
    """

    theta: Float[Array, " d"]
    steps: Float[Array, " d"]
    moves: Float[Array, "rows members d"]
    lines: Any
    slopes: Any
    allowed: Bool[Array, ""]
    geometry: Any


class Run(NamedTuple):
    """A finished simulation: its counts, its trees and what they miss, and its flags so far."""

    groups: Groups
    survey: Survey
    status: Int[Array, ""]


_State = tuple[Design, Histograms]


@dataclasses.dataclass(frozen=True)
class CountingRounds(SizedRounds[_State]):
    """Paths at fixed points, counted as they come. A method adds its design and its conclusion."""

    schedule: Schedule
    share_keys: bool

    @abc.abstractmethod
    def design(self, region: Region, given: Given, found: Any) -> Design:
        """From the user's steps, or from what the pilot `found`."""

    @property
    def beta(self) -> float:
        """The prior weight of stopping at a node."""
        return 0.5

    @property
    def points_at_theta(self) -> int:
        """How many of the points are θ itself."""
        return 1

    @property
    def sizes(self) -> tuple[int, ...]:
        contexts = self.schedule.contexts
        size = contexts.alphabet_size
        return table_sizes(contexts.cells // size if contexts.room else size**contexts.depth)

    def init(self, region: Region, count: Array, given: Given, found: Any) -> _State:
        points = self.batch.paths // self.schedule.width
        return self.design(region, given, found), histograms.empty(self.schedule, points)

    def ask(self, state: _State, index: Array) -> Request:
        return at_each(state[0].moves, self.schedule.width, self.share_keys)

    def step(self, state: _State, reading: Array, valid: Array, index: Array) -> _State:
        return state[0], histograms.add_round(state[1], reading[0], valid, index, self.schedule)

    def survey(self, state: _State) -> tuple[tuple[Design, Run], Array]:
        design, counted = state[0], state[1].finish(self.schedule)
        sample = window_cells(counted.tree, counted.sample)
        found = survey(counted.tree, counted.totals, sample, design.lines, design.slopes, self.beta)
        status = sampling_flags(counted, self.schedule.path_sets)
        status |= flag_if(~design.allowed, Status.INVALID_ARGUMENT)
        # Rounds may go on past their plan toward a precision, and those at θ are added up.
        pooled = as_float(counted.groups.sum((2, 3))[0]).sum() * self.points_at_theta
        status |= flag_if(pooled > float(count_limit()), Status.COUNT_OVERFLOW)
        need = contexts_in_use(counted.groups, found.stands)
        return (design, Run(counted.groups, found, status)), need

    def together(self, count: int) -> "CountingRounds":
        return dataclasses.replace(
            self,
            batch=dataclasses.replace(self.batch, paths=count * self.batch.paths),
            schedule=dataclasses.replace(self.schedule, width=count * self.schedule.width),
        )


@dataclasses.dataclass(frozen=True)
class Division:
    """A budget in rounds: those of the pilot, if there is one, and those of the main run."""

    pilot: Pilot | None
    pilot_count: int
    batch: Batch
    schedule: Schedule
    count: int

    @property
    def symbols(self) -> int:
        """Of the main run, at each point."""
        return self.count * self.schedule.width * self.schedule.length

    def plan(self, rounds: CountingRounds, steps: Any, directions: Any = None) -> Plan:
        """With these rounds for the main run."""
        given = Given(np.array(self.symbols, float_dtype()), steps, directions)
        schedule = self.schedule
        return Plan(
            *(rounds, self.count, given, schedule.paths // schedule.width),
            *(self.pilot, self.pilot_count),
            has_one_path=schedule.paths == 1,
        )


def divide_budget(
    problem: Problem,
    points: int,
    pilot_shares_keys: bool | None,
    most_groups: int,
    *,
    warm_up: bool = False,
    prefer_full: bool = False,
) -> Division:
    """Between a pilot, unless `pilot_shares_keys` is None, and a main run at so many `points`.

    Sizes follow from the budget's class, unless that leaves too few paths to make rounds of. With
    `warm_up`, paths whose length the library chooses lose their start. With `prefer_full`, the full
    tree is counted whenever it fits.

    Raises:
        ValueError: if the budget is too small, naming one that is not.
    """
    letters, depth = problem.readout.alphabet_size, problem.depth

    def schedule_for(symbols: int, is_exact: bool) -> Schedule | None:
        usual = symbols if is_exact else int(_USUAL * symbols)

        def contexts_for(length: int) -> Contexts:
            return choose_contexts(letters, depth, usual, points, length, prefer_full=prefer_full)

        length, dropped = problem.path_length, problem.burn_in
        if length is None:
            length = free_length(symbols, depth + dropped)
            length = max(symbols // max(symbols // length, 2), 1) if is_exact else length
            share, least = tuning.WARM_UP
            dropped = max(dropped, warm_up * max(length // share, min(least, length // 10)))
        paths = symbols // length
        if paths < tuning.ROUNDS and not is_exact:
            return None
        width = max(
            min(paths // (1 if is_exact else tuning.ROUNDS), CPU_BLOCK // (points * length)), 1
        )
        width = (
            max(n for n in range(1, width + 1) if paths % n == 0)
            if is_exact
            else size_class(width, (1, 2, 4, 5, 8))
        )
        groups = group_count(usual, contexts_for(depth).cells, most_groups)
        contexts = contexts_for(length - dropped)
        schedule = make_schedule(paths // width * width, width, length, dropped, groups, contexts)
        if schedule is None or schedule.paths * schedule.scored < _FEWEST_SCORED:
            return None
        return dataclasses.replace(schedule, sampled=sample_size(contexts, usual, points))

    def sized(budget: int, size: int, is_exact: bool) -> Division | None:
        pilot = None if pilot_shares_keys is None else plan_pilot(problem, size, pilot_shares_keys)
        if pilot is None and pilot_shares_keys is not None:
            return None

        def pilot_share(budget: int) -> int:
            return max(pilot_size(budget, problem.d), sum(pilot.looks) * pilot.cost) if pilot else 0

        pilot_count, cost = (pilot_share(budget) // pilot.cost, pilot.cost) if pilot else (0, 0)
        left = budget - pilot_count * cost
        schedule = schedule_for(
            (left if is_exact else size - pilot_share(size)) // points, is_exact
        )
        if schedule is None:
            return None
        batch = Batch(points * schedule.width, schedule.length, schedule.dropped, keeps_start=True)
        return Division(pilot, pilot_count, batch, schedule, left // batch.steps)

    def refusal(enough: int) -> str:
        shorter = "" if problem.path_length is None else ", or a shorter path_length"
        return (
            f"budget={problem.budget} is too small for {points} parameter points at depth="
            f"{problem.depth}. Use at least {enough}{shorter}; a useful estimate needs far more."
        )

    return divided(
        lambda n: sized(n, size_class(n), False) or sized(n, n, True), problem.budget, refusal
    )


def check_fits(problem: Problem, division: Division, pooled: int = 1) -> None:
    """Refuse a main run whose counts overflow, or whose paths exceed memory or have channels.

    `pooled` is the most points whose counts are added into one table.
    """
    check_count(pooled * division.symbols, f"One table's share of budget={problem.budget}")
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


def sampling_flags(counted: Tally, path_sets: int) -> Int[Array, ""]:
    """Flags about the simulator's paths, which came in `path_sets` independent sets."""
    invalid = counted.invalid.any()
    return (
        flag_if(invalid, Status.INVALID_SYMBOLS)
        | flag_if(counts_alike(counted.groups, path_sets) & ~invalid, Status.KEY_IGNORED)
        | flag_if(_starts_differ(counted), Status.NOT_STATIONARY)
        | clock_flags(*counted.profiles)
    )


def depth_flag(change: Array, information: Array, stderr: Array) -> Int[Array, ""]:
    """Whether unheld memory changes some information by more than its error, or by much of it."""
    share = jnp.maximum(tuning.DEPTH_SHARE * information, stderr / 2)
    limit = jnp.minimum(tuning.DEPTH_ERRORS * stderr, share)
    return flag_if(jnp.any(change > limit + 1e-9), Status.DEPTH_TOO_SMALL)


def _starts_differ(counted: Tally) -> Bool[Array, ""]:
    """Compare how often each symbol pair occurs early in the paths with its overall share."""
    groups, moves, early = as_float(counted.groups).sum(0), counted.tree.moves, counted.early
    if moves is None:
        groups = shorten(groups, depth_of(early))
    else:
        newest = jnp.zeros(groups.shape[1], int).at[moves].max(jnp.arange(len(moves)) % len(early))
        groups = jnp.zeros((len(groups), *early.shape)).at[:, newest].add(groups)
    return start_differs(as_float(early).ravel(), groups.reshape(len(groups), -1))
