"""Features of a path, whose best linear combination is the learned score.

The first `d` are the predictor's own score, `∂ log q / ∂z` at `z = 0`. The rest let a solved last
layer mend it. They are the predictor's errors times what it knew beforehand, and waves in each
number, which no mixture of a few components has to fit.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctw.base.tracing import carry_like
from jaxctw.learned.predictor import network
from jaxctw.learned.predictor.blocks import block_products, block_sums
from jaxctw.learned.predictor.encoding import Encoding
from jaxctw.learned.predictor.marginal import CLASSES
from jaxctw.learned.predictor.network import Weights
from jaxctw.learned.predictor.series import (
    Chunk,
    Reader,
    Series,
    chunk_at,
    chunk_length,
    chunk_starts,
)
from jaxctw.runtime.devices import on_cpu
from jaxctw.runtime.workarounds import stored

_CPU_STEPS = 4096  # of all the paths in one chunk, so that they stay in a CPU's cache
_ERRORS = 3  # of a channel, whose weights may depend on the past
_NEVER = -10  # log odds against the likeliest class
# It is a squared residual less 1. Unbounded, one extreme run hid a gain of 20% in the dose case.
_LARGEST_SCALE_ERROR = 6
_FIXED_SHARE = 3  # one feature in this many, at the most, has a weight that ignores the past
_SHAPE_WAVES, _LEVEL_WAVES = 6, 40  # four levels 10 deviations apart need about this many


def features_along(
    weights: Weights, reader: Reader, series: Series, most: int, parts: int
) -> tuple[Float[Array, "features chunks*parts paths"], Float[Array, "C time paths"]]:
    """At most `most` features, summed over each part of each chunk; and each channel's residual.

    No gradient is cut here. The units' derivatives in `z` are carried forward, one for each
    parameter. The read-out, which costs more, is differentiated once, in reverse.
    """
    d, steps, paths = weights.filter_by_z.shape[1], len(reader.counted), series.classes.shape[2]
    length = chunk_length(steps)
    widest = _CPU_STEPS // length if on_cpu() else paths
    lanes = max(n for n in range(1, min(widest, paths) + 1) if paths % n == 0)
    origin = jnp.zeros((d, lanes), series.inputs.dtype)
    axes = jnp.broadcast_to(jnp.eye(d, dtype=origin.dtype)[:, :, None], (d, d, lanes))

    def one_block(series: Series) -> tuple[Array, Array]:
        def one_chunk(carry: tuple, start: Any) -> tuple[tuple, tuple]:
            chunk = chunk_at(series, reader, start)

            def along(*tangents: Array) -> tuple:
                run = jax.tree_util.Partial(network.chunk_units, weights, chunk)
                return jax.jvp(run, (origin, carry[0]), tangents)

            (state, units), (slopes, tangents) = jax.vmap(along, out_axes=(None, 0))(axes, carry[1])
            read_out = jax.tree_util.Partial(network.chunk_outputs, weights, chunk)
            outputs, backward, hidden = jax.vjp(
                read_out, jnp.tile(origin, length), units, has_aux=True
            )
            errors = jax.grad(lambda x: network.chunk_log_likelihood(x, chunk).sum())(outputs)
            direct, by_units = backward(errors)
            scores = direct.reshape(d, length, lanes) + (tangents * by_units[None]).sum(2)
            known = jnp.concatenate([hidden, jax.lax.collapse(units.swapaxes(0, 1), 1)])
            extra, residuals = _extra_features(chunk, outputs, errors, known, most - d, parts)
            features = jnp.concatenate([block_sums(stored(scores), -(-length // parts)), extra])
            return (state, slopes), (features, residuals)

        state = network.first_state(weights, origin)
        first = carry_like((state, state[None].repeat(d, axis=0)), weights, series)
        return jax.lax.scan(one_chunk, first, chunk_starts(steps))[1]

    features, residuals = jax.lax.map(one_block, in_blocks(series, lanes))
    return (
        features.transpose(2, 1, 3, 0, 4).reshape(features.shape[2], -1, paths),
        residuals.transpose(2, 1, 3, 0, 4).reshape(residuals.shape[2], -1, paths)[:, :steps],
    )


def wave_count(encoding: Encoding, d: int, most: int) -> int:
    """How many features are waves in a number. They come last."""
    channels = len(encoding.useful)
    return 0 if encoding.alphabet_size else channels * sum(_degrees(max(most - d, 0) // channels))


def in_blocks(arrays: Any, lanes: int) -> Any:
    """Arrays over paths, with a leading axis of blocks of `lanes` paths."""
    return jax.tree.map(lambda x: jnp.moveaxis(x.reshape(*x.shape[:-1], -1, lanes), -2, 0), arrays)


def _extra_features(
    chunk: Chunk, outputs: Array, errors: Float[Array, "C O N"], known: Array, most: int, parts: int
) -> tuple[Float[Array, "features parts paths"], Float[Array, "C steps paths"]]:
    """Where there is not room for all, each channel keeps the first of each kind."""
    (length, _, paths), channels = chunk.inputs.shape, len(errors)
    room = max(most, 0) // channels
    # The error of a class that never occurs is no residual, but a smooth function of the past.
    odds = chunk.log_odds
    errors *= (odds > odds.max(1, keepdims=True).clip(0) + _NEVER) | (odds == 0)
    if chunk.cells is None:
        main, fixed, waves = errors[:, :_ERRORS], errors[:, _ERRORS:], errors[:, :0]
        residuals = errors[:, 0]
    else:
        location, log_scale = outputs[:, CLASSES - 1], outputs[:, CLASSES]
        low, high, mode, missing = jnp.unstack(errors[:, : CLASSES - 1], axis=1)
        classes = (low - high) / 2 + mode + missing
        by_scale = _LARGEST_SCALE_ERROR * jnp.tanh(errors[:, CLASSES] / _LARGEST_SCALE_ERROR)
        main = jnp.stack([errors[:, CLASSES - 1], by_scale, classes], axis=1)
        shape = jnp.tanh((chunk.cells.middle - location) * jnp.exp(-log_scale.clip(-8, 8)) / 3)
        terms = map(_chebyshev, (shape, jnp.cos(np.pi * chunk.cells.place)), _degrees(room))
        waves = jnp.concatenate([*terms], 1) * (chunk.counted * (chunk.cells.width > 0))[:, None]
        fixed, residuals = errors[:, : CLASSES - 1], main[:, 0] + classes
    fixed = fixed[:, : room // _FIXED_SHARE]
    known = jnp.concatenate([jnp.ones_like(known[:1]), known, chunk.observed[::-1]])
    known = known[: (room - fixed.shape[1] - waves.shape[1]) // main.shape[1]]

    def by_path(x: Array) -> Array:
        return x.reshape(-1, length, paths)

    width = -(-length // parts)
    products = block_products(by_path(main), by_path(known), width)
    fixed, waves = (block_sums(stored(by_path(x)), width) for x in (fixed, waves))
    return jnp.concatenate([fixed, products, waves]), by_path(residuals)


def _degrees(room: int) -> tuple[int, int]:
    """Of a channel's waves, in its residual and in its level, if it has `room` features."""
    left = max(room // _FIXED_SHARE - (CLASSES - 1), 0)
    shape = min(_SHAPE_WAVES, left)
    return shape, min(_LEVEL_WAVES, room // 4, left - shape)


def _chebyshev(x: Float[Array, "C N"], count: int) -> Float[Array, "C count N"]:
    """The polynomials of degrees 1 to `count`."""
    terms = [jnp.ones_like(x), x]
    while len(terms) <= count:
        terms.append(2 * x * terms[-1] - terms[-2])
    return jnp.stack(terms, axis=1)[:, 1 : count + 1]
