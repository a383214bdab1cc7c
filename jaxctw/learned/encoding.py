"""From a simulator's output, in any units, to variables of order one.

A stationary process has one encoding for all its steps. An experiment is `clocked`, and has one for
each step. The map is one-to-one, so it leaves the information as it is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctw.base.jackknife import TINY
from jaxctw.base.tracing import as_float, einsum
from jaxctw.data.missing import gap_of
from jaxctw.learned import marginal
from jaxctw.learned.fitting import LIMIT, Fitted, cholesky, mean_over, standardized
from jaxctw.runtime.workarounds import unbatched_on_cpu

_CODES = 16  # variables for the symbols of one step; a larger alphabet shares random signs
_REGRESSORS = 6  # past values in the linear autoregression, though always one whole step
_SAMPLE = 2**13  # values of a channel that its marginal law is read from
_EXACT = 2.0**23  # float32 holds every whole number up to twice this
_RESOLVED = 1e-5  # of a variance: what float32 can tell from zero after a factorization


class Encoded(NamedTuple):
    """Paths as variables: one for each channel of numbers, and several for one of symbols.

    Attributes:
        levels: the readings, on one linear scale for all steps.
        places: where each lies among the warped readings of all steps, mostly from 0 to 1.
            For symbols, the symbols themselves.
        values: the warped readings, standardized at each step.
        innovations: what a linear autoregression leaves of those, standardized again.
        changes: of a run's first two channels since the step before, standardized. The law of
            counts is often sharp in these. For other readings they are out of every bump's reach.
        classes: which kind of reading each is, as `marginal` numbers them.
    """

    levels: Float[Array, "V time paths"]
    places: Float[Array, "channels time paths"]
    values: Float[Array, "V time paths"]
    innovations: Float[Array, "V time paths"]
    changes: Float[Array, "2 time paths"]
    classes: Array


def encode(paths: Array, fitted: Fitted, alphabet_size: int, clocked: bool) -> Encoded:
    """Of paths `(channels, time, paths)`. A number that is NaN is missing, and is encoded as 0."""
    if alphabet_size:
        linear = warped = _codes(paths, alphabet_size)
        places = as_float(paths)
        classes = jnp.zeros(linear.shape, jnp.int8)
    else:
        numbers = _numbers(paths, fitted)
        law = fitted(lambda: jax.vmap(marginal.fit_marginal)(_sample(numbers, clocked)))
        linear, classes = jax.vmap(lambda own, x: (own.linear(x), own.classes(x)))(law, numbers)
        warped, bulk = jnp.arcsinh(linear), jnp.arcsinh(jax.vmap(type(law).scaled)(law, law.bulk))
        low, high = bulk.T[:, :, None, None]
        places = jnp.nan_to_num((warped - low) / jnp.where(high > low, high - low, 1), nan=0.5)
        places = places.clip(-1, 2)
    present = classes != marginal.MISSING
    levels = _standardized(linear, present, (1, 2), fitted)
    values = _standardized(warped, present, (2,) if clocked else (1, 2), fitted)
    innovations = jnp.where(present, _innovations(values, clocked, fitted), 0)
    changes = levels[:0]
    if clocked and not alphabet_size:  # in a rate, they add more variance between blocks than score
        steps = levels[:2] - jnp.pad(levels[:2], ((0, 0), (1, 0), (0, 0)), "edge")[:, :-1]
        are_counts = fitted(lambda: _are_whole(numbers[:2]))
        changes = jnp.where(are_counts, standardized(steps, fitted), 2 * LIMIT)
    levels, values, innovations = (x.clip(-LIMIT, LIMIT) for x in (levels, values, innovations))
    return Encoded(levels, places, values, innovations, changes, classes)


def lagged(values: Array, count: int) -> Array:
    """The variables one step back, and so on to `count` steps back, with zeros before the start."""
    padded = jnp.pad(values, ((0, 0), (count, 0), (0, 0)))
    return jnp.concatenate([padded[:, i : i + values.shape[1]] for i in range(count)[::-1]])


def _codes(symbols: Array, size: int) -> Array:
    width = max(_CODES // len(symbols), 3)
    table = np.eye(size)[1:]
    if size - 1 > width:
        table = np.random.default_rng(0).choice([0.0, 1.0], (width, size))
    return jax.lax.collapse(as_float(table)[:, symbols.astype(jnp.int32)], 0, 2)


def _numbers(paths: Array, fitted: Fitted) -> Array:
    """Floats. Whole numbers too large for a float to hold are counted from one of them."""
    gap = gap_of(paths.dtype)

    def first_reading() -> Array:
        flat = paths.reshape(len(paths), -1)
        first = jnp.take_along_axis(flat, jnp.argmax(flat != gap, 1, keepdims=True), 1)[..., None]
        return jnp.where((jnp.abs(as_float(first)) > _EXACT) & (first != gap), first, 0)

    origin = fitted(lambda: jnp.zeros_like(paths[:, :1, :1]) if gap is None else first_reading())
    rough = as_float(paths) - as_float(origin)
    if gap is None:
        return rough
    exact = paths.astype(jnp.int32) - origin.astype(jnp.int32)  # whatever wraps around cancels
    return jnp.where(paths == gap, jnp.nan, jnp.where(abs(rough) < _EXACT, as_float(exact), rough))


def _are_whole(paths: Array) -> Array:
    """For each channel: whether it holds whole numbers, and more than two."""
    values = jnp.nan_to_num(paths)
    spans = values.max((1, 2), keepdims=True) - values.min((1, 2), keepdims=True)
    return jnp.all(values % 1 == 0, (1, 2), keepdims=True) & (spans > 1)


def _sample(paths: Array, clocked: bool) -> Float[Array, "channels laws values"]:
    """Rows that each share one law: up to 32 of an experiment's steps, or all of a process."""
    if clocked:
        steps = np.unique(np.linspace(0, paths.shape[1] - 1, 32).round().astype(int))
        return paths[:, steps, : _SAMPLE // len(steps)]
    flat = paths.reshape(len(paths), 1, -1)
    return flat[:, :, :: flat.shape[2] // _SAMPLE | 1]


def _standardized(values: Array, present: Array, axes: tuple[int, ...], fitted: Fitted) -> Array:
    """A step that never varies at θ gets the scale of the others."""

    def moments() -> tuple[Array, Array]:
        rough = mean_over(values, present, axes)
        mean = rough + mean_over(values - rough, present, axes)  # exact where nothing varies
        variance = mean_over((values - mean) ** 2, present, axes)
        variance = jnp.where(variance > 0, variance, variance.mean(1, keepdims=True))
        return mean, jnp.where(variance > 0, jax.lax.rsqrt(variance + TINY), 1)

    mean, scale = fitted(moments)
    return jnp.where(present, (values - mean) * scale, 0).clip(-(LIMIT**3), LIMIT**3)


def _innovations(values: Array, clocked: bool, fitted: Fitted) -> Array:
    """Each variable's residual on the recent steps, and on the variables before it in its own."""
    recent = jnp.concatenate([lagged(values, max(_REGRESSORS // len(values), 1)), values])

    def whitening() -> Array:
        products = einsum("itn,jtn->tij", recent, recent) / recent.shape[2]
        products = products if clocked else products.mean(0, keepdims=True)
        return jax.lax.map(unbatched_on_cpu(_inverse_factor), products)[:, -len(values) :]

    weights = fitted(whitening)
    if clocked:
        return einsum("tvk,ktn->vtn", weights, recent)
    return einsum("vk,ktn->vtn", weights[0], recent)


def _inverse_factor(products: Array) -> Array:
    identity = jnp.eye(len(products), dtype=products.dtype)
    factor = cholesky(products + _RESOLVED * len(products) * identity)
    return jax.scipy.linalg.solve_triangular(factor, identity, lower=True)
