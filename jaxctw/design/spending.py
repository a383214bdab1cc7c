"""The division of a budget between the pilot and the main run."""

from jaxctw.design.pilot import PilotPlan, plan_pilot
from jaxctw.design.problem import Problem
from jaxctw.estimate.assembly import Labels
from jaxctw.sampling.schedule import Schedule


def divide_budget(
    problem: Problem, points: int, with_pilot: bool, most_groups: int, warm_up: bool = False
) -> tuple[PilotPlan | None, Schedule]:
    """The pilot, if one is wanted, and the schedule at each of the main run's `points`.

    Raises:
        ValueError: if the budget is too small, naming one that is not.
    """

    def attempt(budget: int) -> tuple[PilotPlan | None, Schedule] | None:
        pilot = plan_pilot(problem, budget) if with_pilot else None
        if with_pilot and pilot is None:
            return None
        left = budget - (pilot.symbols if pilot else 0)
        schedule = problem.schedule(left // points, points, most_groups, warm_up)
        return (pilot, schedule) if schedule else None

    if (division := attempt(problem.budget)) is not None:
        return division
    enough = problem.budget
    while attempt(enough) is None:
        enough += enough // 8 + 1
    shorter = "" if problem.path_length is None else ", or a shorter path_length"
    raise ValueError(
        f"budget={problem.budget} is too small for {points} parameter points at "
        f"depth={problem.depth}. Use at least {enough}{shorter}; a useful estimate needs far more."
    )


def labels_of(
    method: object, problem: Problem, pilot: PilotPlan | None, schedule: Schedule, points: int
) -> Labels:
    """What an estimate records about how it was made."""
    symbols = points * schedule.symbols + (pilot.symbols if pilot else 0)
    names = problem.simulator.layout.names
    return Labels(names, symbols, problem.depth, type(method).__name__)
