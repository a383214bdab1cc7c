"""What a fit says of itself: whether it has converged, why not, and what else to know."""

from collections.abc import Iterable, Iterator

import numpy as np

from jaxctw.base.order import written_order
from jaxctw.base.status import Status
from jaxctw.diagnostics.goodness import Check
from jaxctw.fitting.readings import distance_of_means, on_impossible_readings
from jaxctw.fitting.search.agreement import invalidating_flags
from jaxctw.fitting.search.flat import Flat
from jaxctw.fitting.search.iteration import State, Task
from jaxctw.fitting.search.moves import solve
from jaxctw.fitting.search.visit import Visit
from jaxctw.settings.mixing import correlation_time_of_blocks

_SIGNIFICANT = 0.05
_NOTABLE_NOISE = 0.2  # of the variance, from the fit's own simulation
# In standard errors. An estimate this near a bound is at it, and data that point this far past it
# cast doubt on it.
_AT_BOUND, _FAR_PAST = 0.2, 2
_QUICK_ENOUGH = 20  # steps, to which averaging is advised to bring a correlation time
_IF_ALIKE = (
    " If their effects are nearly the same, merge them, fix one, or centre the inputs that they "
    "multiply."
)
_FLAG_EFFECTS = {
    Status.STEP_BIAS: "A parameter's effect curves within its step, so its error may be off.",
    Status.WEAK_SIGNAL: "Noise is much of a parameter's information, so its error is rough.",
}


class Report:
    """The sentences about a search that has had a fine visit.

    Attributes:
        impossible: the sentence on readings that the simulator could hardly have made, if any.
    """

    def __init__(self, task: Task, state: State, visit: Visit, stderr: np.ndarray) -> None:
        assert visit.fine is not None
        self._task, self._state, self._visit, self._fine = task, state, visit, visit.fine
        self._stderr, self._names = stderr, task.model.problem.simulator.layout.labels
        self._budget = "runs" if task.observed.layout.is_experiment else "budget"
        self.impossible = on_impossible_readings(task.observed, visit.paths)

        # Each flat direction is unseen from afar, lost in the simulation's noise, or truly flat.
        views = {names: view for names, view in state.views.items() if view.is_final}
        seen = [flat for flat in visit.flat if flat.parameters in views]
        self._unseen = [flat for flat in visit.flat if flat.parameters not in views]
        self._lost = [x for x in seen if not (x.is_measured or views[x.parameters].is_flat)]
        self._flat = [x for x in seen if x.is_measured or views[x.parameters].is_flat]

    def faults(self) -> Iterator[str]:
        """Yield each reason why the result cannot be used, with its remedy."""
        if self.impossible:
            yield self.impossible
        if not self._state.has_converged:
            failed = " The simulator failed nearby, so give it bounds." * bool(self._state.failure)
            yield (
                f"The budget ended while the data still pointed {self._distance()} standard "
                f"errors away. Pass this theta as start, or raise {self._budget}.{failed}"
            )
        elif self.impossible and self._task.misfit(self._visit.paths).excess > 1:
            yield f"The search can get no nearer than {self._distance()} standard errors away."
        elif self._unseen:
            yield (
                f"The budget ended before the search had gone far along "
                f"{self._listed(self._unseen)}, which showed no effect here. Raise {self._budget}."
                + _IF_ALIKE
                * (not all(flat.is_alone for flat in self._unseen))
            )
        elif self._lost:
            remedy = "The memory is too long." if self._on_memory() else f"Raise {self._budget}."
            if not all(flat.is_alone for flat in self._lost):
                remedy += _IF_ALIKE
            yield (
                "The simulation could not measure how well the data determine "
                f"{self._listed(self._lost)}. {remedy}"
            )
        yield from invalidating_flags(self._state.statuses).explain()

    def remarks(self, check: Check) -> Iterator[str]:
        """Yield whatever else a user of the result should know."""
        yield from (self._on_flat_parameter(flat.held) for flat in self._flat if flat.is_alone)
        if together := [flat for flat in self._flat if not flat.is_alone]:
            yield (
                f"The data cannot determine {self._listed(together)}: a change in one is made up "
                "for by the rest. Fix or merge those parameters, or change the design. "
                "jaxctw.identifiability(fit.information) shows the direction."
            )
        yield from on_gaps(self._task)
        yield from self._on_bounds()
        yield from self._on_errors()
        if not self.impossible:
            yield on_check(check)

    def _distance(self) -> str:
        """Say how far the data lie, in standard errors.

        The features are cut off far out, so there the readings' own means show the distance.
        """
        task, visit, equations = self._task, self._visit, self._visit.equations
        distance = equations.length(solve(task.model, equations).whole)
        if task.misfit(visit.paths).excess > 1:
            distance = max(distance, distance_of_means(self._fine.observed, self._fine.simulated))
        return _rounded(distance * equations.observed**0.5, 2)

    def _on_flat_parameter(self, k: int) -> str:
        """Say that the data cannot determine parameter `k`, and which values they do rule out."""
        name, (low, high) = self._names[k], self._state.views[k,].limits
        if low is not None and high is not None:
            return (
                f"The data cannot determine {name} closely. They only rule out values below "
                f"{low:.3g} and above {high:.3g}."
            )
        furthest = self._task.model.max_untested_steps(self._visit.theta)[k]
        caveat = (
            f" For a simulator outside JAX, it was moved by at most {furthest:.3g}. To look "
            "further, pass bounds with both ends for it."
        ) * bool(np.isfinite(furthest))
        if low is None and high is None:
            return f"The data cannot determine {name}. Fix it, or change the design.{caveat}"
        limit, closed, open_ = (low, "below", "above") if high is None else (high, "above", "below")
        return (
            f"The data bound {name} on one side only. They rule out values {closed} {limit:.3g}, "
            f"and cannot determine how far {open_} that it lies.{caveat}"
        )

    def _on_bounds(self) -> Iterator[str]:
        """Name each bound that holds the estimate, and say how far past it the data point."""
        model, equations = self._task.model, self._visit.equations
        wanted = equations.theta + equations.unbounded_move
        allowed = equations.theta + solve(model, equations).whole
        for k in np.flatnonzero(np.isfinite(self._stderr)):
            bound = np.clip(wanted[k], model.lower[k], model.upper[k])
            past, short = np.abs([wanted[k] - bound, allowed[k] - bound]) / self._stderr[k]
            if past > 0 and short < _AT_BOUND:
                side = "lower" if wanted[k] < bound else "upper"
                advice = " Check the bound and the model: the other estimates make up for it."
                yield (
                    f"{self._names[k]} is held at its {side} bound, {bound:g}. The data point to "
                    f"about {wanted[k]:.4g}, which is {_rounded(past, 2)} standard errors past it."
                    + advice
                    * bool(past > _FAR_PAST)
                )

    def _on_errors(self) -> Iterator[str]:
        """Say why the errors may be wider than the data allow, or may be off."""
        observed, flat = self._visit.equations.observed, self._visit.flat
        fresh = self._state.estimates.fresh or self._visit.equations.simulated
        if (share := observed / (observed + fresh)) > _NOTABLE_NOISE:
            yield f"The fit's own noise makes {share:.0%} of the variance. Raise {self._budget}."
        if memory := self._on_memory():
            yield f"The errors may be too wide. {memory}"
        remedies = {
            Status.STEP_BIAS: "Check that the simulator is smooth in theta, or fit a logarithm.",
            Status.WEAK_SIGNAL: f"Raise {self._budget}.",
        }
        for flag in self._visit.status & (Status.STEP_BIAS | Status.WEAK_SIGNAL):
            remedy = f"That may concern only {self._listed(flat)}." if flat else remedies[flag]
            yield f"{flag.name}: {_FLAG_EFFECTS[flag]} {remedy}"

    def _on_memory(self) -> str | None:
        """Name a correlation time that is longer than the score's blocks, with the remedy."""
        simulated = self._fine.simulated
        if not simulated.is_stationary:
            return None
        time = correlation_time_of_blocks(simulated.readings, simulated.block)
        if time < simulated.block:
            return None
        return (
            f"The series has a correlation time of about {_rounded(time, 1)} steps, and the "
            f"score's memory is {simulated.block}. Average the data, and the simulator's output, "
            f"over every {int(np.ceil(time / _QUICK_ENOUGH))} steps, and fit those means."
        )

    def _listed(self, directions: Iterable[Flat]) -> str:
        """Name the parameters that move along these directions, in the order of the guess."""
        names = {self._names[k] for flat in directions for k in flat.parameters}
        return ", ".join(name for name in written_order(self._names) if name in names)


def on_gaps(task: Task) -> Iterator[str]:
    """Count the gaps with which the simulated paths were blanked, if there are any."""
    if count := task.gaps:
        subject = "1 gap, which was" if count == 1 else f"{count:,} gaps, which were"
        yield f"The data have {subject} taken to be unrelated to the readings."


def on_check(check: Check) -> str:
    """Say whether the simulator could have made the data."""
    if check.p_value > _SIGNIFICANT:
        return f"The fitted simulator could have made these data (p = {check.p_value:.2g})."
    return (
        f"The fitted simulator seldom makes such data (p = {check.p_value:.2g}). "
        f"{check.verdict()} The errors assume that the model is right, so check it, and the units "
        "and the coding of the data. jaxctw.plot.fit shows more."
    )


def _rounded(value: float, digits: int) -> str:
    """Write a number to so many significant digits, with no exponent."""
    return f"{float(f'{value:.{digits}g}'):,.15g}"
