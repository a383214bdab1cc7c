"""The learned score when the runs are already stored. The driver reads them in rounds."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxctw.base.jackknife import TINY
from jaxctw.base.status import Status, flag_if
from jaxctw.base.tracing import einsum, float_dtype
from jaxctw.estimate.assembly import labelled
from jaxctw.estimate.result import Estimate
from jaxctw.learned import evidence
from jaxctw.learned.calibration import Calibration, LearnedStage, Setup
from jaxctw.learned.features.feature_map import FeatureMap, all_features, set_ends
from jaxctw.learned.features.kinds import SHORT_RUN
from jaxctw.learned.layout import Layout, sizes_for
from jaxctw.learned.linear import gram
from jaxctw.learned.plan import calibrated_runs, paths_in_a_round
from jaxctw.learned.solve import bound
from jaxctw.learned.solve.moments import (
    GROUPS,
    Mixture,
    Moments,
    RoundMoments,
    Slopes,
    added,
    as_sums,
    no_moments,
)
from jaxctw.learned.solve.solving import solve
from jaxctw.learned.sources.dealing import Deal, deal_runs, slope_weights
from jaxctw.runtime.compiling import Effort
from jaxctw.steps.batch import Batch, Drawn, Request
from jaxctw.steps.driver import drive
from jaxctw.steps.method import Pilot, Plan
from jaxctw.steps.problem import Region
from jaxctw.steps.source import Sampler, Source

FEWEST_REFERENCE, FEWEST_PERTURBED = 200, 256
"""Runs at θ, and runs at all the other points, that fill the rounds."""

_SPARED = 5  # at most one in this many of the runs at θ fits the features, and is not measured
# The plain covariance is half that at θ, and half that of the other runs, which have seen more of
# what is rare. The correction leaves the first alone.
_MIXTURE = Mixture(plain=np.array([0.5, 0.5]), correction=np.array([0.5, -0.5]))


def stored_information(
    runs: Array, counts: list[int], offsets: Float[np.ndarray, "points d"]
) -> Estimate:
    """Estimate the information from stored runs. The result has neither names nor θ.

    Args:
        runs: `(runs, steps, channels)`, point after point. Point 0 is θ.
        counts: how many runs each point has.
        offsets: the offsets of the points from θ.
    """
    (total, length, channels), steps = runs.shape, np.abs(offsets).max(0)
    layout, positions = Layout(0, length, 0, sizes_for(total)), offsets / steps
    spared = min(counts[0] // _SPARED, calibrated_runs(total, length, channels))
    calibrated = np.random.default_rng(0).permutation(counts[0])[:spared]  # the rows may be sorted

    # A long run needs a profile, and one more round is spent on its first value.
    unmeasured = int(length * channels > SHORT_RUN)
    wanted = math.ceil(total / paths_in_a_round(length * channels) / GROUPS)
    rounds = GROUPS * max(min(wanted, counts[0] // 100), 1) + unmeasured
    line, curve = slope_weights(positions, np.array(counts))
    rows, deal, at_theta = deal_runs(counts, calibrated, rounds, positions, line, curve)

    dtype = float_dtype()
    design = _StoredDesign(
        deal=jax.tree.map(lambda x: x.astype(dtype if x.dtype.kind == "f" else np.int32), deal),
        positions=positions.astype(dtype),
        steps=steps.astype(dtype),
        one_sided=np.abs(np.diag(line @ positions**2)) > 0.1,
        corrected=(curve != line).any(1),
        samples=np.array((total - spared) / rounds / 2, dtype),
    )
    path = jax.ShapeDtypeStruct((channels, length, 1), runs.dtype)
    pilot = Calibration(Batch(spared, length), layout, 1, channels, runs.dtype, len(offsets))
    measuring = _StoredRounds(Batch(rows.shape[1], length), layout, path, at_theta, unmeasured)
    plan = Plan(measuring, rounds, design, pilots=(Pilot(pilot, 1),))
    row_of_stream = np.concatenate([rows.ravel(), calibrated[::-1]]).astype(np.int32)
    return drive(plan, _StoredRuns(runs, row_of_stream, len(steps))).estimate


@dataclasses.dataclass(frozen=True)
class _StoredRuns(Source):
    """Each stream names a row of the runs. The pilot's are negative, and so count from the end."""

    runs: Array
    row_of_stream: np.ndarray
    d: int

    def sampler(self, batch: Batch) -> tuple[Sampler, Any]:
        return Sampler(_take_runs, (), Effort.QUICK), (self.runs, self.row_of_stream)

    def region(self, batch: Batch) -> Region:
        zeros: Any = np.zeros(self.d, float_dtype())
        return Region(zeros, zeros, zeros, max_untested_step=zeros)


def _take_runs(arrays: tuple[Array, Array], request: Request) -> Drawn:
    runs, row_of_stream = arrays
    paths = runs[row_of_stream[request.streams]].T
    return Drawn(paths, ~jnp.isinf(paths).any((0, 1)), request.offsets)


class _StoredDesign(NamedTuple):
    """Where the runs were made.

    Attributes:
        deal: the division of the runs into rounds.
        positions: the positions of the points, in steps.
        steps: the furthest that each parameter was moved.
        one_sided: whether its slope has a bias of the first order.
        corrected: whether the points can show that bias.
        samples: the independent runs in a round, given that pairs may share a seed.
    """

    deal: Deal
    positions: Any
    steps: Any
    one_sided: Any
    corrected: Any
    samples: Any


class _StoredState(NamedTuple):
    design: _StoredDesign
    features: FeatureMap
    edges: evidence.Edges
    moments: Moments
    rounds_done: Int[Array, ""]
    status: Int[Array, ""]


class _StoredReading(NamedTuple):
    features: Float[Array, "m paths"]
    profile: Array
    outside: Array


@dataclasses.dataclass(frozen=True)
class _StoredRounds(LearnedStage[_StoredState]):
    """The first `at_theta` runs of each round are at θ. The first rounds may be `unmeasured`."""

    path: jax.ShapeDtypeStruct
    at_theta: int
    unmeasured: int

    def init(
        self, region: Region, count: Array, given: _StoredDesign, found: Setup
    ) -> _StoredState:
        assert found.edges is not None
        m = set_ends(found.features, self.path)[-1]
        moments = no_moments(GROUPS, m, region.d, len(_MIXTURE.plain))
        return _StoredState(given, found.features, found.edges, moments, jnp.int32(0), found.status)

    def ask(self, state: _StoredState, index: Array) -> Request:
        return Request(state.design.steps[None], jnp.arange(self.batch.paths))

    def read(self, state: _StoredState, drawn: Drawn) -> _StoredReading:
        inputs = state.features.inputs(drawn.paths)
        return _StoredReading(
            features=all_features(state.features, inputs)[:, 0],
            profile=state.features.profile_in(inputs, state.design.deal.slopes[state.rounds_done]),
            outside=state.edges.outside(inputs.encoded),
        )

    def step(
        self, state: _StoredState, reading: _StoredReading, valid: Bool[Array, " n"], index: Array
    ) -> _StoredState:
        """Add the moments of one round of stored runs."""
        own: Deal = jax.tree.map(lambda x: x[index], state.design.deal)
        sums = as_sums(self._moments_of(reading.features, own), jnp.eye(own.slopes.shape[1]))
        sums = jax.tree.map(lambda x: x * (index >= self.unmeasured), sums)
        return state._replace(
            features=state.features.with_profile(state.features.profile + reading.profile),
            edges=state.edges.added(reading.outside, own.points),
            moments=added(state.moments, sums, index),
            rounds_done=index + 1,
            status=state.status | flag_if(~valid.all(), Status.NOT_FINITE),
        )

    def finish(self, state: _StoredState) -> tuple[Estimate, None]:
        """Solve the stored runs' moments for the information."""
        design, ends = state.design, set_ends(state.features, self.path)
        solution = solve(state.moments, _MIXTURE, ends, design.samples)
        selection = bound.select_sets(solution)
        effects = jnp.diag(selection.total(solution.terms.plain))
        expected = bound.expected_bias(
            solution.variance_change, 0, effects, design.one_sided, self.layout
        )
        result = bound.result_of(solution, selection, expected, design.corrected)
        status = state.status | state.edges.flag(design.positions)
        return labelled(result, status, design.steps, design.steps, "experiment_from_samples"), None

    def _moments_of(self, features: Array, deal: Deal) -> RoundMoments:
        """Compute the features' slopes and covariances in one round of stored runs.

        The covariances are those of the residuals from the mean at θ, and from a line through the
        other points.
        """
        fitted = einsum("mt,tn->mn", einsum("mn,tn->mt", features, deal.basis), deal.basis)
        centred = features - fitted
        at_theta, elsewhere = jnp.split(centred * deal.scale[None], [self.at_theta], 1)
        covariances = gram(at_theta), gram(elsewhere)
        variances = (jnp.diag(covariances[0]) + jnp.diag(covariances[1]))[:, None] / 2 + TINY
        slopes = Slopes(
            mean=einsum("mn,nk->mk", features, deal.slopes),
            correction=einsum("mn,nk->mk", features, deal.corrections),
            log_variance=einsum("mn,nk->mk", centred**2, deal.slopes) / variances,
        )
        return RoundMoments(slopes, covariances, centre=jnp.zeros_like(features[:, 0]))
