"""Fixed statistics of a path. They show a step's effect before any predictor is trained."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxctw.base.tracing import as_float, einsum
from jaxctw.learned.predictor.encoding import Encoded
from jaxctw.learned.predictor.series import LONGEST_LAG, lag_counts

_LEAST_DEVIATION = 0.02  # of a statistic, per step: one that never varies at θ is not exact
_TYPICAL_SIZE = 0.7  # of a bounded innovation; removing it makes products nearly centred


class Baseline(NamedTuple):
    """The statistics at θ: their means, and their long-run standard deviations per step."""

    mean: Float[Array, " statistics"]
    deviation: Float[Array, " statistics"]


def summaries(encoded: Encoded, warm_up: int) -> Float[Array, "statistics paths"]:
    """Means of bounded terms. The first `LONGEST_LAG` are the innovations' autocovariances."""
    values, innovations = (_bounded(x[:, warm_up:]) for x in encoded[:2])
    sizes = jnp.abs(innovations) - _TYPICAL_SIZE
    length, paths = values.shape[1:]
    spectrum = jnp.fft.rfft(jnp.stack([innovations, sizes]), length + LONGEST_LAG, axis=2)
    products = jnp.fft.irfft(jnp.abs(spectrum) ** 2, length + LONGEST_LAG, axis=2)
    products = products[:, :, 1 : LONGEST_LAG + 1]
    lags = np.arange(1, LONGEST_LAG + 1)
    windows = as_float(lags[None, :] <= 2 ** np.arange(LONGEST_LAG.bit_length())[:, None])
    sums = [
        products[0].sum(0),
        einsum("wl,kvlb->kvwb", windows, products),
        jnp.stack([values, innovations, sizes]).sum(2),
        einsum("itb,jtb->ijb", innovations, values),
        einsum("itb,jtb->ijb", innovations[:, 1:], values[:, :-1]),
    ]
    return jnp.concatenate([part.reshape(-1, paths) for part in sums]) / length


def baseline_of(found: Float[Array, "statistics paths"], length: int) -> Baseline:
    """From independent paths at θ, of `length` steps each."""
    deviation = found.std(1, ddof=1) * length**0.5
    # Single lags are alike, and so many that one would seem far too steady by chance.
    floor = jnp.where(np.arange(len(found)) < LONGEST_LAG, jnp.median(deviation[:32]), 0)
    return Baseline(found.mean(1), jnp.maximum(deviation, jnp.maximum(floor, _LEAST_DEVIATION)))


def distant_lags(z_scores: Float[Array, "rows statistics"], values: int) -> Int[Array, " lags"]:
    """The lags past the recent ones whose autocovariances stand out most from their neighbours'."""
    recent, distant = lag_counts(values)
    padded = jnp.pad(z_scores[:, :LONGEST_LAG], ((0, 0), (3, 3)), mode="edge")
    spikes = padded[:, 3:-3] - (padded[:, :-6] + padded[:, 6:]) / 2
    strength = jnp.max(jnp.minimum(spikes**2, padded[:, 3:-3] ** 2), 0)[recent + 1 :]
    return jnp.sort(jax.lax.top_k(strength, distant)[1]) + recent + 2


def _bounded(x: Array) -> Array:
    return 4 * jnp.tanh(x / 4)
