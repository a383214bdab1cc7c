"""Simulators from real fields, with long memory, counts or real values.

`python -m benchmarks.simulators.field_cases [name ...]` rewrites their rows of `field_truth.json`,
from their exact likelihoods. Its Monte Carlo error is about 0.3% of a diagonal entry.
"""

import dataclasses
import json
import sys
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import sigmoid
from jax.scipy import stats

from benchmarks.simulators import field_models
from benchmarks.simulators.field_models import (
    BERNOULLI,
    CATEGORICAL,
    NORMAL,
    POISSON,
    Driven,
    Hidden,
    Law,
)

_TRUTH = Path(__file__).with_name("field_truth.json")


@dataclasses.dataclass(frozen=True)
class FieldCase:
    """A simulator at a parameter value. `alphabet_size` is None for counts and real values."""

    name: str
    simulate: Driven | Hidden
    theta: list[float]
    alphabet_size: int | None = None
    bounds: Any = None

    def truth(self) -> np.ndarray:
        """The information rate."""
        return np.array(json.loads(_TRUTH.read_text())[self.name])


def scaled_error(matrix: Any, truth: np.ndarray) -> Any:
    """The relative Frobenius error, in units in which the truth has a unit diagonal."""
    scale = np.outer(*2 * [np.diag(truth) ** -0.5])
    gap = (np.asarray(matrix) - truth) * scale
    return np.linalg.norm(gap, axis=(-2, -1)) / np.linalg.norm(truth * scale)


def _switch(up: Any, down: Any) -> Any:
    return jnp.array([[1 - up, up], [down, 1 - down]])


def _gating(log_rates: Any) -> Any:
    rates = jnp.exp(log_rates)
    moves = jnp.diag(rates[::2], 1) + jnp.diag(rates[1::2], -1)
    return moves + jnp.diag(1 - moves.sum(1))


def _bases(theta: Any) -> Any:
    shares = jnp.stack([0.4, sigmoid(theta[2])])
    return jnp.stack([1 - shares, shares, shares, 1 - shares], axis=1) / 2


def _shift_in(state: Any, value: Any) -> Any:
    return jnp.roll(state, 1).at[0].set(value)


def _failure(theta: Any, age: Any) -> Any:
    wear = ((age + jnp.array([1e-9, 1])) * jnp.exp(-theta[0])) ** jnp.exp(theta[1])
    return -jnp.expm1(wear[0] - wear[1])


def _garch_update(theta: Any, level: Any, shock: Any) -> Any:
    persistence, share = sigmoid(theta[1:])
    return jnp.exp(theta[0]) + persistence * (level + share * (shock - level))


def _arma_mean(theta: Any, state: Any) -> Any:
    return jnp.sum(jnp.tanh(theta[:2]) * state)


_channel = Hidden(CATEGORICAL, _gating, lambda _: jnp.eye(2)[np.array([0, 0, 1])])
_regime = Hidden(
    CATEGORICAL,
    lambda t: _switch(sigmoid(t[0]), sigmoid(t[0])),
    lambda t: _switch(sigmoid(-t[1]), sigmoid(-t[1])),
)
_island = Hidden(CATEGORICAL, lambda t: _switch(*sigmoid(t[:2])), _bases)
_neuron = Driven(
    BERNOULLI,
    np.zeros(2),
    lambda t, traces: sigmoid(t[0] + jnp.sum(t[1:] * traces)),
    lambda _, traces, spike: spike + traces * np.exp([-1 / 5, -1 / 50]),
)
_echo = Driven(
    BERNOULLI,
    np.zeros(30),
    lambda t, signs: sigmoid(t[0] + t[1] * signs[0] + t[2] * signs[-1]),
    lambda _, signs, x: _shift_in(signs, 2.0 * x - 1),
)
_wear = Driven(BERNOULLI, 0, _failure, lambda _, age, failed: (age + 1) * (1 - failed))
_arma = Driven(
    NORMAL,
    np.zeros(2),
    lambda t, state: (_arma_mean(t, state), jnp.exp(t[2])),
    lambda t, state, x: jnp.stack([x, x - _arma_mean(t, state)]),
)
_garch = Driven(NORMAL, 1, lambda _, v: (0, v**0.5), lambda t, v, x: _garch_update(t, v, x * x))
_ingarch = Driven(POISSON, 4, lambda _, rate: rate, _garch_update)

FIELD = {
    case.name: case
    for case in [
        FieldCase("channel", _channel, np.log([0.01, 0.03, 0.08, 0.1]).tolist(), 2),
        FieldCase("regime", _regime, [-4.0, 0.6], 2),
        FieldCase("island", _island, [-5.0, -4.0, 1.0], 4),
        FieldCase("neuron", _neuron, [-2.5, -4.0, -0.5], 2),
        FieldCase("echo", _echo, [-0.2, 0.5, 0.6], 2),
        FieldCase("wear", _wear, [3.7, 0.9], 2),
        FieldCase("arma", _arma, [0.8, 0.5, 0.0]),
        FieldCase("garch", _garch, [-2.3, 2.2, -1.8]),
        FieldCase("ingarch", _ingarch, [0.0, 1.1, -0.2]),
    ]
}
"""The cases that `LearnedScore` was developed on. `docs/accuracy.md` describes each."""

_WET_OR_DRY = Law(
    jax.random.uniform,
    lambda u, p: p[1] * jnp.maximum(jnp.log(p[0] / (1 - u)), 0),
    lambda x, p: jnp.where(x > 0, jnp.log(p[0] / p[1]) - x / p[1], jnp.log1p(-p[0])),
)
_EXPONENTIAL = Law(jax.random.exponential, jnp.multiply, lambda x, m: -jnp.log(m) - x / m)
_STUDENT = Law(
    lambda key, shape: jax.random.t(key, 3, shape),
    NORMAL.draw,
    lambda x, p: stats.t.logpdf(x, 3, *p),
)

_rainfall = Driven(
    _WET_OR_DRY,
    0.3,
    lambda t, wetness: (sigmoid(t[0] + t[1] * wetness), t[2] * (0.5 + wetness)),
    lambda _, wetness, rain: wetness + ((rain > 0) - wetness) / 8,
)
_trades = Driven(_EXPONENTIAL, 0.02, lambda _, m: m, lambda t, m, x: t[0] + t[1] * x + t[2] * m)
_sensor = Driven(
    _STUDENT,
    np.full(2, 300),
    lambda t, last: (t[0] + t[1] * (last[0] - t[0]) - 0.4 * (last[1] - t[0]), t[2]),
    lambda _, last, x: _shift_in(last, x),
)
_blowflies = Driven(
    POISSON,
    np.full(45, 6),
    lambda t, past: t[0] * past[0] + 0.5 + t[1] * past[-1] * jnp.exp(-past[-1] / t[2]),
    lambda _, past, x: _shift_in(past, x * 1.0),
)
_contagion = Driven(
    POISSON,
    np.full(2, 0.3),
    lambda t, recent: t[0] + t[1] * recent + t[2] * recent[::-1],
    lambda t, recent, x: recent + (x - recent) / t[3],
    shape=(2,),
)
_fret = Hidden(
    NORMAL,
    lambda t: _switch(t[0], t[1]),
    lambda t: jnp.array([[0.35, t[3]], [t[2], t[3]]]),
)
_lynx = Driven(
    NORMAL,
    np.zeros(2),
    lambda t, last: (t[0] * last[0] - jnp.where(last[1] > 0, t[1], t[2]) * last[1], t[3]),
    lambda _, last, x: _shift_in(last, x),
)
_quakes = Hidden(POISSON, lambda t: t[0] / 3 + (1 - t[0]) * jnp.eye(3), lambda t: t[1:])
_sleep = Hidden(
    CATEGORICAL,
    lambda t: jnp.diag(1 - t[:3]) + jnp.roll(jnp.diag(t[:3]), 1, axis=1),
    lambda t: t[3] / 3 + (1 - t[3]) * jnp.eye(3),
)
_plankton = Driven(
    NORMAL,
    np.zeros(2),
    lambda t, last: (t[0] * last + jnp.array([-t[1], t[2]]) * jnp.tanh(last[::-1]), t[3]),
    lambda _, __, x: x,
    shape=(2,),
)
_river = Driven(
    _EXPONENTIAL,
    0.0,
    lambda t, wetness: jnp.exp(t[0] + t[1] * wetness),
    lambda t, wetness, flow: wetness + t[2] * (jnp.tanh(flow / 100) - wetness),
)
_habit = Driven(
    CATEGORICAL,
    np.full(3, 1 / 3),
    lambda t, shares: jax.nn.softmax(t[0] * shares + t[1] * jnp.arange(3)),
    lambda t, shares, choice: shares + t[2] * (jax.nn.one_hot(choice, 3) - shares),
)

FURTHER = {
    case.name: case
    for case in [
        FieldCase("rainfall", _rainfall, [-1.8, 2.5, 6.0], bounds=([-np.inf, -np.inf, 0], None)),
        FieldCase("trades", _trades, [0.002, 0.1, 0.8], bounds=(0, 1)),
        FieldCase("sensor", _sensor, [300.0, 1.2, 5.0]),
        FieldCase("blowflies", _blowflies, [0.3, 2.0, 5.0], bounds=(0, None)),
        FieldCase("contagion", _contagion, [0.1, 0.4, 0.25, 10.0], bounds=([0, 0, 0, 1], None)),
        FieldCase("fret", _fret, [0.02, 0.05, 0.6, 0.12], bounds=(0, 1)),
        FieldCase("lynx", _lynx, [1.1, 0.7, 0.3, 0.2]),
        FieldCase("quakes", _quakes, [0.1, 3.0, 7.0, 14.0], bounds=(0, [1, 20, 20, 20])),
        FieldCase("sleep", _sleep, [0.05, 0.03, 0.08, 0.3], 3, bounds=(0, 1)),
        FieldCase("plankton", _plankton, [0.7, 0.6, 0.4, 0.5]),
        FieldCase("river", _river, [3.0, 2.5, 0.15], bounds=([-np.inf, -np.inf, 0], [9, 9, 1])),
        FieldCase("habit", _habit, [2.0, 0.15, 0.12], 3, bounds=([-9, -9, 0], [9, 9, 1])),
    ]
}
"""Cases from other fields, which have each influenced `LearnedScore` or its interval."""

_turbulence = Hidden(
    NORMAL, lambda t: _switch(t[0], t[1]), lambda t: jnp.array([[0, 1.0], [0, t[2]]])
)
_aphids = Driven(
    POISSON,
    np.full(2, 5),
    lambda t, last: jnp.exp(t[0] + t[1] * jnp.log1p(last[0]) - t[2] * last[1]),
    lambda _, last, x: _shift_in(last, x * 1.0),
)
_buoys = Driven(
    _STUDENT,
    np.zeros(3),
    lambda t, last: (t[0] * last + t[1] * jnp.roll(last, 1), t[2]),
    lambda _, __, x: x,
    shape=(3,),
)
_foraging = Driven(
    CATEGORICAL,
    np.zeros(4),
    lambda t, used: jax.nn.softmax(t[0] * jnp.array([1, 0, 0, -1]) - t[1] * used),
    lambda t, used, patch: sigmoid(t[2]) * used + jax.nn.one_hot(patch, 4),
)

HELD_OUT = {
    case.name: case
    for case in [
        FieldCase("turbulence", _turbulence, [0.03, 0.08, 2.5], bounds=(0, [1, 1, 9])),
        FieldCase("aphids", _aphids, [1.2, 0.6, 0.08]),
        FieldCase("buoys", _buoys, [0.5, 0.3, 0.2]),
        FieldCase("foraging", _foraging, [0.5, 0.6, 1.2], 4),
    ]
}
"""Cases that played no part in that. Tuning on them would end their use."""

CASES = FIELD | FURTHER | HELD_OUT

if __name__ == "__main__":
    stored = json.loads(_TRUTH.read_text())
    for name in sys.argv[1:] or CASES:
        matrix = field_models.information(CASES[name].simulate, CASES[name].theta)
        stored[name] = [[float(f"{value:.5g}") for value in row] for row in matrix]
    lines = (f"  {json.dumps(name)}: {json.dumps(rows)}" for name, rows in stored.items())
    _TRUTH.write_text("{\n" + ",\n".join(lines) + "\n}\n")
