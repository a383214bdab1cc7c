"""Pictures of a matrix of information: its entries, its confidence regions, and designs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import matplotlib.pyplot as plt
import numpy as np
import scipy.special
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxctw.base.checks import check_choice, check_fraction
from jaxctw.base.labels import parameter_indices
from jaxctw.base.types import Entry, Interest, Numbers
from jaxctw.decisions.combining import comparable, mean_of, unstacked
from jaxctw.decisions.criteria import Criterion, drawn_criteria, interval_about
from jaxctw.decisions.information import (
    Information,
    as_information,
    of_interest,
)
from jaxctw.decisions.planning import cramer_rao
from jaxctw.estimate.display import plus_minus, quantity
from jaxctw.estimate.result import Estimate
from jaxctw.plot.canvas import RING, SIZE, Canvas, literal, slant_crowded_ticks

_LARGEST_ANNOTATED = 8
_CELL, _ROW = 0.85, 0.25  # inches, of a cell that has numbers in it, and of one name on an axis


def matrix(information: Estimate | Numbers, ax: Axes | None = None) -> Axes:
    """Draw the matrix with its errors, coloured by how far two parameters mimic each other.

    A cell's number is the entry, in the parameters' units. Its colour, and the figure in brackets,
    is the correlation of the two scores, `I[k, l] / sqrt(I[k, k] I[l, l])`, which has no units.
    That is always 1 on the diagonal, so the diagonal is grey. A study's replications are averaged.
    """
    checked = as_information(_averaged(information))
    unit, d = np.asarray(checked.normalized()[0]), len(checked.names)
    is_annotated = d <= _LARGEST_ANNOTATED
    side = max(SIZE[1], d * (_CELL if is_annotated else _ROW))
    canvas = Canvas(ax, (side, side))
    ax, colours = canvas.ax, plt.get_cmap("RdBu_r").with_extremes(bad="0.85")
    shown = np.ma.array(unit, mask=np.eye(d, dtype=bool))
    image = ax.imshow(shown, cmap=colours, vmin=-1, vmax=1, aspect="auto")
    names = list(map(literal, checked.names))
    ax.set_xticks(range(d), names)
    ax.set_yticks(range(d), names)
    ax.set_title(f"Fisher {quantity(checked.estimate) if checked.estimate else 'information'}")
    if d > 1:
        label = r"correlation of scores, $I_{kl}\,/\,\sqrt{I_{kk} I_{ll}}$"
        place = {"cax": ax.inset_axes((1.04, 0, 0.04, 1))} if canvas.is_own else {"ax": ax}
        canvas.figure.colorbar(image, label=label, **place)
        numbers = "Numbers: the entries. Colours and (brackets):" if is_annotated else "Colours:"
        caption = (
            f"{numbers} the correlation of scores. Near ±1, parameters are hard to tell apart."
        )
        ax.set_xlabel(canvas.across(caption, 9), size=9)
    slant_crowded_ticks(ax)
    if is_annotated:
        _write_entries(ax, checked, unit, min(ax.bbox.size) / canvas.figure.dpi / d)
    canvas.finish()
    return ax


def ellipses(
    information: Estimate | Numbers,
    n: float | Sequence[float],
    parameters: Entry = (0, 1),
    *,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw Cramér-Rao confidence ellipses of two parameters, one for each `n`.

    All other parameters count as unknown. The ellipses are centred on an estimate's `theta`, and
    otherwise on zero.
    """
    check_fraction(level, "level", 0.95)
    checked = as_information(information := _averaged(information))
    pair = parameter_indices(checked.names, parameters)
    if len(pair) != 2:
        raise ValueError(f"parameters={parameters!r} must name two different parameters.")
    centre = (
        np.zeros(2) if checked.estimate is None else np.nan_to_num(checked.estimate.theta)[pair]
    )
    angles, radius = np.linspace(0, 2 * np.pi, 241), np.sqrt(scipy.special.chdtri(2, 1 - level))
    circle = radius * np.stack([np.cos(angles), np.sin(angles)])
    canvas = Canvas(ax)
    ax = canvas.ax
    for size in np.atleast_1d(n):
        covariance = np.asarray(cramer_rao(information, size), float)[np.ix_(pair, pair)]
        outline = centre[:, None] + np.linalg.cholesky(covariance) @ circle
        ax.plot(*outline, label=f"n = {size:,.0f}")
    ax.plot(*centre, "k+")
    ax.set_xlabel(canvas.across(checked.names[pair[0]]))
    ax.set_ylabel(canvas.upright(checked.names[pair[1]]))
    ax.xaxis.set_major_locator(MaxNLocator(5))
    ax.set_title(f"{100 * level:g}% Cramér–Rao regions")
    canvas.finish()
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
    """Draw `design_criterion` of each design with its confidence interval, and ring flagged ones.

    `labels` holds one number or name for each design. `results` is a list, or what
    `replicate(..., over=designs)` gives, whose replications are averaged.
    """
    check_choice(kind, "kind", ("A", "D", "E"))
    check_fraction(level, "level", 0.95)
    items, x = unstacked(results, "results"), np.asarray(labels)
    if x.shape != (len(items),):
        raise ValueError(f"labels has shape {x.shape}. Pass {len(items)} numbers or names.")
    are_names = x.dtype.kind not in "biuf"
    x = np.array([literal(str(name)) for name in x]) if are_names else x
    parts = comparable(items, "results")
    aim = Criterion(
        kind, of_interest(next((y.names for y in parts if y.row_names), parts[0].names), of)
    )
    values = np.array([aim(part.matrix[None]) for part in parts])
    draws = (drawn_criteria([[part]], np.ones((1, 1)), aim, level)[0] for part in parts)
    ends = [interval_about(float(y), drawn, level) for y, drawn in zip(values, draws, strict=True)]
    lower, upper = np.array(ends).T

    canvas = Canvas(ax, (max(SIZE[0], 1.2 * _ROW * len(x) * are_names), SIZE[1]))
    ax, reach = canvas.ax, np.array([values - lower, upper - values])
    ax.errorbar(x, values, reach, fmt="o", capsize=3, label=f"{100 * level:g}% interval")
    flagged = np.array([bool(getattr(item, "status", 0)) for item in items])
    if flagged.any():
        ax.plot(x[flagged], values[flagged], label="flagged", **RING)
    ax.set(xlabel="design", ylabel=f"{kind} criterion (larger is better)")
    if are_names:
        slant_crowded_ticks(ax)
    canvas.finish()
    return ax


def _averaged(information: Any) -> Any:
    is_study = isinstance(information, Estimate) and information.status.ndim == 1
    return mean_of(information) if is_study else information


def _write_entries(ax: Axes, checked: Information, unit: np.ndarray, cell: float) -> None:
    """Write each entry with its error, and its correlation, in a cell that is so many inches."""
    size = min(10, 9 * cell / _CELL)
    for (k, m), value in np.ndenumerate(np.asarray(checked.matrix)):
        text = f"{value:.3g}"
        if checked.estimate is not None:
            text = plus_minus(value, float(checked.estimate.stderr[k, m])).replace(" ±", "\n±")
        colour = "white" if k != m and abs(unit[k, m]) > 0.6 else "black"
        style: dict[str, Any] = {"ha": "center", "va": "center", "color": colour}
        ax.text(m, k - 0.14 * (k != m), text, size=size, **style)
        if k != m:
            ax.text(m, k + 0.28, f"({unit[k, m]:+.2f})", size=0.9 * size, **style)
