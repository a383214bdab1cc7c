"""The main run of a method that counts contexts: its rounds, and its flags."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxctw.base.status import Status, flag_if
from jaxctw.base.tracing import as_float, einsum
from jaxctw.counting import histograms, tuning
from jaxctw.counting.cells import Groups
from jaxctw.counting.histograms import Histograms, Tally
from jaxctw.counting.pilot import Given
from jaxctw.counting.schedule import Schedule
from jaxctw.counting.selection import Survey, survey
from jaxctw.counting.unheld import window_cells
from jaxctw.ctw.levels import count_limit, depth_of, shorten
from jaxctw.diagnostics.clock import clock_flags
from jaxctw.diagnostics.paths import counts_alike, start_differs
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
        steps: along each coordinate.
        moves: from θ to the points, of which the first is θ itself.
        lines: the points that share a tree, with θ first.
        slopes: the weights of those in the plain slope along each line.
        allowed: whether the points are valid.
        geometry: what else the method's analysis reads.
    """

    theta: Float[Array, " d"]
    steps: Float[Array, " d"]
    moves: Float[Array, "points d"]
    lines: Any
    slopes: Any
    allowed: Bool[Array, ""]
    geometry: Any


_State = tuple[Design, Histograms]


@dataclasses.dataclass(frozen=True)
class CountingRounds(Rounds[_State]):
    """Paths at fixed points, counted as they come. A method adds its design and its analysis."""

    schedule: Schedule
    share_keys: bool
    method_name: ClassVar[str]

    @abc.abstractmethod
    def design(self, region: Region, given: Given, found: Any) -> Design:
        """From the user's steps, or from what the pilot `found`."""

    @abc.abstractmethod
    def analyse(self, design: Design, groups: Groups, trees: Survey) -> Result:
        """The matrix, from the counts at every point and the trees that were chosen for them."""

    @property
    def beta(self) -> float:
        """The prior weight of stopping at a node."""
        return 0.5

    def init(self, region: Region, count: Array, given: Given, found: Any) -> _State:
        design = self.design(region, given, found)
        return design, histograms.empty(self.schedule, len(design.moves), _extremes(design))

    def ask(self, state: _State, index: Array) -> Request:
        return at_each(state[0].moves, self.schedule.width, self.share_keys)

    def step(self, state: _State, reading: Array, valid: Array, index: Array) -> _State:
        return state[0], histograms.add_round(state[1], reading[0], valid, index, self.schedule)

    def finish(self, state: _State) -> tuple[Estimate, None]:
        design, counted = state[0], state[1].finish(self.schedule)
        sample = window_cells(counted.tree, counted.sample)
        found = survey(counted.tree, counted.totals, sample, design.lines, design.slopes, self.beta)
        status = sampling_flags(counted, self.schedule.path_sets)
        status |= flag_if(~design.allowed, Status.INVALID_ARGUMENT)
        # Rounds may go on past their plan toward a precision.
        at_theta = as_float(counted.groups[0].sum((1, 2))).sum()
        status |= flag_if(at_theta > float(count_limit()), Status.COUNT_OVERFLOW)
        result = self.analyse(design, counted.groups, found)
        labels = design.theta, design.steps, self.method_name, self.schedule.contexts.depth
        return labelled(result, status, *labels), None

    def together(self, count: int) -> "CountingRounds":
        return dataclasses.replace(
            self,
            batch=dataclasses.replace(self.batch, paths=count * self.batch.paths),
            schedule=dataclasses.replace(self.schedule, width=count * self.schedule.width),
        )


def _extremes(design: Design) -> Int[Array, " points"]:
    """θ, and the point of each line that is furthest from it.

    A clock that a parameter switches on shows best there, so only those are tested for one.
    """
    distances = jnp.abs(design.moves / design.steps[None]).max(1)[design.lines]
    furthest = jnp.take_along_axis(jnp.asarray(design.lines), distances.argmax(1)[:, None], 1)
    return jnp.pad(furthest[:, 0], (1, 0))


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
    moves, early = counted.tree.moves, counted.early
    groups = as_float(counted.groups).sum(0)  # all points together could overflow an integer
    if moves is None:
        pairs = shorten(groups, depth_of(early))
    else:  # a product, since a GPU is slow to scatter floats into few cells (jax issue 38806)
        symbols = jnp.arange(len(moves), dtype=jnp.int32) % len(early)
        newest_of_leaf = jnp.zeros(groups.shape[1], jnp.int32).at[moves].max(symbols)
        pairs = einsum("gla,ln->gna", groups, jax.nn.one_hot(newest_of_leaf, len(early)))
    return start_differs(as_float(early).ravel(), pairs.reshape(len(pairs), -1))
