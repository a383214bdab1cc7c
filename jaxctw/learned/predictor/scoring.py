"""The learned score `∂ log q / ∂z` at `z = 0`, along paths."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxctw.learned.plan import ChunkedBatch
from jaxctw.learned.predictor import network
from jaxctw.learned.predictor.network import Weights
from jaxctw.learned.predictor.series import Series


def chunk_scores(
    weights: Weights, series: Series, batch: ChunkedBatch
) -> Float[Array, "chunks d paths"]:
    """The score, summed over each scored chunk. No gradient is cut here.

    The units' derivatives in `z` are carried forward, one for each parameter. The read-out, which
    costs more, is differentiated once, in reverse.
    """
    d, paths = weights.filter_by_z.shape[1], series.inputs.shape[-1]
    origin = jnp.zeros((d, paths), series.inputs.dtype)
    axes = jnp.broadcast_to(jnp.eye(d, dtype=origin.dtype)[:, :, None], (d, d, paths))

    def one_chunk(carry: tuple[Array, Array], start: Array) -> tuple[tuple[Array, Array], Array]:
        state, slopes = carry
        following, units = network.chunk_units(weights, origin, state, series, start)
        direct, by_units = jax.grad(
            lambda z, h: network.chunk_log_likelihood(weights, z, h, series, start).sum(), (0, 1)
        )(origin, units)

        def through_units(z: Array, state: Array) -> tuple[Array, Array]:
            step = network.recurrence(weights, z)
            return jax.lax.scan(
                lambda c, x: ((step(c[0], x[0]), c[1] + c[0] * x[1]), None),
                (state, 0 * state),
                (series.chunk(start), by_units),
            )[0]

        slopes, sums = jax.vmap(lambda *t: jax.jvp(through_units, (origin, state), t)[1])(
            axes, slopes
        )
        return (following, slopes), direct + sums.sum(1)

    def warm(z: Array) -> Array:
        return network.warmed_state(weights, z, series, batch.warm_up)

    first = jax.vmap(lambda axis: jax.jvp(warm, (origin,), (axis,)), out_axes=(None, 0))(axes)
    return jax.lax.scan(one_chunk, first, batch.starts)[1]
