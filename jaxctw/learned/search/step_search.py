"""The second stage of the learned score: find the steps. It ends before measuring begins.

It reads only the first sets of features. Its first rounds bracket each parameter's scale, and the
rest steer. While it lasts, a step at which the simulator fails is shortened. A search that resumes
from the steps of a nearby θ only steers. With several designs the two parts are stages of their
own, and the designs' scores are learned between them.
"""

import dataclasses
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxctw.base.jackknife import TINY
from jaxctw.base.tracing import carry_like, einsum
from jaxctw.learned.by_design import cells
from jaxctw.learned.calibration import LearnedStage, Setup
from jaxctw.learned.features.feature_map import search_features
from jaxctw.learned.search import steering
from jaxctw.learned.search.bracketing import (
    Brackets,
    Scales,
    next_brackets,
    scales_of,
    start_brackets,
)
from jaxctw.learned.search.perturbations import (
    FoundSteps,
    Perturbations,
    along_axes,
    by_radius,
    failed_directions,
    perturbations_in,
)
from jaxctw.runtime.compiling import Effort
from jaxctw.steps.batch import Drawn, Request
from jaxctw.steps.problem import Region

_LEAST_VARIANCE = 0.03  # of a feature, per time step: one that seldom varies at θ is not exact
_MOST_BRACKETING = 6  # rounds
_RETREAT = 0.5  # of a step at which the simulator fails
_MOST_READINGS = 2**18  # at θ, from which the features' mean and covariance are taken


class SearchInputs(NamedTuple):
    """The arrays that a plan of the learned score starts from.

    Attributes:
        rounds: how many rounds will be measured.
        steps: the user's, if any.
        resumed: the steps that were found at a nearby θ, if the search goes on from those.
        turns: the order of the designs, if there are several.
        is_near_zero: whether each parameter is known to lie within a step of zero, and to act alike
            on both sides of it. Its size then says nothing of its scale.
    """

    rounds: Any
    steps: Any = None
    resumed: FoundSteps | None = None
    turns: cells.Turns | None = None
    is_near_zero: Any = np.False_


class SearchState(NamedTuple):
    """The state between rounds.

    Attributes:
        region: θ and its bounds.
        shifted: the region for bracketing, in which a parameter that is near zero is at zero.
        setup: the features and the flags so far.
        points: the points of the next round.
        scales: the distances over which the response to each parameter may curve.
        planned: the rounds that will be measured.
        turns: the order of the designs, if there are several.
        mean: the mean of each feature at θ: for all paths, or for each path of a round that
            brackets.
        deviation: the standard deviation of each feature, in the same way.
        brackets: the brackets of the parameters' scales.
        max_steps: the furthest that each parameter may be moved.
        can_turn: whether it is far enough from its bounds, and the simulator has not failed.
        max_growth: the factor by which each step may still grow, since the simulator failed there.
        readings: the readings of the rounds that steer.
        last_directions: the directions along which those readings were made.
    """

    region: Region
    shifted: Region
    setup: Setup
    points: Perturbations
    scales: Float[Array, " d"]
    planned: Float[Array, ""]
    turns: cells.Turns | None
    mean: Float[Array, "m 1 paths"]
    deviation: Float[Array, "m 1 paths"]
    brackets: Brackets
    max_steps: Float[Array, " d"]
    can_turn: Bool[Array, " d"]
    max_growth: Float[Array, " d"]
    readings: steering.Readings
    last_directions: Float[Array, "d d"]

    @property
    def status(self) -> Int[Array, ""]:
        """The flags so far."""
        return self.setup.status


class _Reading(NamedTuple):
    """A round's features, what it adds to the profile, and where it was made."""

    features: Float[Array, "m blocks paths"]
    profile: Array
    points: Perturbations


@dataclasses.dataclass(frozen=True)
class StepSearch(LearnedStage[SearchState]):
    """The rounds of the search.

    Attributes:
        pairs: how many pairs a round has along each direction.
        count: how many rounds it has.
        adapts: whether it changes the steps. With the user's, it only measures a long run's
            profile.
        only: the part that it makes, if another stage makes the other.
    """

    pairs: int
    count: int
    adapts: bool = True
    only: Literal["bracket", "steer"] | None = None

    @property
    def bracketing(self) -> int:
        """How many of its rounds bracket."""
        return min((3 * self.count + 2) // 5, _MOST_BRACKETING) if self.adapts else 0

    def effort(self, method: str) -> Effort | None:
        return Effort.LIGHT if method != "read" else None

    def init(self, region: Region, count: Array, given: SearchInputs, found: Setup) -> SearchState:
        """Start the brackets around each step, from the features' moments at θ."""
        origin = jnp.where(given.is_near_zero, region.theta, 0)
        shifted = dataclasses.replace(
            region,
            theta=region.theta - origin,
            lower=region.lower - origin,
            upper=region.upper - origin,
        )
        brackets, unlimited = start_brackets(shifted), jnp.full_like(region.theta, jnp.inf)
        points = (
            along_axes(region, brackets.search.steps)[0] if self.adapts else given_points(given)
        )
        mean, deviation, covariance, samples = _moments_at_theta(found, given.turns, region.d)
        state = SearchState(
            region=region,
            shifted=shifted,
            setup=found._replace(paths=None) if given.turns is None else found,
            points=points,
            scales=unlimited,
            planned=given.rounds,
            turns=given.turns,
            mean=mean,
            deviation=deviation,
            brackets=brackets,
            max_steps=unlimited,
            can_turn=unlimited < 0,
            max_growth=unlimited,
            readings=steering.no_readings(covariance, samples, region.d),
            last_directions=points.directions,
        )
        resumed = found.steps or given.resumed
        return state if resumed is None else _resumed(state, resumed)

    def ask(self, state: SearchState, index: Array) -> Request:
        request, turns, d = state.points.request(self.pairs), state.turns, state.region.d
        if turns is None:
            return request
        if self.only == "bracket":
            return request._replace(designs=cells.of_runs(turns.bracketed, d))
        return request._replace(designs=turns.in_round(index, self.pairs, d))

    def step(self, state: SearchState, reading: Any, valid: Array, index: Array) -> SearchState:
        """Learn from one round. The first rounds bracket the steps, and later ones steer them."""
        failed = failed_directions(valid, state.region.d)
        if not self.adapts:
            return _with_profile(state, reading, failed)

        def bracket() -> SearchState:
            return carry_like(self._bracketed(state, reading, failed, index), reading)

        def steer() -> SearchState:
            steered = self._steered(state, reading, failed, index)
            return carry_like(_with_profile(steered, reading, failed), reading)

        if self.only is not None:
            return bracket() if self.only == "bracket" else steer()
        return jax.lax.cond(index < self.bracketing, bracket, steer)

    def read(self, state: SearchState, drawn: Drawn) -> _Reading:
        features, points = state.setup.features, perturbations_in(drawn.offsets)
        inputs = features.inputs(drawn.paths, drawn.designs)
        profile = features.profile_in(inputs, points.contrasts(self.pairs))
        values = search_features(features, inputs)
        if state.turns is not None and self.only == "steer":
            values = cells.within_designs(values, state.turns, drawn.designs, state.region.d)
        return _Reading(values, profile, points)

    def finish(self, state: SearchState) -> Setup:
        points = state.points
        steps = FoundSteps(points, points.axis_steps, state.scales, state.max_steps)
        readings = steering.along(state.readings, _change_to(points, state))
        return state.setup._replace(steps=steps, readings=readings)

    def _bracketed(
        self, state: SearchState, reading: _Reading, failed: Array, index: Array
    ) -> SearchState:
        """Update the brackets with a round, and place the next round's points along the axes."""
        region, is_last = state.shifted, index == self.bracketing - 1
        standardized = (reading.features - state.mean) / state.deviation
        if state.turns is not None:
            standardized = jnp.concatenate([standardized, cells.oriented(standardized, region.d)])
        counted = state.setup.features.counted
        brackets = next_brackets(
            state.brackets,
            region,
            reading.points,
            standardized,
            counted,
            ~failed,
            is_last,
            self.layout,
        )
        found: Scales = scales_of(brackets, region)
        steps = jnp.where(is_last, found.step, brackets.search.steps)
        points, room = along_axes(region, steps)
        return state._replace(
            points=points,
            scales=found.scale,
            brackets=brackets,
            max_steps=jnp.minimum(found.max_step, room),
            can_turn=jnp.minimum(*region.room()) > 2 * steps,
            last_directions=points.directions,
        )

    def _steered(
        self, state: SearchState, reading: _Reading, failed: Array, index: Array
    ) -> SearchState:
        """Update the rough score with a round, and scale and turn the next round's directions."""
        points, counted, d = reading.points, state.setup.features.counted, state.region.d
        moved = _change_to(points, state)
        before = steering.along(state.readings, moved)
        radii = by_radius(reading.features, counted, d)
        after, score = steering.with_round(before, radii, counted, points)
        concentration = state.setup.features.concentration(points.directions)
        change = steering.wanted_change(
            score, points, state.scales, state.can_turn, state.planned, concentration, self.layout
        )

        # No later round could retreat from the last change, so that one may only shorten the steps.
        identity = jnp.eye(d, dtype=change.dtype)
        change = jnp.where(index == self.count - 1, identity * jnp.minimum(change, 1), change)
        change = jnp.where(failed.any() | ~jnp.isfinite(change).all(), identity, change)
        max_growth = jnp.where(failed, _RETREAT, state.max_growth / jnp.diag(moved))
        change *= jnp.minimum(1, max_growth / jnp.diag(change))[None]
        directions = einsum("ik,kl->il", points.directions, change)
        directions = _feasible(directions, state.max_steps, state.region.theta)
        return state._replace(
            points=points._replace(directions=directions),
            can_turn=state.can_turn & ~failed.any() & (points.sides == 0),
            max_growth=max_growth,
            readings=jax.tree.map(lambda x, y: jnp.where(failed.any(), x, y), before, after),
            last_directions=points.directions,
        )


def given_points(given: SearchInputs) -> Perturbations:
    """Place points at the user's steps, on both sides of every axis."""
    return Perturbations(jnp.diag(given.steps), jnp.zeros_like(given.steps))


def _resumed(state: SearchState, steps: FoundSteps) -> SearchState:
    """Start from the steps of a nearby θ. A parameter that is now near a bound gets its axis."""
    region = state.region
    on_axes, room = along_axes(region, steps.axis_steps)
    can_turn = jnp.minimum(*region.room()) > 2 * steps.axis_steps
    stays_turned = can_turn & (steps.points.sides == 0)
    directions = jnp.where(
        jnp.outer(stays_turned, stays_turned), steps.points.directions, on_axes.directions
    )
    max_steps = jnp.minimum(steps.max_steps, room)
    directions = _feasible(directions, max_steps, region.theta)
    return state._replace(
        points=on_axes._replace(directions=directions),
        scales=steps.scales,
        max_steps=max_steps,
        can_turn=can_turn,
        last_directions=directions,
    )


def _change_to(points: Perturbations, state: SearchState) -> Float[Array, "d d"]:
    """Express these directions as combinations of those that the readings are along."""
    return points._replace(directions=state.last_directions).in_steps(points.directions)


def _moments_at_theta(found: Setup, turns: cells.Turns | None, d: int) -> tuple[Array, ...]:
    """Compute the mean, deviation and covariance of the search's features, and count the samples.

    With several designs they are those within each, and the first two are for each bracketed run.
    """
    features, paths, designs = found.features, found.paths, None
    if turns is None:
        paths = paths[..., : max(_MOST_READINGS // paths[..., 0].size, 16)]
    else:
        designs = turns.at_theta(np.arange(paths.shape[2]))
    values, counted = search_features(features, features.inputs(paths, designs)), features.counted
    samples, block = counted.sum() * values.shape[2], features.layout.block
    mean = einsum("mbn,b->m", values, counted / samples)[:, None, None]
    centred = (values - mean) * counted[None, :, None]
    within = centred if turns is None else cells.less_own_mean(values)

    covariance = einsum("ibn,jbn->ij", within, within) / samples
    # A feature that is 0 so far, as the profile's are, is taken to vary as a sum of white noise.
    covariance += jnp.diag((jnp.diag(covariance) == 0) * block)
    least_variance = (
        _LEAST_VARIANCE * block * (jnp.sum(within**2) + TINY) / (jnp.sum(centred**2) + TINY)
    )
    deviation = jnp.sqrt(jnp.diag(covariance) + least_variance)[:, None, None]
    if turns is not None:
        mean, scale = cells.means_and_scales(values, within / deviation, designs, turns, d)
        deviation *= scale
    return mean, deviation, covariance, samples


def _with_profile(state: SearchState, reading: _Reading, failed: Array) -> SearchState:
    features = state.setup.features
    profile = features.profile + jnp.where(failed.any(), 0, reading.profile)
    return state._replace(setup=state.setup._replace(features=features.with_profile(profile)))


def _feasible(directions: Array, max_steps: Array, theta: Array) -> Array:
    """Adjust the steps to be long enough for θ's precision, and no longer than `max_steps`.

    They are also rounded to a grid on which θ plus half a step is exact.
    """
    grid = (2 * jnp.spacing(jnp.abs(theta)))[:, None] + TINY
    directions /= jnp.minimum(1, (jnp.abs(directions) / grid).max(0) / 128)[None]
    directions /= jnp.maximum(1, (jnp.abs(directions) / max_steps[:, None]).max(0))[None]
    is_coarse = jnp.abs(directions) < 2**20 * grid
    return jnp.where(is_coarse, jnp.trunc(directions / grid) * grid, directions)
