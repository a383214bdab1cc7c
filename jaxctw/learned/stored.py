"""The learned score when the runs are already stored. They are read in rounds, as if simulated."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxctw.base.jackknife import TINY
from jaxctw.base.status import Status, flag_if
from jaxctw.base.tracing import as_float, carry_like, einsum, is_plain_call
from jaxctw.diagnostics.paths import rounding_flag, variation_flags
from jaxctw.estimate.assembly import labelled
from jaxctw.estimate.result import Estimate
from jaxctw.learned import evidence
from jaxctw.learned.bound import bound, expected_bias
from jaxctw.learned.features import Reader, features_of, fit_reader
from jaxctw.learned.moments import GROUPS, Moments, Sample, added, no_moments, of_round
from jaxctw.learned.plan import calibrated_runs, paths_in_a_round, richness_for
from jaxctw.learned.solving import solve
from jaxctw.learned.terms import Shape
from jaxctw.runtime.compiling import Effort, compiled

FEWEST_REFERENCE, FEWEST_PERTURBED = 200, 256
"""Runs at θ, and runs in all the other arms, that fill the rounds."""

_NAME = "experiment_from_samples"
_SPARED = 5  # at most one in this many of the runs at θ fits the features, and is not measured
_INFLATION = 100  # of a slope's variance, past which a term is taken to be confounded with it
# The plain covariance is half that at θ, and half that of the other runs, which have seen more of
# what is rare. The correction leaves the first alone.
_MIXTURE = np.array([[0.5, 0.5], [0.5, -0.5]])


class _Table(NamedTuple):
    """The runs of each round: those at θ, and then the others. A row may end in padding.

    Attributes:
        rows: of the stored runs.
        arms: of each. Arm 0 is θ, and padding has -1.
        slopes: each run's weight in the plain slopes, and in their correction.
        basis: orthonormal rows that span the mean at θ, and a line through the other arms.
        scale: under which what those leave of a run adds to a covariance.
    """

    rows: Int[Array, "rounds paths"]
    arms: Int[Array, "rounds paths"]
    slopes: Float[Array, "rounds 2 paths d"]
    basis: Float[Array, "rounds terms paths"]
    scale: Float[Array, "rounds paths"]


class _State(NamedTuple):
    reader: Reader
    edges: evidence.Edges
    moments: Moments
    status: Int[Array, ""]


def stored_information(
    runs: Array, counts: list[int], offsets: Float[np.ndarray, "arms d"]
) -> Estimate:
    """The estimate, without its names or its θ.

    Args:
        runs: `(runs, steps, channels)`, arm after arm. Arm 0 is θ.
        counts: of the runs in each arm.
        offsets: of the arms from θ.
    """
    (total, length, channels), steps = runs.shape, np.abs(offsets).max(0)
    shape, positions = Shape(0, length, 0, richness_for(total, True)), offsets / steps
    spared = min(counts[0] // _SPARED, calibrated_runs(total, length * channels))
    fitted_to = np.random.default_rng(0).permutation(counts[0])[:spared]  # the rows may be sorted
    first = compiled(_start, shape, *offsets.shape, effort=Effort.QUICK)(runs, fitted_to)

    # A long run needs a profile, and one more round is spent on its first value.
    unmeasured, most = int(len(first.reader.profile) > 0), paths_in_a_round(length * channels, 1)
    rounds = GROUPS * max(min(math.ceil(total / most / GROUPS), counts[0] // 100), 1) + unmeasured
    line, safe = _slope_weights(positions, np.array(counts))
    table, at_theta = _table(counts, fitted_to, rounds, positions, np.stack([line, safe - line]))

    read = compiled(_read, shape, effort=Effort.FULL)
    step = compiled(_step, at_theta, effort=Effort.QUICK, donate_first=True)

    def one_round(index: Any, state: _State) -> _State:
        return step(state, read(state, runs, table, index), table, index, index >= unmeasured)

    if is_plain_call(runs):
        last = functools.reduce(
            lambda x, i: one_round(i, x), np.arange(rounds, dtype=np.int32), first
        )
    else:
        last = jax.lax.fori_loop(0, rounds, one_round, carry_like(first, runs))
    one_sided, corrected = np.abs(np.diag(line @ positions**2)) > 0.1, (safe != line).any(1)
    sizes = map(as_float, (positions, steps, (total - spared) / rounds))
    return compiled(_finish, shape, effort=Effort.QUICK)(last, one_sided, corrected, *sizes)


def _slope_weights(offsets: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The arms' weights in least squares: of a line, and with each square and cube that the offsets
    can tell from it.
    """
    root, d = np.sqrt(sizes / sizes.sum()), offsets.shape[1]

    def fitted(basis: np.ndarray) -> np.ndarray:
        return np.linalg.pinv(basis * root[:, None])[1 : d + 1] * root

    def variances(weights: np.ndarray) -> np.ndarray:
        return np.sum((weights / root) ** 2, 1)

    basis = np.column_stack([np.ones(len(offsets)), offsets])
    line = fitted(basis)
    for term in np.hstack([offsets**2, offsets**3]).T:
        longer = np.column_stack([basis, term])
        is_new = np.linalg.matrix_rank(longer, tol=1e-6) == longer.shape[1]
        if is_new and (variances(fitted(longer)) < _INFLATION * variances(line)).all():
            basis = longer
    safe = fitted(basis)
    return line, np.where(np.isclose(safe, line).all(1, keepdims=True), line, safe)


def _table(
    counts: list[int], spared: np.ndarray, rounds: int, offsets: np.ndarray, weights: np.ndarray
) -> tuple[_Table, int]:
    """Every round has its share of every arm. Also returns the columns that are at θ.

    Runs of equal index may have shared a seed, so they are dealt to one round. An arm with too few
    for every round starts at a round of its own.
    """
    sizes = np.array(counts)
    arms, starts = np.arange(len(sizes)).repeat(sizes), np.cumsum(sizes) - sizes
    index = np.arange(len(arms)) - starts[arms]
    dealt = np.where(sizes[arms] < rounds, np.arange(len(arms)), index + index // rounds) % rounds
    dealt[spared] = -1
    sides = [
        [np.flatnonzero((dealt == r) & x) for r in range(rounds)] for x in (arms == 0, arms > 0)
    ]
    at_theta, others = (max(map(len, side)) for side in sides)

    def one_round(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, ...]:
        rows = np.full(at_theta + others, -1)
        rows[: len(first)], rows[at_theta : at_theta + len(second)] = first, second
        own = np.where(rows < 0, -1, arms[rows])
        present = np.bincount(own[own >= 0], minlength=len(sizes))
        present = np.where(sizes < rounds, sizes / rounds, present)
        slopes = (weights[:, :, own] / present[own] * (own > 0)).swapaxes(1, 2)
        slopes -= slopes.sum(1, keepdims=True) * (own == 0)[:, None] / present[0]
        terms = np.column_stack([own == 0, own > 0, offsets[own] * (own > 0)[:, None]])
        basis, values, _ = np.linalg.svd(terms, full_matrices=False)
        basis *= values > 1e-6 * values[0]
        left = [np.sum(1 - np.sum(basis[side] ** 2, 1)) for side in (own == 0, own > 0)]
        scale = (own >= 0) / np.sqrt(np.maximum(np.where(own == 0, *left), 1))
        return rows.clip(0), own, slopes, basis.T, scale

    columns = zip(*map(one_round, *sides), strict=True)
    return _Table(*(jnp.asarray(np.stack(column)) for column in columns)), at_theta


def _start(shape: Shape, arms: int, d: int, runs: Array, rows: np.ndarray) -> _State:
    paths = runs[rows].T
    reader, encoded, _ = fit_reader(paths, shape, d)
    failed = flag_if(True, Status.NOT_FINITE)
    sound = variation_flags(paths, is_experiment=True) | rounding_flag(paths)
    status = jnp.where(jnp.isinf(runs).any(), failed, sound)
    moments = no_moments(reader.size, d, _MIXTURE.shape[1])
    return _State(reader, evidence.edges_of(encoded, True, arms), moments, status)


def _read(
    shape: Shape, state: _State, runs: Array, table: _Table, index: Array
) -> tuple[Array, ...]:
    encoded = state.reader.encoded(runs[table.rows[index]].T, shape)
    profile = state.reader.profiled(encoded, shape, table.slopes[index, 0])
    features = features_of(state.reader, encoded, shape)[:, 0]
    return features, profile, state.edges.outside(encoded)


def _step(
    at_theta: int,
    state: _State,
    reading: tuple[Array, ...],
    table: _Table,
    index: Array,
    counts: Array,
) -> _State:
    (features, profile, outside), own = reading, jax.tree.map(lambda x: x[index], table)
    centred = features - einsum("mt,tn->mn", einsum("mn,tn->mt", features, own.basis), own.basis)
    parts = jnp.split(centred * own.scale[None], [at_theta], 1)
    covariances = tuple(einsum("in,jn->ij", x, x) for x in parts)
    variances = jnp.add(*map(jnp.diag, covariances))[:, None] / 2 + TINY
    stretch = einsum("mn,nk->mk", centred**2, own.slopes[0]) / variances
    slopes = jnp.concatenate([einsum("mn,cnk->cmk", features, own.slopes), stretch[None]])
    sample, axes = Sample(slopes, covariances, 0 * features[:, 0]), jnp.eye(stretch.shape[1])
    return state._replace(
        reader=state.reader.with_profile(profile),
        moments=added(state.moments, of_round(sample, axes), index, counts),
        edges=state.edges.added(outside, own.arms),
    )


def _finish(
    shape: Shape,
    state: _State,
    one_sided: Array,
    corrected: Array,
    offsets: Array,
    steps: Array,
    samples: Array,
) -> Estimate:
    solution = solve(state.moments, _MIXTURE, jnp.eye(len(steps)), samples, state.reader.finest)
    expected = expected_bias(solution.stretch, 0, jnp.diag(solution.terms.plain), one_sided, shape)
    status = state.status | state.edges.flag(offsets)
    return labelled(bound(solution, expected, corrected), status, steps, steps, _NAME)
