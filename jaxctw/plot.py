"""Pictures of estimates, studies and trees. Needs matplotlib: the `plot` extra.

Each function draws on `ax`, or on new axes, and returns the axes. `fit` makes a figure of its own.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import scipy.special

from jaxctw.base.checks import check_choice, check_fraction
from jaxctw.base.types import Interest, Numbers
from jaxctw.ctw.map_tree import MapTree
from jaxctw.ctw.tree import ContextTree, SparseContextTree
from jaxctw.decisions.combining import comparable, mean_of, unstacked
from jaxctw.decisions.criteria import Criterion, drawn_criteria, interval_about
from jaxctw.decisions.information import as_information, of_interest, parameter_indices
from jaxctw.decisions.planning import cramer_rao
from jaxctw.decisions.summary import summarize
from jaxctw.diagnostics.goodness import Check
from jaxctw.diagnostics.samples import Sample
from jaxctw.estimate.display import plus_minus, quantity
from jaxctw.estimate.result import Estimate
from jaxctw.fitting.result import Fit

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError(
        "jaxctw.plot needs matplotlib. Install it, or jaxctw's [plot] extra."
    ) from error

__all__ = [
    "against_budget",
    "against_depth",
    "against_step",
    "designs",
    "distribution",
    "ellipses",
    "fit",
    "landscape",
    "matrix",
    "tree",
]

Entry = tuple[int | str, int | str]

_LARGEST_ANNOTATED = 8
_MOST_LEAVES = 256
_MOST_CHANNELS, _MOST_RUNS, _MOST_STATISTICS = 4, 40, 16  # that the picture of a fit shows


def matrix(information: Estimate | Numbers, ax: Axes | None = None) -> Axes:
    """The matrix with its errors, coloured by how far two parameters mimic each other.

    A cell's number is the entry, in the parameters' units. Its colour, and the figure in brackets,
    is the correlation of the two scores, `I[k, l] / sqrt(I[k, k] I[l, l])`, which has no units.
    That is always 1 on the diagonal, so the diagonal is grey. A study's replications are averaged.
    """
    checked, ax = as_information(_averaged(information)), _axes(ax)
    unit, d = np.asarray(checked.normalized()[0]), len(checked.names)
    colours = plt.get_cmap("RdBu_r").with_extremes(bad="0.85")
    image = ax.imshow(np.ma.array(unit, mask=np.eye(d, dtype=bool)), cmap=colours, vmin=-1, vmax=1)
    if d > 1:
        label = r"correlation of scores, $I_{kl}\,/\,\sqrt{I_{kk} I_{ll}}$"
        ax.figure.colorbar(image, ax=ax, label=label)
    annotated = d <= _LARGEST_ANNOTATED
    for (k, m), value in np.ndenumerate(np.asarray(checked.matrix) if annotated else []):
        text = f"{value:.3g}"
        if checked.estimate is not None:
            text = plus_minus(value, float(checked.estimate.stderr[k, m])).replace(" ±", "\n±")
        colour = "white" if k != m and abs(unit[k, m]) > 0.6 else "black"
        style: dict[str, Any] = {"ha": "center", "va": "center", "color": colour}
        ax.text(m, k - 0.1 * (k != m), text, size=min(10, 44 / d), **style)
        if k != m:
            ax.text(m, k + 0.3, f"({unit[k, m]:+.2f})", size=min(9, 40 / d), **style)
    ax.set_xticks(range(d), checked.names, rotation=90 if d > 4 else 0, parse_math=False)
    ax.set_yticks(range(d), checked.names, parse_math=False)
    ax.set_title(f"Fisher {quantity(checked.estimate) if checked.estimate else 'information'}")
    if d > 1:
        numbers = "Numbers: the entries. Colours and (brackets):" if annotated else "Colours:"
        ax.set_xlabel(
            f"{numbers} the correlation of scores.\nNear ±1, parameters are hard to tell apart.",
            size=9,
        )
    return ax


def ellipses(
    information: Estimate | Numbers,
    n: float | Sequence[float],
    parameters: Entry = (0, 1),
    *,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Cramér-Rao confidence ellipses of two parameters, one for each `n`, with all others unknown.

    They are centred on an estimate's `theta`, and otherwise on zero.
    """
    check_fraction(level, "level", 0.95)
    checked = as_information(information := _averaged(information))
    pair = parameter_indices(checked.names, parameters)
    if len(pair) != 2:
        raise ValueError(f"parameters={parameters!r} must name two different parameters.")
    centre = (
        np.zeros(2) if checked.estimate is None else np.nan_to_num(checked.estimate.theta)[pair]
    )
    angles = np.linspace(0, 2 * np.pi, 241)
    circle = np.sqrt(scipy.special.chdtri(2, 1 - level)) * np.stack(
        [np.cos(angles), np.sin(angles)]
    )
    ax = _axes(ax)
    for size in np.atleast_1d(n):
        covariance = np.asarray(cramer_rao(information, size), float)[np.ix_(pair, pair)]
        ax.plot(
            *(centre[:, None] + np.linalg.cholesky(covariance) @ circle), label=f"n = {size:,.0f}"
        )
    ax.plot(*centre, "k+")
    ax.set(xlabel=_literal(checked.names[pair[0]]), ylabel=_literal(checked.names[pair[1]]))
    ax.set_title(f"{100 * level:g}% Cramér–Rao regions")
    ax.legend()
    return ax


def against_budget(
    results: Estimate | Sequence[Estimate], truth: Numbers, *, ax: Axes | None = None
) -> Axes:
    """The mean relative error against the budget, on log axes, with two standard errors.

    `results` is a study over a grid, or a list of studies. Each setting of the grid's other columns
    has a line, and the legend gives its slope. `truth` is one matrix, or one for each point.
    """
    points, settings = _points(results), np.array(_settings(results, "budget", "runs"))
    columns, shape = getattr(results, "_columns", None) or {}, points[0].matrix.shape[-2:]
    budgets = np.array(columns.get("budget") or columns.get("runs") or [x.symbols for x in points])
    truths = np.asarray(truth, float)
    if truths.size not in (math.prod(shape), len(points) * math.prod(shape)):
        raise ValueError(
            f"truth has shape {truths.shape}. Pass one {shape} matrix, or one per point."
        )
    truths = np.broadcast_to(truths.reshape(-1, *shape), (len(points), *shape))
    summaries = (
        summarize(x.matrix.reshape(-1, *shape), y) for x, y in zip(points, truths, strict=True)
    )
    errors, doubts = np.array([(x.relative_error, x.stderr["relative_error"]) for x in summaries]).T
    ax = _axes(ax)
    for setting in dict.fromkeys(settings):
        own = np.flatnonzero(settings == setting)
        own, labels = own[np.argsort(budgets[own])], [setting]
        if len(set(budgets[own])) > 1:
            slope = np.polyfit(np.log(budgets[own]), np.log(errors[own]), 1)[0]
            labels.append(f"slope {slope:.2f}")
        label = ": ".join(filter(None, labels)) or "one budget"
        ax.errorbar(budgets[own], errors[own], 2 * doubts[own], fmt="o-", capsize=3, label=label)
    ax.set(
        xscale="log", yscale="log", xlabel=f"budget, in {points[0].per}s", ylabel="relative error"
    )
    ax.legend()
    return ax


def against_depth(
    estimates: Sequence[Estimate] | Estimate,
    entry: Entry = (0, 0),
    *,
    truth: Numbers | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One entry and its 95% interval for estimates at several depths. Flagged ones are ringed.

    An estimate that has no depth, as from `LearnedScore`, is a band across all depths. For the
    results of a study, each point is the mean of its replications, and its bar holds the middle 95%
    of them. Each setting of the grid's other columns then has a colour of its own.
    """
    settings, estimates = _settings(estimates, "depth"), _points(estimates)
    counted = [estimate for estimate in estimates if estimate.depth is not None]
    settings = [x for x, one in zip(settings, estimates, strict=True) if one.depth is not None]
    if estimates and not counted:
        raise ValueError("No estimate has a depth: LearnedScore needs none. Use against_step.")
    ax = _sweep([estimate.depth for estimate in counted], counted, settings, entry, truth, ax)
    for i, estimate in enumerate(e for e in estimates if e.is_learned):
        _, lower, upper, is_flagged = _spread(estimate, entry)
        label = "no depth (flagged)" if is_flagged else "no depth"
        ax.axhspan(lower, upper, color=f"C{i + len(set(settings))}", alpha=0.3, lw=0, label=label)
    ax.legend()
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_xlabel("depth")
    return ax


def against_step(
    estimates: Sequence[Estimate] | Estimate,
    entry: Entry = (0, 0),
    *,
    truth: Numbers | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The same, against the step of the entry's first parameter."""
    settings, estimates = _settings(estimates, "step"), _points(estimates)
    steps = [np.median(x.steps[..., _position(x, entry)[0]]) for x in estimates]
    ax = _sweep(steps, estimates, settings, entry, truth, ax)
    ax.set(xlabel="step", xscale="log")
    return ax


def distribution(
    results: Estimate,
    entry: Entry = (0, 0),
    *,
    truth: Numbers | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A histogram of one entry over a study's replications. Runs that are NaN are left out."""
    values, ax = _study_entry(results, entry, leading=1), _axes(ax)
    ax.hist(values[np.isfinite(values)], bins="auto", label="replications")
    if truth is not None:
        ax.axvline(_exact(truth, results, entry), color="k", linestyle="--", label="exact")
    ax.set(xlabel=_label(results, entry), ylabel="count")
    ax.legend()
    return ax


def landscape(
    points: Numbers,
    results: Estimate,
    entry: Entry = (0, 0),
    *,
    truth: Numbers | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One entry over a study's grid: its mean, and one standard deviation on each side.

    `points` holds one number for each grid point, and `truth` one matrix or value for each.
    """
    values, points = _study_entry(results, entry, leading=2), np.asarray(points)
    if points.shape != values.shape[:1]:
        raise ValueError(
            f"points has shape {points.shape}. Pass {len(values)} numbers, one per point."
        )
    mean, spread, ax = np.nanmean(values, 1), np.nanstd(values, 1), _axes(ax)
    (line,) = ax.plot(points, mean, ".-", label="mean ± sd")
    ax.fill_between(points, mean - spread, mean + spread, color=line.get_color(), alpha=0.25, lw=0)
    if truth is not None:
        ax.plot(
            points,
            [_exact(value, results, entry) for value in np.asarray(truth)],
            "k--",
            label="exact",
        )
    ax.set(xlabel="grid point", ylabel=_label(results, entry))
    ax.legend()
    return ax


def designs(
    labels: Numbers | Sequence[str],
    results: Estimate | Sequence[Estimate | Numbers],
    kind: Literal["A", "D", "E"] = "D",
    *,
    level: float = 0.95,
    of: Interest = None,
    ax: Axes | None = None,
) -> Axes:
    """`design_criterion` of each design, with its confidence interval. Flagged ones are ringed.

    `labels` holds one number or name for each design. `results` is a list, or what
    `replicate(..., over=designs)` gives, whose replications are averaged.
    """
    check_choice(kind, "kind", ("A", "D", "E"))
    check_fraction(level, "level", 0.95)
    items, x = unstacked(results, "results"), np.asarray(labels)
    if x.shape != (len(items),):
        raise ValueError(f"labels has shape {x.shape}. Pass {len(items)} numbers or names.")
    x = x if x.dtype.kind in "biuf" else np.array([_literal(str(name)) for name in x])
    parts = comparable(items, "results")
    aim = Criterion(
        kind, of_interest(next((y.names for y in parts if y.row_names), parts[0].names), of)
    )
    values = [aim(part.matrix[None]) for part in parts]
    draws = (drawn_criteria([[part]], np.ones((1, 1)), aim, level)[0] for part in parts)
    ends = [interval_about(float(y), drawn, level) for y, drawn in zip(values, draws, strict=True)]
    lower, upper = np.array(ends).T
    ax = _axes(ax)
    flagged = np.array([bool(getattr(item, "status", 0)) for item in items])
    _error_bars(ax, x, np.array([values, lower, upper]), f"{100 * level:g}% interval")
    _ring(ax, x, np.array(values), flagged)
    ax.set(xlabel="design", ylabel=f"{kind} criterion (larger is better)")
    _legend_above(ax)
    return ax


def tree(
    model: ContextTree | SparseContextTree | MapTree,
    alphabet: Sequence[object] | np.ndarray | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The most probable context tree. Each leaf is a context, most recent symbol first."""
    best = model if isinstance(model, MapTree) else model.map_tree()
    if len(best.leaves) > _MOST_LEAVES:
        raise ValueError(
            f"This tree has {len(best.leaves)} leaves, too many to draw. Lower the depth."
        )
    ax, heights = _axes(ax), {leaf: float(row) for row, leaf in enumerate(best.leaves)}
    for depth in range(best.depth, 0, -1):
        for parent in {node[:-1] for node in heights if len(node) == depth}:
            rows = [
                row for node, row in heights.items() if len(node) == depth and node[:-1] == parent
            ]
            heights[parent] = float(np.mean(rows))
            for row in rows:
                ax.plot([depth - 1, depth], [heights[parent], row], color="0.5", linewidth=1)
    for leaf in best.leaves:
        text = _spelled([str(a if alphabet is None else alphabet[a]) for a in leaf]) or "no memory"
        ax.plot(len(leaf), heights[leaf], "o", color="C0", markersize=4)
        size = min(10, 260 / len(best.leaves))
        ax.text(
            len(leaf) + 0.02 * (best.depth + 2),
            heights[leaf],
            text,
            va="center",
            size=size,
            parse_math=False,
        )
    ticks = range(0, best.depth + 1, best.depth // 12 + 1)
    ax.set(xlabel="symbols back", xticks=ticks, yticks=[], xlim=(-0.2, 1.15 * best.depth + 1))
    ax.set(
        ylim=(len(best.leaves), -1),
        title=f"Most probable tree (posterior {np.exp(best.log_posterior):.2g})",
    )
    ax.spines[["left", "top", "right"]].set_visible(False)
    return ax


def fit(fit: Fit) -> dict[str, Axes]:
    """The data against the band of the fitted simulator's runs, and the statistics of the check.

    It draws the first four channels, of up to 40 runs or of a series' first stretch. The axes are
    returned by name: "channel 0" and so on, and "check".
    """
    if not isinstance(fit, Fit) or fit._samples is None or fit._check is None:
        raise ValueError(
            "plot.fit needs a result of fit_experiment or fit_process that has errors."
        )
    observed, simulated = fit._samples
    channels = range(min(observed.readings.shape[2], _MOST_CHANNELS))
    panels: Any = [[f"channel {k}", "check"] for k in channels]
    size = 11, max(4, 2.2 * len(panels))
    axes = plt.subplot_mosaic(panels, figsize=size, width_ratios=[2, 1], layout="constrained")[1]
    for k in channels:
        _draw_band(axes[f"channel {k}"], observed, simulated, k)
    _legend_above(axes["channel 0"])
    _draw_check(axes["check"], fit._check)
    return axes


def _draw_band(ax: Axes, observed: Sample, simulated: Sample, channel: int) -> None:
    scored = simulated.block * np.count_nonzero(simulated.weights[0])  # the rest is only a past
    readings = simulated.readings[:, -scored:, channel]
    steps, is_known = np.arange(readings.shape[1]), ~np.isnan(readings).all(0)
    levels = np.nanquantile(readings[:, is_known], [0.025, 0.25, 0.5, 0.75, 0.975], 0)
    if simulated.is_stationary:
        levels[:] = levels.mean(1, keepdims=True)
    if len(steps) == 1:  # a band needs some width
        steps, is_known, levels = np.array([-0.5, 0.5]), np.ones(2, bool), levels.repeat(2, 1)
    band: dict[str, Any] = {"color": "C0", "linewidth": 0}
    ax.fill_between(steps[is_known], *levels[[0, 4]], alpha=0.2, label="simulated: 95%", **band)
    ax.fill_between(steps[is_known], *levels[[1, 3]], alpha=0.35, label="50%", **band)
    ax.plot(steps[is_known], levels[2], color="C0", label="median")

    shown = observed.readings[: 1 if observed.is_stationary else _MOST_RUNS, -scored:, channel]
    style: dict[str, Any] = {"color": "k", "linewidth": 0.7, "marker": "." * (shown.shape[1] < 30)}
    ax.plot(shown.T, alpha=max(len(shown) ** -0.5, 0.3), **style)[0].set_label("observed")
    ax.set(xlabel="step", ylabel=f"channel {channel}")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))


def _draw_check(ax: Axes, check: Check) -> None:
    shown = np.sort(np.argsort(-np.abs(check.discrepancies))[:_MOST_STATISTICS])[::-1]
    values, limit = check.discrepancies[shown], np.quantile(check.largest, 0.95)
    ax.axvspan(-limit, limit, color="C0", alpha=0.2, linewidth=0)
    ax.barh(np.array(check.names)[shown], values, color=np.where(abs(values) > limit, "C3", "0.35"))
    ax.set_title(f"Check of the fit: p = {check.p_value:.2g}")
    ax.set_xlabel("data less simulator, in standard deviations\n(band: 95% of simulated data sets)")


def _spelled(labels: list[str]) -> str:
    """A context's labels, with a run of five or more written as `0×40`."""
    runs = [list(run) for _, run in itertools.groupby(labels)]
    return " ".join(" ".join(run) if len(run) < 5 else f"{run[0]}×{len(run)}" for run in runs)


def _literal(text: str) -> str:
    """A user's text, which matplotlib would otherwise read as mathematics between dollar signs."""
    return text.replace("$", r"\$")


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _position(estimate: Estimate, entry: Entry) -> tuple[int, int]:
    row, column = (parameter_indices(estimate.names, side) for side in entry)
    if len(row) != 1 or len(column) != 1:
        raise ValueError(
            f"entry={entry!r} must name one row and one column, from {estimate.names}."
        )
    return int(row[0]), int(column[0])


def _label(estimate: Estimate, entry: Entry) -> str:
    names = dict.fromkeys(estimate.names[k] for k in _position(estimate, entry))
    return f"{quantity(estimate)}: {_literal(', '.join(names))}"


def _exact(truth: Any, estimate: Estimate, entry: Entry) -> float:
    array = np.asarray(truth)
    return float(array[_position(estimate, entry)] if array.ndim == 2 else array.item())


def _study_entry(results: Estimate, entry: Entry, leading: int) -> np.ndarray:
    if not isinstance(results, Estimate) or results.status.ndim != leading:
        kind = "without over=" if leading == 1 else "with over="
        raise ValueError(f"results must be estimates from jaxctw.replicate, {kind}.")
    return np.asarray(results.matrix)[(..., *_position(results, entry))]


def _averaged(information: Any) -> Any:
    is_study = isinstance(information, Estimate) and information.status.ndim == 1
    return mean_of(information) if is_study else information


def _points(results: Estimate | Sequence[Estimate]) -> list[Estimate]:
    """An estimate, or a stack of replications, for each point."""
    if isinstance(results, Estimate) and not results.status.ndim:
        raise ValueError("This is one estimate. Pass a list, or a study over a grid.")
    if not len(results):
        raise ValueError("estimates is empty. Pass a list of estimates.")
    return list(results)


def _settings(results: Any, *varied: str) -> list[str]:
    """For each point, the grid's columns that vary besides those along the axis."""
    columns = (getattr(results, "_columns", None) or {}).items()
    others = {k: x for k, x in columns if k not in (*varied, "point") and len(set(map(str, x))) > 1}
    return [
        ", ".join(
            _literal(f"{k} {x[i]:,}" if isinstance(x[i], int) else f"{k} {x[i]}")
            for k, x in others.items()
        )
        for i in range(len(_points(results)))
    ]


def _spread(point: Estimate, entry: Entry) -> tuple[float, float, float, bool]:
    """An entry, the ends of its bar, and whether it is flagged in most replications."""
    at, is_flagged = (..., *_position(point, entry)), bool(np.mean(point.status != 0) >= 0.5)
    values = np.asarray(point.matrix)[at]
    if values.size == 1:
        lower, upper = (np.asarray(end)[at].item() for end in point.interval())
        return values.item(), lower, upper, is_flagged
    mean, (lower, upper) = np.nanmean(values), np.nanquantile(values, [0.025, 0.975])
    return mean, min(lower, mean), max(upper, mean), is_flagged


def _sweep(
    x: Any, points: list[Estimate], settings: list[str], entry: Entry, truth: Any, ax: Axes | None
) -> Axes:
    x, ax, spreads = np.asarray(x), _axes(ax), np.array([_spread(x, entry) for x in points]).T
    bars = "95% interval" if points[0].status.size == 1 else "mean, and middle 95%"
    for setting in dict.fromkeys(settings):
        own = np.array(settings) == setting
        _error_bars(ax, x[own], spreads[:3, own], setting or bars)
    _ring(ax, x, spreads[0], spreads[3] > 0)
    if truth is not None:
        ax.axhline(_exact(truth, points[0], entry), color="k", linestyle="--", label="exact")
    ax.set_ylabel(_label(points[0], entry))
    ax.legend()
    return ax


def _legend_above(ax: Axes) -> None:
    """Inside the axes, its marker could be taken for one more point."""
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderpad=0)


def _error_bars(ax: Axes, x: Any, ends: np.ndarray, label: str) -> None:
    value, lower, upper = ends
    ax.errorbar(x, value, np.array([value - lower, upper - value]), fmt="o", capsize=3, label=label)


def _ring(ax: Axes, x: Any, values: Any, flagged: np.ndarray) -> None:
    if flagged.any():
        ax.plot(x[flagged], values[flagged], "o", label="flagged", mfc="none", mec="C3", ms=13)
