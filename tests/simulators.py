"""Small simulators for the tests. Calls that share `SIZES` also share most of their compiling."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxctw

SIZES = {"alphabet_size": 2, "depth": 1, "budget": 100_000}
KEY = jax.random.key(0)
CHAIN = jaxctw.sources.symmetric_chain()
KL = jaxctw.KLCurvature(step=0.8)


def chain_information(theta):
    return np.exp(theta) / (1 + np.exp(theta)) ** 2


def logit_coin(key, theta, length):
    return jax.random.bernoulli(key, jax.nn.sigmoid(theta), (length,))


def flipping(key, p, length):
    """A binary chain from state 0 that flips with probability `p`: `I = 1 / (p (1 - p))`."""
    return jnp.cumsum(jax.random.uniform(key, (length,)) < p) % 2


def runs(simulate, theta, count, over=None, **options):
    """Stacked estimates from one program. With `over`, the first two are functions of its point."""

    def estimate(key, *point):
        given = (simulate(*point), theta(*point)) if point else (simulate, theta)
        return jaxctw.fisher_information(*given, key, **SIZES | options)

    return jaxctw.replicate(estimate, KEY, count, over, batch_size=1, devices=1, progress=False)
