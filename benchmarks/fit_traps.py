"""Guesses and data on which a fit can go wrong, and what it should then find or say.

python -m benchmarks.fit_traps [section ...]

The section `search` has cases whose exact estimate is known. `claims` has those that must be named
in a note, and `data` has tables and series as people keep them.
"""

import re
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.optimize
import scipy.signal

import jaxctw
from benchmarks import report
from benchmarks.report import Table
from benchmarks.simulators.observed_cases import OBSERVED

TIMES = np.array([0.0, 1, 2, 4, 8])
GUESS = {"start": 10.0, "rate": 1.0, "noise": 1.0}
_TINY = np.array([1, -1, 0, 1, -1]) * 1e-6


class Trap(NamedTuple):
    """A call of a fit with some key, and the exact estimate and errors of some parameters."""

    fit: Callable[[int], jaxctw.Fit]
    exact: dict[str, tuple[float, float]]

    def distance(self, fit: jaxctw.Fit) -> float:
        """Compute the root mean square distance from the exact estimate, in its errors."""
        found = fit.to_frame().set_index("parameter").estimate
        gaps = [(found[name] - value) / error for name, (value, error) in self.exact.items()]
        return float(np.sqrt(np.mean(np.square(gaps))))

    def error_ratios(self, fit: jaxctw.Fit) -> np.ndarray:
        """Compute the fit's errors over the exact ones."""
        return np.array([fit.stderr[fit.names.index(k)] / x[1] for k, x in self.exact.items()])


def noise(seed: int, spread: float, *shape: int) -> np.ndarray:
    """Draw normal noise of this shape."""
    return np.random.default_rng(seed).normal(0, spread, shape)


def decay(key: Any, theta: Any) -> Any:
    """Five readings of an exponential decay."""
    curve = theta["start"] * jnp.exp(-theta["rate"] * TIMES)
    return curve + theta["noise"] * jax.random.normal(key, TIMES.shape)


def decays(count: int) -> np.ndarray:
    """So many runs of it."""
    return 5 * np.exp(-0.3 * TIMES)[None] + noise(0, 0.4, count, len(TIMES))


def line_in(x: np.ndarray) -> Callable[..., Any]:
    """A straight line in these values, under noise."""
    return lambda key, t: t["level"] + t["slope"] * x + t["noise"] * jax.random.normal(key, x.shape)


def autoregression(key: Any, theta: Any, length: int) -> Any:
    """An AR(1) about zero."""
    shocks = theta["noise"] * jax.random.normal(key, (length,))
    return jax.lax.scan(lambda x, shock: (theta["keep"] * x + shock,) * 2, 0.0, shocks)[1]


def fitting(simulate: Any, data: Any, guess: Any, **options: Any) -> Callable[[int], jaxctw.Fit]:
    """Prepare a fit of an experiment with positive parameters, from 100,000 simulated runs."""
    options = {"bounds": (0, None), "runs": 1e5, "progress": False} | options
    return lambda seed: jaxctw.fit_experiment(
        simulate, data, guess, jax.random.key(seed), **options
    )


def fitting_series(series: Any, **options: Any) -> Callable[[int], jaxctw.Fit]:
    """Prepare a fit of the AR(1)."""
    guess, bounds = (
        {"keep": 0.5, "noise": 1.0},
        ({"keep": -1, "noise": 0}, {"keep": 1, "noise": None}),
    )
    options |= {"bounds": bounds, "progress": False}
    return lambda seed: jaxctw.fit_process(
        autoregression, series, guess, jax.random.key(seed), **options
    )


def least_squares(curve: Any, x: np.ndarray, runs: np.ndarray, start: dict[str, float]) -> dict:
    """Compute the maximum-likelihood estimate of a curve under normal noise, with its errors."""
    x, y = np.tile(x, len(runs)), runs.ravel()
    best, covariance = scipy.optimize.curve_fit(curve, x, y, list(start.values()))
    errors, spread = (
        np.sqrt(np.diag(covariance) * (1 - len(best) / len(y))),
        np.std(y - curve(x, *best)),
    )
    return dict(zip(start, zip(best, errors, strict=True), strict=True)) | {
        "noise": (spread, spread / (2 * len(y)) ** 0.5)
    }


def of_decay(data: np.ndarray, guess: dict[str, float] = GUESS, **options: Any) -> Trap:
    """A fit of the decay."""
    start = {"start": data[:, 0].mean(), "rate": 0.3}
    exact = least_squares(lambda t, a, b: a * np.exp(-b * t), TIMES, data, start)
    return Trap(fitting(decay, data, guess, **options), exact)


def of_line(x: np.ndarray, level: float, slope: float, guess: Any = None, **options: Any) -> Trap:
    """A fit of 30 runs of a line, by default from the exact estimate."""
    runs = (level + slope * x)[None] + noise(1, 0.5, 30, len(x))
    exact = least_squares(lambda x, a, b: a + b * x, x, runs, {"level": level, "slope": slope})
    guess = guess or {name: value for name, (value, _) in exact.items()}
    bounds = {"level": None, "slope": None, "noise": 0}, None
    return Trap(fitting(line_in(x), runs, guess, bounds=bounds, **options), exact)


def of_geyser(**options: Any) -> Trap:
    """Old Faithful, from a guess beside the maximum."""
    case, options = OBSERVED["geyser"], options | {"progress": False}
    exact = {f"theta[{k}]": x for k, x in enumerate(zip(case.exact, case.errors, strict=True))}

    def fit(seed: int) -> jaxctw.Fit:
        guess, key = [55, 80, 7, 7, 0.6], jax.random.key(seed)
        return jaxctw.fit_process(
            case.simulate, case.series, guess, key, bounds=case.bounds, **options
        )

    return Trap(fit, exact)


def of_autoregression(keep: float, length: int, **options: Any) -> Trap:
    """A fit of an AR(1), against least squares."""
    series = scipy.signal.lfilter([1], [1, -keep], noise(0, 2, 20_000 + length))[-length:]
    past, now = series[:-1], series[1:]
    weight = past @ now / (past @ past)
    spread = np.std(now - weight * past)
    exact = {
        "keep": (weight, spread / np.linalg.norm(past)),
        "noise": (spread, spread / (2 * length) ** 0.5),
    }
    return Trap(fitting_series(series, **options), exact)


def of_heights() -> Trap:
    """A hundred heights in whole centimetres."""
    heights = np.round(170 + noise(1, 8, 100))
    exact = {
        "mean": (heights.mean(), heights.std() / 10),
        "spread": (heights.std(), heights.std() / 200**0.5),
    }

    def height(key: Any, theta: Any) -> Any:
        return theta["mean"] + theta["spread"] * jax.random.normal(key, (1,))

    return Trap(fitting(height, heights, {"mean": 160.0, "spread": 10.0}), exact)


def of_successes() -> Trap:
    """Exactly 3,000 successes in 10,000 trials, the successes first."""
    trials, options = np.arange(10_000) < 3000, {"bounds": (0, 1), "runs": None}
    fit = fitting(
        lambda key, chance: jax.random.bernoulli(key, chance, (1,)), trials, 0.5, **options
    )
    return Trap(fit, {"theta": (0.3, (0.21 / 10_000) ** 0.5)})


def rise(key: Any, theta: Any) -> Any:
    """A curve that has reached its top before the first reading."""
    curve = theta["top"] * (1 - jnp.exp(-theta["rate"] * (4 + 2 * TIMES)))
    return curve + theta["noise"] * jax.random.normal(key, TIMES.shape)


def product(key: Any, theta: Any) -> Any:
    """The decay, whose start is the product of two parameters."""
    return decay(key, theta | {"start": theta["dose"] * theta["gain"]})


def counts(key: Any, theta: Any) -> Any:
    """Counts that decay to a background."""
    return jax.random.poisson(
        key, theta["start"] * jnp.exp(-theta["rate"] * TIMES) + theta["noise"]
    )


def with_marker(marker: float) -> np.ndarray:
    """Such counts, one of which is a marker for a gap."""
    runs = np.random.default_rng(0).poisson(20 * np.exp(-0.5 * TIMES) + 2, (30, len(TIMES)))
    runs[3, 4] = marker
    return runs


_TOPS = 3 + noise(2, 0.4, 30, 5)
_RISE = fitting(rise, _TOPS, {"top": 2.0, "rate": 3.0, "noise": 1.0})
_DAILY = pd.Series(noise(2, 1, 400), pd.period_range("2010-01-01", periods=400, freq="D")).drop(
    "2010-03-01"
)

SEARCH = {
    "a start at the estimate, with a level of 30,010": of_line(TIMES, 30_010, 2, runs=16_000),
    "a guess on a plateau": of_decay(decays(30), GUESS | {"rate": 60.0}),
    "a guess of 0 for a slope of 2e5": of_line(_TINY, 3, 2e5, {"level": 2, "slope": 0, "noise": 1}),
    "a guess of 1 for that slope": of_line(_TINY, 3, 2e5, {"level": 2, "slope": 1, "noise": 1}),
    "data a million times as large": of_decay(1e6 * decays(30), runs=None),
    "data a million times as small": of_decay(1e-6 * decays(30), runs=None),
    "errors beside a flat parameter": Trap(_RISE, {"top": (_TOPS.mean(), _TOPS.std() / 150**0.5)}),
    "Old Faithful, from beside the maximum": of_geyser(),
    "a correlation time of 500": of_autoregression(0.998, 5000),
}
DATA = {
    "heights in whole centimetres": of_heights(),
    "3,000 successes in 10,000": of_successes(),
    "runs sorted by their outcome": of_decay(
        decays(200)[np.argsort(decays(200) @ [1, 0, 0, 0, -1])]
    ),
}
CLAIMS = {
    "a parameter that is bounded on one side": (_RISE, r"bound rate on one side only"),
    "a product": (
        fitting(product, decays(1000), {"dose": 1.0, "gain": 2.0, "rate": 0.5, "noise": 1.0}),
        r"It has converged\. The data cannot determine dose, gain:",
    ),
    "a bound that holds the estimate": (
        fitting(
            decay,
            decays(200),
            GUESS | {"rate": 0.1},
            bounds=(0, dict.fromkeys(GUESS) | {"rate": 0.28}),
        ),
        r"rate is held at its upper bound, 0\.28\..* [4-6]\.?\d? standard errors past",
    ),
    "data that the bounds keep out of reach": (
        fitting(decay, decays(30) + 1e4, GUESS, bounds=(0, 11)),
        r"has not converged.* \d\d,000 standard errors away",
    ),
    "-999 among counts": (
        fitting(counts, with_marker(-999), GUESS),
        r"-999 at step 4 of run 3.*missing=-999",
    ),
    "a file that was read twice": (
        fitting(decay, np.tile(decays(30), (2, 1)), GUESS),
        "read twice",
    ),
    "one gap": (
        fitting(decay, np.ma.masked_less(decays(30), decays(30).min() + 1e-9), GUESS),
        r"It has converged\. .*1 gap, which was taken to be unrelated",
    ),
    "a series that lacks a day": (fitting_series(_DAILY, budget=2e6), "1 gap, which was taken"),
}


def said(fit: Callable[[int], jaxctw.Fit], seed: int) -> str:
    """Return a fit's notes, or the error that refuses it."""
    try:
        return " ".join(fit(seed).notes)
    except ValueError as error:
        return str(error)


def estimates(traps: dict[str, Trap], targets: report.Targets) -> None:
    """With three keys each. Distances are root mean squares, in the exact standard errors."""
    table = Table("case", "distances", "errors over the exact", "converged")
    for name, trap in traps.items():
        fits = [trap.fit(seed) for seed in range(3)]
        distances = [trap.distance(fit) for fit in fits]
        ratios, converged = (
            np.array([trap.error_ratios(fit) for fit in fits]),
            sum(x.converged for x in fits),
        )
        table.row(
            name,
            targets.judge(", ".join(f"{x:.2f}" for x in distances), max(distances) < 1.5),
            targets.judge(
                f"{ratios.min():.2f} to {ratios.max():.2f}", 0.7 < ratios.min() < ratios.max() < 1.5
            ),
            targets.judge(f"{converged} of 3", converged == 3),
        )


def claims(targets: report.Targets) -> None:
    """Whether the notes, or the error, name the cause."""
    table = Table("case", "named")
    for name, (fit, pattern) in CLAIMS.items():
        named = sum(bool(re.search(pattern, said(fit, seed))) for seed in range(3))
        table.row(name, targets.judge(f"{named} of 3", named == 3))


SECTIONS = {
    "search": lambda targets: estimates(SEARCH, targets),
    "claims": claims,
    "data": lambda targets: estimates(DATA, targets),
}

if __name__ == "__main__":
    sys.exit(report.run_sections(__doc__, SECTIONS, cpu_devices=1))
