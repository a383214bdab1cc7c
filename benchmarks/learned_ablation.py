"""The learned score's rows of `benchmarks.ablation`: what its features and its search earn.

For the features, the exact score of runs at θ is regressed on them. What is left, in the worst
direction, is what they miss. No step is taken, so the figure has none of the noise of an estimate.
"""

import contextlib
import os
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jaxctw
from benchmarks import report
from benchmarks.report import Table, percent
from benchmarks.simulators.experiment_cases import CASES, worst_direction_error
from benchmarks.simulators.field_cases import CASES as PROCESSES
from jaxctw.learned.features import feature_map, recursions
from jaxctw.learned.features.layers import signal_counts
from jaxctw.learned.layout import Layout, sizes_for
from jaxctw.learned.search import steering, step_search

RUNS, FITTED, RIDGE, STRETCH = 8000, 2000, 3e-3, 128
_NOISE = 0.05  # about that of an estimate, beside which a smaller loss does not matter
EXPERIMENTS = "outbreak dose bandit stimulus induction dropout bleaching chaos panel tracking ring"
STRETCHES = "channel regime wear garch fret sleep contagion"
NAMES = os.environ.get("CASES", f"{EXPERIMENTS} {STRETCHES}").split()


class Part(NamedTuple):
    """Which features a part of the method gives, and those of its own set and the sets before."""

    own: np.ndarray
    available: np.ndarray


def run_and_score(name: str, key: Any) -> tuple[Any, Any]:
    """A process gives a stretch of a path, which is read as a run."""
    if name in CASES:
        case = CASES[name]
        theta = jnp.array(case.theta)
        run = case.simulate(key, theta)
        return run.reshape(len(run), -1), jax.jacfwd(case.model.log_prob)(theta, run)
    model, theta = PROCESSES[name].simulate, jnp.array(PROCESSES[name].theta)
    path = model(key, theta, 2 * STRETCH)
    scores = jax.jacfwd(model.log_densities)(theta, path)
    return path[STRETCH:].reshape(STRETCH, -1), scores[STRETCH:].sum(0)


def features_and_scores(name: str) -> tuple[np.ndarray, np.ndarray, dict[str, Part]]:
    """At the default budget's sizes."""
    keys, one = jax.random.split(jax.random.key(2026), FITTED + RUNS), partial(run_and_score, name)
    runs, scores = jax.jit(lambda keys: jax.lax.map(one, keys, batch_size=250))(keys)
    size = 2 if runs.dtype == bool else getattr(PROCESSES.get(name), "alphabet_size", None) or 0
    paths, layout = runs.T, Layout(size, runs.shape[1], 0, sizes_for(1e5))

    @jax.jit
    def of_runs(paths: Any, scores: Any) -> Any:
        fitted = feature_map.fit_features(paths[..., :FITTED], layout, scores.shape[1])[0]
        profile = fitted.profile_in(fitted.inputs(paths[..., :FITTED]), scores[:FITTED])
        fitted = fitted.with_profile(profile)
        return fitted, feature_map.all_features(fitted, fitted.inputs(paths[..., FITTED:]))[:, 0]

    fitted, values = of_runs(paths, scores)
    return np.asarray(values, float), np.asarray(scores[FITTED:], float), _parts(fitted, paths)


def _parts(fitted: feature_map.FeatureMap, paths: Any) -> dict[str, Part]:
    sizes = feature_map.kind_sizes(fitted, paths)
    kinds = np.repeat([kind.function.__name__ for kind in sizes], list(sizes.values()))
    sets = np.repeat([kind.set for kind in sizes], list(sizes.values()))
    parts = {f"`{x}`": Part(kinds == x, sets <= sets[kinds == x][0]) for x in dict.fromkeys(kinds)}

    counts = signal_counts(jax.eval_shape(fitted.inputs, paths).encoded, fitted.layout)
    widths = recursions.unit_counts(counts.signals, counts.levels)
    units = np.repeat(list(widths), list(widths.values()))
    unit_of_feature = np.full(len(kinds), "", object)
    for kind, own in {"lower_layers": units, "last_layer": units[: -recursions.UNITS]}.items():
        unit_of_feature[kinds == kind] = np.resize(own, np.sum(kinds == kind))
    return parts | {f"the layers' {x}": Part(unit_of_feature == x, sets >= 0) for x in widths}


def missed(values: np.ndarray, scores: np.ndarray, subsets: list[Any]) -> list[Any]:
    """The share of the information, for each subset, with its degrees of freedom allowed for."""
    values = (values - values.mean(1, keepdims=True)) / (values.std(1, keepdims=True) + 1e-2)
    gram, cross, whole = values @ values.T / RUNS, values @ scores / RUNS, scores.T @ scores / RUNS

    def of_subset(used: np.ndarray) -> float:
        own = gram[np.ix_(used, used)]
        inverse = np.linalg.inv(own + RIDGE * np.eye(len(own)))
        weights = inverse @ cross[used]
        left = whole - 2 * cross[used].T @ weights + weights.T @ own @ weights
        freedom = len(own) - RIDGE**2 * np.sum(inverse**2)
        return scipy.linalg.eigvalsh(left / (1 - freedom / RUNS), whole)[-1]

    known = {used.tobytes(): used for pair in subsets for used in pair}
    shares = {label: of_subset(used) for label, used in known.items()}
    return [[shares[used.tobytes()] for used in pair] for pair in subsets]


def of_features(_: report.Targets) -> None:
    """Each kind of feature, and of a layer's units, on the case where it matters most.

    A kind is judged beside its own set and the earlier ones, since the later ones may not count.
    """
    rows: dict[str, list[tuple[float, str, float]]] = {}
    for name in NAMES:
        values, scores, parts = features_and_scores(name)
        subsets = [(part.available, part.available & ~part.own) for part in parts.values()]
        for part, (usual, without) in zip(parts, missed(values, scores, subsets), strict=True):
            rows.setdefault(part, []).append((without, name, usual))
    table = Table("without", "case", "missed as a rule", "missed without it")
    for part, found in rows.items():
        share, name, usual = max(found, key=lambda row: (row[0] - row[2]) / (row[2] + _NOISE))
        table.row(part, name, percent(usual), percent(share))


def of_search(_: report.Targets) -> None:
    """The mean error in the worst direction, over four keys at 2e4 runs.

    Without bracketing, one round still sets the scales, and the rounds that it frees steer.
    """

    def unturned(score: steering.RoughScore, *_: Any) -> Any:
        return jnp.eye(len(score.doubt))

    variants = {
        "as a rule": contextlib.nullcontext(),
        "without turning": mock.patch.object(steering, "_turning", unturned),
        "without steering": mock.patch.multiple(steering, _turning=unturned, MOST_CHANGE=1),
        "without bracketing": mock.patch.object(step_search, "_MOST_BRACKETING", 1),
    }
    table = Table("search", "growth", "snapshot", "growth, in other units")
    for label, variant in variants.items():
        jax.clear_caches()
        with variant:
            errors = _error("growth"), _error("snapshot"), _error("growth", unit=0.01)
        table.row(label, *map(percent, errors))


def _error(name: str, unit: float | None = None) -> float:
    """With a `unit`, the parameters are the offsets from the case's θ, in multiples of that."""
    case = CASES[name]
    simulate, theta, bounds, truth = case.simulate, case.theta, case.bounds, case.truth()
    if unit is not None:
        theta, bounds, truth = np.zeros(len(theta)), None, truth * unit**2

        def simulate(key: Any, offsets: Any) -> Any:
            return case.simulate(key, jnp.array(case.theta) + unit * offsets)

    options = {"runs": 2e4, "bounds": bounds, "missing": case.missing, "progress": False}
    keys = jax.random.split(jax.random.key(2026), 4)
    found = [jaxctw.experiment_information(simulate, theta, key, **options) for key in keys]
    return float(np.mean([worst_direction_error(x, truth) for x in found]))
