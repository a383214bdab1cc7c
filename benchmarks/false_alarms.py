"""How often the checks of observed data reject data that are sound.

python -m benchmarks.false_alarms [check] [copies]

The check of a fit is given what a fit would give it: runs at the maximum-likelihood estimate, and
their exact scores. That is hundreds of times quicker than a fit. `benchmarks.fits` has whole fits.
"""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from benchmarks import report
from benchmarks.report import Table, percent
from jaxctw.data.copies import refuse_copies, refuse_long_format
from jaxctw.diagnostics.goodness import check_fit
from jaxctw.diagnostics.outliers import impossible_readings
from jaxctw.diagnostics.samples import Sample

Generator = np.random.Generator


class Family(NamedTuple):
    """Runs whose parameters are the means of some sufficient statistics."""

    simulate: Callable[[Generator, Any, tuple[int, ...]], np.ndarray]
    statistics: Callable[[np.ndarray], np.ndarray]
    truth: Any


def _normal(rng: Generator, moments: Any, shape: tuple[int, ...]) -> np.ndarray:
    return rng.normal(moments[0], np.sqrt(moments[1] - moments[0] ** 2), shape)


def _rare_counts(rng: Generator, mean: Any, shape: tuple[int, ...]) -> np.ndarray:
    """The first channel is always zero, and the others nearly so."""
    return (
        rng.poisson(mean[0] * shape[2] / (shape[2] - 1), shape)
        * (np.arange(shape[2]) > 0)[None, None]
        * 1.0
    )


NORMAL = Family(_normal, lambda x: np.stack([x.mean((1, 2)), np.mean(x**2, (1, 2))], 1), [1, 5])
RARE = Family(_rare_counts, lambda x: x.mean((1, 2))[:, None], [0.02])
SKEWED = Family(lambda rng, mean, shape: rng.exponential(mean[0], shape), RARE.statistics, [3.0])
CAUCHY = Family(lambda rng, _, shape: rng.standard_cauchy(shape), lambda x: 0 * x[:, 0, :1], [0])

# The family, the shape of the data, and how many runs are simulated.
CHECKED = {
    "30 runs of 5 steps": (NORMAL, (30, 5, 1), 1500),
    "1 run of 100 steps": (NORMAL, (1, 100, 1), 1200),
    "2,000 runs of 5 steps": (SKEWED, (2000, 5, 1), 5000),
    "40 runs of 10 steps, with Cauchy tails": (CAUCHY, (40, 10, 1), 2000),
    "30 runs of 5 steps, of counts that are nearly all zero": (RARE, (30, 5, 3), 1500),
    "300 runs of 400 steps": (NORMAL, (300, 400, 1), 500),
    "20 runs of 2,000 steps": (SKEWED, (20, 2000, 1), 400),
    "100 runs of 200 steps and 4 channels": (NORMAL, (100, 200, 4), 500),
    "100 runs of 200 steps, of counts that are nearly all zero": (RARE, (100, 200, 3), 500),
}


def checked(
    family: Family, shape: tuple[int, ...], simulated: int, rng: Generator
) -> tuple[float, bool]:
    """Check one data set from the truth. Return its p-value, and whether a reading is named."""
    observed = family.simulate(rng, family.truth, shape)
    estimate = family.statistics(observed).mean(0)
    fresh = family.simulate(rng, estimate, (simulated, *shape[1:]))
    samples = (Sample.of_runs(runs, family.statistics(runs)) for runs in (observed, fresh))
    return check_fit(*samples).p_value, bool(impossible_readings(observed, fresh).any())


def of_the_check(targets: report.Targets, count: int = 200) -> None:
    """The share of data sets with a p-value of at most 5%, and with a reading that is named."""
    table, rng = (
        Table("data", "data sets", "false alarms", "a reading named"),
        np.random.default_rng(0),
    )
    for name, case in CHECKED.items():
        p_values, named = np.transpose([checked(*case, rng) for _ in range(count)])
        alarms = np.mean((p_values <= 0.05) | (named > 0))
        table.row(
            name, count, targets.judge(percent(alarms), alarms <= 0.08), percent(named.mean())
        )


def _in_sorted_groups(rng: Generator, n: int) -> np.ndarray:
    return np.sort(np.round(rng.normal(170, 8, (4, n // 4))), 1).reshape(-1, 1)


def _by_their_sum(runs: np.ndarray) -> np.ndarray:
    return runs[np.argsort(runs.sum(1), kind="stable")]


def _count_and_share(rng: Generator, n: int) -> np.ndarray:
    return np.outer(rng.binomial(60, 0.4, n), [1, 1 / 60])


SOUND_TABLES: dict[str, Callable[[Generator, int], np.ndarray]] = {
    "heights in whole centimetres": lambda rng, n: np.round(rng.normal(170, 8, (n, 1))),
    "the same, sorted in four groups": _in_sorted_groups,
    "successes and failures": lambda rng, n: rng.random((n, 1)) < 0.3,
    "five trials, sorted by their sum": lambda rng, n: _by_their_sum(rng.random((n, 5)) < 0.5),
    "pairs of counts, sorted": lambda rng, n: (
        np.sort(rng.poisson(3, (n, 2)) @ [1, 1j]).view(float).reshape(n, 2)
    ),
    "counts that die out": lambda rng, n: np.cumprod(rng.poisson(1.2, (n, 12)), 1),
    "times of failure, as steps": lambda rng, n: np.arange(40)[None] < rng.geometric(0.1, (n, 1)),
    "a count and its share": _count_and_share,
    "five readings to one decimal": lambda rng, n: np.round(rng.normal(size=(n, 5)), 1),
}


def is_refused(table: np.ndarray) -> bool:
    """Whether a table of runs is taken for copies, or for one in long format."""
    try:
        for refuse in (refuse_copies, refuse_long_format):
            refuse(table[..., None].astype(float), "observed")
    except ValueError:
        return True
    return False


def of_copies(targets: report.Targets, count: int = 500) -> None:
    """Sound tables of 12 to 2,000 runs; and tables of 100 runs that follow their own copy."""
    table, rng = (
        Table("table", "sound tables", "refused", "doubled ones refused"),
        np.random.default_rng(0),
    )
    for name, make in SOUND_TABLES.items():
        refused = [is_refused(make(rng, n)) for n in (12, 40, 200, 2000) for _ in range(count)]
        doubled = [is_refused(np.tile(make(rng, 100), (2, 1))) for _ in range(count)]
        table.row(
            name,
            len(refused),
            targets.judge(str(sum(refused)), np.mean(refused) < 0.002),
            percent(np.mean(doubled), 0),
        )


if __name__ == "__main__":
    sys.exit(
        report.run_sections(__doc__, {"check": of_the_check, "copies": of_copies}, cpu_devices=1)
    )
