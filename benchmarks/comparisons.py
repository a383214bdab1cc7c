"""Comparisons of fits against exact likelihood ratios, and a reproduction number.

python -m benchmarks.comparisons [section ...]

`CASES="a b"` in the environment chooses among the pairs.
"""

import sys
import time

import jax
import numpy as np

import jaxctw
from benchmarks import fits, report
from benchmarks.report import Table
from benchmarks.simulators.rival_cases import IN_BED, RIVALS, influenza

_KEYS, _SAME_PAIRS = 5, 10
_PROFILE = 3.1, 4.6  # the 95% interval of a particle filter's profile likelihood


def ratios(targets: report.Targets) -> None:
    """Each fit has a key of its own. The exact ratio is that at the two estimates."""
    columns = "exact", "estimated", "stderr", "spread of the error", "seconds over a fit's"
    table = Table("pair", *columns)
    for name in fits.chosen(RIVALS):
        rivals, rows = RIVALS[name](), []
        for seed in range(_KEYS):
            start = time.perf_counter()
            pair = [x.fit(jax.random.key(2 * seed + k)) for k, x in enumerate(rivals)]
            fitting = time.perf_counter() - start
            found = jaxctw.compare_fits(pair)
            comparing = time.perf_counter() - start - fitting
            first, second = (x.log_likelihood(y.theta) for x, y in zip(rivals, pair, strict=True))
            share = comparing / fitting * sum(bool(fit.names) for fit in pair) or np.nan
            ratio = found.log_likelihood[0] - found.log_likelihood[1]
            rows.append((first - second, ratio, found.stderr.max(), share))
        exact, estimated, stderr, shares = np.array(rows).T
        errors, stated = estimated - exact, np.sqrt(np.mean(stderr**2))
        is_near = np.all(np.abs(errors) <= np.maximum(2, np.abs(exact) / 4))
        table.row(
            name,
            f"{exact.mean():.1f}",
            targets.judge(", ".join(f"{x:.1f}" for x in exact.mean() + errors), is_near),
            f"{stated:.1f}",
            # A deviation from five values is over 1.54 times the true one once in twenty.
            targets.judge(f"{errors.std(ddof=1):.1f}", errors.std(ddof=1) <= 1.54 * stated),
            targets.judge(
                f"{shares[0]:.2f}, then {np.median(shares[1:]):.2f}", not np.median(shares) > 1
            ),
        )


def same_model(targets: report.Targets) -> None:
    """Pairs of fits of one model, with different keys. No fit is in two pairs."""
    table = Table("model", "pairs", "leads called clear", "largest ratio", "mean stderr")
    for name in fits.chosen({name: RIVALS[name] for name in ("growth", "maxima", "births")}):
        rival = RIVALS[name]()[0]
        found = [
            jaxctw.compare_fits([rival.fit(jax.random.key(100 + 2 * seed + k)) for k in (0, 1)])
            for seed in range(_SAME_PAIRS)
        ]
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
