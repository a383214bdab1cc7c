"""The summary of a replication study."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from jaxctw.summary.table import Table, column_name


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """Performance measures over replications. It prints as a table, with a row for each point.

    The arrays of a study over a grid have a leading axis of points. A measure is None if it needs
    a truth, or the errors that estimates report, and there are none.

    Attributes:
        replications: how many runs there were at each point. It is an array if that varies.
        flagged: how many runs have a flag. They count in the measures unless they failed.
        failed: how many runs are not finite, or are masked. They are left out of the measures.
        flags: how many runs have each flag that occurs, by its name.
        mean: the mean of each entry.
        spread: the sample standard deviation of each entry, which is its empirical standard error.
        monte_carlo_error: the standard error of `mean`.
        mean_stderr: the mean of the standard errors that the estimates report, for each entry.
        interval_width: the mean width of each entry's interval.
        bias: `mean - truth`.
        relative_bias: `bias / truth`, which is NaN where the truth is zero.
        rmse: the root mean squared error of each entry.
        relative_error: the mean of `‖run - truth‖ / ‖truth‖`, in Frobenius norm.
        error_ratio: the RMSE in that norm, over that of the point's `reference`. It is NaN for a
            point that has none.
        coverage: the share of runs whose interval holds the truth, for each entry.
        stderr: the Monte Carlo standard error of each of those measures, by its name.
    """

    replications: int | np.ndarray
    flagged: np.ndarray
    failed: np.ndarray
    flags: dict[str, np.ndarray]
    mean: np.ndarray
    spread: np.ndarray
    monte_carlo_error: np.ndarray
    stderr: dict[str, np.ndarray]
    _table: Table
    mean_stderr: np.ndarray | None = None
    interval_width: np.ndarray | None = None
    bias: np.ndarray | None = None
    relative_bias: np.ndarray | None = None
    rmse: np.ndarray | None = None
    relative_error: np.ndarray | None = None
    error_ratio: np.ndarray | None = None
    coverage: np.ndarray | None = None

    def to_dict(self) -> dict[str, Any]:
        """Return the counts and the measures as lists and numbers, named as in `to_frame`."""
        counts = "replications", "flagged", "failed", "monte_carlo_error"
        arrays = {name: getattr(self, name) for name in counts}
        for name, error in self.stderr.items():
            arrays |= {column_name(name): getattr(self, name), f"{column_name(name)}_stderr": error}
        plain = {name: np.asarray(x).tolist() for name, x in arrays.items()}
        return plain | {"flags": {name: x.tolist() for name, x in self.flags.items()}}

    def to_frame(self, *, entries: bool = False, formatted: bool = False) -> Any:
        """Return a pandas data frame with a row for each point, after the grid's columns.

        Each measure is followed by its Monte Carlo error, as `rmse` is by `rmse_stderr`. The column
        `mean_stderr` is thus the error of `mean`, and the attribute of that name is in the column
        `reported_stderr`. Each flag that occurs has a column that counts it.

        Args:
            entries: give a row for each entry of each point. Otherwise the measures are those of
                the whole result, as the printed table explains.
            formatted: give the cells as they are printed, `value ± error`, ready for `to_latex`.
        """
        return self._table.as_frame(entries, formatted)

    def __repr__(self) -> str:
        return self._table.as_text()

    def _repr_html_(self) -> str:
        return self._table.as_html()
