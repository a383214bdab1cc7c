"""The first stage of the learned score: paths at θ, to which the features' constants are fitted."""

import dataclasses
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxctw.data.designs import REPLICATES
from jaxctw.diagnostics.paths import invalid_flag, rounding_flag, variation_flags
from jaxctw.learned import evidence
from jaxctw.learned.by_design.cells import Turns
from jaxctw.learned.features.encoding import encode
from jaxctw.learned.features.feature_map import FeatureMap, fit_features
from jaxctw.learned.layout import Layout
from jaxctw.learned.search.perturbations import FoundSteps
from jaxctw.learned.search.steering import Readings
from jaxctw.runtime.compiling import Effort
from jaxctw.steps.batch import Request
from jaxctw.steps.method import Rounds
from jaxctw.steps.problem import Region

State = TypeVar("State")

LARGE_ROUND = 10_000  # steps; features then run four times as fast, which repays 5 s of compiling


@dataclasses.dataclass(frozen=True)
class LearnedStage(Rounds[State], Generic[State]):
    """What the stages of the learned score share."""

    layout: Layout

    @property
    def cost(self) -> int:
        return self.batch.paths if self.layout.is_experiment else self.batch.steps

    @property
    def unscored(self) -> int:
        """The steps of a path before its first block."""
        return self.batch.length - self.layout.scored

    @property
    def is_large(self) -> bool:
        """Whether the rounds repay the compiler's full effort."""
        return self.batch.steps > LARGE_ROUND

    def effort(self, method: str) -> Effort | None:
        """Choose the compiler's effort for the method of this name.

        Beside large rounds, the half second that a light `finish` adds is not felt.
        """
        by_method = {
            "init": Effort.LIGHT,
            "read": Effort.FULL if self.is_large else Effort.QUICK,
            "step": Effort.QUICK,
            "finish": Effort.LIGHT if self.is_large else Effort.QUICK,
        }
        return by_method[method]


class Setup(NamedTuple):
    """What the stages before measuring hand on.

    Attributes:
        features: the features' constants.
        edges: the edges of the readings' range. None for symbols.
        status: the flags so far.
        paths: the paths at θ, `(channels, time, paths)`. The search drops them, unless there are
            designs.
        steps: the steps at which to measure, once the search has found them.
        readings: what the search measured of the first sets of features, along those steps.
    """

    features: FeatureMap
    edges: evidence.Edges | None
    status: Int[Array, ""]
    paths: Any
    steps: FoundSteps | None = None
    readings: Readings | None = None


class KeptPaths(NamedTuple):
    """The paths so far, offsets of zero for the next ones, and the order of any designs."""

    paths: Array
    valid: Bool[Array, " paths"]
    offsets: Float[Array, "round d"]
    turns: Turns | None


@dataclasses.dataclass(frozen=True)
class Calibration(LearnedStage[KeptPaths]):
    """A pilot that keeps its paths, and fits the features at its end.

    Attributes:
        count: how many rounds it has.
        channels: how many channels a path has.
        dtype: the type of a path.
        points: how many values of θ will be measured, with θ itself.
        has_designs: whether the paths take turns among several.
    """

    count: int
    channels: int
    dtype: np.dtype
    points: int
    has_designs: bool = False

    def effort(self, method: str) -> Effort | None:
        return Effort.QUICK

    def init(self, region: Region, count: Array, given: Any, found: None) -> KeptPaths:
        paths = self.count * self.batch.paths
        return KeptPaths(
            paths=jnp.zeros((self.channels, self.batch.length, paths), self.dtype),
            valid=jnp.zeros(paths, bool),
            offsets=jnp.zeros((self.batch.paths, region.d), region.theta.dtype),
            turns=given.turns if self.has_designs else None,
        )

    def ask(self, state: KeptPaths, index: Array) -> Request:
        streams = jnp.arange(self.batch.paths)
        designs = state.turns and state.turns.at_theta(index * len(streams) + streams)
        return Request(state.offsets, streams, designs)

    def step(self, state: KeptPaths, reading: Array, valid: Array, index: Array) -> KeptPaths:
        start = index * len(valid)
        return state._replace(
            paths=jax.lax.dynamic_update_slice_in_dim(state.paths, reading, start, -1),
            valid=jax.lax.dynamic_update_slice_in_dim(state.valid, valid, start, -1),
        )

    def finish(self, state: KeptPaths) -> Setup:
        """Fit the features and the readings' range to the paths at θ, and flag faulty paths."""
        layout, paths = self.layout, state.paths[:, self.unscored :]
        features, errors = fit_features(paths, layout, d=state.offsets.shape[1])
        # Designs differ even without noise, so only the replicates of one are compared.
        alike = paths if state.turns is None else paths.reshape(len(paths), -1, REPLICATES)
        status = variation_flags(alike, layout.is_experiment) | rounding_flag(alike)
        if not layout.is_experiment:
            status |= evidence.memory_flag(errors)
        status = jnp.where(
            state.valid.all(), status, invalid_flag(state.valid, layout.alphabet_size)
        )
        edges = None
        if not layout.has_symbols:
            edges = evidence.edges_of(encode(features.encoder, paths, layout), layout, self.points)
        return Setup(features, edges, status, state.paths)
