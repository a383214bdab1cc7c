"""The main run of a method that counts contexts."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxctw.base.status import Status, flag_if
from jaxctw.counting import histograms
from jaxctw.counting.cells import Groups
from jaxctw.counting.flags import path_flags
from jaxctw.counting.histograms import Histograms
from jaxctw.counting.missed_memory import window_cells
from jaxctw.counting.pilot import PilotResult, PlanInputs
from jaxctw.counting.schedule import Schedule
from jaxctw.counting.selection import SelectedTrees, select_trees
from jaxctw.estimate.assembly import Result, labelled
from jaxctw.estimate.result import Estimate
from jaxctw.steps.batch import Request
from jaxctw.steps.method import Rounds
from jaxctw.steps.problem import Region
from jaxctw.steps.stencil import at_each


class Design(NamedTuple):
    """Where a main run is simulated.

    Attributes:
        theta: the point itself.
        steps: the step along each coordinate.
        moves: the offsets from θ to the points, of which the first is θ itself.
        lines: the points that share a tree, with θ first.
        slope_weights: the weights of those points, in the plain slope along each line.
        allowed: whether the points are valid.
        geometry: what else the method's analysis reads.
    """

    theta: Float[Array, " d"]
    steps: Float[Array, " d"]
    moves: Float[Array, "points d"]
    lines: Any
    slope_weights: Any
    allowed: Bool[Array, ""]
    geometry: Any


class CountingState(NamedTuple):
    """The state between rounds."""

    design: Design
    histograms: Histograms


@dataclasses.dataclass(frozen=True)
class CountingRounds(Rounds[CountingState]):
    """Paths at fixed points, counted as they come. A method adds its design and its analysis."""

    schedule: Schedule
    share_keys: bool
    method_name: ClassVar[str]

    @abc.abstractmethod
    def design(self, region: Region, given: PlanInputs, pilot: PilotResult | None) -> Design:
        """Choose the points to simulate, from the user's steps or from what the pilot found."""

    @abc.abstractmethod
    def analyse(self, design: Design, groups: Groups, trees: SelectedTrees) -> Result:
        """The matrix, from the counts at every point and the trees that were chosen for them."""

    @property
    def beta(self) -> float:
        """The prior weight of stopping at a node."""
        return 0.5

    def init(self, region: Region, count: Array, given: PlanInputs, found: Any) -> CountingState:
        design = self.design(region, given, found)
        empty = histograms.empty(self.schedule, len(design.moves), _outermost_points(design))
        return CountingState(design, empty)

    def ask(self, state: CountingState, index: Array) -> Request:
        return at_each(state.design.moves, self.schedule.width, self.share_keys)

    def step(
        self, state: CountingState, reading: Array, valid: Array, index: Array
    ) -> CountingState:
        added = histograms.add_round(state.histograms, reading[0], valid, index, self.schedule)
        return state._replace(histograms=added)

    def finish(self, state: CountingState) -> tuple[Estimate, None]:
        """Prune the tree, compute the matrix from the counts, and flag faulty paths."""
        design, counts = state.design, histograms.finish(state.histograms, self.schedule)
        sample = window_cells(counts.tree, counts.sample)
        trees = select_trees(
            counts.tree, counts.totals, sample, design.lines, design.slope_weights, self.beta
        )
        result = self.analyse(design, counts.groups, trees)
        status = path_flags(counts, self.schedule.path_sets)
        status |= flag_if(~design.allowed, Status.INVALID_ARGUMENT)
        depth = self.schedule.contexts.depth
        return labelled(result, status, design.theta, design.steps, self.method_name, depth), None

    def together(self, count: int) -> "CountingRounds":
        return dataclasses.replace(
            self, batch=self.batch.times(count), schedule=self.schedule.times(count)
        )


def _outermost_points(design: Design) -> Int[Array, " points"]:
    """θ, and the point of each line that is furthest from it.

    A clock that a parameter switches on shows best there, so only those are tested for one.
    """
    distances = jnp.abs(design.moves / design.steps[None]).max(1)[design.lines]
    furthest = jnp.take_along_axis(jnp.asarray(design.lines), distances.argmax(1)[:, None], 1)
    return jnp.pad(furthest[:, 0], (1, 0))
