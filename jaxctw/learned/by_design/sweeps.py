"""The stage that learns the score of every design.

A sweep simulates some hundreds of runs at each design, a few designs in each round. The first sweep
fixes the constants of the terms, and every sweep adds to their moments. So the memory that it takes
does not grow with the budget.

The stage runs twice. One sweep gives the score by which the steps are steered. The rest are made
along the steered directions, since a weak combination of parameters is hardly moved along the axes.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxctw.base.tracing import einsum
from jaxctw.learned.by_design import terms
from jaxctw.learned.by_design.cells import Turns, less_own_mean
from jaxctw.learned.by_design.score import Measured, solve_designs
from jaxctw.learned.calibration import LearnedStage, Setup
from jaxctw.learned.evidence import edges_of
from jaxctw.learned.features.encoding import as_numbers, encode
from jaxctw.learned.search.perturbations import Perturbations
from jaxctw.learned.search.step_search import SearchInputs, given_points
from jaxctw.runtime.compiling import Effort
from jaxctw.steps.batch import Request
from jaxctw.steps.problem import Region


class SweepState(NamedTuple):
    """The state between rounds. Its tables have rows for the designs that fill the last round too.

    Attributes:
        setup: the features and the flags so far.
        points: the points at which the runs are made.
        turns: the order and the weights of the designs in the later stages.
        pooled: what the designs' constants have in common.
        constants: the constants of each design's terms.
        sums: the sums of the moments, over the sweeps.
        rounds: how many rounds have been added.
    """

    setup: Setup
    points: Perturbations
    turns: Turns
    pooled: terms.Pooled
    constants: terms.Constants
    sums: Measured
    rounds: Int[Array, ""]

    @property
    def status(self) -> Int[Array, ""]:
        """The flags so far."""
        return self.setup.status


@dataclasses.dataclass(frozen=True)
class Sweeps(LearnedStage[SweepState]):
    """Rounds whose runs are ordered by design, then by end, by direction and by pair.

    Attributes:
        designs: how many are distinct.
        at_once: the designs of one round.
        pairs: how many pairs each design has along each direction, all at the whole step.
    """

    designs: int
    at_once: int
    pairs: int

    @property
    def rounds_each(self) -> int:
        """How many rounds make a sweep."""
        return math.ceil(self.designs / self.at_once)

    def effort(self, method: str) -> Effort | None:
        return Effort.LIGHT if method == "init" else Effort.QUICK

    def init(self, region: Region, count: Array, given: SearchInputs, found: Setup) -> SweepState:
        """Pool the runs at θ, and start with empty sums for every design."""
        assert given.turns is not None
        at_theta = as_numbers(found.features.encoder, found.paths)
        pooled = terms.fit_pooled(less_own_mean(at_theta).T)
        runs = jnp.zeros((2, region.d, self.pairs, *pooled.spread.shape), at_theta.dtype)
        constants = jax.eval_shape(_fit_constants, runs, pooled)
        *own, noise = jax.eval_shape(_measure, constants, runs)

        def table(like: Any) -> Any:
            rows = self.rounds_each * self.at_once
            return jax.tree.map(lambda x: jnp.zeros((rows, *x.shape), x.dtype), like)

        return SweepState(
            setup=found,
            points=given_points(given) if found.steps is None else found.steps.points,
            turns=given.turns,
            pooled=pooled,
            constants=table(constants),
            sums=Measured._make([*table(own), jnp.zeros_like(noise)]),
            rounds=jnp.int32(0),
        )

    def ask(self, state: SweepState, index: Array) -> Request:
        """Ask for pairs of runs along each direction, at the designs whose turn it is."""
        ends, directions = state.points.ends, state.points.directions
        d = len(directions)
        shape = self.at_once, 2, d, self.pairs
        offsets = (ends[:, :, None] * directions.T[None])[None, :, :, None]
        streams = np.arange(math.prod(shape) // 2, dtype=np.int32).reshape(self.at_once, 1, d, -1)
        designs = (self._first_row(state) + jnp.arange(self.at_once)) % self.designs
        return Request(
            offsets=jnp.broadcast_to(offsets, (*shape, d)).reshape(-1, d),
            streams=jnp.asarray(np.broadcast_to(streams, shape).ravel()),
            designs=designs.astype(jnp.int32).repeat(math.prod(shape[1:])),
        )

    def step(self, state: SweepState, reading: Array, valid: Array, index: Array) -> SweepState:
        """Add a round's slopes and covariances to the sums of its designs.

        A run that fails counts as one with no readings. Steering then shortens the step.
        """
        numbers = as_numbers(state.setup.features.encoder, reading)
        runs = jnp.where(valid[None, None], numbers, jnp.nan).T
        runs = runs.reshape(self.at_once, 2, -1, self.pairs, *runs.shape[1:])
        first = self._first_row(state)

        def rows_of(tables: Any) -> Any:
            return jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, first, len(runs)), tables)

        def with_rows(tables: Any, rows: Any) -> Any:
            return jax.tree.map(
                lambda x, own: jax.lax.dynamic_update_slice_in_dim(x, own, first, 0), tables, rows
            )

        constants = jax.lax.cond(
            state.rounds < self.rounds_each,
            lambda: jax.vmap(_fit_constants, (0, None))(runs, state.pooled),
            lambda: rows_of(state.constants),
        )
        *own, noise = jax.vmap(_measure)(constants, runs)
        *tables, noise_so_far = state.sums
        tables = with_rows(tables, jax.tree.map(jnp.add, rows_of(tables), own))
        return state._replace(
            constants=with_rows(state.constants, constants),
            sums=Measured._make([*tables, noise_so_far + noise.mean(0)]),
            rounds=state.rounds + 1,
        )

    def finish(self, state: SweepState) -> Setup:
        """Solve for each design's score from its sums, and add those scores to the features."""
        (*own, noise), points = state.sums, state.points
        constants, (slopes, covariance, own_noise) = jax.tree.map(
            lambda x: x[: self.designs], (state.constants, own)
        )
        sweeps = jnp.maximum(state.rounds / self.rounds_each, 1).astype(slopes.dtype)
        spans = points.spans.reshape(-1, *(1,) * (noise.ndim - 1))
        measured = Measured(
            slopes=slopes / (sweeps * points.spans[None, :, None]),
            covariance=None if covariance is None else covariance / sweeps,
            own_noise=own_noise,
            noise=noise / (self.rounds_each * (sweeps * spans) ** 2),
        )
        samples = sweeps * self.batch.paths / self.at_once
        per_unit = points.in_steps(jnp.eye(len(spans), dtype=slopes.dtype))
        score = solve_designs(constants, measured, samples, state.turns, per_unit)
        features = dataclasses.replace(state.setup.features, by_design=score)
        paths, edges = state.setup.paths, state.setup.edges
        if edges is not None:
            designs = state.turns.at_theta(np.arange(paths.shape[2]))
            encoded = encode(features.encoder, paths, self.layout)
            aligned = features.with_edges_aligned(encoded, paths, designs)
            edges = edges_of(aligned, self.layout, edges.counts.shape[1])
        return state.setup._replace(features=features, edges=edges)

    def _first_row(self, state: SweepState) -> Array:
        return state.rounds % self.rounds_each * self.at_once


def _fit_constants(runs: Array, pooled: terms.Pooled) -> terms.Constants:
    return terms.fit_constants(jax.lax.collapse(runs, 0, 2), pooled)


def _measure(constants: terms.Constants, runs: Float[Array, "2 d pairs time channels"]) -> Measured:
    """Compute one design's moments in one sweep. Its slopes are differences between the ends."""
    _, d, pairs = runs.shape[:3]
    values = constants.terms(jax.lax.collapse(runs, 0, 3)).reshape(2, d, pairs, -1)
    means = values.mean(2, keepdims=True)
    centred, slopes = (values - means) / (pairs - 1) ** 0.5, (means[0] - means[1])[:, 0]
    scatter = (centred[0] - centred[1]) / pairs**0.5
    variances = jnp.sum(scatter**2, 1)
    if isinstance(constants, terms.LongRun):
        return Measured(slopes, None, variances.sum(1), variances)
    covariance = einsum("ekpi,ekpj->ij", centred, centred) / (2 * d)
    return Measured(slopes, covariance, variances.sum(1), einsum("kpi,kpj->kij", scatter, scatter))
