"""Comparisons of fits against exact likelihood ratios, and a reproduction number.

python -m benchmarks.comparisons [section ...]

`CASES="a b"` in the environment chooses among the pairs.
"""

import itertools
import sys
import time

import jax
import numpy as np

import jaxctw
from benchmarks import fits, report
from benchmarks.report import Table
from benchmarks.simulators.rival_cases import IN_BED, RIVALS, Rival, influenza

_KEYS, _SAME_PAIRS = 5, 10
_CHANCE_SPREAD = 1.54  # times a true deviation; that of five values is larger once in twenty
_PROFILE = 3.1, 4.6  # the 95% interval of a particle filter's profile likelihood


def ratios(targets: report.Targets) -> None:
    """Each fit has a key of its own. The exact ratio is that at the two estimates."""
    columns = "exact", "errors", "stderr", "spread of the errors", "time over a fit's"
    table = Table("pair", *columns)
    for name in fits.chosen(RIVALS):
        rivals = RIVALS[name]()
        exact, errors, stderr, shares = np.array([_compared(rivals, k) for k in range(_KEYS)]).T
        is_near = np.all(np.abs(errors) <= np.maximum(2, np.abs(exact) / 4))
        stated, spread = np.sqrt(np.mean(stderr**2)), errors.std(ddof=1)
        first, later = shares[0], np.median(shares[1:])
        timing = "" if np.isnan(later) else f"{first:.2f} at first, then {later:.2f}"
        table.row(
            name,
            f"{exact.mean():.1f}",
            targets.judge(", ".join(f"{x:+.1f}" for x in errors), is_near),
            f"{stated:.1f}",
            targets.judge(f"{spread:.1f}", spread <= _CHANCE_SPREAD * stated),
            targets.judge(timing, np.isnan(later) or max(first, later) <= 1),
        )


def _compared(rivals: tuple[Rival, Rival], seed: int) -> tuple[float, ...]:
    """Return the exact ratio, the estimate's error and stderr, and its time over a fit's."""
    start = time.perf_counter()
    first = rivals[0].fit(jax.random.key(2 * seed))
    fitting = time.perf_counter() - start if first.names else np.nan  # a fixed one has no search
    second = rivals[1].fit(jax.random.key(2 * seed + 1))
    start = time.perf_counter()
    found = jaxctw.compare_fits([first, second])
    comparing = time.perf_counter() - start
    exact = rivals[0].log_likelihood(first.theta) - rivals[1].log_likelihood(second.theta)
    error = found.log_likelihood[0] - found.log_likelihood[1] - exact
    return exact, error, found.stderr.max(), comparing / fitting


def same_model(targets: report.Targets) -> None:
    """Fits of one model with different keys, each against the next."""
    table = Table("first model of", "pairs", "leads called clear", "largest ratio", "mean stderr")
    for name in fits.chosen(["growth", "maxima", "visits"]):
        rival = RIVALS[name]()[0]
        fitted = [rival.fit(jax.random.key(100 + seed)) for seed in range(_SAME_PAIRS + 1)]
        found = [jaxctw.compare_fits(pair) for pair in itertools.pairwise(fitted)]
        clear = sum(x.is_clear for x in found)
        table.row(
            name,
            len(found),
            targets.judge(str(clear), clear <= len(found) / 10),
            f"{max(-x.log_likelihood.min() for x in found):.1f}",
            f"{np.mean([x.stderr.max() for x in found]):.1f}",
        )


def reproduction_number(targets: report.Targets) -> None:
    """The influenza of 1978 at a boarding school, as one run of a stochastic SIR model."""
    table = Table("key", "R0", "95% interval", "converged")
    guess = {"infection": 1.5, "recovery": 0.5, "dispersion": 0.1}
    for seed in range(fits.KEYS):
        key = jax.random.key(seed)
        fit = jaxctw.fit_experiment(influenza, IN_BED, guess, key, bounds=(0, None), progress=False)
        number = fit.derive(lambda theta: theta["infection"] / theta["recovery"])
        ends = np.ravel(number.interval())
        is_near = np.all(np.abs(ends - _PROFILE) <= np.ptp(_PROFILE) / 4)
        interval = targets.judge(f"[{ends[0]:.2f}, {ends[1]:.2f}]", is_near)
        table.row(seed, f"{number.value[0]:.2f}", interval, fit.converged)


if __name__ == "__main__":
    SECTIONS = {"ratios": ratios, "same-model": same_model, "influenza": reproduction_number}
    sys.exit(report.run_sections(__doc__, SECTIONS, cpu_devices=1))
