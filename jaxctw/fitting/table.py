"""The printed table of some estimates, with their errors and intervals."""

from collections.abc import Sequence

import numpy as np


def estimate_rows(
    names: Sequence[str],
    values: np.ndarray,
    errors: np.ndarray,
    interval: tuple[np.ndarray, np.ndarray],
) -> list[list[str]]:
    """Write a heading, and a row for each estimate."""
    rows = [["", "estimate", "stderr", "95% interval"]]
    for name, value, error, low, high in zip(names, values, errors, *interval, strict=True):
        digits = _digits(value, error)
        ends = f"[{low:.{digits}g}, {high:.{digits}g}]"
        rows.append([name, f"{value:.{digits}g}", f"{error:.2g}", ends])
    return rows


def _digits(value: float, error: float) -> int:
    """Count the digits that reach the second digit of the error, but at least four."""
    if not (0 < error < abs(value)):
        return 4
    return max(2 + int(np.floor(np.log10(abs(value))) - np.floor(np.log10(error))), 4)
