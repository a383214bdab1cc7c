"""What the first paths at θ show: the encoding of the output, and fixed statistics of a path.

Those statistics show a step's effect before any network is trained.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxctw.base.tracing import as_float, einsum
from jaxctw.learned.predictor.encoding import Encoded, Encoding, fit_encoding
from jaxctw.learned.predictor.series import LONGEST_LAG, lag_counts
from jaxctw.learned.support import Range, range_of

_LEAST_DEVIATION = 0.02  # of a statistic, per step: one that never varies at θ is not exact
_TYPICAL_SIZE = 0.7  # of a bounded innovation; removing it makes products nearly centred
_SPIKE = 4.5  # standard errors, for one of hundreds of lags
WARM_UP_SHARE = 12  # one part in this of a stationary path is its start, which is not read


class Calibration(NamedTuple):
    """The encoding; the readings' range; and the statistics' means and deviations per step."""

    encoding: Encoding
    range: Range | None
    mean: Float[Array, " statistics"]
    deviation: Float[Array, " statistics"]


def calibrate(paths: Array, alphabet_size: int, clocked: bool) -> Calibration:
    """From paths `(channels, time, paths)` at θ."""
    first = 0 if clocked else paths.shape[1] // WARM_UP_SHARE
    encoding = fit_encoding(paths[:, first:], alphabet_size, clocked)
    encoded = encoding(paths)
    found = statistics(encoded, clocked)
    deviation = found.std(1, ddof=1) * (paths.shape[1] - first) ** 0.5
    if not clocked:  # single lags are alike, and so many that one would seem steady by chance
        deviation = deviation.at[:LONGEST_LAG].max(deviation[:32].mean())
    usual = None if alphabet_size else range_of(encoded, clocked, first)
    return Calibration(encoding, usual, found.mean(1), jnp.maximum(deviation, _LEAST_DEVIATION))


def statistics(encoded: Encoded, clocked: bool) -> Float[Array, "statistics paths"]:
    """Means of bounded terms.

    For a stationary process, the first `LONGEST_LAG` are the innovations' autocovariances. For an
    experiment, the simplest terms are also taken over each half, quarter and so on of a run.
    """
    first = 0 if clocked else encoded.values.shape[1] // WARM_UP_SHARE
    values, innovations = (4 * jnp.tanh(x[:, first:] / 4) for x in encoded[1:3])
    sizes = jnp.abs(innovations) - _TYPICAL_SIZE
    (_, length, paths), simple = values.shape, jnp.concatenate([values, innovations, sizes])
    sums = [
        simple.sum(1),
        einsum("itb,jtb->ijb", innovations, values),
        einsum("itb,jtb->ijb", innovations[:, 1:], values[:, :-1]),
    ]
    if clocked:
        times = np.arange(length)[None, :]
        parts = sorted({min(4**level, length) for level in range(1, length.bit_length())})
        rows = [times * count // length == np.arange(count)[:, None] for count in parts[:4]]
        sums += [einsum("wt,vtb->wvb", as_float(np.concatenate(rows)), simple)] if rows else []
    else:
        spectrum = jnp.fft.rfft(jnp.stack([innovations, sizes]), length + LONGEST_LAG, axis=2)
        products = jnp.fft.irfft(jnp.abs(spectrum) ** 2, length + LONGEST_LAG, axis=2)
        products, lags = products[:, :, 1 : LONGEST_LAG + 1], np.arange(1, LONGEST_LAG + 1)
        windows = as_float(lags[None, :] <= 2 ** np.arange(LONGEST_LAG.bit_length())[:, None])
        sums = [products[0].sum(0), einsum("wl,kvlb->kvwb", windows, products), *sums]
    return jnp.concatenate([part.reshape(-1, paths) for part in sums]) / length


def clock_terms(encoded: Encoded) -> Float[Array, "terms time paths"]:
    """What a clock can drive: the level, its noise, the spread and the memory."""
    values, innovations = (jnp.tanh(x / 2) for x in encoded[1:3])
    memory = innovations * jnp.roll(values, 1, axis=1)
    return jnp.concatenate([values, innovations, jnp.abs(innovations), memory])


def distant_lags(
    z_scores: Float[Array, "rows statistics"], variables: int, longest: int
) -> Int[Array, " lags"]:
    """The lags past the recent ones whose autocovariances stand out most from their neighbours'.

    Where too few stand out, the next after the recent ones make up the number.
    """
    recent, distant = lag_counts(variables)
    padded = jnp.pad(z_scores[:, :LONGEST_LAG], ((0, 0), (3, 3)), mode="edge")
    spikes = padded[:, 3:-3] - (padded[:, :-6] + padded[:, 6:]) / 2
    strength = jnp.max(jnp.minimum(spikes**2, padded[:, 3:-3] ** 2), 0)
    strength = strength[recent + 1 : max(longest, recent + 1 + distant)]
    strength = jnp.where(strength > _SPIKE**2, strength, 0)
    return jnp.sort(jax.lax.top_k(strength, distant)[1]) + recent + 2
