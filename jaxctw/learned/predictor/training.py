"""Train the predictor by log loss, on one round of paths."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from jaxctw.base.tracing import carry_like
from jaxctw.learned.plan import CHUNK, UPDATES, Plan
from jaxctw.learned.predictor.network import (
    Weights,
    chunk_log_likelihood,
    chunk_units,
    warmed_state,
)
from jaxctw.learned.predictor.optimizer import shampoo
from jaxctw.learned.predictor.series import Series

_RATE = 0.003  # twice this left about half as much again unlearned
_WARM_UP = 20  # updates over which the rate rises; it then falls in a line
_AVERAGING = 6  # the running mean of the weights spans one part in this many of the updates so far
_OPTIMIZER = optax.chain(optax.clip_by_global_norm(1.0), shampoo())


class Learner(NamedTuple):
    """The weights, their running mean, which is what predicts, and the optimizer's state."""

    weights: Weights
    averaged: Weights
    optimizer: Any

    def in_units(self, factors: Float[Array, " d"]) -> "Learner":
        """For a `z` whose units are `factors` times as large."""
        weights, averaged = self.weights.in_units(factors), self.averaged.in_units(factors)
        return Learner(weights, averaged, self.optimizer)


def new_learner(weights: Weights) -> Learner:
    """Before the first update."""
    return Learner(weights, weights, _OPTIMIZER.init(weights))


def train(
    learner: Learner,
    series: Series,
    z: Float[Array, "d paths"],
    valid: Array,
    index: Array,
    plan: Plan,
) -> Learner:
    """Go through round `index` in time order, a minibatch of paths at a time."""
    groups, total = plan.main.paths // plan.minibatch, plan.training_rounds * plan.updates

    # At the full rate, ten times the updates let the weights wander: the neuron case was 53% off.
    highest = _RATE * min(UPDATES / total, 1) ** 0.5

    def grouped(array: Array) -> Array:
        return jnp.moveaxis(array.reshape(*array.shape[:-1], groups, -1), -2, 0)

    parts = jax.tree.map(grouped, (series[:-1], z, valid))

    def update(carry: tuple[Learner, Array], at: tuple) -> tuple[tuple[Learner, Array], None]:
        (learner, states), (count, chunk, group) = carry, at
        part, z, valid = jax.tree.map(lambda x: x[group], parts)

        def loss(weights: Weights) -> tuple[Array, Array]:
            start = plan.main.warm_up + chunk * CHUNK
            own = Series._make((*part, series.distant))
            state, units = chunk_units(weights, z, states[group], own, start)
            terms = chunk_log_likelihood(weights, z, units, own, start)
            return -jnp.where(valid[None, :], terms, 0).mean(), state

        gradients, state = jax.grad(loss, has_aux=True)(learner.weights)
        directions, optimizer = _OPTIMIZER.update(gradients, learner.optimizer, count=count)
        directions = jax.tree.map(jnp.add, directions, learner.weights.decay())
        rate = highest * jnp.minimum((count + 1) / _WARM_UP, 1) * (1.02 - count / total)
        weights = jax.tree.map(
            lambda w, u: w - rate.astype(w.dtype) * u, learner.weights, directions
        )
        share = (_AVERAGING / (count + _AVERAGING)).astype(z.dtype)
        averaged = optax.incremental_update(weights, learner.averaged, share)
        return (Learner(weights, averaged, optimizer), states.at[group].set(state)), None

    chunk, group = np.indices((plan.main.chunks, groups), np.int32).reshape(2, -1)

    def epoch(learner: Learner, counts: Array) -> tuple[Learner, None]:
        states = grouped(warmed_state(learner.weights, z, series, plan.main.warm_up))
        return jax.lax.scan(update, (learner, states), (counts, chunk, group))[0][0], None

    counts = index * plan.updates + np.arange(plan.updates, dtype=np.int32)
    return jax.lax.scan(epoch, carry_like(learner, z), counts.reshape(plan.epochs, -1))[0]
