"""Signs that stored runs `(n, steps, channels)` are not independent, or are laid out wrongly."""

from typing import Any

import numpy as np

from jaxctw.base.checks import warn
from jaxctw.base.labels import is_pandas
from jaxctw.data.independence import RunsAtPoint, dependence, numbered
from jaxctw.data.tables import LONG_FORMAT, is_list

_UNLIKELY = 16  # minus the log of a chance that is small even over thousands of columns
_FEWEST_NUMBERED = 50  # runs; a column with fewer values that occur equally often is a design
_ALIKE = 0.6  # neighbours' squared difference over that of all pairs, which is 1 without an order


def refuse_crossed_index(table: Any, name: str) -> None:
    """Refuse a table whose rows are named by several levels together, as runs and times name them.

    If its columns are themselves the values of a variable, it has been pivoted, and is sound.
    """
    if not is_pandas(table) or table.index.nlevels < 2 or is_list(table):
        return
    counts = [table.index.get_level_values(k).nunique() for k in range(table.index.nlevels)]
    is_pivoted = table.ndim == 2 and table.columns.names[-1] is not None
    if sum(n > 1 for n in counts) > 1 and max(counts) < len(table) and not is_pivoted:
        raise ValueError(
            f"The index of {name} has the levels {list(table.index.names)}. If one of them is the "
            "time, the table is in long format: give each run one row, as with .unstack() of that "
            "level. If each row is a whole run, pass .reset_index(drop=True)."
        )


def refuse_run_numbers(runs: np.ndarray, name: str, labels: list[Any] | None) -> None:
    """Refuse whole numbers that fill their range without the uneven repeats that chance gives."""
    flat = runs.reshape(len(runs), -1)
    for column in np.flatnonzero(np.all(flat % 1 == 0, 0)):
        values, times = np.unique(flat[:, column], return_counts=True)
        gaps = np.diff(values)
        if len(values) < _FEWEST_NUMBERED or np.ptp(times) or gaps.max() >= 2**53:
            continue
        places = gaps.sum() / np.gcd.reduce(gaps.astype(np.int64))
        if len(runs) ** 2 / (2 * places) > _UNLIKELY:
            step, channel = divmod(int(column), runs.shape[2])
            place, where = (channel, "channel") if runs.shape[2] > 1 else (step, "column")
            is_named = labels is not None and len(labels) == runs.shape[1 + (runs.shape[2] > 1)]
            remedy = "It is no reading, and would pass for an effect of theta. Drop it."
            raise ValueError(
                f"In {name}, {where} {labels[place] if labels and is_named else place!r} numbers "
                f"the runs: its values are whole and close together, and each fills {times[0]} of "
                f"the rows. {LONG_FORMAT if times[0] > 1 else remedy}"
            )


def refuse_dependent(arms: dict[str, np.ndarray]) -> None:
    """Refuse tables, one for each value of θ, whose runs are not independent draws."""
    tables = list(arms.values())
    numbers, is_design = numbered(tables), _same_in_all(tables)
    for k, (name, runs) in enumerate(arms.items()):
        design = np.column_stack([runs.reshape(len(runs), -1)[:, is_design], np.zeros(len(runs))])
        is_sorted = np.any(sorted_columns(runs) & ~np.append(is_design, False))
        strata = None if is_sorted else numbered([design])[0]
        nearby = np.concatenate(numbers[:k] + numbers[k + 1 :])
        if found := dependence(RunsAtPoint(name, runs, numbers[k], nearby, strata)):
            raise ValueError(found)


def unsorted(arms: list[np.ndarray]) -> list[np.ndarray]:
    """The arms, each shuffled if their rows were sorted by an outcome.

    Rows of equal index would otherwise look alike, as if they had shared a seed. If every arm off θ
    has the very column that they are sorted by, they did share one, or it is part of the design.
    """
    is_sorted = np.all([sorted_columns(runs) for runs in arms], 0)
    is_design = _same_in_all(arms)
    if not np.any(is_sorted & ~np.append(is_design, is_design.all())):
        return arms
    rng = np.random.default_rng(0)
    return [rng.permutation(runs) for runs in arms]


def sorted_columns(runs: np.ndarray) -> np.ndarray:
    """Which readings only rise, or only fall, from run to run; and last whether their sum does."""
    table = runs.reshape(len(runs), -1)
    table = np.column_stack([table, np.nansum(table, 1)])
    falls = np.any(table < np.fmax.accumulate(table), 0)  # a gap is passed over
    rises = np.any(table > np.fmin.accumulate(table), 0)
    return falls != rises


def _same_in_all(arms: list[np.ndarray]) -> np.ndarray:
    """Mark the readings that are equal, run by run, at all the points of some stored runs.

    `arms` holds each point's runs. The first, at θ, is left out if two others remain.
    """
    compared, rows = arms[len(arms) > 2 :], min(map(len, arms))
    tables = [np.nan_to_num(runs[:rows].reshape(rows, -1)) for runs in compared]
    return np.all([(table == tables[0]).all(0) for table in tables], 0)


def warn_if_transposed(runs: np.ndarray, subject: str) -> None:
    """Warn if channels outnumber steps, and neighbouring ones are alike, as in time."""
    _, steps, channels = runs.shape
    if channels <= max(steps, 3):
        return
    values = np.nan_to_num(runs.astype(float))
    neighbours = np.mean(np.diff(values, axis=2) ** 2, (0, 2))
    if np.any(neighbours < _ALIKE * 2 * values.var(2, ddof=1).mean(0)):
        warn(
            f"{subject} runs of {steps} steps and {channels} channels, and neighbouring channels "
            "are alike, as readings in time are. If the last axis is time, transpose each run to "
            "(steps, channels), or the result may be too low."
        )
