"""From a simulator's output, in any units, to variables of order one.

A stationary process has one encoding for all its steps, and an experiment has one for each step.
The map is one-to-one, so it leaves the information as it is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxctw.base.jackknife import TINY
from jaxctw.base.tracing import as_float, einsum
from jaxctw.data.missing import gap_of
from jaxctw.learned.features.marginal import MISSING, Marginal, fit_marginal
from jaxctw.learned.layout import Layout
from jaxctw.learned.linear import LIMIT, Standardizer, cholesky, fit_standardizer, lagged, mean_over
from jaxctw.runtime.workarounds import unbatched_on_cpu

_CODES = 16  # variables for the symbols of one step; a larger alphabet shares random signs
_REGRESSORS = 6  # past values in the linear autoregression, though always one whole step
_SAMPLE = 2**13  # values of a channel that its marginal law is read from
EXACT = 2.0**23  # float32 holds every whole number up to twice this
_RESOLVED = 1e-5  # of a variance: what float32 can tell from zero after a factorization


class Encoded(NamedTuple):
    """Paths as variables: one for each channel of numbers, and several for one of symbols.

    Attributes:
        levels: the readings, on one linear scale for all steps.
        positions: the place of each among the warped readings of all steps, mostly from 0 to 1. For
            symbols, the symbols themselves.
        values: the warped readings, standardized at each step.
        innovations: what a linear autoregression leaves of those, standardized again.
        changes: the changes of a run's first two channels since the step before, standardized. The
            law of counts is often sharp in these. For other readings they are out of every bump's
            reach.
        classes: which kind of reading each is, as `marginal` numbers them.
    """

    levels: Float[Array, "V time paths"]
    positions: Float[Array, "channels time paths"]
    values: Float[Array, "V time paths"]
    innovations: Float[Array, "V time paths"]
    changes: Float[Array, "2 time paths"]
    classes: Array


class _Warp(NamedTuple):
    """What is subtracted from each channel of numbers, and the law of what is left."""

    origin: Array
    marginals: Marginal


class _Scaler(NamedTuple):
    """A mean and an inverse deviation, for each variable and perhaps for each step."""

    mean: Array
    scale: Array

    def __call__(self, values: Array, present: Array) -> Array:
        return jnp.where(present, (values - self.mean) * self.scale, 0).clip(-(LIMIT**3), LIMIT**3)


class Encoder(NamedTuple):
    """The constants of the encoding.

    Attributes:
        warp: each channel's origin and marginal law, or None for symbols.
        levels: the standardization of the levels.
        values: the standardization of the values.
        whitening: the map from the recent values and the present ones to the innovations.
        changes: the standardization of the changes, or None if there are none.
        are_counts: whether each of the first two channels holds counts.
    """

    warp: _Warp | None
    levels: _Scaler
    values: _Scaler
    whitening: Float[Array, "steps V regressors"]
    changes: Standardizer | None
    are_counts: Bool[Array, "2 1 1"] | None


class _Readings(NamedTuple):
    """The readings on a linear and on a warped scale, before any standardization."""

    linear: Array
    warped: Array
    positions: Array
    classes: Array


def fit_encoder(paths: Array, layout: Layout) -> Encoder:
    """Fit the encoding to paths at θ, `(channels, time, paths)`."""
    warp = None if layout.has_symbols else _fit_warp(paths, layout)
    readings = _readings(warp, paths, layout)
    present = readings.classes != MISSING
    levels = _fit_scaler(readings.linear, present, axes=(1, 2))
    values = _fit_scaler(readings.warped, present, axes=(2,) if layout.is_experiment else (1, 2))
    whitening = _fit_whitening(values(readings.warped, present), layout)
    # In a rate, changes add more variance between blocks than they add to the score.
    if warp is None or not layout.is_experiment:
        return Encoder(warp, levels, values, whitening, None, None)
    changes = fit_standardizer(_changes(levels(readings.linear, present)))
    are_counts = _are_counts(_numbers(paths, warp.origin)[:2])
    return Encoder(warp, levels, values, whitening, changes, are_counts)


def encode(encoder: Encoder, paths: Array, layout: Layout) -> Encoded:
    """Encode paths `(channels, time, paths)`. A NaN is missing, and is encoded as 0."""
    readings = _readings(encoder.warp, paths, layout)
    present = readings.classes != MISSING
    levels = encoder.levels(readings.linear, present)
    values = encoder.values(readings.warped, present)
    if layout.is_experiment:
        innovations = einsum("tvk,ktn->vtn", encoder.whitening, _regressors(values))
    else:
        innovations = einsum("vk,ktn->vtn", encoder.whitening[0], _regressors(values))
    changes = levels[:0]
    if encoder.changes is not None and encoder.are_counts is not None:
        changes = jnp.where(encoder.are_counts, encoder.changes(_changes(levels)), 2 * LIMIT)
    return Encoded(
        levels=levels.clip(-LIMIT, LIMIT),
        positions=readings.positions,
        values=values.clip(-LIMIT, LIMIT),
        innovations=jnp.where(present, innovations, 0).clip(-LIMIT, LIMIT),
        changes=changes,
        classes=readings.classes,
    )


def as_numbers(encoder: Encoder, paths: Array) -> Array:
    """Convert paths to floats, with NaN for a gap. They are neither warped nor standardized."""
    return as_float(paths) if encoder.warp is None else _numbers(paths, encoder.warp.origin)


def _readings(warp: _Warp | None, paths: Array, layout: Layout) -> _Readings:
    """Put the readings on a linear scale and on a warped one, and class each of them."""
    if warp is None:
        codes = _codes(paths, layout.alphabet_size)
        return _Readings(codes, codes, as_float(paths), jnp.zeros(codes.shape, jnp.int8))
    numbers, laws = _numbers(paths, warp.origin), warp.marginals
    linear = jax.vmap(Marginal.linear)(laws, numbers)
    warped = jnp.arcsinh(linear)
    low, high = jnp.arcsinh(jax.vmap(Marginal.scaled)(laws, laws.bulk)).T[:, :, None, None]
    positions = jnp.nan_to_num((warped - low) / jnp.where(high > low, high - low, 1), nan=0.5)
    classes = jax.vmap(Marginal.classes)(laws, numbers)
    return _Readings(linear, warped, positions.clip(-1, 2), classes)


def _codes(symbols: Array, size: int) -> Array:
    """Code symbols as indicators, or as fixed random bits if the alphabet is large."""
    width = max(_CODES // len(symbols), 3)
    table = np.eye(size)[1:]
    if size - 1 > width:
        table = np.random.default_rng(0).choice([0.0, 1.0], (width, size))
    return jax.lax.collapse(as_float(table)[:, symbols.astype(jnp.int32)], 0, 2)


def _fit_warp(paths: Array, layout: Layout) -> _Warp:
    """Fit each channel's warp. Whole numbers too large for a float are counted from one of them."""
    origin, gap = jnp.zeros_like(paths[:, :1, :1]), gap_of(paths.dtype)
    if gap is not None:
        flat = paths.reshape(len(paths), -1)
        first = jnp.take_along_axis(flat, jnp.argmax(flat != gap, 1, keepdims=True), 1)[..., None]
        origin = jnp.where((jnp.abs(as_float(first)) > EXACT) & (first != gap), first, 0)
    return _Warp(origin, jax.vmap(fit_marginal)(_sample(_numbers(paths, origin), layout)))


def _numbers(paths: Array, origin: Array) -> Array:
    """Subtract the origin from the readings, and return floats with NaN for a missing one."""
    rough, gap = as_float(paths) - as_float(origin), gap_of(paths.dtype)
    if gap is None:
        return rough
    exact = paths.astype(jnp.int32) - origin.astype(jnp.int32)  # whatever wraps around cancels
    return jnp.where(paths == gap, jnp.nan, jnp.where(abs(rough) < EXACT, as_float(exact), rough))


def _sample(paths: Array, layout: Layout) -> Float[Array, "channels laws values"]:
    """Sample rows that each share one law: up to 32 of a run's steps, or all of a process."""
    if layout.is_experiment:
        steps = np.unique(np.linspace(0, paths.shape[1] - 1, 32).round().astype(int))
        return paths[:, steps, : _SAMPLE // len(steps)]
    flat = paths.reshape(len(paths), 1, -1)
    return flat[:, :, :: flat.shape[2] // _SAMPLE | 1]


def _fit_scaler(values: Array, present: Array, axes: tuple[int, ...]) -> _Scaler:
    """Fit a mean and a scale over these axes. A step that never varies gets the others' scale."""
    rough = mean_over(values, present, axes)
    mean = rough + mean_over(values - rough, present, axes)  # exact where nothing varies
    variance = mean_over((values - mean) ** 2, present, axes)
    variance = jnp.where(variance > 0, variance, variance.mean(1, keepdims=True))
    return _Scaler(mean, jnp.where(variance > 0, jax.lax.rsqrt(variance + TINY), 1))


def _regressors(values: Array) -> Array:
    return jnp.concatenate([lagged(values, max(_REGRESSORS // len(values), 1)), values])


def _fit_whitening(values: Array, layout: Layout) -> Array:
    """Fit each variable's residual on the recent steps, and on earlier variables of its step.

    Those are the last rows of the inverse of a Cholesky factor.
    """
    regressors = _regressors(values)
    products = einsum("itn,jtn->tij", regressors, regressors) / regressors.shape[2]
    if not layout.is_experiment:
        products = products.mean(0, keepdims=True)
    identity = np.eye(len(regressors), dtype=np.float32)

    def inverse_factor(products: Array) -> Array:
        factor = cholesky(products + _RESOLVED * len(products) * identity)
        return jax.scipy.linalg.solve_triangular(factor, as_float(identity), lower=True)

    return jax.lax.map(unbatched_on_cpu(inverse_factor), products)[:, -len(values) :]


def _changes(levels: Array) -> Array:
    return levels[:2] - jnp.pad(levels[:2], ((0, 0), (1, 0), (0, 0)), "edge")[:, :-1]


def _are_counts(numbers: Array) -> Array:
    """Say whether each channel holds whole numbers, and more than two different ones."""
    values = jnp.nan_to_num(numbers)
    spans = values.max((1, 2), keepdims=True) - values.min((1, 2), keepdims=True)
    return jnp.all(values % 1 == 0, (1, 2), keepdims=True) & (spans > 1)
