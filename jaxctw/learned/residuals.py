"""Whether the predictor has missed part of the memory, such as lags that it does not read.

Its score then agrees with itself and stops improving, yet holds too little information. But its
residuals are still correlated with the past.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxctw.diagnostics.memory import predictable_share, window_within
from jaxctw.learned.cloud import AT_THETA
from jaxctw.learned.plan import CHUNK, ChunkedBatch
from jaxctw.learned.predictor import network
from jaxctw.learned.predictor.encoding import Cells
from jaxctw.learned.predictor.likelihood import log_likelihood
from jaxctw.learned.predictor.marginal import ATOMS
from jaxctw.learned.predictor.network import Weights
from jaxctw.learned.predictor.series import Series

_SERIES = 4  # of residuals, and of innovations: the cost grows as their square
_MATERIAL = 0.005  # of a residual's variance
_LEAST_VARIANCE = 1e-3  # the residual of a symbol that never occurs is smooth, and harmless


def misses_memory(weights: Weights, series: Series, batch: ChunkedBatch) -> Bool[Array, ""]:
    """Test the paths at θ, which come last in a round of evaluation."""
    count = 2 * max(int(AT_THETA * batch.paths / 2) - 1, 1)
    own = Series._make((*jax.tree.map(lambda x: x[..., -count:], series[:-1]), series.distant))
    residuals = _standardized(_residuals(weights, own, batch)).mT
    window = window_within(residuals.shape[2])
    whole = residuals[:, :, residuals.shape[2] % window :]
    return predictable_share(whole.reshape(len(whole), -1, window)) > _MATERIAL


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
