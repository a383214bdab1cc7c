"""Pictures of a study along one axis: its budget, its depth, its step or a parameter."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from jaxctw.base.point_labels import Columns
from jaxctw.base.types import Entry, Numbers
from jaxctw.decisions.information import entry_position
from jaxctw.estimate.result import Estimate
from jaxctw.plot.canvas import RING, SIZE, Canvas, Panels, label_log_axis
from jaxctw.plot.curves import (
    Curve,
    codes_of,
    curves_of,
    draw_bars,
    follows,
    point_labels,
    shifted,
    widen_hidden,
)
from jaxctw.plot.studies import entry_label, points_of, studies_of
from jaxctw.summary import measures
from jaxctw.summary.joining import Studies
from jaxctw.summary.runs import Runs, read_runs

_PANEL, _MOST_PANELS = (3.9, 3.2), 8
_SAME_BUDGET = np.log(1.25)  # the symbols that two methods spend of one budget differ by less


def against_budget(
    results: Studies,
    truth: Numbers,
    *,
    entry: Entry | None = None,
    panels: str | None = None,
    ax: Panels = None,
) -> Any:
    """Draw the mean relative error against the budget, on log axes, with two standard errors.

    Each setting of the grid's other fields has a curve, and the legend gives its slope ± the Monte
    Carlo error. Colour, marker and dash each follow one field. The curves are drawn a little to the
    side of one another, so that equal ones stay visible.

    Args:
        results: a study over a grid, or a list or a dict of studies. The budget is the grid's field
            `budget` or `runs`, or else the symbols that each estimate spent.
        truth: one matrix, or one for each point, as for `summarize`.
        entry: a row and a column, to draw that entry's error in place of the whole matrix's. If its
            truth is zero, the absolute error is drawn.
        panels: a field of the grid. Each of its values gets a panel, side by side on shared axes,
            and an array of the axes is returned.
        ax: the axes to draw on, or one for each panel.
    """
    points, runs = points_of(results), read_runs(results, truth, entry=entry)
    if runs.truth is None:
        raise TypeError("against_budget draws errors, so it needs a truth.")
    is_relative = entry is None or runs.truth.all()
    errors = (measures.relative_errors if is_relative else measures.distances)(
        runs.values, runs.truth
    )
    panel_of, titles = _panels(runs.columns, panels, len(points))
    budgets, fields = _budgets(runs.columns, points)
    fields.pop(panels or "", None)

    size = SIZE if panels is None else _PANEL
    canvas = Canvas(ax, size, len(titles), len(titles), sharex=True, sharey=True)
    curves = curves_of(fields, budgets, panel_of)
    lines = [
        _draw_errors(canvas, panel, [x.within(panel_of == panel) for x in curves], budgets, errors)
        for panel in range(len(titles))
    ]
    for axes, title, own in zip(canvas.axes, titles, lines, strict=True):
        axes.set(xscale="log", yscale="log", xlabel=f"budget, in {points[0].per}s", xmargin=0.1)
        axes.set_title(canvas.across(title), size="medium")
        widen_hidden(axes, own)
        label_log_axis(axes.xaxis)
        label_log_axis(axes.yaxis)
    subject = "" if entry is None else f" of the {entry_label(results, entry)}"
    kind = "relative" if is_relative else "absolute"
    canvas.ax.set_ylabel(canvas.upright(f"{kind} error{subject}"))
    canvas.finish()
    return canvas.ax if panels is None else np.array(canvas.axes)


def against_depth(
    estimates: Studies,
    entry: Entry = (0, 0),
    *,
    truth: Numbers | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one entry and its 95% interval for estimates at several depths, and ring flagged ones.

    An estimate that has no depth, as from `LearnedScore`, is a band across all depths. For the
    results of a study, each point is the mean of its replications, and its bar holds the middle 95%
    of them. Each setting of the grid's other fields then has a colour and a marker of its own.
    """
    estimates = _as_points(estimates)
    depths = np.array([point.depth for point in points_of(estimates)], float)
    if np.isnan(depths).all():
        raise ValueError("No estimate has a depth: LearnedScore needs none. Use against_step.")
    canvas = _sweep(estimates, "depth", depths, entry, truth, ax)
    canvas.ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    canvas.finish()
    return canvas.ax


def against_step(
    estimates: Studies,
    entry: Entry = (0, 0),
    *,
    truth: Numbers | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one entry against the step of its first parameter, as `against_depth` draws it."""
    points = points_of(estimates := _as_points(estimates))
    row = entry_position(points[0].names, entry)[0]
    steps = np.array([np.median(point.steps[..., row]) for point in points])
    canvas = _sweep(estimates, "step", steps, entry, truth, ax)
    canvas.ax.set_xscale("log")
    label_log_axis(canvas.ax.xaxis)
    canvas.finish()
    return canvas.ax


def landscape(
    points: Numbers | str,
    results: Studies,
    entry: Entry = (0, 0),
    *,
    truth: Numbers | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one entry's mean over a study's grid, with one standard deviation on each side.

    `points` holds one number for each grid point, or names a field that does. `truth` has a matrix
    or a value for each. Each setting of the grid's other fields has a curve.
    """
    label, runs = entry_label(results, entry), read_runs(results, truth, entry=entry)
    if not runs.points:
        raise ValueError("results must be estimates from jaxctw.replicate, with over=.")
    x = np.asarray(_field(runs.columns, points, "points") if isinstance(points, str) else points)
    if x.shape != runs.points or x.dtype.kind not in "biuf":
        raise ValueError(
            f"points has shape {x.shape}. Pass {runs.points[0]} numbers, one per point."
        )
    fields = {name: y for name, y in runs.columns.items() if not follows(y, x.astype(float), 0)}
    figures, canvas = measures.of_entries(runs), Canvas(ax)
    curves, lines = curves_of(fields, x), []
    for curve in curves:
        mean, spread = (figures[name].value[curve.points] for name in ("mean", "spread"))
        own, name = x[curve.points], canvas.in_legend(curve.label or "mean ± sd")
        lines += canvas.ax.plot(own, mean, label=name, markersize=4, **curve.style)
        canvas.ax.fill_between(own, mean - spread, mean + spread, **_band(curve))
    widen_hidden(canvas.ax, lines)
    if runs.truth is not None:
        exact = dict.fromkeys((tuple(x[y.points]), tuple(runs.truth[y.points])) for y in curves)
        for k, line_of_truth in enumerate(exact):
            canvas.ax.plot(*line_of_truth, "k--", label=None if k else "exact")
    name = points if isinstance(points, str) else "grid point"
    canvas.ax.set(xlabel=canvas.across(name), ylabel=canvas.upright(label))
    canvas.finish()
    return canvas.ax


def _field(columns: Columns, name: str, argument: str) -> list[Any]:
    if name not in columns:
        raise ValueError(f"{argument}={name!r} must name a field of the grid: {list(columns)}.")
    return columns[name]


def _panels(columns: Columns, field: str | None, count: int) -> tuple[np.ndarray, list[str]]:
    """Return the panel of each point, and the title of each panel."""
    if field is None:
        return np.zeros(count, int), [""]
    panel_of = codes_of(column := _field(columns, field, "panels"))
    if panel_of.max() >= _MOST_PANELS:
        raise ValueError(
            f"panels={field!r} has {panel_of.max() + 1} values, and at most {_MOST_PANELS} panels "
            "fit side by side. Index the results to choose some."
        )
    return panel_of, list(
        dict(zip(panel_of, point_labels({field: column}, count), strict=True)).values()
    )


def _budgets(columns: Columns, points: list[Estimate]) -> tuple[np.ndarray, Columns]:
    """Return each point's budget, and the fields that tell curves apart.

    If no field is named as a budget is, those that change only with the budget stand for it.
    """
    for name in ("budget", "runs"):
        if name in columns:
            given = zip(columns[name], points, strict=True)
            budgets = np.array([x.symbols if n is None else n for n, x in given], float)
            return budgets, {k: x for k, x in columns.items() if k != name}
    budgets = np.array([point.symbols for point in points], float)
    fields = {k: x for k, x in columns.items() if not follows(x, np.log(budgets), _SAME_BUDGET)}
    return budgets, {k: x for k, x in fields.items() if k != "symbols"}


def _draw_errors(
    canvas: Canvas, panel: int, curves: list[Curve], budgets: np.ndarray, errors: np.ndarray
) -> list[Line2D]:
    """Draw the mean errors of the curves that have points in a panel, and return their lines."""
    lines = []
    for curve in (curve for curve in curves if len(curve.points)):
        x, own = budgets[curve.points], errors[curve.points]
        label, (value, doubt) = canvas.in_legend(curve.label, _slope(x, own)), measures.mean(own)
        lines.append(draw_bars(canvas.axes[panel], curve, x, value, 2 * doubt, label=label))
    return lines


def _slope(budgets: np.ndarray, errors: np.ndarray) -> str:
    """Describe a curve's slope, from the points at which some run succeeded."""
    has_runs = ~np.isnan(errors).all(1)
    if has_runs.sum() < 2:
        return ""
    slope, error = map(float, measures.log_slope(budgets[has_runs], errors[has_runs]))
    digits = 3 if error < 0.01 else 2
    return f"slope {slope:.{digits}f}" + f" ± {error:.{digits}f}" * (not np.isnan(error))


def _as_points(estimates: Studies) -> Studies:
    """Read a stack with one axis, as `vmap` over a setting gives, as a list of points."""
    is_stack = isinstance(estimates, Estimate) and estimates.status.ndim == 1
    return list(estimates) if is_stack else estimates  # type: ignore[arg-type]


def _sweep(
    results: Studies, name: str, x: np.ndarray, entry: Entry, truth: Any, ax: Axes | None
) -> Canvas:
    """Draw an entry with its bars against the setting `name`. Where `x` is NaN it is a band."""
    runs, canvas = read_runs(results, truth, entry=entry), Canvas(ax)
    ax, (value, lower, upper) = canvas.ax, _bars(runs)
    is_flagged = 2 * np.count_nonzero(runs.status, axis=1) >= runs.counts
    meaning = "95% interval" if runs.counts.max() == 1 else "mean, and middle 95%"
    curves = curves_of(_other_fields(results, runs.columns, name), x)
    for curve in curves:
        if len(own := curve.within(~np.isnan(x)).points):
            reach = np.array([value - lower, upper - value])[:, own]
            label = canvas.in_legend(curve.label or meaning)
            draw_bars(ax, curve, x[own], value[own], reach, label=label, linestyle="")
        for k in curve.within(np.isnan(x)).points:
            label = canvas.in_legend(curve.label, f"no {name}" + " (flagged)" * bool(is_flagged[k]))
            ax.axhspan(lower[k], upper[k], label=label, **_band(curve))

    flagged = (curve.within(is_flagged & ~np.isnan(x)) for curve in curves)
    for k, curve in enumerate(curve for curve in flagged if len(curve.points)):
        (line,) = ax.plot(x[curve.points], value[curve.points], **RING)
        line.set(transform=shifted(ax, curve), label=None if k else "flagged")
    for k, exact in enumerate([] if runs.truth is None else np.unique(runs.truth)):
        ax.axhline(exact, color="k", linestyle="--", linewidth=1, label=None if k else "exact")
    ax.set(xlabel=name, ylabel=canvas.upright(entry_label(results, entry)), xmargin=0.1)
    return canvas


def _other_fields(results: Studies, columns: Columns, name: str) -> Columns:
    """Return the fields that tell curves apart in a sweep over the setting `name`.

    A list with no grid is itself the sweep, so only its methods count. The symbols that an estimate
    spends vary with any setting.
    """
    has_grid = any(study.status.ndim > 1 for study in studies_of(results))
    if has_grid or isinstance(results, Mapping):
        return {k: x for k, x in columns.items() if k not in (name, "symbols", "point")}
    return {k: x for k, x in columns.items() if k == "method"}


def _band(curve: Curve) -> dict[str, Any]:
    return {"color": curve.style["color"], "alpha": 0.25, "linewidth": 0}


def _bars(runs: Runs) -> np.ndarray:
    """Return each point's value and the ends of its bar: its interval, or its runs' middle 95%."""
    assert runs.claims is not None
    bars = np.array([runs.values[:, 0], runs.claims.lower[:, 0], runs.claims.upper[:, 0]])
    for point in np.flatnonzero((runs.counts > 1) & runs.is_finite.any(1)):
        values = runs.values[point, runs.is_finite[point]]
        mean, (lower, upper) = values.mean(), np.quantile(values, [0.025, 0.975])
        bars[:, point] = mean, min(lower, mean), max(upper, mean)
    return bars
