"""Train the predictor by log loss, on one round of paths."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from jaxctw.base.tracing import as_float, carry_like
from jaxctw.learned.predictor import network
from jaxctw.learned.predictor.network import Weights
from jaxctw.learned.predictor.optimizer import shampoo
from jaxctw.learned.predictor.scoring import in_blocks
from jaxctw.learned.predictor.series import Reader, Series, chunk_at, chunk_starts
from jaxctw.learned.schedule import UPDATES, Schedule

_RATE = 0.003  # doubling this raised what is unlearned by about half
_WARM_UP = 20  # updates over which the rate rises; it then falls in a line
_LAST_RATE = 0.02  # of the highest
_DECAY = 2.0  # the pull toward zero, which keeps the read-out from fitting noise in the many lags
_AVERAGING = 4  # the running mean of the weights spans one part in this many of the updates so far


def _decayed(weights: Weights) -> Weights:
    return jax.tree.map(lambda _: False, weights)._replace(hidden=True, output=True)


_OPTIMIZER = optax.chain(
    optax.clip_by_global_norm(1.0), shampoo(), optax.add_decayed_weights(_DECAY, _decayed)
)


class Learner(NamedTuple):
    """The weights, their running mean, which is what predicts, and the optimizer's state."""

    weights: Weights
    averaged: Weights
    optimizer: Any


def new_learner(weights: Weights) -> Learner:
    """Before the first update."""
    return Learner(weights, weights, _OPTIMIZER.init(weights))


def train(
    learner: Learner,
    reader: Reader,
    series: Series,
    z: Float[Array, "d paths"],
    arms: Array,
    index: Array,
    schedule: Schedule,
) -> Learner:
    """Go through round `index` in time order, a block of paths at a time."""
    blocks, starts = in_blocks((series, z, arms >= 0), schedule.lanes), chunk_starts(schedule.steps)
    count = schedule.paths // schedule.lanes
    updates = schedule.epochs * len(starts) * count
    total = schedule.trained * updates
    # At the full rate, ten times the updates let the weights wander: the neuron case was 53% off.
    highest = _RATE * min(UPDATES[schedule.clocked] / total, 1) ** 0.5
    rise = optax.linear_schedule(1 / _WARM_UP, 1, _WARM_UP)
    fall = optax.linear_schedule(highest, _LAST_RATE * highest, total)

    def update(carry: tuple[Learner, Array], at: tuple) -> tuple[tuple[Learner, Array], None]:
        (learner, states), (done, start, block) = carry, at
        part, z, valid = jax.tree.map(lambda x: x[block], blocks)
        chunk, state = chunk_at(part, reader, start), jnp.where(start > 0, states[block], 0)

        def loss(weights: Weights) -> tuple[Array, Array]:
            following, units = network.chunk_units(weights, chunk, z, state)
            outputs, _ = network.chunk_outputs(weights, chunk, jnp.tile(z, len(units)), units)
            terms = network.chunk_log_likelihood(outputs, chunk)
            return -jnp.where(jnp.tile(valid, len(units)), terms, 0).mean(), following

        gradients, state = jax.grad(loss, has_aux=True)(learner.weights)
        moves, optimizer = _OPTIMIZER.update(
            gradients, learner.optimizer, learner.weights, count=done
        )
        rate = as_float(rise(done) * fall(done)) * chunk.counted.any()
        weights = optax.tree.add_scale(learner.weights, -rate, moves)
        share = as_float(_AVERAGING / (done + _AVERAGING))
        averaged = optax.incremental_update(weights, learner.averaged, share)
        return (Learner(weights, averaged, optimizer), states.at[block].set(state)), None

    # Blocks take turns at each chunk, so that neighbouring updates are independent. For an
    # experiment they would all be of one time, so there each block is finished first.
    if schedule.clocked:
        _, block, chunk = np.indices((schedule.epochs, count, len(starts)), np.int32).reshape(3, -1)
    else:
        _, chunk, block = np.indices((schedule.epochs, len(starts), count), np.int32).reshape(3, -1)
    done = index * updates + np.arange(updates, dtype=np.int32)
    states = in_blocks(network.first_state(learner.weights, z), schedule.lanes)
    first = carry_like((learner, states), z, series)
    return jax.lax.scan(update, first, (done, starts[chunk], block))[0][0]
