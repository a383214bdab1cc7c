"""The fit's rows of `benchmarks.ablation`: what each rule of its search earns.

A distance is the root mean square from the exact estimate, in its standard errors. The table gives
its median and its largest over the keys.
"""

from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import fit_traps as traps
from benchmarks import fits, report
from benchmarks.fit_traps import GUESS, Trap, decays, of_decay
from benchmarks.report import Table
from benchmarks.simulators.experiment_cases import CASES as EXPERIMENTS
from benchmarks.simulators.observed_cases import OBSERVED
from jaxctw.fitting.search import afar, agreement, iteration, moves, plateau, steps


def of_long_runs() -> Trap:
    """Twenty runs of 200 normal readings, from a guess that is two of their deviations off."""
    runs = traps.noise(0, 1, 20, 200)
    error = runs.std() / runs.size**0.5
    exact = {"theta[0]": (runs.mean(), error), "theta[1]": (np.log(runs.std()), error / 2**0.5)}

    def normal(key: Any, theta: Any) -> Any:
        return theta[0] + jnp.exp(theta[1]) * jax.random.normal(key, (200,))

    return Trap(traps.fitting(normal, runs, [2.0, 0.2], bounds=None, runs=3e4), exact)


def of_dropout() -> Trap:
    """Forty patients who may leave a trial, from guesses that are off by a factor of two."""
    case = EXPERIMENTS["dropout"]
    runs = fits.data_set(case, 0)
    pairs = zip(fits.exact_fit(case, runs), fits.exact_errors(case), strict=True)
    exact = {f"theta[{k}]": pair for k, pair in enumerate(pairs)}
    return Trap(lambda seed: fits.fitted(case, runs, seed, runs=1e5), exact)


def of_the_nile() -> Trap:
    """One short series, whose likelihood is flatter than expected."""
    case = OBSERVED["Nile"]
    exact = {f"theta[{k}]": x for k, x in enumerate(zip(case.exact, case.errors, strict=True))}
    return Trap(traps.fitting(case.simulate, case.series, [5000.0, 5000.0], runs=6e4), exact)


def only_the_last(estimates: agreement.Estimates, point: Any, equations: Any) -> Any:
    """Keep no earlier estimate."""
    return agreement.Estimates((point,), equations.simulated)


# Each case, with the keys that it takes to resolve a difference.
CASES = {
    "a decay": (lambda: of_decay(decays(30), {"start": 8.0, "rate": 0.5, "noise": 1.0}), 12),
    "2,000 decays": (lambda: of_decay(decays(2000)), 12),
    "a decay, from 16,000 runs": (lambda: of_decay(decays(30), runs=16_000), 24),
    "a plateau": (lambda: of_decay(decays(30), GUESS | {"rate": 60.0}), 6),
    "larger units": (lambda: of_decay(1e3 * decays(30)), 6),
    "dropout": (of_dropout, 8),
    "long runs": (of_long_runs, 4),
    "the Nile": (of_the_nile, 6),
    "Old Faithful": (lambda: traps.of_geyser(budget=4e6), 6),
}
# Each rule: where it is changed, how, and a case on which it should matter.
RULES = {
    "rough visits": (iteration, {"_RESERVED": 100}, "a decay"),
    "the search from afar": (afar, {"_SHARES": (0, 0)}, "larger units"),
    "going on from a plateau": (plateau, {"_BETTER": np.inf}, "a plateau"),
    "the last visit's steps": (
        steps.Steps,
        {"serve_at": lambda *_: False},
        "a decay, from 16,000 runs",
    ),
    "halving a harmful move": (
        moves,
        {"_harmless_share": lambda *_: 1},
        "dropout",
    ),
    "the growth of trust": (moves, {"_TRUST_GROWTH": 1}, "long runs"),
    "the secant": (moves, {"_secant_mix": lambda *_: 0}, "Old Faithful"),
    "averaging": (agreement.Estimates, {"added": only_the_last}, "2,000 decays"),
    "the wait before averaging": (iteration, {"_would_lag": lambda *_: False}, "the Nile"),
}


def measure(name: str) -> list[str]:
    """Fit a case with each key, and describe the fits."""
    make, keys = CASES[name]
    trap = make()
    found = [trap.fit(seed) for seed in range(keys)]
    distances = [trap.distance(fit) for fit in found]
    return [
        f"{np.median(distances):.2f}",
        f"{max(distances):.3g}",
        f"{sum(fit.converged for fit in found)}",
        f"{np.mean([fit.spent for fit in found]):.2g}",
    ]


def of_the_search(_: report.Targets) -> None:
    """One row for each rule."""
    table = Table("without", "case", "keys", "distance", "the largest", "converged", "spent")
    usual: dict[str, list[str]] = {}
    for rule, (owner, changes, name) in RULES.items():
        usual[name] = usual.get(name) or measure(name)
        with mock.patch.multiple(owner, **changes):
            pairs = zip(usual[name], measure(name), strict=True)
        table.row(rule, name, CASES[name][1], *(f"{a} → {b}" for a, b in pairs))
