"""The rows of `benchmarks.ablation` for pairs of mechanisms that seem to do one job."""

import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxctw
from benchmarks import accuracy, false_alarms, report
from benchmarks.report import Table, percent
from benchmarks.simulators import cases
from benchmarks.simulators.experiment_cases import CASES, worst_direction_error
from jaxctw.data.independence import RunsAtPoint, dependence, numbered
from jaxctw.learned import estimator
from jaxctw.learned.sources import replay
from jaxctw.regression import method
from jaxctw.regression.axis_fit import AxisFit
from jaxctw.regression.scattered_fit import fit_scattered
from jaxctw.study import resume

SEED, TRIALS = 2026, 20


def _keys(count: int) -> Any:
    return jax.random.split(jax.random.key(SEED), count)


def of_slopes(_: report.Targets) -> None:
    """Each method's error with its own fit of the slopes, and with that for stored runs."""
    table = Table("method", "case", "error", "with the fit for stored runs")
    for name, runs in (("symmetric", 100), ("four-state", 40), ("flip probabilities", 20)):
        errors = []
        for fit in (method.fit_axis, _kriged_axis):
            jax.clear_caches()
            with mock.patch.object(method, "fit_axis", fit):
                errors.append(accuracy.study(cases.STANDARD[name], runs).relative_error)
        table.row("`ScoreRegression`", name, *(percent(x, 2) for x in errors))
    for name in ("growth", "outbreak", "bandit"):
        errors = np.mean([_simulated_and_stored(name, key) for key in _keys(4)], 0)
        table.row("The learned score", name, *map(percent, errors))


def _kriged_axis(tables: Any, offsets: Any, reference: Any) -> AxisFit:
    fit = fit_scattered(tables, offsets[:, None], jnp.ones(len(offsets)), reference)
    return AxisFit(fit.slopes[:, 0], fit.shifts, fit.linear, fit.truncation[0])


def _simulated_and_stored(name: str, key: Any) -> list[float]:
    """Estimate from 2e4 runs, and again from the same runs, less the search's, as stored ones."""
    case = CASES[name]
    with tempfile.TemporaryDirectory() as folder:
        options = {"runs": 2e4, "bounds": case.bounds, "checkpoint": folder, "progress": False}
        simulated = jaxctw.experiment_information(case.simulate, case.theta, key, **options)
        runs, thetas = jaxctw.load_runs(folder)
    offsets, counts = np.unique(thetas - simulated.theta, axis=0, return_counts=True)
    offsets = offsets[offsets.any(1) & (counts > counts.max() / 4)]
    at_theta, *elsewhere = (runs[(thetas - simulated.theta == x).all(1)] for x in (0, *offsets))
    stored = jaxctw.experiment_from_samples(at_theta, elsewhere, offsets)
    return [worst_direction_error(x, case.truth()) for x in (simulated, stored)]


def of_checkpoints(_: report.Targets) -> None:
    """How often a folder is refused after a change, with each of its checks switched off."""
    table = Table("without", "change", "refused as a rule", "refused without it")
    rows = {
        "the weighted sums": (resume, "differ_by_rounding", True, _a_chance_changes),
        "the sums in each number's own type": (resume, "within_units", True, _a_date_changes),
        "a study's rerun": (resume, "first_difference", -1, _host_code_changes),
    }
    for check, (module, name, verdict, change) in rows.items():
        usual = _refusals(change)
        with mock.patch.object(module, name, return_value=verdict):
            table.row(check, change.__doc__, usual, _refusals(change))
    for change in (_the_noise_changes, _chaos_is_rounded):
        usual = _refusals(change)
        with mock.patch.object(replay, "runs_agree", _as_results_agree):
            table.row("the runs' own rule of agreement", change.__doc__, usual, _refusals(change))


def _refusals(job: Callable[[str, Any, bool], Any]) -> str:
    """Run `job(folder, key, is_changed)` as it was and then changed, and count the refusals."""
    refused = 0
    for key in _keys(TRIALS):
        with tempfile.TemporaryDirectory() as folder:
            job(folder, key, False)
            try:
                job(folder, key, True)
            except ValueError as error:
                if folder not in str(error):
                    raise
                refused += 1
    return f"{refused} of {TRIALS}"


def _a_chance_changes(folder: str, key: Any, is_changed: bool) -> None:
    """A chance of 0.3 becomes 0.301."""
    flip = partial(jax.random.bernoulli, p=0.301 if is_changed else 0.3)
    jaxctw.replicate(flip, key, 40, checkpoint=folder, progress=False)


def _a_date_changes(folder: str, key: Any, is_changed: bool) -> None:
    """A Julian date in float64 moves by an hour."""
    date = 2460000.5 + is_changed / 24
    with jax.enable_x64():

        def is_later(key: Any) -> Any:
            return 2460000 + 30 * jax.random.uniform(key) > date

        jaxctw.replicate(is_later, key, 40, checkpoint=folder, progress=False)


def _host_code_changes(folder: str, key: Any, is_changed: bool) -> None:
    """Host code doubles its result."""

    def scaled(key: Any) -> Any:
        noise = jax.random.normal(key)
        double = partial(np.multiply, np.float32(1 + is_changed))
        return jax.pure_callback(double, noise, noise, vmap_method="expand_dims")

    jaxctw.replicate(scaled, key, 40, checkpoint=folder, progress=False)


def _the_noise_changes(folder: str, key: Any, is_changed: bool) -> None:
    """The noise on a level of 30,000 doubles."""

    def readings(key: Any, theta: Any) -> Any:
        return 30_000 + theta[0] + (1 + is_changed) * jax.random.normal(key, (60,))

    jaxctw.experiment_information(readings, [1.0], key, runs=500, checkpoint=folder, progress=False)


def _chaos_is_rounded(folder: str, key: Any, is_changed: bool) -> None:
    """A chaotic map is rounded differently, which is no change."""
    start = np.float32(0.3) + is_changed * np.spacing(np.float32(0.3))

    def readings(key: Any, theta: Any) -> Any:
        def step(x: Any, shock: Any) -> Any:
            return (jnp.clip(theta[0] * x * (1 - x) + 0.01 * shock, 0.01, 0.99),) * 2

        return jax.lax.scan(step, start, jax.random.normal(key, (60,)))[1]

    jaxctw.experiment_information(readings, [3.8], key, runs=500, checkpoint=folder, progress=False)


def _as_results_agree(first: np.ndarray, second: np.ndarray, usual: np.ndarray) -> bool:
    """Compare runs as a study compares its results: to 0.1% of each entry's largest value."""
    return bool(np.all(abs(first - second) <= 1e-3 * abs(usual).max(0)))


def of_copies(_: report.Targets) -> None:
    """How many sound tables of observed runs are refused, by their check and by a simulator's."""
    rng, refused = np.random.default_rng(SEED), []
    for make in false_alarms.SOUND_TABLES.values():
        for _ in range(TRIALS):
            runs = make(rng, 200)[..., None].astype(float)
            (numbers,), strata = numbered([runs]), np.zeros(len(runs), int)
            # No runs were observed at another θ, so the table stands in for those too.
            found = dependence(RunsAtPoint("observed", runs, numbers, numbers, strata))
            refused.append([false_alarms.is_refused(runs[..., 0]), found is not None])
    table = Table("sound tables", "refused", "refused by the check of a simulator's runs")
    table.row(len(refused), *np.sum(refused, 0))


def of_scoring(_: report.Targets) -> None:
    """The seconds that a score takes for a new number of runs, with one of its two loops alone."""
    case = CASES["growth"]
    key = jax.random.key(SEED + 1)
    score = jaxctw.learn_score(case.simulate, case.theta, key, runs=2e4, bounds=case.bounds)
    simulate = jax.vmap(case.simulate, (0, None))
    runs = np.asarray(simulate(_keys(10_000), jnp.array(case.theta)))

    def looped(of_batch: Any, constants: Any, paths: Any, designs: Any) -> Any:
        return jnp.concatenate([of_batch(constants, x, None) for x in jnp.split(paths, 20)])

    def under_jit(count: int) -> float:
        return report.seconds(lambda: jax.jit(partial(score))(runs[:count]))

    score(runs[:10])
    table = Table("first call", "its own loop", "the other loop")
    plain = report.seconds(lambda: score(runs[:700]))
    table.row("700 runs, outside `jit`", f"{plain:.2f}", f"{under_jit(700):.2f}")
    mapped = under_jit(10_000)
    with mock.patch.object(estimator, "_in_batches", looped):
        table.row("10,000 runs, under `jit`", f"{mapped:.2f}", f"{under_jit(10_000):.2f}")
