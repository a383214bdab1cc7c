"""The iteration of a fit: its `State`, and the `step` from one state to the next.

Rough Fisher scoring closes in from the guess, with a search from afar wherever the data lie beyond
its reach. Fine visits then each give an estimate, until those agree within their noise. The result
is their mean. Where a direction is flat, the search looks far along it before it ends.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from jaxctw.base.status import Status
from jaxctw.fitting.model import Model
from jaxctw.fitting.search.afar import budget_from_afar, search_from_afar
from jaxctw.fitting.search.agreement import (
    INVALIDATING,
    Estimates,
    invalidating_flags,
    is_far_noisier,
    is_within_an_error,
)
from jaxctw.fitting.search.equations import Equations
from jaxctw.fitting.search.moves import Course, Move, cosine, follow, solve
from jaxctw.fitting.search.plateau import Lookout, View, with_doubts_settled
from jaxctw.fitting.search.quasi_likelihood import QuasiLikelihood
from jaxctw.fitting.search.steps import Steps
from jaxctw.fitting.search.visit import (
    Failure,
    Visit,
    fine_visit,
    fresh_paths,
    rough_visit,
)
from jaxctw.fitting.windows import Observed

_RESERVED = 2  # fine visits, whose budget no rough visit or search from afar may spend
_NEAR = 0.25  # deviations of one run or block; after a shorter move, fine visits take over
# Rough moves in a row. So many are tried even if the data seem out of reach, unless they are twice
# as far. From a start within reach, the second number is nearly always enough.
_TRIED, _MOST_ROUGH = 2, 7
# They have failed if they leave the data this many deviations away, and this many standard errors.
_FAR, _FAR_ERRORS = 0.4, 2.5
_MOST_UNCUT = 4  # rough moves in a row; if those do not settle, they are the rough score's noise

# Quantiles of a move in the law of its noise. Under the first, it agrees with the estimates before
# it. Under the second, more visits would gain little.
_AGREES, _ENOUGH = 0.999, 0.9
_SAME_WAY = 0.5  # the cosine between two moves, past which they may be a drift
# The whole budget is spent while the fresh runs add over this share to the variance. So it is with
# fewer runs or blocks of data than these, since their likelihood may be far from quadratic.
_FRESH_NOISE, _FEW_OBSERVED = 0.03, 10
# Estimates in the mean. The designs' scores are noisier, and two visits that agreed by chance left
# a fit two thirds of a standard error off.
_FEWEST_WITH_DESIGNS = 3


class Task(NamedTuple):
    """What stays the same throughout a fit.

    Attributes:
        model: the simulator, which keeps count of the budget.
        observed: the data.
        misfit: the data's quasi-likelihood.
        iteration: the budget of a fine visit.
        blanked: the channels on which the simulated paths get the data's gaps.
        gaps: how many of those the data have.
    """

    model: Model
    observed: Observed
    misfit: QuasiLikelihood
    iteration: int
    blanked: tuple[int, ...] = ()
    gaps: int = 0

    @property
    def spare(self) -> int:
        """What is left of the budget, beside that which is reserved for fine visits."""
        return self.model.left - _RESERVED * self.iteration


@dataclasses.dataclass(frozen=True)
class State:
    """The state between visits.

    Attributes:
        theta: the best point so far, which is visited next.
        last: the last visit at which the simulator worked.
        reported: the fine visit that gives the errors, the information and the check.
        steps: the steps from which the next search for steps resumes. None starts it anew.
        course: what the moves so far say of the next.
        estimates: the estimates from the latest fine visits. `theta` is their mean.
        views: what lies along each flat direction, by the parameters that move along it.
        verdicts: whether each direction that was only just determined is flat after all.
        statuses: the flags of the fine visits.
        failure: the last failure of the simulator, if any.
        has_searched_afar: whether a search from afar has moved θ.
        may_search_afar: False once that search has found nothing better.
        is_fine: whether the next visit is.
        has_converged: whether the last fine visit agreed with those before it.
        is_settled: whether more visits would gain little.
    """

    theta: np.ndarray
    last: Visit | None = None
    reported: Visit | None = None
    steps: Steps | None = None
    course: Course = dataclasses.field(default_factory=Course)
    estimates: Estimates = dataclasses.field(default_factory=Estimates)
    views: dict[tuple[int, ...], View] = dataclasses.field(default_factory=dict)
    verdicts: dict[tuple[int, ...], bool] = dataclasses.field(default_factory=dict)
    statuses: tuple[Status, ...] = ()
    failure: Failure | None = None
    has_searched_afar: bool = False
    may_search_afar: bool = True
    is_fine: bool = False
    has_converged: bool = False
    is_settled: bool = False

    def moved_to(self, theta: np.ndarray) -> "State":
        """Start again at another point, where the steps, moves and estimates so far do not hold."""
        return State(
            theta,
            last=self.last,
            reported=self.reported,
            failure=self.failure,
            has_searched_afar=self.has_searched_afar,
            may_search_afar=self.may_search_afar,
            is_fine=self.is_fine,
        )


def is_done(task: Task, state: State) -> bool:
    """Whether the estimates have settled, or the budget is too small for another.

    A last visit that is short has rougher errors, so it is only made if none agree yet.
    """
    stages, share = task.model.stages, 3 / 4 if state.has_converged else 1 / 3
    least = max(
        share * task.iteration, stages.least + max(stages.cost, 2 * task.model.centring_cost)
    )
    return state.is_settled or task.model.left < least


def is_fine_due(task: Task, state: State) -> bool:
    """Whether the rough moves have settled, or only the reserved budget is left."""
    return state.is_fine or task.spare <= 0


def step(task: Task, state: State) -> State:
    """Visit θ, and decide where to go next."""
    try:
        visit = _visit(task, state)
    except Failure as failure:
        return _after_failure(task, dataclasses.replace(state, failure=failure))
    steps = Steps(visit.steps, visit.theta if state.steps is None else state.steps.origin)
    state = dataclasses.replace(state, last=visit, steps=steps)
    if state.may_search_afar and _is_beyond_reach(task, state, visit):
        # A search that has left the data outside the paths has probably ended on a plateau.
        is_stranded = state.has_searched_afar and task.misfit(visit.paths).is_outside
        origin = task.model.guess if is_stranded else state.theta
        state = _from_afar(task, state, origin, visit.steps.axis_steps)
        if state.may_search_afar:  # it has found a better point
            return state
    if visit.fine is None:
        state = _after_rough(task, state, visit)
    else:
        visit, verdicts = with_doubts_settled(task.model, task.observed, visit, state.verdicts)
        state = _after_fine(task, dataclasses.replace(state, verdicts=verdicts), visit)
        state = _looked_far(task, state)
    keeps_steps = state.steps is not None and state.steps.serve_at(state.theta)
    return state if keeps_steps else dataclasses.replace(state, steps=None)


def _visit(task: Task, state: State) -> Visit:
    """Make a rough visit, or a fine one if it is due."""
    model, observed = task.model, task.observed
    theta, resumed = (
        np.asarray(model.at(state.theta).theta, float),
        state.steps and state.steps.found,
    )
    budget, is_fine = min(task.iteration, model.left), is_fine_due(task, state)
    fresh = fresh_paths(model, observed, budget)
    for_score = budget - model.cost_of(fresh) - model.centring_cost
    call = model.find_steps(theta, resumed, for_score, is_rough=not is_fine)
    visit = rough_visit(model, observed, theta, call)
    return fine_visit(model, observed, visit, call, fresh) if is_fine else visit


def _after_failure(task: Task, state: State) -> State:
    """Retreat halfway to where the simulator worked. If it has not worked yet, search from afar."""
    if state.last is None:
        steps = np.where(state.theta == 0, 1, np.abs(state.theta)) / 16
        return _from_afar(task, state, state.theta, steps)
    return state.moved_to((state.theta + state.last.theta) / 2)


def _is_beyond_reach(task: Task, state: State, visit: Visit) -> bool:
    """Whether the data lie far outside the paths at θ, or rough moves have failed to get there."""
    course, equations = state.course, visit.equations
    if visit.fine is None and task.misfit(visit.paths).excess > (2 if course.moves < _TRIED else 1):
        return True
    have_ended = (
        visit.fine is not None or course.uncut >= _MOST_UNCUT - 1 or course.moves >= _MOST_ROUGH
    )
    move = solve(task.model, equations).whole
    is_far = equations.deviations(move) > _FAR and not is_within_an_error(
        move / _FAR_ERRORS, equations
    )
    return have_ended and is_far


def _from_afar(task: Task, state: State, origin: np.ndarray, steps: ArrayLike) -> State:
    """Go to the best point of a search from the origin, whose ladders start with these steps."""
    budget = (
        min(budget_from_afar(task.model, task.misfit), task.spare) if state.may_search_afar else 0
    )
    theta = search_from_afar(task.model, task.misfit, origin, np.array(steps, float), budget)
    if np.array_equal(theta, origin):
        return dataclasses.replace(state, may_search_afar=False)
    return dataclasses.replace(state.moved_to(theta), is_fine=False, has_searched_afar=True)


def _after_rough(task: Task, state: State, visit: Visit) -> State:
    """Move on from a rough visit, and turn to fine ones once the move is short or is noise."""
    equations = visit.equations
    move = solve(task.model, equations, state.course.trust)
    theta, course = follow(task.model, task.misfit, equations, move, state.course)
    is_short = not move.is_cut and equations.deviations(move.whole) < _NEAR
    is_settled = (
        is_short or is_within_an_error(move.whole, equations) or course.uncut >= _MOST_UNCUT
    )
    if is_settled and not (state.may_search_afar and task.misfit(visit.paths).excess > 1):
        return dataclasses.replace(state, theta=theta, course=Course(), is_fine=True)
    return dataclasses.replace(state, theta=theta, course=course)


def _after_fine(task: Task, state: State, visit: Visit) -> State:
    """Move on from a fine visit. Once the moves are only noise, average the estimates instead."""
    equations, reported = visit.equations, visit
    # A score that has missed a parameter agrees with anything, and would drag the mean far off. But
    # until two visits agree, the errors may truly have grown, so the next is judged by this one.
    earlier = state.reported if state.estimates.points else None
    if earlier and is_far_noisier(equations, earlier.equations):
        return state if state.has_converged else dataclasses.replace(state, reported=visit)
    move = solve(task.model, equations, state.course.trust)
    judged = equations
    if earlier and len(earlier.flat) < len(visit.flat):
        # What the last visit measured must agree too, though this one holds it.
        judged = equations._replace(is_free=earlier.equations.is_free)
    whole = solve(task.model, judged).whole
    quantile = state.estimates.quantile_of(whole, judged)
    is_small = quantile < _AGREES or is_within_an_error(whole, judged)
    if (agrees := is_small and bool(state.estimates.points)) and state.reported is not None:
        # Noise can hide a weak direction from one visit. It is not flat if another has measured it.
        reported = min(visit, state.reported, key=lambda x: (len(x.flat), x.status & INVALIDATING))
    statuses = (*state.statuses, visit.status)
    state = dataclasses.replace(
        state, reported=reported, statuses=statuses, is_fine=True, has_converged=agrees
    )

    is_noise = quantile < _ENOUGH and equations.observed * equations.blocks >= _FEW_OBSERVED
    if not agrees or _would_lag(state.course, equations, move, is_noise):
        theta, course = follow(task.model, task.misfit, equations, move, state.course)
        estimates = Estimates().added(theta, equations)
        return dataclasses.replace(state, theta=theta, course=course, estimates=estimates)

    estimates = state.estimates.added(visit.theta + move.trusted, equations)
    is_precise = equations.observed < _FRESH_NOISE * estimates.fresh
    is_precise &= task.model.designs.count == 1 or len(estimates.points) >= _FEWEST_WITH_DESIGNS
    return dataclasses.replace(
        state,
        theta=np.mean(estimates.points, 0),
        course=Course(visit.theta, move.trusted),
        estimates=estimates,
        is_settled=is_noise and is_precise and not invalidating_flags(statuses),
    )


def _would_lag(course: Course, equations: Equations, move: Move, is_noise: bool) -> bool:
    """Whether a mean with the last estimate would lag behind the solution.

    A long move misses by a share of its length. And where the likelihood is flatter than expected,
    the moves fall short and keep their direction, so as in Kesten's rule the mean waits for a turn.
    """
    if course.move is not None and not is_within_an_error(course.move, equations):
        return True
    return not is_noise and cosine(equations, move, course) > _SAME_WAY


def _looked_far(task: Task, state: State) -> State:
    """Look along each direction that is not yet known to be flat, and go on from what is found."""
    assert state.reported is not None
    assert state.steps is not None
    visit, steps, views = state.reported, state.steps, dict(state.views)
    known = {names for names, view in views.items() if view.is_flat and view.is_final}
    unknown = [flat for flat in visit.flat if flat.parameters not in known]
    if not unknown:
        return state
    lookout = Lookout(task.model, task.observed, visit)
    for flat in unknown:
        view = lookout.along(flat)
        if view.better is not None and task.model.left >= 2 * task.iteration:
            return dataclasses.replace(state.moved_to(view.better), is_fine=False)
        if view.extent is not None:  # the data do bound it, so its step was too short to show that
            steps = steps.lengthened(view.extent)
        if view.is_whole or flat.parameters not in views:
            views[flat.parameters] = view
    is_settled = state.is_settled and all(views[flat.parameters].is_flat for flat in unknown)
    return dataclasses.replace(state, steps=steps, views=views, is_settled=is_settled)
