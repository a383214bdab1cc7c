"""Three real series, each with a model of it and its exact maximum-likelihood fit."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_FOLDER = Path(__file__).with_name("observed")


class ObservedCase(NamedTuple):
    """A series and its exact fit, whose `errors` are from the observed information.

    It is one run of an experiment, unless it `is_process`.
    """

    simulate: Callable[..., Any]
    series: np.ndarray
    bounds: Any
    exact: list[float]
    errors: list[float]
    is_process: bool = False


def changes_of_level(key: Any, variances: Any) -> Any:
    """The yearly changes of a random walk under noise. θ is the noise's variance and the walk's."""
    noise, walk = jnp.sqrt(variances)[:, None] * jax.random.normal(key, (2, 100))
    return jnp.diff(noise) + walk[1:]


def regimes(key: Any, leaving: Any, length: int) -> Any:
    """A stationary chain on 0 and 1, from the chance of leaving each."""
    draws = jax.random.uniform(key, (length,))

    def step(state: Any, draw: Any) -> tuple[Any, Any]:
        return (state ^ (draw < leaving[state]),) * 2

    start = jnp.int32(draws[0] < leaving[0] / leaving.sum())
    return jnp.append(start, jax.lax.scan(step, start, draws[1:])[1])


def yearly_counts(key: Any, theta: Any) -> Any:
    """Poisson counts in two hidden regimes. θ is both rates, and the chance of leaving each."""
    for_regimes, for_counts = jax.random.split(key)
    return jax.random.poisson(for_counts, theta[:2][regimes(for_regimes, theta[2:], 107)])


def waits(key: Any, theta: Any, length: int) -> Any:
    """Short and long waits, of which a short one never repeats.

    θ is the mean of each, the spread of each, and the chance of a short wait after a long one.
    """
    for_states, for_noise = jax.random.split(key)

    def step(was_short: Any, draw: Any) -> tuple[Any, Any]:
        return (~was_short & (draw < theta[4]),) * 2

    is_short = jax.lax.scan(step, False, jax.random.uniform(for_states, (length,)))[1]
    mean, spread = jnp.where(is_short, theta[0], theta[1]), jnp.where(is_short, theta[2], theta[3])
    return mean + spread * jax.random.normal(for_noise, (length,))


OBSERVED = {
    # Durbin and Koopman, Time Series Analysis by State Space Methods (2012), give these variances.
    "Nile": ObservedCase(
        changes_of_level,
        np.diff(np.loadtxt(_FOLDER / "nile.txt")),
        bounds=(0, None),
        exact=[15098.5, 1469.18],
        errors=[3146, 1280],
    ),
    # The log likelihood there, -342.3183, is that of Zucchini and MacDonald (2009).
    "earthquakes": ObservedCase(
        yearly_counts,
        np.loadtxt(_FOLDER / "earthquakes.txt"),
        bounds=(0, [np.inf, np.inf, 1, 1]),
        exact=[15.4723, 26.1254, 0.06596, 0.12851],
        errors=[0.7026, 1.3601, 0.03542, 0.06377],
    ),
    # A second maximum, with the states swapped, is 17 lower in log likelihood.
    "geyser": ObservedCase(
        waits,
        np.loadtxt(_FOLDER / "geyser.txt"),
        bounds=(0, [np.inf, np.inf, np.inf, np.inf, 1]),
        exact=[59.213, 82.484, 9.2378, 6.2174, 0.77846],
        errors=[0.972, 0.495, 0.747, 0.347, 0.05],
        is_process=True,
    ),
}
