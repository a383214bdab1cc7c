"""The experiments that the method was developed on. Each has a simulator and a log likelihood."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import sigmoid
from jax.scipy import stats
from jax.scipy.special import logsumexp


def draw_binomial(key: Any, trials: Any, chance: Any) -> Any:
    """As integers."""
    return jax.random.binomial(key, trials * 1.0, chance).astype(int)


def binomial_chance(hits: Any, trials: Any, chance: Any) -> Any:
    """Zero outside the range, with a finite derivative there too."""
    inside = (hits >= 0) & (hits <= trials)
    return inside * stats.binom.pmf(jnp.where(inside, hits, 0) * 1.0, trials * 1.0, chance)


def log_evidence(step: Callable[..., Any], belief: Any, readings: Any) -> Any:
    """The forward algorithm. `step(belief, reading)` gives the next belief, unnormalized."""

    def normalized(belief: Any, reading: Any) -> tuple[Any, Any]:
        joint = step(belief, reading)
        return joint / joint.sum(), jnp.log(joint.sum())

    return jax.lax.scan(normalized, belief, readings)[1].sum()


def log_bernoulli(outcome: Any, logit: Any) -> Any:
    """Of a 0 or a 1."""
    return outcome * logit - jax.nn.softplus(logit)


@dataclasses.dataclass(frozen=True)
class Outbreak:
    """Daily new cases from three index cases. θ is the log rates of infection and of recovery."""

    people: int = 150
    days: int = 30

    def _chances(self, theta: Any, ill: Any) -> tuple[Any, Any]:
        infection, recovery = jnp.exp(theta)
        return -jnp.expm1(-infection * (ill + 1e-9) / self.people), jnp.exp(-recovery)

    def simulate(self, key: Any, theta: Any) -> Any:
        def day(state: Any, keys: Any) -> tuple[Any, Any]:
            susceptible, ill = state
            caught, stays = self._chances(theta, ill)
            cases = draw_binomial(keys[0], susceptible, caught)
            return (susceptible - cases, cases + draw_binomial(keys[1], ill, stays)), cases

        return jax.lax.scan(day, (self.people - 3, 3), jax.random.split(key, (self.days, 2)))[1]

    def log_prob(self, theta: Any, cases: Any) -> Any:
        ill = jnp.arange(self.people + 1)
        caught, stays = self._chances(theta, ill)
        remaining = binomial_chance(ill[None, :], ill[:, None], stays)

        def step(belief: Any, day: Any) -> Any:
            return jnp.roll((belief * binomial_chance(day[0], day[1], caught)) @ remaining, day[0])

        susceptible = self.people - 3 - jnp.cumsum(cases) + cases
        return log_evidence(step, (ill == 3) * 1.0, (cases, susceptible))


@dataclasses.dataclass(frozen=True)
class Growth:
    """A culture's logistic growth. θ is the rate, the capacity, the inoculum and the log noise."""

    def _curve(self, theta: Any) -> Any:
        rate, capacity, inoculum, _ = theta
        return capacity * sigmoid(rate * np.linspace(0, 600, 25) - jnp.log(capacity / inoculum - 1))

    def simulate(self, key: Any, theta: Any) -> Any:
        return self._curve(theta) + jnp.exp(theta[3]) * jax.random.normal(key, (25,))

    def log_prob(self, theta: Any, sizes: Any) -> Any:
        return stats.norm.logpdf(sizes, self._curve(theta), jnp.exp(theta[3])).sum()


@dataclasses.dataclass(frozen=True)
class Dose:
    """One patient's drug levels after a dose of 70. θ is the logarithms of the absorption rate, the
    volume and the clearance; of the last two's spreads between patients; and of the noise.
    """

    hours: Any = (0.5, 1, 2, 6, 24, 36, 72, 120)

    def _log_levels(self, theta: Any, patient: Any) -> Any:
        hours, absorption = jnp.asarray(self.hours), jnp.exp(theta[0])
        volume, clearance = jnp.exp(theta[1:3] + jnp.exp(theta[3:5]) * patient)
        elimination = clearance / volume
        shape = jnp.exp(-elimination * hours) - jnp.exp(-absorption * hours)
        return jnp.log(70 * absorption * shape / (volume * (absorption - elimination)))

    def simulate(self, key: Any, theta: Any) -> Any:
        patient, noise = jnp.split(jax.random.normal(key, (2 + len(self.hours),)), [2])
        return jnp.exp(self._log_levels(theta, patient) + jnp.exp(theta[5]) * noise)

    def log_prob(self, theta: Any, levels: Any) -> Any:
        def joint(patient: Any) -> Any:
            means = self._log_levels(theta, patient)
            given = stats.norm.logpdf(jnp.log(levels), means, jnp.exp(theta[5]))
            return given.sum() - patient @ patient / 2

        return logsumexp(jax.vmap(joint)(0.2 * (np.indices((43, 43)).reshape(2, -1).T - 21)))


@dataclasses.dataclass(frozen=True)
class Decision:
    """Choices and response times from a race of two diffusions. θ is both drifts, the boundary, and
    the delay.
    """

    trials: int = 40

    def simulate(self, key: Any, theta: Any) -> Any:
        drifts, boundary, delay = theta[:2], theta[2], theta[3]
        arrivals = boundary**2 * jax.random.wald(key, 1 / (boundary * drifts), (self.trials, 2))
        return jnp.column_stack([arrivals.argmin(1), delay + arrivals.min(1)])

    def log_prob(self, theta: Any, trials: Any) -> Any:
        choices, boundary, times = trials[:, 0].astype(int), theta[2], trials[:, 1] - theta[3]
        winner, loser, root = theta[choices], theta[1 - choices], jnp.sqrt(times)
        density = jnp.log(boundary / times) + stats.norm.logpdf(boundary, winner * times, root)
        mirrored = 2 * loser * boundary + stats.norm.logcdf(-boundary, loser * times, root)
        survival = stats.norm.cdf(boundary, loser * times, root) - jnp.exp(mirrored)
        return jnp.sum(density + jnp.log(survival))


@dataclasses.dataclass(frozen=True)
class Bandit:
    """A learner's choices and rewards, reversed halfway. θ is the logit of the learning rate,
    the log greed, and the stickiness.
    """

    trials: int = 80

    def _logit(self, theta: Any, state: Any) -> Any:
        return jnp.exp(theta[1]) * (state[1] - state[0]) + theta[2] * state[2]

    def _learned(self, theta: Any, state: Any, choice: Any, reward: Any) -> Any:
        value = state[choice] + sigmoid(theta[0]) * (reward - state[choice])
        return state.at[choice].set(value).at[2].set(2 * choice - 1)

    def simulate(self, key: Any, theta: Any) -> Any:
        def trial(state: Any, given: Any) -> tuple[Any, Any]:
            draws, poor = given
            choice = (draws[0] < sigmoid(self._logit(theta, state))).astype(int)
            reward = (draws[1] < 0.75 - 0.5 * (choice == poor)).astype(int)
            return self._learned(theta, state, choice, reward), jnp.stack([choice, reward])

        given = jax.random.uniform(key, (self.trials, 2)), 2 * np.arange(self.trials) // self.trials
        return jax.lax.scan(trial, jnp.array([0.5, 0.5, 0]), given)[1]

    def log_prob(self, theta: Any, trials: Any) -> Any:
        def trial(state: Any, seen: Any) -> tuple[Any, Any]:
            return self._learned(theta, state, *seen), log_bernoulli(
                seen[0], self._logit(theta, state)
            )

        return jax.lax.scan(trial, jnp.array([0.5, 0.5, 0]), trials)[1].sum()


@dataclasses.dataclass(frozen=True)
class Stimulus:
    """Spikes under a chosen drive. θ is the baseline, the gain, the log time constant, and the
    refractoriness.
    """

    drive: Any = tuple(np.tile(np.repeat([0.0, 1, 0, 0, 0], 20), 2))

    def _run(self, theta: Any, fire: Callable[..., Any], given: Any) -> tuple[Any, Any]:
        def step(traces: Any, now: Any) -> tuple[Any, Any]:
            (current, recent), logit = traces, theta[0] + theta[1::2] @ traces
            spike = fire(now[0], logit)
            current += (now[1] - current) * jnp.exp(-theta[2])
            return jnp.stack([current, 0.7 * recent + spike]), (spike, logit)

        return jax.lax.scan(step, jnp.zeros(2), (given, jnp.asarray(self.drive)))[1]

    def simulate(self, key: Any, theta: Any) -> Any:
        draws = jax.random.uniform(key, (len(self.drive),))
        return self._run(theta, lambda draw, logit: draw < sigmoid(logit), draws)[0]

    def log_prob(self, theta: Any, spikes: Any) -> Any:
        return log_bernoulli(*self._run(theta, lambda spike, _: spike, spikes)).sum()


@dataclasses.dataclass(frozen=True)
class Induction:
    """Transcripts in one cell after a gene is induced. θ is the logits of switching on and off, the
    log rate of transcription, and the logit of a transcript's survival.
    """

    frames: int = 24

    def _gene(self, theta: Any) -> tuple[Any, Any]:
        """The chance of being on next, and the rate of transcription, when off and when on."""
        return sigmoid(theta[:2] * np.array([1, -1])), jnp.stack([0.2, jnp.exp(theta[2])])

    def simulate(self, key: Any, theta: Any) -> Any:
        to_on, rates = self._gene(theta)

        def frame(state: Any, keys: Any) -> tuple[Any, Any]:
            on = jax.random.bernoulli(keys[0], to_on[state[0]]).astype(int)
            count = draw_binomial(keys[1], state[1], sigmoid(theta[3]))
            count += jax.random.poisson(keys[2], rates[on])
            return (on, count), count

        return jax.lax.scan(frame, (0, 0), jax.random.split(key, (self.frames, 3)))[1]

    def log_prob(self, theta: Any, counts: Any) -> Any:
        (to_on, rates), made = self._gene(theta), jnp.arange(30)
        making = stats.poisson.pmf(made[None, :], rates[:, None])

        def step(belief: Any, pair: Any) -> Any:
            survivors = binomial_chance(pair[1] - made, pair[0], sigmoid(theta[3]))
            return jnp.stack([belief @ (1 - to_on), belief @ to_on]) * (making @ survivors)

        return log_evidence(step, jnp.array([1.0, 0]), (jnp.append(0, counts[:-1]), counts))


@dataclasses.dataclass(frozen=True)
class Dropout:
    """A patient's scores, which are NaN once they have left the trial. θ is the level, the slope,
    the log spread between patients, the log noise, and the logit of leaving.
    """

    visits: int = 10

    def _leaving(self, theta: Any, scores: Any) -> Any:
        return theta[4] + (scores - 50) / 10

    def simulate(self, key: Any, theta: Any) -> Any:
        keys = jax.random.split(key, 3)
        scores = theta[0] + theta[1] * np.arange(self.visits)
        scores += jnp.exp(theta[2]) * jax.random.normal(keys[0])
        scores += jnp.exp(theta[3]) * jax.random.normal(keys[1], (self.visits,))
        leaves = jax.random.bernoulli(keys[2], sigmoid(self._leaving(theta, scores)))
        return jnp.where(jnp.cumsum(leaves) > leaves, jnp.nan, scores)

    def log_prob(self, theta: Any, scores: Any) -> Any:
        seen, scores = ~jnp.isnan(scores), jnp.nan_to_num(scores)
        residuals = seen * (scores - theta[0] - theta[1] * np.arange(self.visits))
        covariance = jnp.outer(seen, seen) * jnp.exp(2 * theta[2])
        covariance += jnp.diag(jnp.where(seen, jnp.exp(2 * theta[3]), 1))
        staying = seen[:-1] * log_bernoulli(~seen[1:], self._leaving(theta, scores[:-1]))
        return (
            stats.multivariate_normal.logpdf(residuals, 0 * residuals, covariance) + staying.sum()
        )


@dataclasses.dataclass(frozen=True)
class Births:
    """A pure birth process from one individual, counted imperfectly at time `first` and at time 1.

    θ is its rate. Eshragh and others (PLoS One, 2025, e0328707) give this `first` as the best, and
    the information there as 1.362292.
    """

    first: Any = 0.525151
    detection: float = 0.899052517
    most: int = 150

    def simulate(self, key: Any, theta: Any) -> Any:
        keys = jax.random.split(key)
        waits = jax.random.exponential(keys[0], (self.most,)) / np.arange(1, self.most + 1)
        times = jnp.array([self.first, 1]) * theta[0]
        alive = 1 + jnp.sum(jnp.cumsum(waits)[None, :] < times[:, None], 1)
        return draw_binomial(keys[1], alive, self.detection)

    def log_prob(self, theta: Any, counts: Any) -> Any:
        sizes = jnp.arange(1, self.most + 1)

        def step(belief: Any, reading: Any) -> Any:
            quiet = jnp.exp(-theta[0] * reading[1])
            growth = quiet * binomial_chance(sizes[:, None] - 1, sizes[None, :] - 1, quiet)
            return (belief @ growth) * binomial_chance(reading[0], sizes, self.detection)

        return log_evidence(
            step, (sizes == 1) * 1.0, (counts, jnp.array([self.first, 1 - self.first]))
        )


@dataclasses.dataclass(frozen=True)
class Forced:
    """`x[t] = a x[t-1] + b u[t] + noise`, where `u` is one fixed white sequence. θ is `(a, b)`."""

    steps: int = 1000

    def _input(self) -> np.ndarray:
        return np.random.default_rng(0).normal(size=self.steps)

    def simulate(self, key: Any, theta: Any) -> Any:
        pushes = theta[1] * self._input() + jax.random.normal(key, (self.steps,))
        return jax.lax.scan(lambda x, push: (theta[0] * x + push,) * 2, 0.0, pushes)[1]

    def log_prob(self, theta: Any, run: Any) -> Any:
        means = theta[0] * jnp.append(0, run[:-1]) + theta[1] * self._input()
        return stats.norm.logpdf(run, means).sum()
