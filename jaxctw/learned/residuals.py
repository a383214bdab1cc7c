"""Whether the predictor has missed part of the memory, such as lags that it does not read.

Its score then agrees with itself and stops improving, yet holds too little information. But its
residuals are still correlated with the past.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxctw.learned.cloud import AT_THETA
from jaxctw.learned.plan import CHUNK, ChunkedBatch
from jaxctw.learned.predictor import network
from jaxctw.learned.predictor.encoding import Cells
from jaxctw.learned.predictor.likelihood import log_likelihood
from jaxctw.learned.predictor.marginal import ATOMS
from jaxctw.learned.predictor.network import Weights
from jaxctw.learned.predictor.series import LONGEST_LAG, Series

_SERIES = 4  # of residuals, and of innovations: the cost grows as their square
_MATERIAL = 0.005  # of a residual's variance
_SIGNIFICANT = 5  # standard errors
_LEAST_VARIANCE = 1e-3  # the residual of a symbol that never occurs is smooth, and harmless


def misses_memory(weights: Weights, series: Series, batch: ChunkedBatch) -> Bool[Array, ""]:
    """Test the paths at θ, which come last in a round of evaluation, at lags up to their length."""
    half = max(int(AT_THETA * batch.paths / 2) - 1, 1)
    own = Series._make((*jax.tree.map(lambda x: x[..., -2 * half :], series[:-1]), series.distant))
    innovations = jnp.split(own.history, 2)[1][:_SERIES, LONGEST_LAG + batch.warm_up :]
    later, earlier = (
        jnp.fft.rfft(_standardized(x), 2 * x.shape[1], axis=1)
        for x in (_residuals(weights, own, batch), innovations)
    )
    spectra = (later[:, None] * earlier.conj()[None]).reshape(len(later), len(earlier), -1, 2, half)
    steps = innovations.shape[1]
    correlations = jnp.fft.irfft(spectra.mean(-1), axis=2)[:, :, 1:steps] / steps
    # The halves' noise is independent, so their product has none of it in its mean.
    terms = (correlations[..., 0] * correlations[..., 1]).reshape(len(later), -1)
    noise = jnp.sqrt(2 * jnp.sum(jnp.minimum(terms, 0) ** 2, 1))  # signal makes no term negative
    return jnp.any(terms.sum(1) > jnp.maximum(_MATERIAL, _SIGNIFICANT * noise))


def _residuals(
    weights: Weights, series: Series, batch: ChunkedBatch
) -> Float[Array, "K time paths"]:
    """The log likelihood's derivative in each channel's location, or in its logits."""
    origin = jnp.zeros((weights.filter_by_z.shape[1], series.inputs.shape[-1]), series.inputs.dtype)

    def one_chunk(state: Array, start: Array) -> tuple[Array, Array]:
        state, units = network.chunk_units(weights, origin, state, series, start)
        outputs, targets = network.chunk_outputs(weights, origin, units, series, start)
        slopes = jax.grad(lambda x: log_likelihood(x, targets).sum())(outputs)
        slopes = slopes[:, ATOMS] if isinstance(targets, Cells) else slopes
        return state, slopes.reshape(-1, CHUNK, origin.shape[1])[:_SERIES]

    first = network.warmed_state(weights, origin, series, batch.warm_up)
    found = jax.lax.scan(one_chunk, first, batch.starts)[1]
    return jax.lax.collapse(found.swapaxes(0, 1), 1, 3)


def _standardized(x: Array) -> Array:
    centred = x - x.mean((1, 2), keepdims=True)
    return centred * jax.lax.rsqrt(jnp.mean(centred**2, (1, 2), keepdims=True) + _LEAST_VARIANCE)
