"""From a simulator's output, in any units, to numbers of order one that a network can read.

The encoding is fitted once, to paths at θ, and then held fixed. A stationary process has one for
all its steps. An experiment has one for each step, so arrays over steps have length 1 or `T`.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxctw.base.jackknife import TINY
from jaxctw.base.records import static_field
from jaxctw.base.tracing import as_float, einsum
from jaxctw.learned.predictor import marginal
from jaxctw.learned.predictor.marginal import ORDINARY, Marginal, mean_over
from jaxctw.runtime.workarounds import unbatched_on_cpu

_CODE_WIDTH = 16  # larger alphabets share this many random signs
_RAREST = 0.15  # the least scale of an indicator, so that a rare one stays small
_PAST_VALUES = 4  # in the linear autoregression, over all channels, though always one step
_SAMPLE, _SAMPLE_STEPS = 2**14, 32  # the values of a channel that its marginal law is read from
_FINEST = 1e-3  # the narrowest cell of a real value, in innovations
_EXACT = 2.0**23  # float32 holds every whole number up to twice this
_WILD = 1e3  # standard deviations, at which values are cut off so that nothing overflows
_RESOLVED = 1e-5  # of a variance or a norm: what float32 can tell from zero after a factorization

Paths = Float[Array, "C time paths"] | Int[Array, "C time paths"]


class Scale(NamedTuple):
    """What is subtracted from each variable at each step, and what it is then divided by."""

    mean: Float[Array, "V steps 1"]
    deviation: Float[Array, "V steps 1"]

    def __call__(self, values: Array, present: Array) -> Array:
        """Standardize. What is not `present` is 0."""
        return jnp.where(present, (values - self.mean) / self.deviation, 0)


class Cells(NamedTuple):
    """The interval that each ordinary number stands for, in innovations.

    Attributes:
        middle: of the interval.
        width: of the interval. It is 0 for a reading that is not ordinary, or that never varies.
        open: -1 if it has no lower end, as for a count of 0, and 1 if it has no upper end.
        place: where the number lies in the range of its channel, from 0 to 1.
    """

    middle: Float[Array, "C time paths"]
    width: Float[Array, "C time paths"]
    open: Int[Array, "C time paths"]
    place: Float[Array, "C time paths"]


class Encoded(NamedTuple):
    """Paths as the network reads them. A symbol has several variables, and a number has one.

    Attributes:
        levels: the variables, on one scale for all steps.
        values: the same, warped, and standardized at each step.
        innovations: what a linear autoregression leaves of those, standardized again.
        classes: each symbol, or which kind of reading each number is.
        cells: of the numbers.
    """

    levels: Float[Array, "V time paths"]
    values: Float[Array, "V time paths"]
    innovations: Float[Array, "V time paths"]
    classes: Int[Array, "C time paths"]
    cells: Cells | None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Encoding:
    """A fitted encoding.

    Attributes:
        origin: is subtracted first from whole numbers that are too large for a float to hold.
        marginals: of the channels. None for symbols.
        scales: of the levels, the values and the innovations.
        regression: from the recent and present values to the innovations.
        shares: how often each class occurs.
        varies: where a channel's ordinary readings are not all the same.
        useful: whether a channel is more than a linear function of what precedes it.
        alphabet_size: 0 for counts and real values.
    """

    origin: Array
    marginals: Marginal | None
    scales: tuple[Scale, Scale, Scale]
    regression: Float[Array, "steps V lags*V"]
    shares: Float[Array, "C classes steps"]
    varies: Bool[Array, "C steps"]
    useful: Bool[Array, " C"]
    alphabet_size: int = static_field()

    def __call__(self, paths: Paths) -> Encoded:
        """Encode. Numbers that are NaN are missing."""
        paths = paths if self.marginals is None else _less(paths, self.origin)
        raw, warped, classes = _variables(paths, self.marginals, self.alphabet_size)
        present = ~jnp.isnan(warped)
        values = self.scales[1](warped, present)
        innovations = self.scales[2](_regressed(self.regression, values), present)
        levels = self.scales[0](raw, present)
        if self.marginals is None:
            return Encoded(levels, values, innovations, classes, None)
        gain = 1 / (self.scales[1].deviation * self.scales[2].deviation)
        counted = (classes == ORDINARY) & self.varies[:, :, None]
        cells = jax.vmap(_cells)(self.marginals, as_float(paths), innovations, gain, counted)
        return Encoded(levels, values, innovations, classes, cells)


def fit_encoding(paths: Paths, alphabet_size: int, clocked: bool) -> Encoding:
    """Fit to paths at θ. If they are `clocked`, each step has a law of its own."""
    axes = (2,) if clocked else (1, 2)
    marginals, useful = None, jnp.ones(len(paths), bool)
    origin = jnp.zeros((len(paths), 1, 1), jnp.int32)
    if not alphabet_size:
        if paths.dtype.kind in "iu":
            origin = jnp.where(as_float(paths[:, :1, :1]) ** 2 > _EXACT**2, paths[:, :1, :1], 0)
        paths = _less(paths, origin)
        marginals = jax.vmap(marginal.fit_marginal)(_sample(paths, clocked))
        useful = _are_useful(paths, axes)
    raw, warped, classes = _variables(paths, marginals, alphabet_size)
    present, count = ~jnp.isnan(warped), alphabet_size or marginal.CLASSES
    ordinary = present if alphabet_size else classes == ORDINARY

    scale = _scale(warped, present, axes)
    values = scale(warped, present)
    lagged = _with_lags(values)
    covariance = einsum("itb,jtb->tij", lagged, lagged) / lagged.shape[2]
    covariance = covariance if clocked else covariance.mean(0, keepdims=True)
    regression = jax.vmap(unbatched_on_cpu(_regression))(covariance)[:, -len(values) :]
    scales = (
        _scale(raw, present, (1, 2)),
        scale,
        _scale(_regressed(regression, values), ordinary, axes),
    )

    members = classes[:, None] == np.arange(count)[None, :, None, None]
    shares = as_float(members.sum(3)) / paths.shape[2]
    pooled = shares.mean(2, keepdims=True)
    shares = shares + 2 * pooled / paths.shape[2] if clocked else pooled
    lowest, highest = (jnp.where(ordinary, s * warped, jnp.inf).min(axes) for s in (1, -1))
    varies = (lowest < -highest).reshape(len(values), -1)[: len(paths)]
    return Encoding(origin, marginals, scales, regression, shares, varies, useful, alphabet_size)


def tamed(x: Array) -> Array:
    """The identity to about 4, and never past 12."""
    x = jnp.clip(x, -_WILD, _WILD)
    return x * jax.lax.rsqrt(1 + x**2 / 144)


def _less(paths: Array, origin: Array) -> Array:
    """The difference, as floats. It is exact where it is small."""
    rough = as_float(paths) - as_float(origin)
    if paths.dtype.kind not in "iu":
        return rough
    exact = paths.astype(jnp.int32) - origin.astype(jnp.int32)  # whatever wraps around cancels
    return jnp.where(jnp.abs(rough) < _EXACT, as_float(exact), rough)


def _variables(paths: Paths, marginals: Marginal | None, size: int) -> tuple[Array, Array, Array]:
    """The variables as they are and warped, and the classes."""
    if marginals is not None:
        paths = as_float(paths)
        linear, classes = jax.vmap(lambda m, x: (m.linear(x), m.classes(x)))(marginals, paths)
        return linear, jnp.arcsinh(linear), classes
    if size <= _CODE_WIDTH + 1:
        codes = as_float(paths[:, None] == np.arange(1, size)[None, :, None, None])
    else:
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_CODE_WIDTH, size))
        codes = jnp.moveaxis(as_float(signs)[:, paths.astype(jnp.int32)], 0, 1)
    codes = codes.swapaxes(0, 1).reshape(-1, *paths.shape[1:])  # the channel varies fastest
    return codes, codes, paths.astype(jnp.int32)


def _cells(law: Marginal, values: Array, innovations: Array, gain: Array, counted: Array) -> Cells:
    here, half = law.scaled(values), law.resolution / law.spread / 2
    # Cells must tile exactly. Where they overlap, training puts a spike there and learns no more.
    up, down = _warped_step(here, half), _warped_step(here, -half)
    low, high = jnp.arcsinh(law.scaled(law.ends))
    below, above = law.closed[0] & (values <= law.ends[0]), law.closed[1] & (values >= law.ends[1])
    return Cells(
        jnp.where(counted, innovations + gain * (up + down) / 2, 0),
        jnp.where(counted, jnp.maximum(gain * (up - down), _FINEST), 0),
        above.astype(jnp.int8) - below.astype(jnp.int8),
        jnp.where(counted, (jnp.arcsinh(here) - low) / (high - low + TINY), 0).clip(0, 1),
    )


def _warped_step(start: Array, step: Array) -> Array:
    """`asinh(start + step) - asinh(start)`, in a form in which nothing cancels."""
    end = start + step
    first, second = end * jnp.sqrt(1 + start**2), start * jnp.sqrt(1 + end**2)
    alike = start * end > 0
    stable = step * ((end + start) / jnp.where(alike, first + second, 1))
    return jnp.arcsinh(jnp.where(alike, stable, first - second))


def _sample(paths: Array, clocked: bool) -> Float[Array, "C steps values"]:
    if clocked:
        steps = np.unique(np.linspace(0, paths.shape[1] - 1, _SAMPLE_STEPS).round().astype(int))
        return paths[:, steps, : _SAMPLE // len(steps)]
    flat = paths.reshape(len(paths), 1, -1)
    return flat[:, :, :: flat.shape[2] // _SAMPLE | 1]


def _scale(values: Array, counted: Array, axes: tuple[int, ...]) -> Scale:
    """A step that hardly varies is not magnified if it is because its events are rare."""
    first = mean_over(values, counted, axes)
    mean = first + mean_over(values - first, counted, axes)  # exact where nothing varies
    variance = mean_over((values - mean) ** 2, counted, axes)
    size = mean_over(jnp.abs(values - mean), counted, axes)
    pooled = variance.mean(1, keepdims=True)
    is_rare = size**2 <= _RAREST**2 * variance  # as for an indicator
    variance = jnp.where(is_rare, jnp.maximum(variance, _RAREST**2 * pooled), variance)
    return Scale(mean, jnp.where(variance > 0, jnp.sqrt(variance), 1))


def _are_useful(paths: Array, axes: tuple[int, ...]) -> Bool[Array, " C"]:
    """A channel that others determine, as a total does, adds nothing but rounding."""
    if len(paths) == 1:
        return jnp.ones(1, bool)
    paths = paths[:, :, : max(_SAMPLE // paths.shape[1], 8)]
    present = ~jnp.isnan(paths)
    now = jnp.where(present, paths - mean_over(paths, present, axes), 0)
    if len(axes) == 1:  # before the first step, nothing has happened yet
        now, paths = (jnp.pad(x, ((0, 0), (1, 0), (0, 0))) for x in (now, paths))
    columns = jnp.concatenate([now[:, :-1], now[:, 1:]]).reshape(2 * len(now), -1)
    norms = jnp.linalg.norm(columns, axis=1)
    factor = unbatched_on_cpu(lambda x: jnp.linalg.qr(x, "r"))(
        (columns / (norms[:, None] + TINY)).T
    )
    rounding = jnp.finfo(now.dtype).eps * jnp.sqrt(jnp.nansum(paths**2, (1, 2)))
    left = (jnp.abs(jnp.diag(factor)) * norms)[len(now) :]
    return (left > _RESOLVED * norms[len(now) :] + rounding) | ~present.all((1, 2))


def _regression(covariance: Array) -> Array:
    """Row `i` takes variable `i` to its residual on those before it."""
    identity = jnp.eye(len(covariance), dtype=covariance.dtype)
    factor = jnp.linalg.cholesky(covariance + _RESOLVED * len(covariance) * identity)
    return jnp.diag(factor)[:, None] * jax.scipy.linalg.solve_triangular(
        factor, identity, lower=True
    )


def _regressed(regression: Array, values: Array) -> Array:
    lagged = _with_lags(values)
    if len(regression) == 1:
        return einsum("vk,ktb->vtb", regression[0], lagged)
    return einsum("tvk,ktb->vtb", regression, lagged)


def _with_lags(values: Array) -> Array:
    """The values some steps back, and so on to the present ones, stacked."""
    order = max(_PAST_VALUES // len(values), 1)
    padded = jnp.pad(jnp.clip(values, -_WILD, _WILD), ((0, 0), (order, 0), (0, 0)))
    return jnp.concatenate([padded[:, i : i + values.shape[1]] for i in range(order + 1)])
