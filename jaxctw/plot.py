"""Pictures of estimates, studies and trees. Needs matplotlib: the `plot` extra.

Each function draws on `ax`, or on new axes, and returns the axes.
"""

import itertools
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import scipy.special

from jaxctw.base.checks import check_choice, check_fraction
from jaxctw.base.types import Numbers
from jaxctw.ctw.map_tree import MapTree
from jaxctw.ctw.tree import ContextTree, SparseContextTree
from jaxctw.decisions.allocation import drawn_criteria, interval_about
from jaxctw.decisions.combining import comparable, unstacked
from jaxctw.decisions.information import as_information
from jaxctw.decisions.optimal_weights import criterion
from jaxctw.decisions.planning import cramer_rao
from jaxctw.decisions.transforms import parameter_indices
from jaxctw.estimate.display import plus_minus, quantity
from jaxctw.estimate.result import Estimate

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError(
        "jaxctw.plot needs matplotlib. Install it, or jaxctw's [plot] extra."
    ) from error

__all__ = [
    "against_depth",
    "against_step",
    "designs",
    "distribution",
    "ellipses",
    "landscape",
    "matrix",
    "tree",
]

Entry = tuple[int | str, int | str]

_LARGEST_ANNOTATED = 8
_MOST_LEAVES = 256


def matrix(information: Estimate | Numbers, ax: Axes | None = None) -> Axes:
    """The matrix with its errors, coloured by how far two parameters mimic each other.

    A cell's number is the entry, in the parameters' units. Its colour, and the figure in brackets,
    is the correlation of the two scores, `I[k, l] / sqrt(I[k, k] I[l, l])`, which has no units.
    That is always 1 on the diagonal, so the diagonal is grey.
    """
    checked, ax = as_information(information), _axes(ax)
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
    checked = as_information(information)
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
    ax.set(xlabel=checked.names[pair[0]], ylabel=checked.names[pair[1]])
    ax.set_title(f"{100 * level:g}% Cramér–Rao regions")
    ax.legend()
    return ax


def against_depth(
    estimates: Sequence[Estimate],
    entry: Entry = (0, 0),
    *,
    truth: Numbers | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One entry and its 95% interval for estimates at several depths. Flagged ones are ringed.

    An estimate that has no depth, as from `LearnedScore`, is a band across all depths.
    """
    counted = [estimate for estimate in estimates if estimate.depth is not None]
    if estimates and not counted:
        raise ValueError("No estimate has a depth: LearnedScore needs none. Use against_step.")
    ax = _sweep([estimate.depth for estimate in counted], counted, entry, truth, ax)
    for i, estimate in enumerate(e for e in estimates if e.depth is None):
        lower, upper = (float(end[_position(estimate, entry)]) for end in estimate.interval())
        label = "no depth (flagged)" if estimate.status else "no depth"
        ax.axhspan(lower, upper, color=f"C{i + 1}", alpha=0.3, lw=0, label=label)
    ax.legend()
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_xlabel("depth")
    return ax


def against_step(
    estimates: Sequence[Estimate],
    entry: Entry = (0, 0),
    *,
    truth: Numbers | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The same, against the step of the entry's first parameter."""
    steps = [float(estimate.steps[_position(estimate, entry)[0]]) for estimate in estimates]
    ax = _sweep(steps, estimates, entry, truth, ax)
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
    values = [criterion(np.asarray(y.matrix, float), kind) for y in comparable(items, "results")]
    draws = (drawn_criteria([item], np.ones((1, 1)), kind, level)[0] for item in items)
    lower, upper = np.array([interval_about(*y, level) for y in zip(values, draws, strict=True)]).T
    ax = _axes(ax)
    flagged = np.array([bool(getattr(item, "status", 0)) for item in items])
    _error_bars(ax, x, np.array([values, lower, upper]), flagged, level)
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


def _spelled(labels: list[str]) -> str:
    """A context's labels, with a run of five or more written as `0×40`."""
    runs = [list(run) for _, run in itertools.groupby(labels)]
    return " ".join(" ".join(run) if len(run) < 5 else f"{run[0]}×{len(run)}" for run in runs)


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
    return f"{quantity(estimate)}: {', '.join(names)}"


def _exact(truth: Any, estimate: Estimate, entry: Entry) -> float:
    array = np.asarray(truth)
    return float(array[_position(estimate, entry)] if array.ndim == 2 else array.item())


def _study_entry(results: Estimate, entry: Entry, leading: int) -> np.ndarray:
    if not isinstance(results, Estimate) or results.status.ndim != leading:
        kind = "without over=" if leading == 1 else "with over="
        raise ValueError(f"results must be estimates from jaxctw.replicate, {kind}.")
    return np.asarray(results.matrix)[(..., *_position(results, entry))]


def _sweep(
    x: Any, estimates: Sequence[Estimate], entry: Entry, truth: Any, ax: Axes | None
) -> Axes:
    if not estimates:
        raise ValueError("estimates is empty. Pass a list of estimates.")
    at, x, ax = _position(estimates[0], entry), np.asarray(x), _axes(ax)
    ends = np.array([[a[at] for a in (e.matrix, *e.interval())] for e in estimates]).T
    _error_bars(ax, x, ends, np.array([bool(estimate.status) for estimate in estimates]), 0.95)
    if truth is not None:
        ax.axhline(_exact(truth, estimates[0], entry), color="k", linestyle="--", label="exact")
    ax.set_ylabel(_label(estimates[0], entry))
    ax.legend()
    return ax


def _legend_above(ax: Axes) -> None:
    """Inside the axes, its marker could be taken for one more point."""
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderpad=0)


def _error_bars(ax: Axes, x: Any, ends: np.ndarray, flagged: np.ndarray, level: float) -> None:
    value, lower, upper = ends
    bars = np.array([value - lower, upper - value])
    ax.errorbar(x, value, bars, fmt="o", capsize=3, label=f"{100 * level:g}% interval")
    if flagged.any():
        ring: dict[str, Any] = {"mfc": "none", "mec": "C3", "markersize": 13}
        ax.plot(x[flagged], value[flagged], "o", label="flagged", **ring)
