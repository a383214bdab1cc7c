"""Experiments that were written before the learned score was, and run only once it was final."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import sigmoid
from jax.scipy import stats
from jax.scipy.special import logsumexp

from benchmarks.simulators.experiment_models import draw_binomial, log_bernoulli, log_evidence


@dataclasses.dataclass(frozen=True)
class Assay:
    """Deaths among 20 larvae at each of eight log doses. θ is the log dose that kills half, the
    curve's steepness, and the logit of dying anyway.
    """

    larvae: int = 20

    def _risks(self, theta: Any) -> Any:
        return 1 - sigmoid(-theta[2]) * sigmoid(theta[1] * (theta[0] - np.linspace(-4, 3, 8)))

    def simulate(self, key: Any, theta: Any) -> Any:
        return draw_binomial(key, self.larvae, self._risks(theta))

    def log_prob(self, theta: Any, deaths: Any) -> Any:
        return stats.binom.logpmf(deaths * 1.0, self.larvae, self._risks(theta)).sum()


@dataclasses.dataclass(frozen=True)
class Fatigue:
    """The Weibull lives of twelve parts under rising loads, in a test that stops at 1,500 hours.
    θ is the log life at no load, the load's effect, and the shape.
    """

    hours: float = 1500.0

    def _scales(self, theta: Any) -> Any:
        return jnp.exp(theta[0] - theta[1] * np.linspace(0, 1, 12))

    def simulate(self, key: Any, theta: Any) -> Any:
        lives = self._scales(theta) * jax.random.exponential(key, (12,)) ** (1 / theta[2])
        return jnp.minimum(lives, self.hours)

    def log_prob(self, theta: Any, lives: Any) -> Any:
        wear = (lives / self._scales(theta)) ** theta[2]
        return jnp.sum((lives < self.hours) * jnp.log(theta[2] * wear) - wear)


@dataclasses.dataclass(frozen=True)
class Ringdown:
    """A plucked oscillator that is buffeted, and read under noise. θ is its frequency, its damping,
    and the logarithms of the buffeting and of the noise.
    """

    steps: int = 50

    def _response(self, theta: Any) -> Any:
        """Of each reading to a push at each time."""
        ages = np.subtract.outer(*2 * [np.arange(self.steps)])
        return (ages >= 0) * jnp.exp(-theta[1] * abs(ages)) * jnp.cos(theta[0] * ages)

    def simulate(self, key: Any, theta: Any) -> Any:
        pushes, noise = jax.random.normal(key, (2, self.steps)) * jnp.exp(theta[2:])[:, None]
        return self._response(theta) @ pushes.at[0].add(3) + noise

    def log_prob(self, theta: Any, run: Any) -> Any:
        response, (pushes, noise) = self._response(theta), jnp.exp(2 * theta[2:])
        covariance = pushes * response @ response.T + noise * np.eye(self.steps)
        return stats.multivariate_normal.logpdf(run, 3 * response[:, 0], covariance)


@dataclasses.dataclass(frozen=True)
class Occupancy:
    """Whether a species is seen at a site, on three visits in each of 15 seasons. θ is the logits
    of colonization, of persistence and of detection. The site starts occupied.
    """

    seasons: int = 15

    def simulate(self, key: Any, theta: Any) -> Any:
        def season(there: Any, draws: Any) -> tuple[Any, Any]:
            there = draws[0] < sigmoid(jnp.where(there, theta[1], theta[0]))
            return there, there & (draws[1:] < sigmoid(theta[2]))

        return jax.lax.scan(season, True, jax.random.uniform(key, (self.seasons, 4)))[1]

    def log_prob(self, theta: Any, seen: Any) -> Any:
        def step(belief: Any, visits: Any) -> Any:
            there, chance = belief @ sigmoid(theta[:2]), log_bernoulli(visits, theta[2]).sum()
            return jnp.stack([(1 - there) * ~visits.any(), there * jnp.exp(chance)])

        return log_evidence(step, jnp.array([0.0, 1]), seen)


@dataclasses.dataclass(frozen=True)
class Relapse:
    """Weekly counts of seizures, whose rate jumps at a random week. θ is the rates before and
    after, and the logit of the weekly chance of the jump.
    """

    weeks: int = 26

    def simulate(self, key: Any, theta: Any) -> Any:
        first, second = jax.random.split(key)
        late = jnp.cumsum(jax.random.bernoulli(first, sigmoid(theta[2]), (self.weeks,))) > 0
        return jax.random.poisson(second, jnp.where(late, theta[1], theta[0]))

    def log_prob(self, theta: Any, counts: Any) -> Any:
        calm = np.arange(self.weeks + 1)
        prior = calm * jax.nn.log_sigmoid(-theta[2])
        prior += (calm < self.weeks) * jax.nn.log_sigmoid(theta[2])
        rates = jnp.where(np.arange(self.weeks)[None] < calm[:, None], theta[0], theta[1])
        return logsumexp(prior + stats.poisson.logpmf(counts[None], rates).sum(1))


@dataclasses.dataclass(frozen=True)
class Staircase:
    """The levels and answers of a hearing test that gets harder after each right answer. θ is the
    threshold in decibels, and the width of the listener's curve.
    """

    trials: int = 40

    def _chance(self, theta: Any, level: Any) -> Any:
        return 0.5 + 0.48 * sigmoid((level - theta[0]) / theta[1])

    def simulate(self, key: Any, theta: Any) -> Any:
        def trial(level: Any, draw: Any) -> tuple[Any, Any]:
            right = draw < self._chance(theta, level)
            return level + jnp.where(right, -1, 3), jnp.stack([level, right])

        return jax.lax.scan(trial, 40.0, jax.random.uniform(key, (self.trials,)))[1]

    def log_prob(self, theta: Any, run: Any) -> Any:
        return stats.bernoulli.logpmf(run[:, 1], self._chance(theta, run[:, 0])).sum()


@dataclasses.dataclass(frozen=True)
class Ring:
    """A linear Gaussian network under a periodic input. θ is each channel's persistence, the pull
    of its neighbour, the input's gain, and the log noise.
    """

    steps: int = 12
    channels: int = 2

    def means(self, theta: Any, previous: Any, time: Any) -> Any:
        """Of the readings at these times, given those before."""
        coupled = theta[0] * previous + theta[1] * previous[..., np.arange(self.channels) - 1]
        return coupled + theta[2] * np.cos(np.arange(self.channels)) * (time % 4 < 2)

    def simulate(self, key: Any, theta: Any) -> Any:
        shocks = jnp.exp(theta[3]) * jax.random.normal(key, (self.steps, self.channels))

        def step(previous: Any, now: Any) -> tuple[Any, Any]:
            return (self.means(theta, previous, now[0]) + now[1],) * 2

        return jax.lax.scan(step, jnp.zeros(self.channels), (jnp.arange(self.steps), shocks))[1]

    def simulate_on_host(self, rng: np.random.Generator, theta: np.ndarray, steps: int) -> Any:
        """The same law, in NumPy."""
        run = [np.zeros(self.channels)]
        for time in range(steps):
            run.append(rng.normal(self.means(theta, run[-1], time), np.exp(theta[3])))
        return np.array(run[1:])

    def log_prob(self, theta: Any, run: Any) -> Any:
        previous = jnp.pad(run, ((1, 0), (0, 0)))[:-1]
        means = self.means(theta, previous, np.arange(self.steps)[:, None])
        return stats.norm.logpdf(run, means, jnp.exp(theta[3])).sum()
