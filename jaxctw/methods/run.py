"""The main run of either method: from its points to counts, and from its result to an estimate."""

from typing import NamedTuple

from jaxtyping import Array, Float, Int

from jaxctw.base.status import Status, flag_if
from jaxctw.design.problem import Problem
from jaxctw.estimate.assembly import Labels, Result, labelled
from jaxctw.estimate.result import Estimate
from jaxctw.methods.diagnostics import sampling_flags
from jaxctw.sampling.schedule import Schedule
from jaxctw.sampling.tally import Tally, tally


class Run(NamedTuple):
    """A finished simulation, with the flags that its arguments raised."""

    theta: Float[Array, " d"]
    steps: Float[Array, " d"]
    status: Int[Array, ""]
    counted: Tally

    def finish(self, result: Result, schedule: Schedule, labels: Labels) -> Estimate:
        """The estimate, with the flags about the simulation added."""
        status = self.status | sampling_flags(self.counted, schedule.bundles)
        return labelled(result, status, self.theta, self.steps, labels)


def simulate(
    problem: Problem, schedule: Schedule, points: Array, key: Array, steps: Array, allowed: Array
) -> Run:
    """The main run. A lone path has no other to be compared with, so the simulator is examined."""
    counted = tally(problem.simulator, schedule, points, key)
    status = flag_if(~allowed, Status.INVALID_ARGUMENT)
    if schedule.paths == 1:
        keyless = problem.simulator.never_reads_key(schedule.length, after=counted.early)
        status |= flag_if(keyless, Status.KEY_IGNORED)
    return Run(problem.theta, steps, status, counted)
