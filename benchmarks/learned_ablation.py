"""The learned score's rows of `benchmarks.ablation`: what each kind of feature earns.

The exact score of runs at θ is regressed on the features. What is left, in the worst direction, is
what they miss. No step is taken, so the figure has none of the noise of an estimate.
"""

import contextlib
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from benchmarks import report
from benchmarks.report import Table, percent
from benchmarks.simulators.experiment_cases import CASES
from jaxctw.learned import encoding, recursions
from jaxctw.learned.features import features_of, fit_reader
from jaxctw.learned.plan import RICHNESS
from jaxctw.learned.terms import Richness, Shape

RUNS, FITTED, RIDGE = 8000, 2000, 3e-3
FEWEST, USUAL, MOST = RICHNESS[True].values()

# Each row: a case on which the features should matter, the richness, and what is patched.
VARIANTS: dict[str, tuple[str, Richness, tuple[Any, ...]]] = {
    "the fewest features": ("bleaching", FEWEST, ()),
    "the most features": ("bleaching", MOST, ()),
    "no filter over levels": ("bleaching", USUAL, (recursions, "LEVELS", 1)),
    "no conditional means": ("bandit", USUAL, (recursions, "_CONDITIONAL", 0)),
    "no changes of counts": ("induction", USUAL, (encoding, "_are_whole", lambda _: False)),
}


def runs_and_scores(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Paths `(channels, time, runs)`, and their exact scores."""
    case = CASES[name]
    theta = jnp.array(case.theta)

    def one(key: Any) -> tuple[Any, Any]:
        run = case.simulate(key, theta)
        return run.reshape(len(run), -1), jax.jacfwd(case.model.log_prob)(theta, run)

    runs, scores = jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(2026), FITTED + RUNS))
    return np.asarray(runs).T, np.asarray(scores[FITTED:], float)


def missed(paths: np.ndarray, scores: np.ndarray, richness: Richness) -> float:
    """The share of the information, with the regression's degrees of freedom allowed for."""
    shape = Shape(0, paths.shape[1], 0, richness)

    def features(paths: Any) -> Any:
        reader = fit_reader(paths[..., :FITTED], shape, scores.shape[1])[0]
        return features_of(reader, reader.encoded(paths[..., FITTED:], shape), shape)[:, 0]

    found = np.asarray(jax.jit(features)(paths), float)
    found = (found - found.mean(1, keepdims=True)) / (found.std(1, keepdims=True) + 1e-2)
    values, vectors = np.linalg.eigh(found @ found.T / RUNS)
    fitted = found.T @ vectors @ (vectors.T @ found @ scores / RUNS / (values + RIDGE)[:, None])
    shares = values / (values + RIDGE)
    left = (scores - fitted).T @ (scores - fitted) / (RUNS - np.sum(2 * shares - shares**2))
    return scipy.linalg.eigvalsh(left, scores.T @ scores / RUNS)[-1]


def compare(_: report.Targets) -> None:
    """Each variant beside the features of the default budget."""
    table, usual = Table("variant", "case", "missed as a rule", "in the variant"), {}
    for variant, (name, richness, patch) in VARIANTS.items():
        if name not in usual:
            data = runs_and_scores(name)
            usual[name] = data, missed(*data, USUAL)
        with mock.patch.object(*patch) if patch else contextlib.nullcontext():
            changed = missed(*usual[name][0], richness)
        table.row(variant, name, percent(usual[name][1]), percent(changed))
