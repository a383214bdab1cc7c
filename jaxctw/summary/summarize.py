"""The entry function that turns a replication study into its performance measures."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxctw.base.point_labels import label, label_text
from jaxctw.base.types import Entry, Numbers, Parameters, Table
from jaxctw.estimate.display import flags_of
from jaxctw.estimate.result import Estimate
from jaxctw.summary import measures, table
from jaxctw.summary.joining import Studies, studies_in
from jaxctw.summary.measures import Figure
from jaxctw.summary.reference import partners
from jaxctw.summary.result import Summary
from jaxctw.summary.runs import Runs, read_runs


def summarize(
    results: Studies | Numbers,
    truth: Estimate | Numbers | None = None,
    *,
    level: float = 0.95,
    axis: int | None = None,
    reference: Mapping[str, Any] | None = None,
    entry: Entry | None = None,
    quantity: Callable[[np.ndarray], Numbers] | None = None,
    over: Parameters | Table | None = None,
) -> Summary:
    """Measure a study's bias, spread, errors and coverage, each with its Monte Carlo error.

    Args:
        results: stacked estimates, or one stacked array, in which a masked result counts as failed.
            A list or a dict of studies is joined into one grid.
        truth: the exact value: shaped like one result, or with a leading axis of grid points, or
            for an array one number for each point. A data frame or a series has a row for each
            point, and is matched to the grid by its index or by the columns that the two share.
        level: the level of the intervals whose coverage and width are measured.
        axis: the axis of replications. By default it is the last leading axis of estimates. For an
            array it is 0, or 1 with `over`.
        reference: values for some fields of the grid, such as `{"method": "frozen"}`. Each point's
            RMSE is divided by that of the point which differs from it only in having these.
        entry: a row and a column, by index or by name, to measure that entry of the matrix alone.
        quantity: a function of one result, which is measured in its place. It is called on the
            NumPy array of each run that did not fail, and on that of the truth.
        over: the grid, to label the points of an array, or to give those of estimates other labels.

    Example:
        >>> import jaxctw
        >>> summary = jaxctw.summarize([1.0, 2.0, 3.0], truth=2.5)
        >>> float(summary.mean), float(summary.spread), float(summary.bias)
        (2.0, 1.0, -0.5)
    """
    if entry is not None and quantity is not None:
        raise TypeError("entry and quantity each say what is measured. Pass only one of them.")
    if reference is not None and truth is None:
        raise TypeError("reference compares the points' errors, so it needs a truth.")
    runs = read_runs(_as_study(results), truth, level=level, axis=axis, over=over, entry=entry)
    runs = runs if quantity is None else runs.mapped(quantity)

    of_entries, of_points = measures.of_entries(runs), _of_points(runs, reference)
    if runs.values[0, :1].size > 1:
        of_whole = measures.of_whole(runs)
    else:
        of_whole = {name: Figure(*map(np.ravel, x)) for name, x in of_entries.items()}
    counts = {
        "replications": runs.counts,
        "flagged": np.count_nonzero(runs.status, axis=1),
        "failed": runs.counts - runs.is_finite.sum(1),
    }
    flags = {
        str(flag.name): np.count_nonzero(runs.status & int(flag), axis=1)
        for flag in flags_of(runs.status)
    }
    captions = _captions(runs, level, reference)

    def shaped(array: np.ndarray) -> Any:
        return array.reshape(runs.points + array.shape[1:])[()]

    figures = of_entries | of_points
    return Summary(
        replications=shaped(runs.counts) if np.ptp(runs.counts) else int(runs.counts[0]),
        flagged=shaped(counts["flagged"]),
        failed=shaped(counts["failed"]),
        flags={name: shaped(count) for name, count in flags.items()},
        monte_carlo_error=shaped(figures["mean"].stderr),
        stderr={name: shaped(figure.stderr) for name, figure in figures.items()},
        _table=table.Table(
            runs.columns, runs.names, counts, flags, of_entries, of_whole, of_points, captions
        ),
        **{name: shaped(figure.value) for name, figure in figures.items()},
    )


def _as_study(results: Any) -> Any:
    """Stack a list of single estimates, which are replications. Refuse one estimate alone."""
    if isinstance(results, Estimate) and not results.status.ndim:
        raise ValueError("results is one estimate. Pass what replicate returned.")
    items = [] if isinstance(results, Mapping) else studies_in(results)
    return Estimate._stack(items) if items and not any(x.status.ndim for x in items) else results


def _of_points(runs: Runs, reference: Mapping[str, Any] | None) -> dict[str, Figure]:
    """Compute the measures that only a whole result has."""
    if runs.truth is None:
        return {}
    figures = {"relative_error": measures.mean(measures.relative_errors(runs.values, runs.truth))}
    if reference is not None:
        own, partner = (
            measures.distances(runs.values, runs.truth),
            partners(runs.columns, reference),
        )
        other = np.where(partner[:, None] < 0, np.nan, own[partner])
        figures["error_ratio"] = measures.error_ratio(own, other)
    return figures


def _captions(runs: Runs, level: float, reference: Mapping[str, Any] | None) -> list[str]:
    size = "" if np.ptp(runs.counts) else f", from {runs.counts[0]:,} replications"
    sentences = [f"Each figure is ± its Monte Carlo standard error{size}."]
    if runs.claims is not None:
        sentences.append(f"The intervals are at {100 * level:g}%.")
    if reference is not None:
        fields = ", ".join(f"{name} {label_text(label(x))}" for name, x in reference.items())
        sentences.append(f"The error ratio is the RMSE over that with {fields}, paired by key.")
    return [" ".join(sentences)]
