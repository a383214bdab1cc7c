"""The picture of a fit: the data beside the fitted simulator's runs."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxctw.diagnostics.goodness import Check
from jaxctw.diagnostics.samples import Sample
from jaxctw.fitting.result import Fit
from jaxctw.plot.canvas import legend_beneath, literal

_MOST_CHANNELS, _MOST_RUNS, _MOST_STATISTICS = 4, 40, 16
_NAME_WIDTH = 56  # characters of a statistic's name, which may hold a user's own
_MOST_READINGS = 1000  # that are drawn by design; more would hide one another


def fit(fit: Fit) -> dict[str, Axes]:
    """Draw the data against the band of the fitted simulator's runs, and the check's statistics.

    It draws the first four channels, of up to 40 runs or of a series' first stretch. If the runs
    have designs, each reading is drawn against the band of its own design's runs instead. The axes
    are returned by name: "channel 0" and so on, and "check".
    """
    if not isinstance(fit, Fit) or fit._samples is None or fit._check is None:
        raise ValueError(
            "plot.fit needs a result of fit_experiment or fit_process that has errors."
        )
    observed, simulated = fit._samples
    channels = range(min(observed.readings.shape[2], _MOST_CHANNELS))
    panels: Any = [[f"channel {k}", "check"] for k in channels]
    size = 11, max(4.5, 2.2 * len(panels))
    axes = plt.subplot_mosaic(panels, figsize=size, width_ratios=[2, 1], layout="constrained")[1]
    draw = _draw_by_design if fit._has_covariates else _draw_band
    for k in channels:
        draw(axes[f"channel {k}"], observed, simulated, k)
    legend_beneath(axes[f"channel {channels[-1]}"])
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


def _draw_by_design(ax: Axes, observed: Sample, simulated: Sample, channel: int) -> None:
    """Draw each reading against the mean of its own design's runs, with their range as a bar."""
    places = np.random.default_rng(0).permutation(
        np.argwhere(~np.isnan(observed.readings[..., channel]))
    )
    values, means, levels = [], [], []
    for run, step in places[:_MOST_READINGS]:
        own = simulated.readings[simulated.labels == observed.labels[run], step, channel]
        if len(own := own[~np.isnan(own)]):
            values.append(observed.readings[run, step, channel])
            means.append(own.mean())
            levels.append(np.quantile(own, [0.025, 0.975, 0.25, 0.75]))
    outer, inner = np.reshape(levels, (-1, 2, 2)).transpose(1, 2, 0)
    ax.vlines(means, *outer, color="C0", alpha=0.2, label="simulated at its design: 95%")
    ax.vlines(means, *inner, color="C0", alpha=0.45, label="50%")
    ax.plot(np.sort(means), np.sort(means), color="C0", label="mean")
    shown = f", {len(values):,} of {len(places):,}" * (len(values) < len(places))
    ax.plot(means, values, ".", color="k", markersize=4, label=f"observed{shown}")
    ax.set(xlabel="mean of the simulated readings", ylabel=f"channel {channel}")


def _draw_check(ax: Axes, check: Check) -> None:
    shown = np.sort(np.argsort(-np.abs(check.discrepancies))[:_MOST_STATISTICS])[::-1]
    values, limit = check.discrepancies[shown], np.quantile(check.largest, 0.95)
    ax.axvspan(-limit, limit, color="C0", alpha=0.2, linewidth=0)
    ax.barh(range(len(shown)), values, color=np.where(abs(values) > limit, "C3", "0.35"))
    names = (check.names[k] for k in shown)
    cut = (x if len(x) <= _NAME_WIDTH else x[: _NAME_WIDTH - 1] + "…" for x in names)
    ax.set_yticks(range(len(shown)), map(literal, cut))
    ax.set_title(f"Check of the fit: p = {check.p_value:.2g}")
    ax.set_xlabel("data less simulator,\nin standard deviations\n(band: 95% of simulated sets)")
