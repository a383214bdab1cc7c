"""The sources on which accuracy is measured, each with its exact information."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxctw import sources
from jaxctw.sources import HiddenMarkovSource, MarkovSource


@dataclasses.dataclass(frozen=True)
class Case:
    """A source at a parameter value. `simulate`, if set, replaces the source's own sampler."""

    source: Any
    theta: Any
    depth: int
    budget: float
    bounds: Any = None
    simulate: Callable[..., Any] | None = None

    def truth(self) -> np.ndarray:
        """The exact information rate."""
        return np.asarray(self.source.fisher_information(self.theta), np.float64)


def binary(ones: Callable[[Any], Any], order: int) -> MarkovSource:
    """The binary chain whose probability of a 1, by context, is `ones(theta)`."""

    def transition(theta: Any) -> Any:
        p = jnp.atleast_1d(ones(theta))
        return jnp.stack([1 - p, p], axis=1)

    return MarkovSource(transition, alphabet_size=2, order=order)


def logistic(d: int) -> Case:
    """Order 4. The features are the first `d` products of subsets of the last four signs."""
    signs = 2 * np.indices((2,) * 4).reshape(4, -1) - 1
    subsets = [s for size in range(5) for s in itertools.combinations(range(4), size)]
    features = np.stack([signs[list(s)].prod(0) for s in subsets[:d]], axis=1)
    k = np.arange(d)
    source = binary(lambda theta: jax.nn.sigmoid(features @ theta), order=4)
    return Case(source, 0.5 * np.cos(1.7 * k) / (1 + k / 4), 6, 1e7)


def categorical_scan(source: MarkovSource, *, recouple: bool = True) -> Callable[..., Any]:
    """The sampler that a user would write: it starts in context 0 and calls `categorical`.

    Without `recouple`, it hashes `theta` into its key, so shared keys do not couple its paths.
    """
    size, order = source.alphabet_size, source.order

    def simulate(key: Any, theta: Any, length: int) -> Any:
        logits = jnp.log(source.transition(theta))
        if not recouple:
            bits = jax.lax.bitcast_convert_type(jnp.float32(jnp.sum(theta)), jnp.uint32)
            key = jax.random.fold_in(key, bits)

        def step(context: Any, key: Any) -> tuple[Any, Any]:
            symbol = jax.random.categorical(key, logits[context])
            return symbol * size ** (order - 1) + context // size, symbol

        return jax.lax.scan(step, jnp.zeros((), int), jax.random.split(key, length))[1]

    return simulate


def table_scan(source: MarkovSource) -> Callable[..., Any]:
    """A user's cheap sampler: one uniform a step, and a table lookup. It starts in context 0."""
    size, order = source.alphabet_size, source.order

    def simulate(key: Any, theta: Any, length: int) -> Any:
        limits = jnp.cumsum(source.transition(theta), 1)[:, :-1]

        def step(context: Any, uniform: Any) -> tuple[Any, Any]:
            symbol = (uniform >= limits[context]).sum()
            return symbol * size ** (order - 1) + context // size, symbol

        return jax.lax.scan(step, jnp.zeros((), int), jax.random.uniform(key, (length,)))[1]

    return simulate


def rescaled(case: Case, scale: Any, shift: Any) -> Case:
    """The same case, with `theta` replaced by `scale * theta + shift`."""
    field = "transition" if isinstance(case.source, MarkovSource) else "emission"
    original = getattr(case.source, field)
    source = dataclasses.replace(case.source, **{field: lambda t: original((t - shift) / scale)})
    return dataclasses.replace(case, source=source, theta=scale * case.theta + shift)


_flips = binary(lambda p: jnp.stack([p[0], 1 - p[1]]), order=1)
_pattern_logits = np.log([1, 3 / 7, 85 / 15, 15 / 85])

STANDARD = {
    "symmetric": Case(sources.symmetric_chain(), 1.0, 1, 3e5),
    "parity": Case(sources.parity_chain(), -1.7, 8, 3e5),
    "hidden Markov": Case(sources.hidden_markov(), 0.0, 10, 3e6),
    "four-state": Case(sources.four_state_chain(), np.array([1.0, -1, 1]), 1, 1.9e6),
    "pattern": Case(sources.pattern_chain(), _pattern_logits, 5, 3.3e6),
    "flip probabilities": Case(_flips, np.array([0.2, 0.35]), 4, 1e6, bounds=(0, 1)),
    "logistic, d = 8": logistic(8),
    "logistic, d = 16": logistic(16),
}
"""The paper's five sources, and three that are harder for it."""


def _ring(theta: Any) -> Any:
    stay, on = jax.nn.sigmoid(theta), jax.nn.sigmoid(-theta)
    return jnp.array([[stay[0], on[0], 0], [0, stay[1], on[1]], [1, 0, 0]])


def _switches(on: Any, off: Any) -> Any:
    return jnp.array([[1 - on, on], [off, 1 - off]])


def _capped_counts(rates: Any) -> Any:
    means = rates[0] + rates[1] * np.arange(4)
    head = jax.scipy.stats.poisson.pmf(np.arange(3)[None, :], means[:, None])
    return jnp.column_stack([head, 1 - head.sum(1)])


_SIGNS = np.array([-1, 1])
_LAGS = 2 * np.indices((2, 2, 2)).reshape(3, -1) - 1
_sticky = binary(lambda t: jax.nn.sigmoid(jnp.stack([t[0], -t[1]])), order=1)
_bursts = HiddenMarkovSource(
    lambda t: _switches(*jax.nn.sigmoid(t[:2])), lambda t: _switches(0.05, jax.nn.sigmoid(-t[2])), 2
)
_detector = HiddenMarkovSource(lambda t: _switches(t[0], t[1]), lambda t: _switches(t[2], t[2]), 2)
_levels = functools.partial(HiddenMarkovSource, lambda _: _switches(0.2, 0.3))
_emissions = _levels(lambda t: _switches(*jax.nn.sigmoid(-_SIGNS * t)), 2)
_four = STANDARD["four-state"]

AWKWARD = {
    "impossible transitions": Case(MarkovSource(_ring, 3), np.array([0.5, -0.5]), 3, 1e6),
    "memory only nearby": Case(
        binary(lambda t: jax.nn.sigmoid(0.4 + t * _LAGS[2]), 3), 0.0, 5, 1e6
    ),
    "near a natural bound": Case(_flips, np.array([0.01, 0.35]), 2, 1e6, bounds=(0, 1)),
    "near an imposed bound": Case(sources.symmetric_chain(), 1.0, 2, 1e6, bounds=(0.999, None)),
    "on a bound, nonlinear": Case(sources.hidden_markov(), 0.0, 8, 3e6, bounds=(0, None)),
    "no bounds given": Case(_flips, np.array([0.2, 0.35]), 2, 1e6),
    "uncoupled paths": dataclasses.replace(
        _four, simulate=categorical_scan(_four.source, recouple=False)
    ),
    "fixed start": Case(
        _sticky, np.array([-3.0, -3.5]), 2, 1e6, simulate=categorical_scan(_sticky)
    ),
    "no effect": Case(
        binary(lambda t: jax.nn.sigmoid(t[0] * _SIGNS), 1), np.array([1.0, 2.0]), 2, 1e6
    ),
    "burst channel": Case(_bursts, np.array([-2.0, -1, 0.5]), 8, 3e6),
    "noisy detector": Case(_detector, np.array([0.1, 0.25, 0.05]), 6, 2e6, bounds=(0, 1)),
    "emission logits": Case(_emissions, np.array([-1.5, 1.0]), 6, 3e6),
    "small rate": Case(
        MarkovSource(_capped_counts, 4), np.array([0.4, 0.1]), 2, 1e6, bounds=(0, None)
    ),
    "temperature": Case(
        binary(lambda t: jax.nn.sigmoid(2 / t * _SIGNS), 1), 1.5, 2, 3e5, bounds=(0, None)
    ),
    "rare context": Case(
        binary(lambda t: jax.nn.sigmoid(t[0] + t[1] * np.arange(2)), 1), np.array([-5.0, 3]), 2, 2e6
    ),
    "probit": Case(binary(lambda t: jax.scipy.stats.norm.cdf(t * _SIGNS), 1), 0.0, 2, 3e5),
    "slight cubic": Case(
        binary(lambda t: jax.nn.sigmoid((t + 0.003 * t**3) * _SIGNS), 1), 0.0, 1, 3e5
    ),
    "weak and saturating": Case(binary(lambda t: 0.5 + 0.1 * jnp.tanh(t) * _SIGNS, 1), 0.3, 2, 1e6),
    "periodic": Case(binary(lambda t: 0.5 + 0.3 * jnp.sin(t) * _SIGNS, 1), 0.7, 2, 1e6),
}
"""Sources made to break an assumption. The method was developed on these and on `STANDARD`."""


def _queue(rates: Any) -> Any:
    up, down = rates[0] * (1 - rates[1]), rates[1] * (1 - rates[0])
    moves = up * np.eye(6, k=1) + down * np.eye(6, k=-1)
    return moves + jnp.diag(1 - moves.sum(1))


def _substitutions(theta: Any) -> Any:
    near = np.eye(4)[[2, 3, 0, 1]]
    rates = theta[0] * (theta[1] * near + 1 - near - np.eye(4))
    return jax.scipy.linalg.expm(rates - jnp.diag(rates.sum(1)))


def _wright_fisher(theta: Any) -> Any:
    k = np.arange(8)
    selected = k * (1 + theta[0]) / (7 + k * theta[0])
    p = selected * (1 - theta[1]) + (1 - selected) * theta[1]
    return jax.scipy.stats.binom.pmf(k[None, :], 7, p[:, None])


def _blurred_levels(theta: Any) -> Any:
    edges = np.array([-0.7, 0.0, 0.7])[None, :] - theta[0] * _SIGNS[:, None]
    return jnp.diff(jax.scipy.stats.norm.cdf(edges / theta[1]), prepend=0, append=1)


def _spikes(theta: Any) -> Any:
    history = np.indices((2,) * 5).reshape(5, -1)
    drive = theta[0] + theta[1] * (np.exp(-np.arange(5) / 2) @ history)
    return -jnp.expm1(-jnp.exp(drive))


FURTHER = {
    "queue": Case(MarkovSource(_queue, 6), np.array([0.3, 0.45]), 2, 1e6, bounds=(0, 1)),
    "DNA substitutions": Case(
        MarkovSource(_substitutions, 4), np.array([0.05, 3.0]), 2, 2e6, bounds=(0, None)
    ),
    "Wright-Fisher": Case(
        MarkovSource(_wright_fisher, 8), np.array([0.1, 0.15]), 1, 2e6, bounds=([-0.9, 0], [9, 1])
    ),
    "quantized Gaussian": Case(
        _levels(_blurred_levels, 4), np.array([0.8, 0.7]), 4, 3e6, bounds=(0, None)
    ),
    "spike train": Case(binary(_spikes, 5), np.array([-2.0, -1.0]), 7, 2e6),
}
"""Sources from other fields, of which the queue was consulted in setting the constants."""
