"""The picture of a fit: a row of panels for each channel of the data, beside its check."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from jaxctw.base.types import Numbers
from jaxctw.diagnostics.covariates import covariates_of
from jaxctw.diagnostics.goodness import Check
from jaxctw.fitting.predictive import Predictive
from jaxctw.fitting.result import Fit
from jaxctw.plot import readings
from jaxctw.plot.canvas import legend_beneath, literal, wrapped

_MOST_STATISTICS = 16
_MOST_ROWS = 4  # of runs' channels in one column, and of any beside the check
_NAME_WIDTH, _LABEL_WIDTH = 56, 22  # characters of a statistic's name, and of a line of a label
_WIDE, _NARROW, _CHECK = 6.5, 3.2, 6  # inches, of each kind of panel with its labels
_ROW, _LEAST_HEIGHT, _MARGIN = 2.3, 3.6, 1.1  # inches


def fit(
    fit: Fit, *, times: Numbers | None = None, channels: Sequence[str] | None = None
) -> dict[str, Axes]:
    """Draw a fit's data against the fitted simulator's runs, and the statistics of its check.

    Runs are drawn over the simulator's band, and runs of one step as a distribution. If they have
    designs, each reading is drawn against the runs of its own design. A series also gets the
    distribution of its readings, and its autocorrelation. Whatever is left out is stated.

    Args:
        fit: the result of `fit_experiment` or `fit_process`.
        times: a number, a date or a name for each step of a run, or of the first series.
        channels: the name of each. By default both are those of the data, if pandas held them.

    Returns:
        The axes by name: "channel 0" and so on, and "check". A series also has "distribution 0"
        and "autocorrelation 0".
    """
    if not isinstance(fit, Fit) or fit._predictive is None or fit._check is None:
        raise ValueError(
            "plot.fit needs a result of fit_experiment or fit_process that has errors."
        )
    data, own = fit._predictive, fit._labels
    steps, count = data.observed[0].shape
    names = _channel_names(own.channels if channels is None else channels, count)
    time_name = own.time_name if times is None else getattr(times, "name", None)
    axis = _time_axis(own.times if times is None else times, time_name, steps)

    axes = _mosaic(count, data.is_stationary)
    for k in range(count):
        _draw_channel(axes, data, k, axis, names[k])
    for name, ax in axes.items():
        if name.endswith(f" {count - 1}"):
            legend_beneath(ax)
    _draw_check(axes["check"], fit._check, names)
    return axes


def _channel_names(names: Sequence[str] | None, count: int) -> list[str]:
    if names is None:
        return [f"channel {k}" for k in range(count)]
    listed = [names] if isinstance(names, str) else [str(name) for name in names]
    if len(listed) != count:
        raise ValueError(f"channels has {len(listed)} names. The data need {count}, one for each.")
    return listed


def _time_axis(times: Any, name: Any, steps: int) -> readings.TimeAxis:
    """Check the times of a run's steps, and label their axis."""
    if times is None:
        return readings.TimeAxis(np.arange(steps), "step")
    values = np.asarray(times.to_timestamp() if hasattr(times, "to_timestamp") else times)
    if values.shape != (steps,):
        raise ValueError(f"times has shape {values.shape}. The data need {steps}, one a step.")
    if values.dtype.kind == "O" and hasattr(values[0], "year"):
        values = np.array([x.isoformat()[:19] for x in values], "datetime64[s]")
    return readings.TimeAxis(values, str(name or ("time" if values.dtype.kind in "iufM" else "")))


def _mosaic(channels: int, is_series: bool) -> dict[str, Axes]:
    """Make a row of three panels for each channel of a series, or one panel for each of runs."""
    if is_series:
        kinds, widths = ("channel", "distribution", "autocorrelation"), [_WIDE, _NARROW, _NARROW]
        rows = [[f"{kind} {k}" for kind in kinds] for k in range(channels)]
    else:
        columns = -(-channels // _MOST_ROWS)
        names = [f"channel {k}" for k in range(channels)] + ["."] * (-channels % columns)
        rows, widths = np.reshape(names, (-1, columns)).tolist(), [_WIDE / columns**0.5] * columns
    size = sum(widths) + _CHECK, max(_ROW * len(rows), _LEAST_HEIGHT) + _MARGIN
    panels: Any = [[*row, "check" if k < _MOST_ROWS else "."] for k, row in enumerate(rows)]
    options: dict[str, Any] = {"width_ratios": [*widths, _NARROW], "layout": "constrained"}
    return plt.subplot_mosaic(panels, figsize=size, **options)[1]


def _draw_channel(
    axes: dict[str, Axes], data: Predictive, k: int, axis: readings.TimeAxis, name: str
) -> None:
    """Fill the panels of one channel."""
    ax, label = axes[f"channel {k}"], wrapped(name, _LABEL_WIDTH)
    observed, paths = [own[:, k] for own in data.observed], data.paths[..., k]
    ax.set_ylabel(label)
    if data.is_stationary:
        readings.draw_series(ax, observed, paths, axis)
        readings.draw_distribution(axes[f"distribution {k}"], observed, paths, label)
        readings.draw_autocorrelation(axes[f"autocorrelation {k}"], observed, paths)
    elif covariates_of(data.designs.values, paths.shape[1]):
        readings.draw_by_design(ax, np.stack(observed), data.designs.of_runs, paths, data.labels)
    elif paths.shape[1] == 1:
        readings.draw_distribution(ax, observed, paths, label)
    else:
        readings.draw_runs(ax, np.stack(observed), paths, axis)


def _draw_check(ax: Axes, check: Check, channels: list[str]) -> None:
    """Draw the largest discrepancies, over the band that holds those of most simulated sets."""
    shown = np.sort(np.argsort(-np.abs(check.discrepancies))[:_MOST_STATISTICS])[::-1]
    values, limit = check.discrepancies[shown], np.quantile(check.largest, 0.95)
    ax.axvspan(-limit, limit, color="C0", alpha=0.2, linewidth=0)
    ax.barh(range(len(shown)), values, color=np.where(abs(values) > limit, "C3", "0.35"))

    def named(match: re.Match[str]) -> str:
        return " and ".join(channels[int(k)] for k in match.groups() if k)

    names = (re.sub(r"channels? (\d+)(?: and (\d+))?$", named, check.names[k]) for k in shown)
    cut = (x if len(x) <= _NAME_WIDTH else x[: _NAME_WIDTH - 1] + "…" for x in names)
    ax.set_yticks(range(len(shown)), map(literal, cut))
    title = f"Check: p = {check.p_value:.2g}"
    if len(shown) < len(check.names):
        title += f"\nlargest {len(shown)} of {len(check.names)}"
    ax.set_title(title)
    ax.set_xlabel("data less simulator,\nin standard deviations\n(band: 95% of\nsimulated sets)")
