"""Studies in which every run has a design of its own, each with its exact likelihood.

Four are real, and `observed/README.md` gives their sources. The rest are simulated here.
"""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.optimize
from jax.scipy import stats
from jax.scipy.special import log_ndtr, logsumexp

_FOLDER = Path(__file__).with_name("observed")
_SCORED_RUNS = 40_000  # whose exact scores give the information to about 2%


class Study(NamedTuple):
    """A simulator, its data, a rough guess, and `log_likelihood(theta, run, design)`."""

    simulate: Callable[..., Any]
    log_likelihood: Callable[..., Any]
    designs: dict[str, np.ndarray]
    observed: np.ndarray
    guess: list[float]

    def data_sets(self, theta: Any, count: int, seed: int = 0) -> np.ndarray:
        """Simulate so many whole data sets, with the gaps of the observed one."""
        runs = simulated(self.simulate, theta, self.designs, count, seed)
        return np.where(np.isnan(self.observed)[None], np.nan, runs)

    def maximum(self) -> np.ndarray:
        """Find the maximum-likelihood estimate."""
        with jax.enable_x64():
            observed, designs = jax.tree.map(jnp.array, (self.observed, self.designs))
            each = jax.vmap(self.log_likelihood, (None, 0, 0))
            loss = jax.jit(jax.value_and_grad(lambda x: -each(x, observed, designs).sum()))
            return scipy.optimize.minimize(
                lambda x: jax.device_get(loss(x)), self.guess, jac=True
            ).x

    def information(self, theta: np.ndarray) -> np.ndarray:
        """Compute the mean information in a run, as the covariance of the exact score."""
        designs, point = jax.tree.map(jnp.array, (self.designs, theta))
        each = jax.vmap(jax.grad(self.log_likelihood), (None, 0, 0))
        data_sets = self.data_sets(theta, _SCORED_RUNS // len(self.observed), seed=1)
        scores = np.concatenate(jax.lax.map(lambda runs: each(point, runs, designs), data_sets))
        return np.cov(scores.T)


def simulated(simulate: Any, theta: Any, designs: Any, count: int, seed: int) -> np.ndarray:
    """Simulate so many data sets, each with one run of every design."""
    keys = jax.random.split(jax.random.key(seed), (count, len(jax.tree.leaves(designs)[0])))
    data_set = jax.vmap(simulate, (0, None, 0))
    return np.asarray(jax.vmap(data_set, (0, None, None))(keys, jnp.array(theta), designs), float)


def _over_effects(log_given: Callable[..., Any], effects: int, nodes: int) -> Any:
    """Integrate a likelihood over standard normal random effects, by the trapezoidal rule."""
    grid = np.linspace(-5, 5, nodes)[np.indices((nodes,) * effects).reshape(effects, -1).T]
    log_weights = jax.nn.log_softmax(stats.norm.logpdf(grid).sum(1))
    return logsumexp(log_weights + jax.vmap(log_given)(grid))


def _table(name: str) -> pd.DataFrame:
    return pd.read_csv(_FOLDER / f"{name}.csv")


def _with_intercept(*columns: Any) -> np.ndarray:
    return np.column_stack([np.ones(len(columns[0])), *columns]).astype(float)


def theophylline() -> Study:
    """A drug's level in 12 subjects, each with a dose and 11 times of their own.

    θ holds the logarithms of the rates of elimination and absorption, of the clearance, of the
    spreads of the last two between subjects, and of the noise.
    """
    dose, hours, level = (
        _table("theophylline")[["Dose", "Time", "conc"]].to_numpy().T.reshape(3, 12, 11)
    )

    def expected(theta: Any, effects: Any, design: Any) -> Any:
        leaving = jnp.exp(theta[0])
        entering, clearance = jnp.exp(theta[1:3] + jnp.exp(theta[3:5]) * effects)
        excess = jnp.where(jnp.abs(entering - leaving) < 1e-4, 1e-4, entering - leaving)
        shape = -jnp.exp(-leaving * design["hours"]) * jnp.expm1(-excess * design["hours"]) / excess
        return design["dose"] * leaving * entering / clearance * shape

    def simulate(key: Any, theta: Any, design: Any) -> Any:
        effects, noise = jnp.split(jax.random.normal(key, (13,)), [2])
        return expected(theta, effects, design) + jnp.exp(theta[5]) * noise

    def log_likelihood(theta: Any, run: Any, design: Any) -> Any:
        def given(effects: Any) -> Any:
            return stats.norm.logpdf(run, expected(theta, effects, design), jnp.exp(theta[5])).sum()

        return _over_effects(given, 2, 71)

    designs = {"dose": dose[:, 0], "hours": hours}
    return Study(simulate, log_likelihood, designs, level, [-2.0, 0, -3, -1, -1, 0])


def logistic(key: Any, theta: Any, design: Any) -> Any:
    """One outcome of a logistic regression."""
    return jax.random.bernoulli(key, jax.nn.sigmoid(design["x"] @ theta), (1,))


def _logistic_likelihood(theta: Any, run: Any, design: Any) -> Any:
    return jax.nn.log_sigmoid(jnp.where(run[0] > 0, 1, -1) * (design["x"] @ theta))


def births() -> Study:
    """Low weight in 189 births, on the mother's weight, smoking, hypertension and irritability."""
    table = _table("births")
    covariates = _with_intercept((table.lwt - 130) / 30, table.smoke, table.ht, table.ui)
    observed = table[["low"]].to_numpy(float)
    return Study(logistic, _logistic_likelihood, {"x": covariates}, observed, [0.0] * 5)


def survey(people: int) -> Study:
    """A logistic regression on three normal covariates, of any size."""
    designs = {"x": _with_intercept(*np.random.default_rng(0).normal(size=(3, people)))}
    observed = simulated(logistic, [-0.5, 1, 0.5, 0], designs, 1, 2)[0]
    return Study(logistic, _logistic_likelihood, designs, observed, [0.0] * 4)


def epilepsy() -> Study:
    """Seizures of 59 patients at four visits: a Poisson regression with a random intercept."""
    table = _table("epilepsy")
    patients = table.groupby("subject").first()
    covariates = _with_intercept(
        np.log(patients.base / 4) - 1.75, patients.trt == "progabide", np.log(patients.age / 28)
    )

    def rates(theta: Any, effect: Any, design: Any) -> Any:
        last_visit = jnp.zeros(4).at[3].set(theta[4])
        return jnp.exp(design["x"] @ theta[:4] + jnp.exp(theta[5]) * effect + last_visit)

    def simulate(key: Any, theta: Any, design: Any) -> Any:
        of_effect, of_counts = jax.random.split(key)
        return jax.random.poisson(of_counts, rates(theta, jax.random.normal(of_effect), design))

    def log_likelihood(theta: Any, run: Any, design: Any) -> Any:
        return _over_effects(
            lambda x: stats.poisson.logpmf(run, rates(theta, x, design)).sum(), 1, 301
        )

    observed = table.pivot(index="subject", columns="period", values="y").to_numpy(float)
    return Study(simulate, log_likelihood, {"x": covariates}, observed, [1.0, 0.5, 0, 0, 0, -1])


def tobit() -> Study:
    """601 answers, most of which are zero: a censored regression on five covariates."""
    table = _table("tobit")
    covariates = table.drop(columns="affairs")
    designs = {"x": _with_intercept((covariates - covariates.mean()) / covariates.std())}

    def simulate(key: Any, theta: Any, design: Any) -> Any:
        return (design["x"] @ theta[:6] + jnp.exp(theta[6]) * jax.random.normal(key, (1,))).clip(0)

    def log_likelihood(theta: Any, run: Any, design: Any) -> Any:
        law = design["x"] @ theta[:6], jnp.exp(theta[6])
        return jnp.where(run == 0, stats.norm.logcdf(0, *law), stats.norm.logpdf(run, *law))[0]

    observed = table[["affairs"]].to_numpy(float)
    return Study(simulate, log_likelihood, designs, observed, [0.0] * 6 + [1.0])


def motion() -> Study:
    """400 choices with their response times, each at its own coherence: two racing diffusions."""

    def drifts(theta: Any, design: Any) -> Any:
        return jnp.exp(theta[0] + theta[1] * jnp.stack([design["coherence"], -design["coherence"]]))

    def simulate(key: Any, theta: Any, design: Any) -> Any:
        boundary = jnp.exp(theta[2])
        times = boundary**2 * jax.random.wald(key, 1 / (boundary * drifts(theta, design)))
        return jnp.array([[times.argmin(), times.min()]])

    def log_likelihood(theta: Any, run: Any, design: Any) -> Any:
        (choice, time), boundary, drift = run[0], jnp.exp(theta[2]), drifts(theta, design)
        short, past = ((boundary + sign * drift * time) / jnp.sqrt(time) for sign in (-1, 1))
        arrives = stats.norm.logpdf(short) + jnp.log(boundary / time**1.5)
        reflected = 2 * drift * boundary + log_ndtr(-past) - log_ndtr(short)
        is_later = log_ndtr(short) + jnp.log1p(-jnp.exp(reflected))
        return jnp.where(jnp.arange(2) == choice, arrives, is_later).sum()

    designs = {"coherence": np.random.default_rng(0).uniform(-1, 1, 400)}
    observed = simulated(simulate, [0.7, 0.6, 0.2], designs, 1, 7)[0]
    return Study(simulate, log_likelihood, designs, observed, [0.0, 0.2, 0.5])


def learners() -> Study:
    """30 learners in 60 trials of a bandit, each with drifting chances of reward of their own."""

    def log_odds(theta: Any, values: Any, last: Any) -> Any:
        return jnp.exp(theta[1]) * (values[1] - values[0]) + theta[2] * last

    def updated(theta: Any, values: Any, choice: Any, reward: Any) -> tuple[Any, Any]:
        errors = jnp.where(jnp.arange(2) == choice, reward - values, 0)
        return values + jax.nn.sigmoid(theta[0]) * errors, 2.0 * choice - 1

    def simulate(key: Any, theta: Any, design: Any) -> Any:
        def trial(state: Any, given: Any) -> tuple[Any, Any]:
            draws, chances = given
            choice = 1 * (draws[0] < jax.nn.sigmoid(log_odds(theta, *state)))
            reward = 1 * (draws[1] < chances[choice])
            return updated(theta, state[0], choice, reward), jnp.array([choice, reward], float)

        given = jax.random.uniform(key, (60, 2)), design["chances"]
        return jax.lax.scan(trial, (jnp.full(2, 0.5), 0.0), given)[1]

    def log_likelihood(theta: Any, run: Any, design: Any) -> Any:
        def trial(state: Any, seen: Any) -> tuple[Any, Any]:
            chance = jax.nn.log_sigmoid((2 * seen[0] - 1) * log_odds(theta, *state))
            return updated(theta, state[0], *seen), chance

        return jax.lax.scan(trial, (jnp.full(2, 0.5), 0.0), run)[1].sum()

    phases = np.random.default_rng(0).normal(0, 0.3, (30, 60, 2)).cumsum(1) + np.array([1, -1])
    designs = {"chances": 0.5 + 0.35 * np.sin(phases)}
    observed = simulated(simulate, [-0.8, 1.4, 0.3], designs, 1, 7)[0]
    return Study(simulate, log_likelihood, designs, observed, [0.0, 0.7, 0])


def _gaussian(mean: Any, covariance: Any, designs: Any, truth: Any, gaps: Any, guess: Any) -> Study:
    """Make a study of normal runs, whose `mean` and `covariance` take θ and a design."""

    def simulate(key: Any, theta: Any, design: Any) -> Any:
        return jax.random.multivariate_normal(key, mean(theta, design), covariance(theta, design))

    def log_likelihood(theta: Any, run: Any, design: Any) -> Any:
        is_seen = ~jnp.isnan(run)
        errors = jnp.where(is_seen, jnp.nan_to_num(run) - mean(theta, design), 0)
        seen = jnp.where(jnp.outer(is_seen, is_seen), covariance(theta, design), jnp.eye(len(run)))
        return stats.multivariate_normal.logpdf(errors, 0 * errors, seen)

    observed = np.where(gaps, np.nan, simulated(simulate, truth, designs, 1, 3)[0])
    return Study(simulate, log_likelihood, designs, observed, guess)


VISITS_TRUTH = np.array([10, 1, 0.5, 0.3, -0.7])


def visits() -> Study:
    """A trial of 30 patients, each seen at up to six times of their own. A quarter are missed.

    θ holds the level, its slope, what treatment adds to that, and the logarithms of the spread
    between patients and of the noise.
    """
    rng = np.random.default_rng(0)
    designs = {"years": np.sort(rng.uniform(0, 4, (30, 6))), "treated": np.arange(30) % 2 == 1}
    return _gaussian(
        lambda theta, x: theta[0] + (theta[1] + theta[2] * x["treated"]) * x["years"],
        lambda theta, x: jnp.exp(2 * theta[3]) + jnp.exp(2 * theta[4]) * jnp.eye(6),
        designs,
        VISITS_TRUTH,
        rng.random((30, 6)) < 0.25,
        [8.0, 0.5, 0, 0, 0],
    )


def sweeps() -> Study:
    """20 recordings of 80 steps, each of the response to a stimulus of its own, in coloured noise.

    θ holds the gain, the saturation, the noise's correlation on the scale of `arctanh`, and the
    logarithm of its size.
    """
    lags = np.abs(np.subtract.outer(np.arange(80), np.arange(80)))
    return _gaussian(
        lambda theta, x: theta[0] * jnp.tanh(theta[1] * x["stimulus"]),
        lambda theta, x: jnp.exp(2 * theta[3]) * jnp.tanh(theta[2]) ** lags,
        {"stimulus": np.random.default_rng(0).normal(size=(20, 80))},
        [2, 0.8, 0.6, 0],
        False,
        [1.0, 0.5, 0.3, 0.5],
    )


STUDIES = {
    make.__name__: functools.cache(make)
    for make in (theophylline, births, epilepsy, tobit, motion, learners, visits, sweeps)
}
