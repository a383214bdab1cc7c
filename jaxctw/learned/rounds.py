"""The learned score as rounds: what is fitted at θ, and what each later round is used for.

Round 0 is at θ. The next few find the parameters' scales, and a few more steer boldly. All the rest
are measured, and the first of those still steer gently.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxctw.base.status import Status, flag_if
from jaxctw.base.tracing import as_float, einsum
from jaxctw.diagnostics.memory import predictable_share, window_within
from jaxctw.diagnostics.paths import invalid_flag, variation_flags
from jaxctw.estimate.assembly import Labels, labelled
from jaxctw.estimate.result import Estimate
from jaxctw.learned import evidence, scales, steering
from jaxctw.learned.bound import bound, in_units
from jaxctw.learned.cloud import Arms, Cloud, along_axes, arm_numbers, arms_of, mixture, sample_of
from jaxctw.learned.evidence import Range, Timing
from jaxctw.learned.features import Reader, Shape, features_of, fit_reader
from jaxctw.learned.moments import GROUPS, Moments, Sample, no_moments
from jaxctw.learned.scales import Scales
from jaxctw.learned.score import Estimator
from jaxctw.learned.solving import solve
from jaxctw.learned.steering import Steering
from jaxctw.runtime.workarounds import unbatched_on_cpu
from jaxctw.steps.driver import Rounds
from jaxctw.steps.problem import Region

BOLD = 4
"""Rounds that steer boldly, and so are not measured."""

_GENTLE = 16  # measured rounds that steer, at the most
# The most that a step moves the output, in standard deviations: of a run, and of a time step. Past
# that the noise of the slope no longer matters.
_EFFECT = {True: 1.2, False: 0.25}
_FIRST_EFFECT = 0.5  # of that, for the search, since one feature shows only part of an effect
_UNHELD = 0.005  # of the errors' variance, which their own distant past may explain


class State(NamedTuple):
    """The state between rounds.

    Attributes:
        region: θ and its bounds.
        reader: the features' constants.
        usual: the range of the readings at θ. None for symbols.
        scales: the search for the steps.
        steering: the cloud, and what guides it.
        moments: of the features.
        outside: the paths of each arm, and their readings that are outside the usual range.
        timing: of a process, in the same groups as the moments.
        planned: the rounds that are to be measured.
        status: the flags so far.
    """

    region: Region
    reader: Reader
    usual: Range | None
    scales: Scales
    steering: Steering
    moments: Moments
    outside: Float[Array, "1+V arms"]
    timing: Timing | None
    planned: Int[Array, ""]
    status: Int[Array, ""]


class Reading(NamedTuple):
    """What one round's paths add."""

    features: Float[Array, "m blocks paths"]
    profile: Array
    outside: Float[Array, "1+V paths"]
    timing: Timing | None


@dataclasses.dataclass(frozen=True)
class LearnedRounds(Rounds[State]):
    """Attributes:
    shape: what is read of each path.
    pairs: along each direction, in one round.
    steers: whether the steps are found and steered, and not given.
    """

    shape: Shape
    pairs: int
    steers: bool

    @property
    def unmeasured(self) -> int:
        """The rounds before the first that is measured."""
        return unmeasured_rounds(self.steers)

    @property
    def _unit(self) -> int:
        """In a block, of the units that the information is given per."""
        return 1 if self.shape.clocked else self.shape.block

    @property
    def _mixture(self) -> np.ndarray:
        return mixture(self.pairs, self.shape.blocks)

    @property
    def _dropped(self) -> int:
        return self.batch.length - self.shape.length + self.shape.warm_up

    def init(self, region: Region, paths: Array, valid: Array, rounds: Array, given: Any) -> State:
        shape, d, paths = self.shape, region.d, paths[:, self._dropped :]
        reader, encoded, errors = fit_reader(paths, shape, d)
        status = variation_flags(paths, shape.clocked)
        status = jnp.where(valid.all(), status, invalid_flag(valid, shape.alphabet_size))
        usual = None if shape.alphabet_size else evidence.range_of(encoded, shape.clocked)
        outside = jnp.zeros((1 + (0 if usual is None else len(usual.low)), 1 + 4 * d), region.theta.dtype)
        timing = None
        if not shape.clocked:
            status |= flag_if(_unheld(errors, reader) > _UNHELD, Status.UNLEARNED)
            timing = evidence.no_timing(encoded, d, self.batch.length, GROUPS)

        found = scales.start_scales(region, reader.size)
        cloud = along_axes(region, found.search.steps)[0]
        if not self.steers:
            cloud = Cloud(given, cloud.directions, 0 * cloud.sides)
            status |= flag_if(~region.allows(given, given, given).all(), Status.INVALID_ARGUMENT)
        guide = steering.start_steering(cloud, reader.size)
        sums = no_moments(reader.size, d, self._mixture.shape[1]), outside, timing
        return State(region, reader, usual, found, guide, *sums, rounds - self.unmeasured, status)

    def ask(self, state: State, index: Array) -> tuple[Array, Array]:
        numbers = np.arange(self.batch.paths, dtype=np.int32)
        offsets = state.steering.cloud.offsets(self.pairs)
        return offsets * (index > 0), jnp.where(index > 0, numbers % (len(numbers) // 2), numbers)

    def read(self, state: State, paths: Array) -> Reading:
        shape, reader = self.shape, state.reader
        encoded = reader.encoded(paths, shape)
        positions = state.steering.cloud.positions(self.pairs)
        contrasts = positions - jnp.roll(positions, len(positions) // 2, 0)
        counted = jax.tree.map(lambda x: x[:, self._dropped :], encoded)
        return Reading(
            features_of(reader, encoded, shape),
            reader.profiled(encoded, shape, contrasts) if shape.clocked else reader.profile,
            evidence.count_outside(state.usual, counted),
            None if shape.clocked else evidence.timing_of(encoded, contrasts, self._dropped),
        )

    def step(self, state: State, reading: Reading, valid: Array, index: Array) -> State:
        cloud, counted, d = state.steering.cloud, state.reader.counted, state.region.d
        arms = arms_of(reading.features, counted, d)
        sample, failed = sample_of(arms, counted, cloud), ~valid.reshape(2, d, -1).all((0, 2))

        # While the steps can still retreat, a round in which the simulator fails is left out.
        steered = self.steers * (self.unmeasured + jnp.minimum(state.planned // 3, _GENTLE))
        can_retreat = (index > 0) & (index < steered)
        status = state.status | invalid_flag(valid | can_retreat, self.shape.alphabet_size)
        weight = as_float((index >= self.unmeasured) & valid.all())
        is_past_search = (index > self.steers * scales.ROUNDS) & valid.all()

        member = as_float(arm_numbers(d, self.pairs)[:, None] * (index > 0) == np.arange(1 + 4 * d)[None])
        outside = einsum("vn,na->va", reading.outside, member) * (is_past_search | (index == 0))
        profile = jnp.where(is_past_search, reading.profile, state.reader.profile)
        group = index % GROUPS
        state = state._replace(
            reader=state.reader.with_profile(profile),
            moments=state.moments.added(sample, cloud.directions, index, weight),
            outside=state.outside + outside,
            timing=jax.tree.map(lambda x, y: x.at[group].add(weight * y), state.timing, reading.timing),
            status=status,
        )
        if not self.steers:
            return state
        stages = [
            lambda: (scales.with_reference(state.scales, reading.features, counted, self.shape.block), state.steering),
            lambda: self._searched(state, reading.features, failed, index),
            lambda: (state.scales, self._steered(state, arms, sample, failed, index, steered)),
            lambda: (state.scales, state.steering),
        ]
        stage = jnp.sum(index >= jnp.stack([1, 1 + scales.ROUNDS, steered]))
        found, guide = jax.lax.switch(stage, stages)
        return state._replace(scales=found, steering=guide)

    def _searched(self, state: State, features: Array, failed: Array, index: Array) -> tuple[Scales, Steering]:
        region, clocked, is_last = state.region, self.shape.clocked, index == scales.ROUNDS
        aim = _FIRST_EFFECT * _EFFECT[clocked] * self._unit**0.5
        looks = state.steering.cloud, features, state.reader.counted, ~failed
        found = scales.searched(state.scales, region, *looks, is_last, aim, self.shape.block)
        steps, scale, furthest = scales.found_scales(found, region)
        cloud, reach = along_axes(region, jnp.where(is_last, steps, found.search.steps))
        reach, free = jnp.minimum(reach, furthest), jnp.minimum(*region.room()) > 2 * steps
        limits = {"scale": scale / cloud.units, "reach": reach / cloud.units, "free": free}
        return found, state.steering._replace(cloud=cloud, **limits)

    def _steered(
        self, state: State, arms: list[Arms], sample: Sample, failed: Bool[Array, " d"], index: Array, end: Array
    ) -> Steering:
        seen = index - 1 - scales.ROUNDS
        guide = steering.observed(state.steering, arms, sample, seen)
        guide = jax.tree.map(lambda x, y: jnp.where(failed.any(), x, y), state.steering, guide)
        most = _EFFECT[self.shape.clocked] ** 2 * self._unit
        change = steering.wanted_change(guide, arms, state.planned, most, seen < BOLD)
        # The first round has no score to judge by, and the last ones try the final steps.
        change = jnp.where((seen > 0) & (index < end - 2), change, jnp.eye(len(change)))
        return steering.changed(guide, change, failed, state.region.theta)

    def finish(self, state: State) -> tuple[Estimate, Estimator]:
        cloud, reader, moments = state.steering.cloud, state.reader, state.moments
        samples = self.batch.paths * reader.counted.sum()
        solution = solve(moments, self._mixture, cloud.directions, samples, reader.last)
        one_sided = cloud.sides != 0
        expected = steering.bias_of(solution.stretch, state.steering.extent, one_sided)
        result = bound(solution, expected, one_sided, jnp.ones_like(one_sided))

        arms, d = jnp.pad(cloud.positions(2), ((1, 0), (0, 0))), state.region.d
        status = state.status | evidence.support_flag(state.outside, arms)
        if state.timing is not None:
            status |= evidence.timing_flags(state.timing, moments.rounds, d, self._dropped)

        reach = jnp.abs(cloud.directions).max(1)
        result = in_units(result, cloud.inverse * reach[None] / self._unit**0.5)
        labels = Labels((), 0, None, "experiment_information" if self.shape.clocked else "LearnedScore")
        estimate = labelled(result, status, state.region.theta, reach * cloud.units, labels)
        centre = moments.sums.centre.sum(0) / moments.rounds.sum()
        to_steps = unbatched_on_cpu(jnp.linalg.solve)(solution.slope.T, solution.weights.T).T
        return estimate, Estimator(reader, centre, to_steps, cloud.units[:, None] * cloud.directions)


def unmeasured_rounds(steers: bool) -> int:
    """Those before the first that is measured."""
    return 1 + steers * (scales.ROUNDS + BOLD)


def _unheld(errors: Array, reader: Reader) -> Array:
    """The share of the first errors' variance that lags which the features do not read explain."""
    errors = errors[:3] - errors[:3].mean((1, 2), keepdims=True)
    flat = errors.mT.reshape(len(errors), -1)
    window = window_within(flat.shape[1])
    return predictable_share(flat[:, flat.shape[1] % window :].reshape(len(flat), -1, window), 16)
