"""Where the rounds come from when the runs are already stored."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxctw.base.status import Status, flag_if
from jaxctw.base.tracing import as_float
from jaxctw.diagnostics.paths import variation_flags
from jaxctw.learned.bound import Layout
from jaxctw.learned.calibration import Calibration, calibrate
from jaxctw.learned.fit import Design, Fit, absorb, start_fit
from jaxctw.learned.moments import GROUPS
from jaxctw.learned.plan import ROUND_READINGS
from jaxctw.learned.schedule import ROUNDS, Schedule, make_schedule
from jaxctw.runtime.compiling import light_jit, optimized_jit
from jaxctw.runtime.loops import repeat

FEWEST_REFERENCE, FEWEST_PERTURBED = 200, ROUNDS * 16
"""Runs at θ, and runs in all the other arms, that fill the rounds."""

_CALIBRATION_SHARE = 5  # one part in this of the runs at θ fixes the encoding, and is not measured
_MULTIPLE = 32  # of the paths in a round, so that they divide into blocks
_INFLATION = 100  # of a slope's variance, past which a term is taken to be confounded with it


def fit_stored(
    runs: Array, counts: list[int], offsets: Float[np.ndarray, "arms d"]
) -> tuple[Fit, Layout, Array]:
    """The fit, its arms and its flags.

    Args:
        runs: `(runs, steps, channels)`, arm after arm. Arm 0 is θ.
        counts: of the runs in each arm.
        offsets: of the arms, in units in which each parameter's longest is 1.
    """
    shape, d = (runs.shape[1], runs.shape[2]), offsets.shape[1]
    spared = min(counts[0] // _CALIBRATION_SHARE, 8 * ROUND_READINGS // math.prod(shape))
    sizes = np.array([counts[0] - spared, *counts[1:]])
    table, arms = _rounds(sizes, math.prod(shape))
    at_theta = int((arms == 0).sum(1).max())
    schedule = make_schedule(shape, True, table.shape[1], at_theta, len(table))
    layout = _layout(offsets, sizes)

    # Runs of equal index may have shared a seed, so they are put in one group.
    index = table + spared * (arms == 0)
    rows = np.cumsum([0, *counts[:-1]])[arms.clip(0)] + index
    weights = layout.slopes[0] * as_float(sizes.sum() / sizes)[None]
    tables = jax.device_put((rows, arms, index % GROUPS, as_float(offsets.T), as_float(weights)))
    calibration, first, status = _start(runs[:spared], len(counts), d, schedule)

    def one_round(index: Array, fit: Fit) -> Fit:
        return absorb(fit, calibration, *_take(runs, tables, index), index, schedule)[0]

    fit = repeat(one_round, first, schedule.rounds, reads=(runs, calibration), work=schedule.paths)
    is_finite = _is_finite(runs)
    return fit, layout, jnp.where(is_finite, status, flag_if(True, Status.NOT_FINITE))


def _rounds(sizes: np.ndarray, readings: int) -> tuple[np.ndarray, np.ndarray]:
    """Each round's runs, by their index in their arm; and their arms, with -1 for padding.

    Every round has its share of every arm.
    """
    total = int(sizes.sum())
    rounds = max(min(total * readings // ROUND_READINGS, sizes[0] // 4), ROUNDS)
    arms = np.arange(len(sizes)).repeat(sizes)
    index = np.concatenate([np.arange(size) for size in sizes])
    shifts = np.where(sizes < rounds, np.arange(len(sizes)) * (5**0.5 - 1) / 2 % 1, 0.5)
    order = np.argsort((index + shifts[arms]) / sizes[arms], kind="stable")
    paths = math.ceil(total / rounds / _MULTIPLE) * _MULTIPLE
    table, kinds = np.zeros((rounds, paths), np.int32), np.full((rounds, paths), -1, np.int32)
    for number, chosen in enumerate(np.array_split(order, rounds)):
        table[number, : len(chosen)], kinds[number, : len(chosen)] = index[chosen], arms[chosen]
    return table, kinds


def _layout(offsets: np.ndarray, sizes: np.ndarray) -> Layout:
    """Least squares: of a line, and with each square and cube that the offsets can tell from it."""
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
    safe = np.where(np.isclose(safe, line).all(1, keepdims=True), line, safe)
    one_sided = np.abs(np.diag(line @ offsets**2)) > 0.1
    slopes = as_float([line, safe])
    return Layout(as_float(offsets), slopes, jnp.asarray(one_sided), as_float(np.eye(d)))


@light_jit(static_argnums=(1, 2, 3))
def _start(runs: Array, arms: int, d: int, schedule: Schedule) -> tuple[Calibration, Fit, Array]:
    """The predictor's first weights are drawn from a fixed key, so that a call repeats."""
    calibration = calibrate(runs.T, 0, clocked=True)
    fit = start_fit(calibration, jnp.zeros(0, jnp.int32), arms, d, jax.random.key(0), schedule)
    return calibration, fit, variation_flags(runs.T, clocked=True)


@optimized_jit(quick=True)
def _take(runs: Array, tables: tuple[Array, ...], index: Int[Array, ""]) -> tuple[Array, Design]:
    rows, arms, groups = (table[index] for table in tables[:3])
    z, weights = (table[:, arms.clip(0)] * (arms >= 0)[None] for table in tables[3:])
    return runs[rows].T, Design(arms, groups, z, weights)


@optimized_jit(quick=True)
def _is_finite(runs: Array) -> Array:
    return ~jnp.isinf(runs).any()
