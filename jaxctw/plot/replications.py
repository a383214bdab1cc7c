"""Pictures of a study's single replications: their values and their intervals."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxctw.base.types import Entry, Numbers
from jaxctw.plot.canvas import SIZE, Canvas, Panels, wrapped
from jaxctw.plot.curves import differing, point_labels
from jaxctw.plot.studies import entry_label
from jaxctw.summary import measures
from jaxctw.summary.joining import Studies
from jaxctw.summary.runs import Runs, read_runs

_MOST_POINTS = 64
_PANEL = 2.6, 2.0  # inches, of a zip plot among others
_LINE = 0.18  # inches, of a line of text
_LABEL = 44  # characters in a line beside a histogram
_EXACT: dict[str, Any] = {"color": "k", "linestyle": "--", "linewidth": 1, "label": "exact"}


def distribution(
    results: Studies,
    entry: Entry = (0, 0),
    *,
    truth: Numbers | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a histogram of one entry over a study's replications, without those that failed.

    A grid has a histogram for each point, one above the other and scaled to one height.
    """
    label, runs = entry_label(results, entry), read_runs(results, truth, entry=entry)
    samples = [values[np.isfinite(values)] for values in runs.values]
    if not runs.points:
        canvas = Canvas(ax)
        canvas.ax.hist(samples[0], bins="rice", label="replications")
        canvas.ax.set_ylabel("count")
        if runs.truth is not None:
            canvas.ax.axvline(runs.truth[0], **_EXACT)
    else:
        names = [wrapped(name, _LABEL) for name in _names(runs)]
        row = _LINE * (2 + max(name.count("\n") for name in names))
        canvas = Canvas(ax, (SIZE[0], max(row * len(names), SIZE[1] / 2)))
        _draw_rows(canvas.ax, samples, names, runs.truth)
    canvas.ax.set_xlabel(canvas.across(label))
    canvas.finish()
    return canvas.ax


def coverage(
    results: Studies,
    truth: Numbers,
    entry: Entry = (0, 0),
    *,
    level: float = 0.95,
    ax: Panels = None,
) -> Any:
    """Draw every replication's interval for one entry, ranked by its distance from the truth.

    This is the zip plot of Morris, White and Crowther (2019). The distance is that of an interval's
    centre, over its half width, so those that miss the truth are at the top. They should begin at
    the dotted line of `level`. A dot marks each estimate, and the title gives the coverage ± its
    Monte Carlo error. A grid has a panel for each point, and an array of the axes is returned.
    """
    label, runs = entry_label(results, entry), read_runs(results, truth, level=level, entry=entry)
    if runs.truth is None or runs.claims is None:
        raise TypeError("coverage compares intervals with the truth, so it needs a truth.")
    names, count = _names(runs), len(runs.values)
    columns = count if count <= 4 else math.ceil(math.sqrt(count))
    canvas = Canvas(ax, _PANEL if count > 1 else SIZE, count, columns, sharey=True)
    shares = 100 * np.array(measures.mean(measures.is_covered(runs.claims, runs.truth)))
    for point, axes in enumerate(canvas.axes):
        ends = runs.claims.lower[point], runs.values[point], runs.claims.upper[point]
        _draw_zip(axes, np.array(ends)[:, runs.is_finite[point]], runs.truth[point])
        axes.axhline(100 * level, color="k", linestyle=":", linewidth=1, label=f"{100 * level:g}%")
        figure = "coverage {:.1f} ± {:.1f}%".format(*shares[:, point])
        figure = figure if runs.is_finite[point].any() else "all runs failed"
        axes.set_title(f"{canvas.across(names[point])}\n{figure}".lstrip(), size="medium")
        if point >= count - columns:
            axes.set_xlabel(canvas.across(label))
        if point % columns == 0:
            axes.set_ylabel("centile of the distance")
    canvas.finish(one_legend=True)
    return np.array(canvas.axes) if runs.points else canvas.ax


def _names(runs: Runs) -> list[str]:
    """Name each point by what sets it apart, and refuse more points than a picture can hold."""
    if (count := len(runs.values)) > _MOST_POINTS:
        raise ValueError(
            f"This study has {count} points, and the picture holds {_MOST_POINTS}. Index the "
            "results, and the truth, to choose some."
        )
    return point_labels(differing(runs.columns), count)


def _draw_rows(ax: Axes, samples: list[np.ndarray], names: list[str], truth: Any) -> None:
    """Draw a histogram in each row, from the top down."""
    rows = -np.arange(len(samples))
    for row, values in zip(rows, samples, strict=True):
        if len(values):
            counts, edges = np.histogram(values, "rice")
            heights = 0.85 * counts / counts.max()
            ax.bar(edges[:-1], heights, np.diff(edges), row - 0.45, align="edge", color="C0")
    if truth is not None:
        ax.vlines(truth, rows - 0.5, rows + 0.5, **_EXACT)
    ax.set_yticks(rows, names)
    ax.set_ylim(rows[-1] - 0.6, 0.6)


def _draw_zip(ax: Axes, intervals: np.ndarray, truth: float) -> None:
    """Draw intervals, given as rows of their lower ends, their estimates and their upper ends."""
    lower, _, upper = intervals
    misses = (truth < lower) | (upper < truth)
    distance = np.abs(lower + upper - 2 * truth) / np.maximum(upper - lower, np.finfo("f4").tiny)
    order = np.lexsort((distance, misses))
    (lower, value, upper), misses = intervals[:, order], misses[order]
    centiles = 100 * (np.arange(len(order)) + 0.5) / max(len(order), 1)
    for own, colour, name in ((~misses, "C0", "covers"), (misses, "C3", "misses")):
        ax.hlines(centiles[own], lower[own], upper[own], colour, linewidth=0.9, label=name)
    ax.plot(value, centiles, ".", color="0.15", markersize=1.5)
    ax.axvline(truth, **_EXACT)
    ax.set_ylim(-1, 101)
    ax.xaxis.set_major_locator(MaxNLocator(4))
