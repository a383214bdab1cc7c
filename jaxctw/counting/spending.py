"""The division of a budget between the pilot and the main run."""

from jaxctw.counting import tuning
from jaxctw.counting.pilot.plan import PilotPlan, plan_pilot
from jaxctw.counting.tallies.schedule import (
    Contexts,
    Schedule,
    free_length,
    group_count,
    make_schedule,
)
from jaxctw.counting.tallies.sizing import choose_contexts, sample_size
from jaxctw.ctw.limits import check_count
from jaxctw.estimate.assembly import Labels
from jaxctw.runtime.memory import device_bytes
from jaxctw.steps.budget import divided
from jaxctw.steps.problem import Problem

_BYTES_PER_SYMBOL = 8
_FEWEST_SCORED = 16  # at one parameter point


def divide_budget(
    problem: Problem,
    points: int,
    with_pilot: bool,
    most_groups: int,
    *,
    warm_up: bool = False,
    prefer_full: bool = False,
) -> tuple[PilotPlan | None, Schedule]:
    """The pilot, if one is wanted, and the schedule at each of the main run's `points`.

    With `warm_up`, paths whose length the library chooses lose their start. With `prefer_full`,
    the full tree is counted whenever it fits.

    Raises:
        ValueError: if the budget is too small, naming one that is not.
    """

    def main_run(symbols: int) -> Schedule | None:
        size, depth = problem.simulator.alphabet_size, problem.depth

        def contexts_for(length: int) -> Contexts:
            return choose_contexts(size, depth, symbols, points, length, prefer_full=prefer_full)

        groups = group_count(symbols, contexts_for(depth).cells, most_groups)
        length, dropped = problem.path_length, problem.burn_in
        if length is None:
            length = free_length(symbols, depth + dropped)
            dropped = max(dropped, warm_up * length // tuning.WARM_UP)
        contexts = contexts_for(length - dropped)
        sampled = sample_size(contexts, symbols, points)
        schedule = make_schedule(symbols, length, dropped, groups, contexts, sampled)
        return schedule if schedule and schedule.paths * schedule.scored >= _FEWEST_SCORED else None

    def attempt(budget: int) -> tuple[PilotPlan | None, Schedule] | None:
        pilot = plan_pilot(problem, budget) if with_pilot else None
        if with_pilot and pilot is None:
            return None
        left = budget - (pilot.symbols if pilot else 0)
        schedule = main_run(left // points)
        return (pilot, schedule) if schedule else None

    def refusal(enough: int) -> str:
        shorter = "" if problem.path_length is None else ", or a shorter path_length"
        return (
            f"budget={problem.budget} is too small for {points} parameter points at depth="
            f"{problem.depth}. Use at least {enough}{shorter}; a useful estimate needs far more."
        )

    return divided(attempt, problem.budget, refusal)


def labels_of(
    method: object, problem: Problem, pilot: PilotPlan | None, schedule: Schedule, points: int
) -> Labels:
    """What an estimate records about how it was made."""
    symbols = points * schedule.symbols + (pilot.symbols if pilot else 0)
    names = problem.simulator.layout.names
    return Labels(names, symbols, problem.depth, type(method).__name__)


def check_fits(problem: Problem, schedule: Schedule, points: int, pooled: int = 1) -> None:
    """Refuse a schedule whose counts overflow, or whose paths exceed memory.

    `pooled` is the most points whose counts are added into one table.
    """
    check_count(pooled * schedule.symbols, f"One table's share of budget={problem.budget}")
    if points * schedule.length * _BYTES_PER_SYMBOL > device_bytes():
        raise ValueError(
            f"Paths of {schedule.length} symbols at {points} parameter points do not fit in "
            "memory. Lower path_length, or leave it unset."
        )
