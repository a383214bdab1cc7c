"""The learned score as rounds: what is fitted at θ, and what each later round is used for.

Round 0 is at θ. The next few find the parameters' scales, and a few more steer boldly. All the rest
are measured, and the first of those still steer gently.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from jaxctw.base.status import Status, flag_if
from jaxctw.base.tracing import carry_like
from jaxctw.data.independence import digests
from jaxctw.diagnostics.paths import invalid_flag, rounding_flag, variation_flags
from jaxctw.estimate.assembly import labelled
from jaxctw.estimate.result import Estimate
from jaxctw.learned import cloud, evidence, scales, steering
from jaxctw.learned.bound import bound, expected_bias, in_units
from jaxctw.learned.features import Reader, features_of, fit_reader
from jaxctw.learned.moments import GROUPS, Moments, Sample, added, no_moments, of_round
from jaxctw.learned.score import Estimator
from jaxctw.learned.solving import solve
from jaxctw.learned.terms import Shape
from jaxctw.steps.batch import Request
from jaxctw.steps.method import Pilot, Plan, Rounds
from jaxctw.steps.problem import Region

_BLOCK_WORTH = 0.25  # of a run, in setting the ridge: with less, rates were noisier and no higher
_BOLD, _GENTLE = 4, 16  # rounds of steering; there are fewer gentle ones if few are measured
_DIGESTED_ROUNDS = 64  # these hold about ten times as many runs as those at θ

_Steps = tuple[scales.Scales, steering.Steering]


class State(NamedTuple):
    """The state between rounds.

    Attributes:
        region: θ and its bounds.
        reader: the features' constants.
        search: for the parameters' scales.
        guide: the cloud, and what steers it.
        moments: of the features.
        edges: of the readings' range. None for symbols.
        timing: of a process, in the same groups as the moments.
        planned: the rounds that are to be measured.
        digests: of the latest runs away from θ that have keys of their own. 0 is none.
        status: the flags so far.
    """

    region: Region
    reader: Reader
    search: scales.Scales
    guide: steering.Steering
    moments: Moments
    edges: evidence.Edges | None
    timing: evidence.Timing | None
    planned: Int[Array, ""]
    digests: UInt32[Array, "rounds runs"]
    status: Int[Array, ""]


class Reading(NamedTuple):
    """What one round's paths add."""

    features: Float[Array, "m blocks paths"]
    profile: Float[Array, "rows time d"]
    outside: Float[Array, "1+V paths"] | None
    timing: evidence.Timing | None
    digests: UInt32[Array, " runs"]
    offsets: Float[Array, "paths d"]


class Kept(NamedTuple):
    """What the rounds give besides their estimate."""

    estimator: Estimator
    digests: UInt32[Array, " runs"]


@dataclasses.dataclass(frozen=True)
class AtTheta(Rounds[tuple[Any, ...]]):
    """A pilot that only keeps its paths, for the features' constants to be fitted to.

    Attributes:
        count: of its rounds.
        is_clocked: whether its cost is in runs.
        output: the channels and the type of a path.
    """

    count: int
    is_clocked: bool
    output: tuple[int, np.dtype]

    @property
    def cost(self) -> int:
        return self.batch.paths if self.is_clocked else self.batch.steps

    def init(self, region: Region, count: Array, given: Any, found: None) -> tuple[Any, ...]:
        (channels, dtype), paths = self.output, self.count * self.batch.paths
        empty = jnp.zeros((channels, self.batch.length, paths), dtype), jnp.zeros(paths, bool)
        return *empty, jnp.zeros((self.batch.paths, region.d), region.theta.dtype)

    def ask(self, state: tuple[Any, ...], index: Array) -> Request:
        return Request(state[2], jnp.arange(self.batch.paths))

    def step(self, state: Any, reading: Array, valid: Array, index: Array) -> tuple[Any, ...]:
        write = functools.partial(
            jax.lax.dynamic_update_slice_in_dim, start_index=index * len(valid), axis=-1
        )
        return write(state[0], reading), write(state[1], valid), state[2]

    def finish(self, state: Any) -> tuple[Array, Array]:
        return state[:2]


def with_pilot_of(plan: Plan, count: int) -> Plan:
    """The same plan, with so many rounds at θ before it."""
    at_theta = plan.pilots[0].rounds
    assert isinstance(at_theta, AtTheta)
    pilot = Pilot(dataclasses.replace(at_theta, count=count), count)
    return dataclasses.replace(plan, pilots=(pilot,))


def unmeasured_rounds(steers: bool) -> int:
    """Those before the first that is measured."""
    return 1 + steers * (scales.ROUNDS + _BOLD)


@dataclasses.dataclass(frozen=True)
class LearnedRounds(Rounds[State]):
    """The sizes of the learned score.

    Attributes:
        shape: what is read of each path.
        pairs: along each direction, in one round.
        steers: whether the steps are found and steered, and not given.
    """

    shape: Shape
    pairs: int
    steers: bool
    is_replayed: bool = False
    is_heavy = True

    @property
    def cost(self) -> int:
        return self.batch.paths if self.shape.clocked else self.batch.steps

    @property
    def _dropped(self) -> int:
        """The steps of a path before its first block."""
        return self.batch.length - self.shape.length + self.shape.warm_up

    def init(self, region: Region, count: Array, given: Any, found: tuple[Array, Array]) -> State:
        shape, d, paths, valid = self.shape, region.d, found[0][:, self._dropped :], found[1]
        reader, encoded, errors = fit_reader(paths, shape, d)
        status = variation_flags(paths, shape.clocked) | rounding_flag(paths)
        status = jnp.where(valid.all(), status, invalid_flag(valid, shape.alphabet_size))
        edges, timing = None, None
        if not shape.alphabet_size:
            edges = evidence.edges_of(encoded, shape.clocked, arms=1 + 4 * d)
        if not shape.clocked:
            status |= evidence.memory_flag(errors)
            timing = evidence.no_timing(encoded, d, self.batch.length, GROUPS)

        search = scales.start_scales(region, reader.size)
        first = cloud.along_axes(region, search.search.steps)[0]
        if not self.steers:
            first = cloud.Cloud(given, first.directions, 0 * first.sides)
            status |= flag_if(~region.allows(given, given, given).all(), Status.INVALID_ARGUMENT)
        guide = steering.start_steering(first, reader.size)
        moments = no_moments(reader.size, d, cloud.mixture(self.pairs, shape.blocks).shape[1])
        planned = count - unmeasured_rounds(self.steers)
        none = jnp.zeros((_DIGESTED_ROUNDS, self.batch.paths // 2 if shape.clocked else 1), "u4")
        return State(region, reader, search, guide, moments, edges, timing, planned, none, status)

    def ask(self, state: State, index: Array) -> Request:
        numbers = np.arange(self.batch.paths, dtype=np.int32)
        streams = jnp.where(index > 0, numbers % (len(numbers) // 2), numbers)
        return Request(state.guide.cloud.offsets(self.pairs) * (index > 0), streams)

    def read(self, state: State, paths: Array, offsets: Array) -> Reading:
        shape, reader, positions = self.shape, state.reader, state.guide.cloud.positions(self.pairs)
        encoded = reader.encoded(paths, shape)
        contrasts = positions - jnp.roll(positions, len(positions) // 2, 0)
        counted = jax.tree.map(lambda x: x[:, self._dropped :], encoded)
        return Reading(
            features_of(reader, encoded, shape),
            reader.profiled(encoded, shape, contrasts) if shape.clocked else reader.profile,
            None if state.edges is None else state.edges.outside(counted),
            None if shape.clocked else evidence.timing_of(encoded, contrasts, self._dropped),
            digests(paths[:, :, : state.digests.shape[1]]),
            offsets,
        )

    def step(self, state: State, reading: Reading, valid: Array, index: Array) -> State:
        if self.is_replayed:
            moved = self.moved_to(state, reading.offsets, index)
            state = jax.tree.map(functools.partial(jnp.where, index > 0), moved, state)
        points, reader, d = state.guide.cloud, state.reader, state.region.d
        arms = cloud.arms_of(reading.features, reader.counted, d)
        sample = cloud.sample_of(arms, reader.counted, points)

        # While the steps can still retreat, a round in which the simulator fails is left out.
        searched, unmeasured, steered = self._stages(state)
        can_retreat = (index > 0) & (index < steered)
        is_sound, weight = (index >= searched) & valid.all(), (index >= unmeasured) & valid.all()
        members = jnp.where(is_sound, cloud.arm_numbers(d, self.pairs), -jnp.sign(index))
        state = state._replace(
            reader=reader.with_profile(jnp.where(is_sound, reading.profile, reader.profile)),
            moments=added(state.moments, of_round(sample, points.directions), index, weight),
            edges=None if state.edges is None else state.edges.added(reading.outside, members),
            timing=added(state.timing, reading.timing, index, weight),
            digests=state.digests.at[index % _DIGESTED_ROUNDS].set(reading.digests * (index > 0)),
            status=state.status | invalid_flag(valid | can_retreat, self.shape.alphabet_size),
        )
        if not self.steers:
            return state
        failed = ~valid.reshape(2, d, -1).all((0, 2))
        search, guide = self._adapted(state, reading.features, arms, sample, failed, index)
        return state._replace(search=search, guide=guide)

    def moved_to(self, state: State, offsets: Float[Array, "paths d"], index: Array) -> State:
        """As if round `index` had been asked at these offsets, which are those of some cloud."""
        guide, search = state.guide, state.search.search
        steps, sides = cloud.steps_in(offsets)
        units = jnp.diag(steps)
        searching = guide._replace(cloud=guide.cloud._replace(units=units))
        steered = steering.turned(guide, steps / guide.cloud.units[:, None])
        is_searching = index <= scales.ROUNDS
        guide = jax.tree.map(functools.partial(jnp.where, is_searching), searching, steered)
        guide = guide._replace(
            cloud=guide.cloud._replace(sides=sides), free=guide.free & (sides == 0)
        )
        search = search._replace(steps=jnp.where(is_searching, units, search.steps))
        return state._replace(guide=guide, search=state.search._replace(search=search))

    def _stages(self, state: State) -> tuple[int, int, Array]:
        """The first round after the search, after the bold steering, and after all steering."""
        unmeasured = unmeasured_rounds(self.steers)
        steered = self.steers * (unmeasured + jnp.minimum(state.planned // 3, _GENTLE))
        return 1 + self.steers * scales.ROUNDS, unmeasured, steered

    def _adapted(
        self, state: State, features: Array, arms: Any, sample: Sample, failed: Array, index: Array
    ) -> _Steps:
        search, guide, region, shape = state.search, state.guide, state.region, self.shape
        (searched, unmeasured, steered), counted = self._stages(state), state.reader.counted

        def at_theta() -> _Steps:
            return scales.with_reference(search, features, counted, shape), guide

        def searching() -> _Steps:
            is_last, looks = index == scales.ROUNDS, (guide.cloud, features, counted)
            found = scales.searched(search, region, *looks, ~failed, is_last, shape)
            steps, scale, reach = scales.found_scales(found, region)
            steps = jnp.where(is_last, steps, found.search.steps)
            return found, steering.placed(guide, region, steps, scale, reach)

        def steer() -> _Steps:
            seen = steering.observed(guide, arms, sample, index - searched)
            seen = jax.tree.map(lambda x, y: jnp.where(failed.any(), x, y), guide, seen)
            change = steering.wanted_change(seen, arms, state.planned, shape, index < unmeasured)
            # The first round has no score to judge by, and the last two try the final steps.
            moves = (index > searched) & (index < steered - 2)
            change = jnp.where(moves, change, jnp.eye(region.d))
            return search, steering.changed(seen, change, failed, region.theta)

        stage = jnp.sum(index >= jnp.stack([1, searched, steered]))
        stages = at_theta, searching, steer, lambda: (search, guide)
        return jax.lax.switch(stage, [lambda f=f: carry_like(f(), features) for f in stages])

    def finish(self, state: State) -> tuple[Estimate, Kept]:
        shape, points, reader, moments = self.shape, state.guide.cloud, state.reader, state.moments
        mixture = cloud.mixture(self.pairs, shape.blocks)
        samples = self.batch.paths * (1 if shape.clocked else _BLOCK_WORTH * reader.counted.sum())
        solution = solve(moments, mixture, points.directions, samples, reader.finest)
        signs = solution.stretch, jnp.diag(state.guide.extent), jnp.diag(solution.terms.plain)
        one_sided = points.sides != 0
        result = bound(solution, expected_bias(*signs, one_sided, shape), jnp.ones_like(one_sided))

        status = state.status
        if state.edges is not None:
            status |= state.edges.flag(jnp.pad(points.positions(2), ((1, 0), (0, 0))))
        if state.timing is not None:
            status |= evidence.timing_flags(state.timing, moments.rounds, self._dropped)

        reach = jnp.abs(points.directions).max(1)
        result = in_units(result, points.inverse * reach[None] / shape.unit**0.5)
        name = "experiment_information" if shape.clocked else "LearnedScore"
        estimate = labelled(result, status, state.region.theta, reach * points.units, name)
        centre = moments.sums.centre.sum(0) / moments.rounds.sum()
        directions = points.units[:, None] * points.directions
        estimator = Estimator(reader, centre, solution.to_steps, directions)
        return estimate, Kept(estimator, state.digests.ravel())
