"""Pairs of models for the same data, each with its exact log-likelihood; and an outbreak.

The series are real, and `observed/README.md` gives their sources.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

import jaxctw
from benchmarks.simulators.observed_cases import OBSERVED, waits
from benchmarks.simulators.study_cases import STUDIES

GEYSER, QUAKES = OBSERVED["geyser"].series, OBSERVED["earthquakes"].series


class Rival(NamedTuple):
    """A model of some data: how to fit it with a key, and `log_likelihood(theta)`."""

    fit: Callable[[Any], jaxctw.Fit]
    log_likelihood: Callable[[Any], Any]


def _forward(moves: Any, log_emissions: Any) -> Any:
    """Compute the log-likelihood of a stationary hidden Markov model, by the forward algorithm."""

    def step(law: Any, log_emission: Any) -> tuple[Any, Any]:
        joint = law * jnp.exp(log_emission - log_emission.max())
        return joint / joint.sum() @ moves, jnp.log(joint.sum()) + log_emission.max()

    return jax.lax.scan(step, jnp.linalg.matrix_power(moves, 512)[0], log_emissions)[1].sum()


def _of_series(simulate: Any, series: Any, guess: Any, **options: Any) -> Callable[..., jaxctw.Fit]:
    return lambda key: jaxctw.fit_process(simulate, series, guess, key, progress=False, **options)


def geyser(guess: list[float], fixed: Any = None) -> Rival:
    """Waits of two kinds, of which the first never repeats."""

    def log_likelihood(theta: Any) -> Any:
        moves = jnp.array([[0, 1], [theta[4], 1 - theta[4]]])
        return _forward(
            moves, stats.norm.logpdf(GEYSER[:, None], theta[None, :2], theta[None, 2:4])
        )

    options = {"bounds": OBSERVED["geyser"].bounds, "fixed": fixed}
    return Rival(_of_series(waits, GEYSER, guess, **options), log_likelihood)


def quakes(rates: list[float], moves: list[list[float]]) -> Rival:
    """Poisson counts in hidden regimes, with every parameter fixed at these values."""

    def simulate(key: Any, theta: Any, length: int) -> Any:
        def step(state: Any, draw: Any) -> tuple[Any, Any]:
            return (jnp.sum(draw > theta["moves"].cumsum(1)[state, :-1]),) * 2

        for_states, for_counts = jax.random.split(key)
        states = jax.lax.scan(step, 0, jax.random.uniform(for_states, (length,)))[1]
        return jax.random.poisson(for_counts, theta["rates"][states])

    def log_likelihood(theta: Any) -> Any:
        return _forward(theta["moves"], stats.poisson.logpmf(QUAKES[:, None], theta["rates"][None]))

    theta = {"rates": rates, "moves": moves}
    return Rival(_of_series(simulate, QUAKES, theta, fixed=list(theta)), log_likelihood)


def _of_runs(simulate: Any, runs: Any, guess: Any, **options: Any) -> Callable[..., jaxctw.Fit]:
    return lambda key: jaxctw.fit_experiment(simulate, runs, guess, key, progress=False, **options)


DAYS = np.arange(1.0, 21, 2)


def logistic_curve(theta: Any) -> Any:
    """The logarithm of a size that grows logistically, from its limit, rate and midpoint."""
    return theta[0] + jax.nn.log_sigmoid(theta[1] * (DAYS - theta[2]))


def gompertz_curve(theta: Any) -> Any:
    """The same under Gompertz's law."""
    return theta[0] - jnp.exp(-theta[1] * (DAYS - theta[2]))


def growth(curve: Any, guess: list[float], noise: float) -> Rival:
    """Twenty growth curves that are truly logistic, under so much noise in their logarithms."""
    means = np.asarray(logistic_curve(np.array([3, 0.4, 8])))
    runs = np.random.default_rng(0).normal(means, noise, (20, len(DAYS)))

    def simulate(key: Any, theta: Any) -> Any:
        return curve(theta) + theta[3] * jax.random.normal(key, DAYS.shape)

    fit = _of_runs(simulate, runs, guess, bounds=(0, None))
    return Rival(fit, lambda theta: stats.norm.logpdf(runs, curve(theta)[None], theta[3]).sum())


def tails(freedom: float | None) -> Rival:
    """Sixty runs of five readings from Student's law, of which a tenth are missing."""
    rng = np.random.default_rng(1)
    runs = np.where(rng.random((60, 5)) < 0.1, np.nan, 2 + rng.standard_t(4, (60, 5)))

    def simulate(key: Any, theta: Any) -> Any:
        noise = jax.random.t(key, freedom, (5,)) if freedom else jax.random.normal(key, (5,))
        return theta[0] + theta[1] * noise

    def log_likelihood(theta: Any) -> Any:
        law = stats.t.logpdf(runs, freedom, *theta) if freedom else stats.norm.logpdf(runs, *theta)
        return jnp.nansum(law)

    options = {"bounds": ([-np.inf, 0], None), "missing": np.nan}
    return Rival(_of_runs(simulate, runs, [1.0, 1.0], **options), log_likelihood)


def study(name: str, without: Any = None) -> Rival:
    """A study with designs, in which the parameters `without` are held at their guess of 0."""
    case = STUDIES[name]()
    each = jax.vmap(case.log_likelihood, (None, 0, 0))
    options = {"designs": case.designs, "missing": np.nan, "fixed": without}
    fit = _of_runs(case.simulate, case.observed, case.guess, **options)
    return Rival(fit, lambda theta: each(jnp.array(theta), case.observed, case.designs).sum())


_BEST = [60.0, 80, 9, 7, 0.7]
_TWO = [15.472, 26.125], [[0.934, 0.066], [0.1285, 0.8715]]
_THREE = [13.146, 19.721, 29.714], [[0.955, 0.024, 0.021], [0.05, 0.899, 0.051], [0, 0.197, 0.803]]

RIVALS: dict[str, Callable[[], tuple[Rival, Rival]]] = {
    "maxima": lambda: (geyser(_BEST), geyser([83.0, 61, 6, 12, 0.9])),
    "guess": lambda: (geyser(_BEST), geyser([55.0, 80, 7, 7, 0.6], fixed="theta")),
    "states": lambda: (quakes(*_THREE), quakes(*_TWO)),
    "mixture": lambda: (quakes(*_TWO), quakes([15.777, 26.84], 2 * [[0.676, 0.324]])),
    "growth": lambda: (
        growth(logistic_curve, [2.5, 0.5, 7, 0.3], 0.15),
        growth(gompertz_curve, [3, 0.2, 6, 0.3], 0.15),
    ),
    "tails": lambda: (tails(4), tails(None)),
    "births": lambda: (study("births"), study("births", without=[2, 3])),
    "visits": lambda: (study("visits"), study("visits", without=2)),
}
"""The parameters of the earthquakes' models are those of Zucchini and MacDonald (2009)."""

IN_BED = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4])
"""Boys with influenza on each day, of 763 at a school (British Medical Journal 1978, 1:587)."""


def influenza(key: Any, theta: Any) -> Any:
    """An SIR epidemic from one case, in quarters of a day, with negative binomial daily counts."""

    def quarter(state: Any, key: Any) -> tuple[Any, Any]:
        well, ill = state
        rates = jnp.array([theta["infection"] * ill / 763, theta["recovery"]])
        infected, recovered = jax.random.binomial(key, state, -jnp.expm1(-rates / 4))
        return jnp.array([well - infected, ill + infected - recovered]), ill + infected - recovered

    for_steps, for_means, for_counts = jax.random.split(key, 3)
    steps = jax.random.split(for_steps, 4 * len(IN_BED))
    ill = jax.lax.scan(quarter, jnp.array([762.0, 1]), steps)[1][3::4]
    factors = jax.random.gamma(for_means, 1 / theta["dispersion"], ill.shape) * theta["dispersion"]
    return jax.random.poisson(for_counts, ill * factors)
