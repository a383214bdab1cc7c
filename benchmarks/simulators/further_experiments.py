"""Experiments from other fields, which were consulted in setting the rule for a flag."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import sigmoid
from jax.scipy import stats
from jax.scipy.special import logsumexp

from benchmarks.simulators.experiment_models import binomial_chance, log_bernoulli, log_evidence


@dataclasses.dataclass(frozen=True)
class Recapture:
    """Sightings of one marked bird. θ is the logits of survival and of being seen, and the effect
    of each year's weather on survival.
    """

    years: int = 12

    def _survival(self, theta: Any) -> Any:
        return sigmoid(theta[0] + theta[2] * np.sin(2.4 * np.arange(self.years)))

    def simulate(self, key: Any, theta: Any) -> Any:
        lives, shows = jax.random.uniform(key, (2, self.years))
        return (jnp.cumsum(lives > self._survival(theta)) == 0) & (shows < sigmoid(theta[1]))

    def log_prob(self, theta: Any, seen: Any) -> Any:
        def step(belief: Any, year: Any) -> Any:
            alive = belief[1] * year[1]
            chance = jnp.exp(log_bernoulli(year[0], theta[1]))
            return jnp.stack([(1 - alive) * ~year[0], alive * chance])

        return log_evidence(step, jnp.array([0.0, 1]), (seen, self._survival(theta)))


@dataclasses.dataclass(frozen=True)
class Survey:
    """One person's answers to ten questions, in Rasch's model. θ is each question's difficulty."""

    def simulate(self, key: Any, theta: Any) -> Any:
        first, second = jax.random.split(key)
        return jax.random.bernoulli(second, sigmoid(jax.random.normal(first) - theta))

    def log_prob(self, theta: Any, answers: Any) -> Any:
        abilities = np.linspace(-6, 6, 61)
        given = log_bernoulli(answers[None, :], abilities[:, None] - theta[None, :]).sum(1)
        return logsumexp(given - abilities**2 / 2)


@dataclasses.dataclass(frozen=True)
class Drift:
    """An allele among 60 genes, counted in samples of 12 for 15 generations. The hidden state has
    61 levels. θ is its selective advantage, and its first frequency.
    """

    genes: int = 60
    sample: int = 12
    generations: int = 15

    def _selected(self, theta: Any, share: Any) -> Any:
        return 0.005 + 0.99 * share * (1 + theta[0]) / (1 + theta[0] * share)

    def simulate(self, key: Any, theta: Any) -> Any:
        def generation(chance: Any, draws: Any) -> tuple[Any, Any]:
            share = jnp.sum(draws[: self.genes] < chance) / self.genes
            return self._selected(theta, share), jnp.sum(draws[self.genes :] < 0.01 + 0.98 * share)

        draws = jax.random.uniform(key, (self.generations, self.genes + self.sample))
        return jax.lax.scan(generation, theta[1], draws)[1]

    def log_prob(self, theta: Any, counts: Any) -> Any:
        levels = jnp.arange(self.genes + 1)
        shares = levels / self.genes
        moves = binomial_chance(levels[None, :], self.genes, self._selected(theta, shares)[:, None])

        def step(belief: Any, count: Any) -> Any:
            return (belief * binomial_chance(count, self.sample, 0.01 + 0.98 * shares)) @ moves

        return log_evidence(step, binomial_chance(levels, self.genes, theta[1]), counts)


@dataclasses.dataclass(frozen=True)
class Tracking:
    """A probe's position in metres, its speed in km/s, and the time. θ is the speed's persistence,
    its shocks, the position's noise, and the first position. Their scales differ by 10⁶.
    """

    steps: int = 20

    def _means(self, theta: Any, shocks: Any) -> Any:
        speeds = jax.lax.scan(lambda v, e: (theta[0] * v + theta[1] * e,) * 2, 0.01, shocks)[1]
        return jnp.column_stack([theta[3] + 1e4 * jnp.cumsum(speeds), speeds])

    def simulate(self, key: Any, theta: Any) -> Any:
        draws = jax.random.normal(key, (self.steps, 3))
        readings = self._means(theta, draws[:, 0]) + draws[:, 1:] * jnp.array([[theta[2], 3e-3]])
        return jnp.column_stack([readings, 10.0 * np.arange(self.steps)])

    def log_prob(self, theta: Any, run: Any) -> Any:
        calm = jnp.zeros(self.steps)
        effects = jax.jacfwd(self._means, 1)(theta, calm).reshape(-1, self.steps)
        noise = jnp.tile(jnp.array([theta[2], 3e-3]), self.steps)
        covariance = effects @ effects.T + jnp.diag(noise**2)
        mean = self._means(theta, calm).ravel()
        return stats.multivariate_normal.logpdf(run[:, :2].ravel(), mean, covariance)


@dataclasses.dataclass(frozen=True)
class Decay:
    """Counts from a radioactive source. θ is its first rate, its decay and the background."""

    bins: int = 40

    def _rates(self, theta: Any) -> Any:
        return theta[0] * jnp.exp(-theta[1] * np.arange(self.bins)) + theta[2]

    def simulate(self, key: Any, theta: Any) -> Any:
        return jax.random.poisson(key, self._rates(theta))

    def log_prob(self, theta: Any, counts: Any) -> Any:
        return stats.poisson.logpmf(counts, self._rates(theta)).sum()
