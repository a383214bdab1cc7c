"""Experiments whose scores are hard to express, or whose weakest direction is very weak."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jax.scipy.special import betaln, logsumexp

from benchmarks.simulators.experiment_models import binomial_chance, log_evidence

WARFARIN = [0.15, 8.0, 1.0, 0.07, 0.02, 0.6, 0.01]


@dataclasses.dataclass(frozen=True)
class Warfarin:
    """The test case of Nyberg and others (Br J Clin Pharmacol, 2015). θ is the clearance, the
    volume and the absorption rate; their variances between patients; and the noise's variance.
    """

    hours: Any = (0.5, 1, 2, 6, 24, 36, 72, 120)

    def _levels(self, patient: Any) -> Any:
        hours, (clearance, volume, absorption) = jnp.asarray(self.hours), jnp.exp(patient)
        elimination = clearance / volume
        shape = jnp.exp(-elimination * hours) - jnp.exp(-absorption * hours)
        return 70 * absorption * shape / (volume * (absorption - elimination))

    def simulate(self, key: Any, theta: Any) -> Any:
        own, noise = jnp.split(jax.random.normal(key, (3 + len(self.hours),)), [3])
        patient = jnp.log(theta[:3]) + jnp.sqrt(theta[3:6]) * own
        return self._levels(patient) * (1 + jnp.sqrt(theta[6]) * noise)

    def log_prob(self, theta: Any, levels: Any) -> Any:
        def joint(patient: Any) -> Any:
            means = self._levels(patient)
            prior = stats.norm.logpdf(patient, jnp.log(theta[:3]), jnp.sqrt(theta[3:6]))
            return prior.sum() + stats.norm.logpdf(levels, means, means * theta[6] ** 0.5).sum()

        grid = np.meshgrid(*(np.linspace(-4.2, 4.2, n) for n in (39, 21, 33)))
        patients = np.log(WARFARIN[:3]) + np.sqrt(WARFARIN[3:6]) * np.reshape(grid, (3, -1)).T
        return logsumexp(jax.vmap(joint)(patients))


@dataclasses.dataclass(frozen=True)
class Snapshot:
    """One count of a bursting gene's transcripts. θ is the log rates of switching on, of switching
    off, and of transcription.
    """

    def simulate(self, key: Any, theta: Any) -> Any:
        (first, second), (on, off, rate) = jax.random.split(key), jnp.exp(theta)
        return jax.random.poisson(second, rate * jax.random.beta(first, on, off), (1,))

    def log_prob(self, theta: Any, count: Any) -> Any:
        logits, (on, off, rate) = np.linspace(-30, 14, 300), jnp.exp(theta)
        activity = on * jax.nn.log_sigmoid(logits) + off * jax.nn.log_sigmoid(-logits)
        given = stats.poisson.logpmf(count[0], rate * jax.nn.sigmoid(logits))
        return logsumexp(activity + given) - betaln(on, off)


@dataclasses.dataclass(frozen=True)
class Bleaching:
    """The light of dyes that go dark one by one. θ is their log lifetime, the light of one, and the
    log noise.
    """

    frames: int = 60
    dyes: int = 6

    def simulate(self, key: Any, theta: Any) -> Any:
        first, second = jax.random.split(key)
        lives = jnp.exp(theta[0]) * jax.random.exponential(first, (self.dyes,))
        lit = jnp.sum(lives[:, None] > 1 + np.arange(self.frames)[None], 0)
        return 100 + theta[1] * lit + jnp.exp(theta[2]) * jax.random.normal(second, lit.shape)

    def log_prob(self, theta: Any, light: Any) -> Any:
        lit = np.arange(self.dyes + 1)
        moves = binomial_chance(lit[None, :], lit[:, None], jnp.exp(-jnp.exp(-theta[0])))

        def step(belief: Any, reading: Any) -> Any:
            return belief @ moves * stats.norm.pdf(reading, 100 + theta[1] * lit, jnp.exp(theta[2]))

        return log_evidence(step, (lit == self.dyes) * 1.0, light)


@dataclasses.dataclass(frozen=True)
class Chaos:
    """The log size of a chaotic Ricker population. θ is its growth, crowding and log noise."""

    steps: int = 30

    def _next(self, theta: Any, size: Any) -> Any:
        return size + theta[0] - theta[1] * jnp.exp(size)

    def simulate(self, key: Any, theta: Any) -> Any:
        shocks = jnp.exp(theta[2]) * jax.random.normal(key, (self.steps,))
        return jax.lax.scan(lambda x, e: (self._next(theta, x) + e,) * 2, -1.0, shocks)[1]

    def log_prob(self, theta: Any, sizes: Any) -> Any:
        means = self._next(theta, jnp.append(-1, sizes[:-1]))
        return stats.norm.logpdf(sizes, means, jnp.exp(theta[2])).sum()


@dataclasses.dataclass(frozen=True)
class Panel:
    """Independent subjects, one to a channel. θ is their mean slope, its log spread between them,
    and the log noise.
    """

    subjects: int = 16
    visits: int = 6

    def simulate(self, key: Any, theta: Any) -> Any:
        draws = jax.random.normal(key, (1 + self.visits, self.subjects))
        slopes = theta[0] + jnp.exp(theta[1]) * draws[0]
        return jnp.outer(1 + np.arange(self.visits), slopes) + jnp.exp(theta[2]) * draws[1:]

    def log_prob(self, theta: Any, run: Any) -> Any:
        times, (between, within) = 1.0 + np.arange(self.visits), jnp.exp(2 * theta[1:])
        covariance = between * np.outer(times, times) + within * np.eye(self.visits)
        return stats.multivariate_normal.logpdf(run.T, theta[0] * times, covariance).sum()


@dataclasses.dataclass(frozen=True)
class Means:
    """Readings with unit noise, each of whose means is a parameter."""

    def simulate(self, key: Any, theta: Any) -> Any:
        return theta + jax.random.normal(key, theta.shape)

    def log_prob(self, theta: Any, run: Any) -> Any:
        return stats.norm.logpdf(run, theta).sum()
