"""Memory that a predictor has missed, be it a context tree or a learned score.

If the predictor holds the memory, its residuals are martingale differences: they are uncorrelated
with all the past. So their correlations, at every lag and summed over runs of lags, are tested
against zero. One FFT gives them all.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxctw.base.jackknife import TINY
from jaxctw.base.tracing import as_float, einsum

SHORTEST_WINDOW, _LONGEST_WINDOW = 16, 1024  # lags of up to half a window are tested
_WIDTHS = (1, 4, 16, 64, 256)  # of the runs of lags; a smooth decay fills most of one of them
_FEWEST_STRETCHES = 64  # of a run's width in the sample; with fewer its sum is far from normal
_SIGNIFICANT = 5.5  # the normal score for one of thousands of lags: under 1% false alarms
_LEAST_NOISE = 0.25  # of the variance that independent residuals give a correlation


class LagSums(NamedTuple):
    """Correlations summed over runs of lags, and their variances if there is no memory."""

    values: Float[Array, "pairs runs"]
    variances: Float[Array, "pairs runs"]
    starts: np.ndarray
    widths: np.ndarray


def window_within(length: int) -> int:
    """The length of the windows that `length` scored symbols are cut into."""
    return min(_LONGEST_WINDOW, 2 ** (length.bit_length() - 1))


def predictable_share(
    residuals: Float[Array, "channels windows window"], skipped: int = 0
) -> Float[Array, ""]:
    """The share of the residuals' variance, which is 1, that lags past the `skipped` explain."""
    pairs = np.array(list(np.ndindex(len(residuals), len(residuals))))
    sums = lag_sums(residuals[:, None], pairs, as_float(np.ones((len(pairs), 1))))
    # If events are too rare ever to coincide, the measured noise misses nearly all of the true one.
    least = as_float(_LEAST_NOISE * sums.widths / residuals[0].size)[None]
    values = jnp.where((sums.starts >= skipped)[None], sums.values, 0)
    sums = sums._replace(values=values, variances=jnp.maximum(sums.variances, least))
    return explained(sums).sum() / len(residuals)


def distant_lags(
    residuals: Float[Array, "channels time paths"], skipped: int, longest: int, count: int
) -> Int[Array, " count"]:
    """The lags past the `skipped` whose correlations stand out most from their neighbours'.

    Where too few stand out, those just past the `skipped` make up the number.
    """
    longest, length = max(longest, skipped + count), residuals.shape[1]
    spectra = jnp.fft.rfft(jnp.tanh(residuals / 2), length + longest + 4, axis=1)
    products = jnp.fft.irfft(jnp.mean(jnp.abs(spectra) ** 2, 2), length + longest + 4)
    scores = products[:, : longest + 4] / (products[:, :1] + TINY) * residuals[0].size ** 0.5
    lags = np.arange(skipped + 1, longest + 1)
    spikes = scores[:, lags] - (scores[:, np.maximum(lags - 3, 1)] + scores[:, lags + 3]) / 2
    strength = jnp.minimum(spikes**2, scores[:, lags] ** 2).max(0)
    return jax.lax.top_k(jnp.where(strength > _SIGNIFICANT**2, strength, 0), count)[1] + lags[0]


def lag_sums(
    residuals: Float[Array, "channels points windows window"],
    pairs: np.ndarray,
    weights: Float[Array, "pairs points"],
) -> LagSums:
    """Compute the lagged correlations of pairs of channels, as weighted sums over the points.

    Each pair names a later channel, and then an earlier one.
    """
    count, points, windows, window = residuals.shape
    # Squares show the lags at which products vary more, as in bursts. The first channel has its
    # own, and the others share theirs.
    squares = [residuals[:1] ** 2, (residuals[min(count - 1, 1) :] ** 2).mean(0, keepdims=True)]
    spectra = jnp.fft.rfft(jnp.concatenate([residuals, *squares]))

    kinds, kind = np.unique(np.minimum(pairs, 1), axis=0, return_inverse=True)
    later, earlier = np.concatenate([pairs, count + kinds]).T
    weights = jnp.pad(weights, ((0, len(kinds)), (0, 0)), constant_values=1 / points)
    products = spectra[later] * spectra[earlier].conj() * weights[:, :, None, None]
    lagged = jnp.fft.irfft(products.sum((1, 2)))[:, 1 : window // 2 + 1] / (windows * window)
    correlations, spread = lagged[: len(pairs)], lagged[len(pairs) + kind.ravel()]

    # Shared keys couple the points, so the noise is read from the far lags. A periodic process
    # has memory there too, but no coupling can exceed that of identical paths.
    far = slice(window // 4, None)
    usual = jnp.maximum(spread[:, far].mean(1), TINY)
    most = usual * jnp.abs(weights[: len(pairs)]).sum(1) ** 2 / (windows * window)
    noise = jnp.minimum((correlations[:, far] ** 2).mean(1), most)
    variances = noise[:, None] * jnp.clip(spread / usual[:, None], 1, windows * window)

    starts, widths = _runs(windows, window)
    totals = jnp.pad(jnp.cumsum(jnp.stack([correlations, variances]), 2), ((0, 0), (0, 0), (1, 0)))
    values, variances = totals[..., starts + widths] - totals[..., starts]

    # A sum of rare events is far from normal, so none may count as less noisy than one such event.
    peaks = jnp.abs(residuals).max((2, 3))
    largest = (peaks[pairs[:, 0]] * peaks[pairs[:, 1]] * jnp.abs(weights[: len(pairs)])).max(1)
    least = jnp.maximum(noise, (largest / (windows * window)) ** 2)
    return LagSums(values, jnp.maximum(variances, least[:, None]), starts, widths)


def explained(sums: LagSums) -> Float[Array, " pairs"]:
    """The sum of the significant squared correlations, at the width that shows most of it."""
    widths, squares = sums.widths, sums.values**2
    found = jnp.where(squares > _SIGNIFICANT**2 * sums.variances, squares, 0)
    by_width = (widths == np.array(_WIDTHS)[:, None]) / widths
    return einsum("pr,wr->pw", found, as_float(by_width)).max(1)


def _runs(windows: int, window: int) -> np.ndarray:
    """The start and the width of every run of lags."""
    lags = window // 2
    widths = [w for w in _WIDTHS if w <= min(lags, max(windows * window // _FEWEST_STRETCHES, 1))]
    return np.array([(i, w) for w in widths for i in range(0, lags, w)], np.int32).T
