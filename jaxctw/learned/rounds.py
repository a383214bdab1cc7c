"""The last stage of the learned score: measure the features' moments at fixed points, and solve."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt32

from jaxctw.base.status import Status, flag_if
from jaxctw.base.tracing import carry_like
from jaxctw.data.independence import digests
from jaxctw.diagnostics.paths import invalid_flag
from jaxctw.estimate.assembly import labelled
from jaxctw.estimate.result import Estimate
from jaxctw.learned import evidence
from jaxctw.learned.by_design import cells
from jaxctw.learned.calibration import LARGE_ROUND, LearnedStage, Setup
from jaxctw.learned.estimator import Estimator
from jaxctw.learned.features.feature_map import FeatureMap, all_features, set_ends
from jaxctw.learned.search.perturbations import (
    Perturbations,
    by_radius,
    perturbations_in,
    point_numbers,
)
from jaxctw.learned.search.steering import extent_of
from jaxctw.learned.search.step_search import SearchInputs, given_points
from jaxctw.learned.solve import bound
from jaxctw.learned.solve.moments import (
    Moments,
    added,
    as_sums,
    independent_samples,
    mixture,
    moments_of,
    no_moments,
)
from jaxctw.learned.solve.shrinkage import in_terms_of
from jaxctw.learned.solve.solving import solve
from jaxctw.runtime.devices import on_cpu
from jaxctw.steps.batch import Drawn, Request
from jaxctw.steps.problem import Region

_DIGESTED_ROUNDS = 64  # these hold about ten times as many runs as those at θ
# The memory that a reading and a block take, over that of one symbol of a method that counts.
_LOAD_PER_READING, _LOAD_PER_BLOCK = 12, 2**12


class MeasuringState(NamedTuple):
    """The state between rounds.

    Attributes:
        theta: the point itself.
        features: the features' constants.
        points: the points at which the rounds are asked for.
        extents: the square of each step, over the parameters' scales.
        moments: the moments of the features.
        edges: the edges of the readings' range. None for symbols.
        curves: the mean curves of a process over time, in the same groups as the moments.
        digests: the hashes of the latest runs that have keys of their own. 0 is none.
        status: the flags so far.
        turns: the order of the designs, if there are several.
    """

    theta: Float[Array, " d"]
    features: FeatureMap
    points: Perturbations
    extents: Float[Array, " d"]
    moments: Moments
    edges: evidence.Edges | None
    curves: Float[Array, "G series time"] | None
    digests: UInt32[Array, "rounds runs"]
    status: Int[Array, ""]
    turns: cells.Turns | None


class RoundReading(NamedTuple):
    """What one round's paths add."""

    features: Float[Array, "m blocks paths"]
    points: Perturbations
    outside: Float[Array, "1+V paths"] | None
    curves: Float[Array, "series time"] | None
    digests: UInt32[Array, " runs"]


class Kept(NamedTuple):
    """What the rounds give besides their estimate."""

    estimator: Estimator
    digests: UInt32[Array, " runs"]


@dataclasses.dataclass(frozen=True)
class Measuring(LearnedStage[MeasuringState]):
    """Rounds that do not depend on one another.

    Attributes:
        pairs: how many pairs a round has along each direction.
        groups: how many groups the jackknife has.
        path: the type of one, `(channels, time, 1)`.
        repeats: how many plans are expected to run these programs.
        merged: how many rounds run as one.
    """

    pairs: int
    groups: int
    path: jax.ShapeDtypeStruct
    repeats: int = 1
    merged: int = 1

    @property
    def is_large(self) -> bool:
        return self.repeats * self.batch.steps > LARGE_ROUND

    @property
    def load(self) -> int:
        per_path = _LOAD_PER_READING * self.path.size + _LOAD_PER_BLOCK * max(self.layout.blocks, 1)
        return self.batch.paths * per_path

    def init(
        self, region: Region, count: Array, given: SearchInputs, found: Setup
    ) -> MeasuringState:
        """Start with empty moments, at the given steps or at those that the search found."""
        layout, status = self.layout, found.status
        points = given_points(given) if found.steps is None else found.steps.points
        if given.steps is not None:
            is_allowed = region.allows(given.steps, given.steps, given.steps).all()
            status |= flag_if(~is_allowed, Status.INVALID_ARGUMENT)
        scales = jnp.full(region.d, jnp.inf) if found.steps is None else found.steps.scales
        m = set_ends(found.features, self.path)[-1]
        sources = len(mixture(self.pairs, layout.blocks).plain)
        variables = found.features.profile.shape[1]
        digested = self.pairs * region.d if layout.is_experiment else 1
        return MeasuringState(
            theta=region.theta,
            features=found.features,
            points=points,
            extents=jnp.diag(extent_of(points, scales)),
            moments=no_moments(self.groups, m, region.d, sources),
            edges=found.edges,
            curves=evidence.no_curves(layout, self.groups, variables, region.d, self.batch.length),
            digests=jnp.zeros((_DIGESTED_ROUNDS, digested), jnp.uint32),
            status=status,
            turns=given.turns,
        )

    def ask(self, state: MeasuringState, index: Array) -> Request:
        request, turns = state.points.request(self.pairs, self.merged), state.turns
        if turns is None:
            return request
        in_round = jax.vmap(lambda x: turns.in_round(x, self.pairs, len(state.theta), self.groups))
        return request._replace(designs=in_round(self._indices(index)).ravel())

    def read(self, state: MeasuringState, drawn: Drawn) -> RoundReading:
        """Compute the features of one round, or of each of several that were merged."""
        paths, _, offsets, designs = drawn
        if self.merged == 1:
            return self._read_round(state, paths, offsets, designs)
        paths = paths.reshape(*paths.shape[:2], self.merged, -1)
        offsets = offsets.reshape(self.merged, -1, offsets.shape[1])
        designs = None if designs is None else designs.reshape(self.merged, -1)
        return jax.vmap(self._read_round, (None, 2, 0, 0))(state, paths, offsets, designs)

    def step(
        self, state: MeasuringState, reading: RoundReading, valid: Array, index: Array
    ) -> MeasuringState:
        """Add the moments of a round, or of several that were merged."""
        state = state._replace(status=state.status | invalid_flag(valid, self.layout.alphabet_size))
        if self.merged == 1:
            return self._add_round(state, reading, index)

        def add(state: MeasuringState, own: tuple) -> tuple[MeasuringState, None]:
            return self._add_round(state, *own), None

        return jax.lax.scan(add, carry_like(state, reading), (reading, self._indices(index)))[0]

    def together(self, count: int) -> "Measuring | None":
        if on_cpu():  # which takes the blocks of a round in batches as it is
            return None
        return dataclasses.replace(self, batch=self.batch.times(count), merged=count * self.merged)

    def finish(self, state: MeasuringState) -> tuple[Estimate, Kept]:
        """Solve the moments for the information, and keep the weights of the score."""
        layout, points, moments = self.layout, state.points, state.moments
        samples = independent_samples(self.pairs, state.features.counted.sum(), len(state.theta))
        samples *= 1 if state.turns is None else cells.FREEDOM
        ends = set_ends(state.features, self.path)
        solution = solve(moments, mixture(self.pairs, layout.blocks), ends, samples)
        selection = bound.select_sets(solution)

        # A checkpoint's rounds can have had longer steps than the present ones.
        growth = jnp.diag(moments.design.sum(0)) / moments.rounds.sum()
        effects, one_sided = jnp.diag(selection.total(solution.terms.plain)), points.sides != 0
        variance_change, extents = growth * solution.variance_change, growth * state.extents
        effects *= growth * state.features.concentration(points.directions).effect
        expected = bound.expected_bias(variance_change, extents, effects, one_sided, layout)
        by_design = state.features.by_design
        result = bound.result_of(
            solution,
            selection,
            expected,
            jnp.ones_like(one_sided),
            is_rate=not layout.is_experiment,
            unlearned=0 if by_design is None else in_terms_of(points.directions, by_design.missed),
        )
        result = bound.in_units(result, points.in_steps(jnp.diag(points.reach)) / layout.unit**0.5)

        status = state.status
        if state.edges is not None:
            status |= state.edges.flag(jnp.pad(points.positions(2), ((1, 0), (0, 0))))
        if state.curves is not None:
            status |= evidence.clock_flags_of(
                state.curves, moments.rounds, len(effects), self.unscored
            )
        name = "experiment_information" if layout.is_experiment else "LearnedScore"
        weights, response = bound.score_weights(solution, selection)
        estimator = Estimator(
            features=state.features,
            centre=moments.sums.centre.sum(0) / moments.rounds.sum(),
            weights=weights,
            response=response,
            directions=points.directions,
        )
        estimate = labelled(result, status, state.theta, points.reach, name)
        return estimate, Kept(estimator, state.digests.ravel())

    def _indices(self, index: Array) -> Array:
        """Number the rounds that are merged into this one."""
        return index * self.merged + jnp.arange(self.merged, dtype=jnp.int32)

    def _read_round(
        self, state: MeasuringState, paths: Array, offsets: Array, designs: Array | None
    ) -> RoundReading:
        """Compute one round's features, and what the tests of edges, clocks and copies need."""
        inputs, points = state.features.inputs(paths, designs), perturbations_in(offsets)
        outside, curves = None, None
        if state.edges is not None:
            encoded = state.features.with_edges_aligned(inputs.encoded, paths, designs)
            outside = state.edges.outside(jax.tree.map(lambda x: x[:, self.unscored :], encoded))
        if state.curves is not None:
            curves = evidence.curves_of(inputs, points.contrasts(self.pairs))
        first_ends = digests(paths[:, :, : state.digests.shape[1]])
        features = all_features(state.features, inputs)
        if state.turns is not None:
            features = cells.within_designs(features, state.turns, designs, len(state.theta))
        return RoundReading(features, points, outside, curves, first_ends)

    def _add_round(
        self, state: MeasuringState, reading: RoundReading, index: Array
    ) -> MeasuringState:
        """Add the moments of one round's features to the sums of its jackknife group."""
        counted, d = state.features.counted, len(state.theta)
        reach = jnp.ceil(state.features.distant_lags.max(initial=1) / self.layout.block)
        radii = by_radius(reading.features, counted, d)
        moments = moments_of(radii, counted, reading.points, reach)
        sums = as_sums(moments, state.points.in_steps(reading.points.directions))
        edges = state.edges and state.edges.added(reading.outside, point_numbers(d, self.pairs))
        return state._replace(
            moments=added(state.moments, sums, index),
            edges=edges,
            curves=added(state.curves, reading.curves, index),
            digests=state.digests.at[index % _DIGESTED_ROUNDS].set(reading.digests),
        )
