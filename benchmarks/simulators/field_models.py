"""Two ways to build a simulator whose likelihood is known, so that its information is too."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

_SETTLING = 300  # steps that an observation-driven model runs before its path begins


class Law(NamedTuple):
    """The law of one observation: its noise, the value that noise gives, and its log density."""

    noise: Callable[..., Any]
    draw: Callable[..., Any]
    log_density: Callable[..., Any]


def _poisson_quantile(u: Any, rate: Any) -> Any:
    def masses(rate: Any) -> Any:
        return stats.poisson.pmf(jnp.arange(39), rate)

    below = jnp.cumsum(jnp.vectorize(masses, signature="()->(k)")(rate), axis=-1)
    return jnp.sum(below < u[..., None], axis=-1)


BERNOULLI = Law(jax.random.uniform, lambda u, p: (u < p).astype(int), stats.bernoulli.logpmf)
POISSON = Law(jax.random.uniform, _poisson_quantile, stats.poisson.logpmf)
NORMAL = Law(jax.random.normal, lambda e, p: p[0] + p[1] * e, lambda x, p: stats.norm.logpdf(x, *p))
CATEGORICAL = Law(
    jax.random.uniform, lambda u, p: jnp.sum(jnp.cumsum(p)[:-1] <= u), lambda x, p: jnp.log(p[x])
)


@dataclasses.dataclass(frozen=True, eq=False)
class Driven:
    """An observation-driven model: its state is a function of what it has emitted."""

    law: Law
    start: Any
    predict: Callable[[Any, Any], Any]
    update: Callable[[Any, Any, Any], Any]
    shape: tuple[int, ...] = ()

    def __call__(self, key: Any, theta: Any, length: int) -> Any:
        def step(state: Any, noise: Any) -> tuple[Any, Any]:
            x = self.law.draw(noise, self.predict(theta, state))
            return self.update(theta, state, x), x

        noise = self.law.noise(key, (_SETTLING + length, *self.shape))
        return jax.lax.scan(step, jnp.asarray(self.start, float), noise)[1][_SETTLING:]

    def log_densities(self, theta: Any, path: Any) -> Any:
        """Of each step, given those before it."""

        def step(state: Any, x: Any) -> tuple[Any, Any]:
            density = self.law.log_density(x, self.predict(theta, state)).sum()
            return self.update(theta, state, x), density

        return jax.lax.scan(step, jnp.asarray(self.start, float), path)[1]


@dataclasses.dataclass(frozen=True, eq=False)
class Hidden:
    """A hidden Markov model. `emission(theta)` holds the law's parameters, one row a state."""

    law: Law
    transition: Callable[[Any], Any]
    emission: Callable[[Any], Any]

    def __call__(self, key: Any, theta: Any, length: int) -> Any:
        moves, (first, hidden, seen) = self.transition(theta), jax.random.split(key, 3)

        def step(state: Any, u: Any) -> tuple[Any, Any]:
            return CATEGORICAL.draw(u, moves[state]), state

        start = CATEGORICAL.draw(jax.random.uniform(first), _stationary(moves))
        states = jax.lax.scan(step, start, jax.random.uniform(hidden, (length,)))[1]
        noise = self.law.noise(seen, (length,))
        return jax.vmap(self.law.draw)(noise, self.emission(theta)[states])

    def log_densities(self, theta: Any, path: Any) -> Any:
        """By the forward filter."""
        moves, rows = self.transition(theta), self.emission(theta)

        def step(belief: Any, x: Any) -> tuple[Any, Any]:
            if self.law is CATEGORICAL:  # it may hold zeros, whose logarithm has no derivative
                joint = belief * rows[:, x]
            else:
                joint = belief * jnp.exp(jax.vmap(self.law.log_density, (None, 0))(x, rows))
            return joint @ moves / joint.sum(), jnp.log(joint.sum())

        return jax.lax.scan(step, _stationary(moves), path)[1]


def _stationary(moves: Any) -> Any:
    """A row of the 4,096th power. Squaring needs no factorization, which a batch can hang on."""
    for _ in range(12):
        moves = moves @ moves
        moves /= moves.sum(1, keepdims=True)
    return moves[0]


def information(model: Driven | Hidden, theta: Any, paths: int = 512) -> np.ndarray:
    """The mean square of the exact score over 40,000 steps a path, in float64."""
    skipped = 1000

    def of_path(key: Any) -> Any:
        point = jnp.asarray(theta, float)
        path = model(key, point, skipped + 40_000)
        scores = jax.jacfwd(model.log_densities)(point, path)[skipped:]
        return scores.T @ scores / len(scores)

    with jax.enable_x64():
        keys = jax.random.split(jax.random.key(1), paths)
        return np.mean(jax.jit(lambda k: jax.lax.map(of_path, k, batch_size=32))(keys), axis=0)
