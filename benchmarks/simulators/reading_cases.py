"""Simple processes whose readings are awkward, each with its information in closed form."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.stats


@dataclasses.dataclass(frozen=True)
class ReadingCase:
    """A simulator at a parameter value."""

    simulate: Callable[..., Any]
    theta: list[float]
    information: np.ndarray
    bounds: Any = None

    def truth(self) -> np.ndarray:
        """The information rate."""
        return self.information


def wander(key: Any, theta: Any, length: int) -> Any:
    """A Gaussian AR(1) about 300. θ is the coefficient and the shocks' deviation."""
    shocks = theta[1] * jax.random.normal(key, (length,))
    return 300 + jax.lax.scan(lambda x, e: (theta[0] * x + e, x), 0.0, shocks)[1]


def wander_about(key: Any, theta: Any, length: int) -> Any:
    """The same, with the mean as a third parameter."""
    return wander(key, theta[:2], length) - 300 + theta[2]


def censored(key: Any, theta: Any, length: int) -> Any:
    """Log-normal times, with those past 1 recorded as 1. θ is their logs' mean and spread."""
    return jnp.minimum(jnp.exp(theta[0] + theta[1] * jax.random.normal(key, (length,))), 1)


def cut_off(key: Any, theta: Any, length: int) -> Any:
    """The same law, cut off at `exp(0.5)`, where it is wide enough for its skew to matter."""
    return jnp.exp(jnp.minimum(theta[0] + theta[1] * jax.random.normal(key, (length,)), 0.5))


def _censored_information(limit: float, deviation: float) -> np.ndarray:
    """Of a normal law that is censored `limit` deviations above its mean."""
    below, density = scipy.stats.norm.cdf(limit), scipy.stats.norm.pdf(limit)
    cross = -density * (limit**2 + 1)
    seen = [[below - limit * density, cross], [cross, 2 * below + limit * cross]]
    return (seen + np.outer(*2 * [[density, limit * density]]) / (1 - below)) / deviation**2


def levels(key: Any, theta: Any, length: int) -> Any:
    """Four levels 10 apart. θ is the chance that the level is drawn again, and the noise."""
    keys = jax.random.split(key, 3)
    redrawn = jax.random.uniform(keys[0], (length,)) < theta[0]
    latest = jax.lax.cummax(jnp.where(redrawn, jnp.arange(length), 0))
    level = jax.random.randint(keys[1], (length,), 0, 4)[latest]
    return 10 * level + theta[1] * jax.random.normal(keys[2], (length,))


def mostly_zero(key: Any, theta: Any, length: int) -> Any:
    """Zero, or else Poisson. θ is the chance of the latter, and its mean."""
    first, second = jax.random.split(key)
    counts = jax.random.poisson(first, theta[1], (length,))
    return counts * (jax.random.uniform(second, (length,)) < theta[0])


def sentinels(key: Any, theta: Any, length: int) -> Any:
    """Normal readings, of which 0.3% are replaced by -999."""
    first, second = jax.random.split(key)
    readings = theta[0] + theta[1] * jax.random.normal(first, (length,))
    return jnp.where(jax.random.uniform(second, (length,)) < 0.003, -999, readings)


def twelve_lags(key: Any, theta: Any, length: int) -> Any:
    """An AR(12) with unit shocks."""

    def step(past: Any, shock: Any) -> tuple[Any, Any]:
        value = theta @ past + shock
        return jnp.append(value, past[:-1]), value

    return jax.lax.scan(step, jnp.zeros(12), jax.random.normal(key, (length,)))[1]


def _autocovariances(weights: np.ndarray) -> np.ndarray:
    first = np.eye(len(weights))[0]
    companion = np.vstack([weights, np.eye(len(weights))[:-1]])
    return scipy.linalg.solve_discrete_lyapunov(companion, np.outer(first, first))


READINGS = {
    "wander": ReadingCase(wander, [0.8, 2.0], np.diag([1 / 0.36, 2 / 4])),
    "wander about": ReadingCase(wander_about, [0.6, 1.0, 2.0], np.diag([1 / 0.64, 2, 0.4**2])),
    "censored": ReadingCase(censored, [-0.5, 0.5], _censored_information(1, 0.5)),
    "cut off": ReadingCase(cut_off, [0.0, 1.0], _censored_information(0.5, 1)),
    "levels": ReadingCase(levels, [0.4, 1.0], np.diag([0.75**2 / (0.3 * 0.7), 2])),
    "mostly zero": ReadingCase(mostly_zero, [0.1, 40.0], np.diag([1 / 0.09, 0.1 / 40])),
    "sentinels": ReadingCase(sentinels, [0.0, 1.0], 0.997 * np.diag([1, 2])),
    "twelve lags": ReadingCase(twelve_lags, 12 * [0.03], _autocovariances(np.full(12, 0.03))),
}
