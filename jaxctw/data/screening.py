"""Signs that stored runs `(n, steps, channels)` are not independent, or are laid out wrongly."""

from typing import Any

import numpy as np

from jaxctw.base.checks import warn

_UNLIKELY = 16  # minus the log of a chance that is small even over thousands of columns
_MOST_REPEATS = 64  # of one run, past which too few runs share a count to judge by
_FEW_REPEATS = 0.05  # of the runs; they narrow the intervals by half as much
_ALIKE = 0.6  # neighbours' squared difference over that of all pairs, which is 1 without an order


def refuse_run_numbers(runs: np.ndarray, name: str, labels: list[Any] | None) -> None:
    """Refuse whole numbers that fill their range without the repeats that chance would give."""
    flat = runs.reshape(len(runs), -1)
    for column in np.flatnonzero(np.all(flat % 1 == 0, 0)):
        gaps = np.diff(np.sort(flat[:, column]))
        if not (gaps.size and 0 < gaps.min() <= gaps.max() < 2**53):
            continue
        places = gaps.sum() / np.gcd.reduce(gaps.astype(np.int64))
        if len(runs) ** 2 / (2 * places) > _UNLIKELY:
            step, channel = divmod(int(column), runs.shape[2])
            place, where = (channel, "channel") if runs.shape[2] > 1 else (step, "column")
            is_named = labels is not None and len(labels) == runs.shape[1 + (runs.shape[2] > 1)]
            raise ValueError(
                f"In {name}, {where} {labels[place] if labels and is_named else place!r} numbers "
                "the runs: its values are whole, close together and all different. It is no "
                "reading, and would pass for an effect of theta. Drop it."
            )


def refuse_copies(arms: dict[str, np.ndarray]) -> None:
    """Refuse more repeats of whole runs than chance explains.

    If runs are drawn independently, the number `N(k)` of those that occur `k` times makes
    `k! N(k)` log-convex, and the counts have no common factor. Copies break one or the other.
    """
    counts = {name: _occurrences(runs) for name, runs in arms.items()}
    distinct = np.unique(np.concatenate(list(counts.values())))
    factor = int(np.gcd.reduce(distinct))
    for name, times in counts.items():
        k = np.arange(2, _MOST_REPEATS)
        found = np.bincount(times, minlength=_MOST_REPEATS + 1)
        low, high = ((np.sqrt(found) + margin).clip(0) ** 2 for margin in (-2, 2))
        is_peak = k * low[k] ** 2 > (k + 1) * high[k - 1] * high[k + 1]
        peaks = k[is_peak & (k * found[k] > _FEW_REPEATS * times.sum())]
        if len(peaks) or len(distinct) * np.log(factor) > _UNLIKELY:
            raise ValueError(
                f"{name} repeats its runs, {peaks[0] if len(peaks) else factor} times each, more "
                f"often than chance explains: {len(times):,} of its {times.sum():,} are distinct. "
                "Copies would pass for evidence. They come from workers that share a seed, or from "
                "a file read twice. Keep one of each duplicate, or give every run its own seed."
            )


def unsorted(arms: list[np.ndarray]) -> list[np.ndarray]:
    """The arms, each shuffled if their rows were sorted by an outcome.

    Rows of equal index would otherwise look alike, as if they had shared a seed. If every arm off θ
    has the very column that they are sorted by, they did share one, or it is part of the design.
    """
    tables = [np.nan_to_num(runs.reshape(len(runs), -1)) for runs in arms]
    tables = [np.column_stack([table, table.sum(1)]) for table in tables]
    changes = [np.diff(table, axis=0) for table in tables]
    is_sorted = np.all([(x >= 0).all(0) | (x <= 0).all(0) for x in changes], 0)
    compared, rows = tables[len(tables) > 2 :], min(map(len, tables))
    differs = np.any([(table[:rows] != compared[0][:rows]).any(0) for table in compared], 0)
    if not np.any(is_sorted & differs):
        return arms
    rng = np.random.default_rng(0)
    return [rng.permutation(runs) for runs in arms]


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


def _occurrences(runs: np.ndarray) -> np.ndarray:
    """How often each distinct run occurs."""
    rows = np.ascontiguousarray(np.nan_to_num(runs.reshape(len(runs), -1), nan=np.inf))
    return np.unique(rows.view(f"V{rows[0].nbytes}"), return_counts=True)[1]
