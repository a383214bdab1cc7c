"""Features that tell two simulators apart when each run has a design of its own.

A cell holds the runs that share their design in both fits. Each run is standardized by the runs of
its own cell, so that the usual features mean the same in all. Two kinds are added, which let the
log odds differ by design. *Contrasts* weigh the terms of a run by how far the two simulators differ
in them at its cell, as a linear discriminant does. *Trends* multiply a run's level and spread by
its covariates, and so pool cells that have too few runs each.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctw.base.tracing import float_dtype
from jaxctw.diagnostics.covariates import covariates_of
from jaxctw.fitting.predictive import Predictive
from jaxctw.learned.by_design.terms import MOST_WHITENED, Constants, fit_constants, fit_pooled
from jaxctw.runtime.compiling import Effort, compiled

_PARTS = 8  # of a cell's runs, whose spread gives the noise of the contrasts
_MOST_EACH, _MOST_READINGS = 4096, 2**21  # of a simulator: its runs in a cell, its readings in all
_MOST_TRENDS = 256  # which bounds the time
_CONSTANT = 1e-6  # a term with a smaller variance varies only by rounding
_LARGEST_SQUARE = 8  # to which those of the trends level off, so that no outlier rules them


class DesignFeatures(NamedTuple):
    """Standardized runs, with their contrasts and trends.

    Attributes:
        paths: `(2, runs, time, channels)`, of both simulators at the data's designs in turn.
        runs: the observed ones.
        simulated: the features `(2, runs, m)` of the `paths`.
        observed: the features `(runs, m)` of the data.
        groups: a number for each feature, which those with one prior share.
        replicates: `(parts, m)`, the sums of the data's contrasts from each part of the runs.
    """

    paths: np.ndarray
    runs: np.ndarray
    simulated: np.ndarray
    observed: np.ndarray
    groups: np.ndarray
    replicates: np.ndarray


def design_features(first: Predictive, second: Predictive, most: int) -> DesignFeatures:
    """Compute the features of the data, and of at `most` so many runs of each simulator.

    The cells learn from the first runs at each design, and the classifier gets the last.
    """
    observed, fits = np.asarray(first.observed), (first, second)
    cells = first.designs.split_by(second.designs.of_runs).of_runs
    count = min(most, *(len(fit.paths) // 2 for fit in fits))
    turns = np.resize(np.random.default_rng(0).permutation(len(observed)), count)
    paths = [_runs_like(fit, turns, -1 - _repeats(fit.designs.of_runs[turns])) for fit in fits]

    like = np.concatenate([turns, turns, np.arange(len(observed))])
    runs, own_cells = np.concatenate([*paths, observed]), cells[like]
    learned = _runs_of_cells(fits, cells, count)
    origins = np.nan_to_num(learned[:, 0, 0])  # large counts would lose their digits in a float
    centred = learned - origins[:, None, None], runs - origins[own_cells]
    by_cell = compiled(_by_cell, effort=Effort.QUICK)
    found = by_cell(*(x.astype(float_dtype()) for x in centred), own_cells)
    standardized, terms, differences = jax.device_get(found)

    # A short run has a contrast for each term. A long one has a sum for each of its three kinds.
    kinds = terms.shape[1] if observed[0].size <= MOST_WHITENED else 3
    contrasts = (terms * differences.mean(1)[own_cells]).reshape(len(runs), kinds, -1).sum(2)
    replicates = np.einsum("nt,npt->pt", terms[2 * count :], differences[cells])
    replicates = replicates.reshape(_PARTS, kinds, -1).sum(2)
    trends = _trends(standardized, fits, like)
    features = np.hstack([contrasts, *trends]).astype(terms.dtype)
    standardized = np.where(np.isnan(runs), np.nan, standardized)
    return DesignFeatures(
        paths=standardized[: 2 * count].reshape(2, count, *runs.shape[1:]),
        runs=standardized[2 * count :],
        simulated=features[: 2 * count].reshape(2, count, -1),
        observed=features[2 * count :],
        groups=np.repeat(np.arange(1 + len(trends)), [x.shape[1] for x in (contrasts, *trends)]),
        replicates=np.pad(replicates, ((0, 0), (0, features.shape[1] - kinds))),
    )


def _runs_of_cells(fits: tuple[Predictive, ...], cells: np.ndarray, kept: int) -> np.ndarray:
    """Pick runs `(cells, 2, each, time, channels)`, but leave so many of each simulator's."""
    count, readings = int(cells.max()) + 1, fits[0].paths[0].size
    left = min(np.bincount(fit.labels).min() * (1 - kept / len(fit.paths)) for fit in fits)
    each = min(int(left), _MOST_EACH, _MOST_READINGS // (readings * count))
    numbers = np.arange(max(each // _PARTS, 1) * _PARTS)[None]
    members = _places(cells, np.arange(count)[:, None], numbers)
    return np.stack([_runs_like(fit, members, numbers) for fit in fits], 1)


def _runs_like(fit: Predictive, observed: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Pick simulated runs with the designs and the gaps of these observed ones.

    The `numbers` say which to take among those at each design, and wrap around.
    """
    runs = fit.paths[_places(fit.labels, fit.designs.of_runs[observed], numbers)]
    return np.where(fit.unrelated_gaps(np.asarray(fit.observed))[observed], np.nan, runs)


def _places(labels: np.ndarray, wanted: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Find where each `wanted` label has its occurrence with this number. Numbers wrap around."""
    counts = np.bincount(labels)
    in_order = (counts.cumsum() - counts)[wanted] + numbers % counts[wanted]
    return np.argsort(labels, kind="stable")[in_order]


def _repeats(labels: np.ndarray) -> np.ndarray:
    """Count how often each label has occurred before its place."""
    order, counts = np.argsort(labels, kind="stable"), np.empty(len(labels), int)
    counts[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return counts


def _by_cell(
    learned: Float[Array, "cells 2 each time channels"], runs: Array, cells: Array
) -> tuple[Array, Float[Array, "runs terms"], Float[Array, "cells parts terms"]]:
    """Standardize runs and their terms by cell, and find how the simulators' mean terms differ."""
    residuals = learned - jnp.nanmean(learned, 2, keepdims=True)
    pooled = fit_pooled(jax.lax.collapse(residuals, 0, 3))

    def of_cell(own: Array) -> tuple[Constants, Array, Array, Array]:
        constants = fit_constants(own, pooled)
        terms = jax.vmap(constants.terms)(own)
        variance = terms.var(1).mean(0)
        scale = jnp.where(variance > _CONSTANT, jax.lax.rsqrt(variance), 0)
        differences = (terms[0] - terms[1]).reshape(_PARTS, -1, len(scale)).mean(1)
        return constants, terms.mean((0, 1)), scale, differences * scale[None]

    constants, centres, scales, differences = jax.lax.map(of_cell, learned)

    def of_run(run: Array, cell: Array) -> tuple[Array, Array]:
        own = jax.tree.map(lambda x: x[cell], constants)
        return own.scaling(run[None])[0], (own.terms(run[None])[0] - centres[cell]) * scales[cell]

    standardized, terms = jax.vmap(of_run)(runs, cells)
    return standardized, terms, differences


def _trends(runs: np.ndarray, fits: tuple[Predictive, ...], like: np.ndarray) -> list[np.ndarray]:
    """Sum each channel's readings, and their squares, times each covariate and its square.

    The `runs` are standardized, and have the designs of the observed runs that they are `like`.
    """

    def centred_square(values: np.ndarray) -> np.ndarray:
        return _LARGEST_SQUARE * np.tanh(values**2 / _LARGEST_SQUARE) - 1

    distinct = {}
    for fit in fits:
        for covariate in covariates_of(fit.designs.values, runs.shape[1]):
            values = covariate.values[fit.designs.of_runs]
            distinct[values.tobytes()] = (values - values.mean()) / values.std()
    terms = np.concatenate([runs, centred_square(runs)], 2)
    weights = [*distinct.values(), *map(centred_square, distinct.values())]
    return [np.sum(terms * x[like, :, None], 1) for x in weights[: _MOST_TRENDS // terms.shape[2]]]
