"""Panels that set the observed readings of one channel against a fitted simulator's paths.

The paths are `(paths, time)`, and NaN is a gap.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import matplotlib.dates
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxctw.plot.canvas import literal, slant_crowded_ticks

_MOST_RUNS, _MOST_STEPS, _MOST_READINGS = 40, 5000, 1000  # more would hide one another
_LEVELS = 0.025, 0.25, 0.5, 0.75, 0.975
_FEWEST_BINS, _MOST_BINS = 10, 40
_MOST_LAGS, _STRETCHES = 40, 400  # of an autocorrelation; the simulated ones that give its band
_MOST_NAMED = 12  # steps whose names are written
_DOTTED = 30  # a run with fewer steps gets a dot at each


class TimeAxis(NamedTuple):
    """A number, a date or a name for each step, and what those are called."""

    times: np.ndarray
    name: str

    def places(self, ax: Axes, count: int) -> np.ndarray:
        """Label the axes for the first `count` steps, and return where those lie."""
        times = self.times[:count]
        ax.set_xlabel(literal(self.name))
        if times.dtype.kind == "M":
            locator = matplotlib.dates.AutoDateLocator(minticks=3, maxticks=7)
            ax.xaxis.set_major_locator(locator)
            ax.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))
            return np.asarray(matplotlib.dates.date2num(times))
        if times.dtype.kind in "iuf":
            ax.xaxis.set_major_locator(MaxNLocator("auto", integer=bool(np.all(times % 1 == 0))))
            return times
        named = np.arange(0, count, -(-count // _MOST_NAMED))
        ax.set_xticks(named, [literal(str(x)) for x in times[named]])
        slant_crowded_ticks(ax)
        return np.arange(count)


def draw_runs(ax: Axes, observed: np.ndarray, paths: np.ndarray, axis: TimeAxis) -> None:
    """Draw observed runs over the quantiles of the paths at each step."""
    places, is_known = axis.places(ax, paths.shape[1]), ~np.isnan(paths).all(0)
    _draw_band(ax, places[is_known], np.nanquantile(paths[:, is_known], _LEVELS, 0))
    shown = observed[:_MOST_RUNS]
    style: dict[str, Any] = {
        "color": "k",
        "linewidth": 0.7,
        "marker": "." * (len(places) < _DOTTED),
    }
    lines = ax.plot(places, shown.T, alpha=max(len(shown) ** -0.5, 0.3), **style)
    lines[0].set_label("observed" + _part(len(shown), len(observed), "runs"))


def draw_series(ax: Axes, observed: list[np.ndarray], paths: np.ndarray, axis: TimeAxis) -> None:
    """Draw the first series over the quantiles of the simulator's stationary law."""
    shown = observed[0][:_MOST_STEPS]
    places = axis.places(ax, len(shown))
    if len(known := paths[~np.isnan(paths)]):
        _draw_band(ax, places[[0, -1]], np.quantile(known, _LEVELS)[:, None].repeat(2, 1))
    label = "observed" + _part(1, len(observed), "series")
    label += _part(len(shown), len(observed[0]), "steps")
    ax.plot(places, shown, color="k", linewidth=0.7, label=label)


def draw_distribution(ax: Axes, observed: list[np.ndarray], paths: np.ndarray, name: str) -> None:
    """Draw the share of the readings in each bin. Whole numbers have bins of whole widths."""
    seen, simulated = (x[~np.isnan(x)] for x in (np.concatenate(observed), paths))
    ax.set(xlabel=name, ylabel="share of the readings")
    if not (len(seen) and len(simulated)):
        return
    # The range holds all the data, but not the far tails of the many simulated readings.
    ends = np.append(np.quantile(simulated, [0.002, 0.998], method="nearest"), seen)
    bins = int(np.clip(len(seen) ** 0.5, _FEWEST_BINS, _MOST_BINS))
    edges, are_whole = np.histogram_bin_edges(ends, bins), bool(np.all(seen % 1 == 0))
    ax.xaxis.set_major_locator(MaxNLocator(3, integer=are_whole))  # a narrow panel has no more room
    if are_whole:
        width = max(np.rint(np.ptp(ends) / bins), 1)
        edges = np.arange(np.rint(ends.min()) - 0.5, ends.max() + width, width)
    expected, shares = (np.histogram(x, edges)[0] / len(x) for x in (simulated, seen))
    ax.stairs(expected, edges, fill=True, color="C0", alpha=0.35, label="simulated")
    ax.stairs(shares, edges, color="k", label="observed")


def draw_autocorrelation(ax: Axes, observed: list[np.ndarray], paths: np.ndarray) -> None:
    """Draw the data's autocorrelation over the band of as much simulated data's.

    Both are measured in stretches of one length, so they have the same bias.
    """
    length = min(paths.shape[1], *map(len, observed))
    lags = np.arange(1, min(_MOST_LAGS, length // 4) + 1)
    whole = [own[: len(own) // length * length].reshape(-1, length) for own in observed]
    seen = _autocorrelations(np.concatenate(whole), lags)
    simulated = _autocorrelations(paths[:_STRETCHES, -length:], lags)
    sets = np.random.default_rng(0).integers(len(simulated), size=(len(seen), _STRETCHES))
    means = sum(simulated[rows] for rows in sets) / len(seen)
    _draw_band(ax, lags, np.quantile(means, _LEVELS, 0))
    ax.plot(lags, seen.mean(0), ".", color="k", label="observed")
    ax.set(xlabel="lag, in steps", ylabel="autocorrelation")
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))


def draw_by_design(
    ax: Axes, observed: np.ndarray, designs: np.ndarray, paths: np.ndarray, labels: np.ndarray
) -> None:
    """Draw each reading against the mean of its own design's paths, with their range as a bar."""
    places = np.random.default_rng(0).permutation(np.argwhere(~np.isnan(observed)))
    values, means, levels = [], [], []
    for run, step in places[:_MOST_READINGS]:
        own = paths[labels == designs[run], step]
        if len(own := own[~np.isnan(own)]):
            values.append(observed[run, step])
            means.append(own.mean())
            levels.append(np.quantile(own, [0.025, 0.975, 0.25, 0.75]))
    outer, inner = np.reshape(levels, (-1, 2, 2)).transpose(1, 2, 0)
    ax.vlines(means, *outer, color="C0", alpha=0.2, label="simulated at its design: 95%")
    ax.vlines(means, *inner, color="C0", alpha=0.45, label="50%")
    ax.plot(np.sort(means), np.sort(means), color="C0", label="mean")
    label = "observed" + _part(len(values), len(places), "readings")
    ax.plot(means, values, ".", color="k", markersize=4, label=label)
    ax.set_xlabel("mean of the simulated readings")


def _draw_band(ax: Axes, places: np.ndarray, levels: np.ndarray) -> None:
    """Draw the quantiles `(5, places)` of the simulated values."""
    band: dict[str, Any] = {"color": "C0", "linewidth": 0}
    ax.fill_between(places, *levels[[0, 4]], alpha=0.2, label="simulated: 95%", **band)
    ax.fill_between(places, *levels[[1, 3]], alpha=0.35, label="50%", **band)
    ax.plot(places, levels[2], color="C0", label="median")


def _autocorrelations(stretches: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Compute each stretch's autocorrelation at these lags, from the pairs that have no gap."""
    values = np.ma.masked_invalid(stretches)
    centred = values - values.mean(1, keepdims=True)
    products = [(centred[:, lag:] * centred[:, :-lag]).mean(1) for lag in lags]
    return np.ma.filled(np.ma.stack(products, 1) / centred.var(1, keepdims=True), 0)


def _part(shown: int, whole: int, unit: str) -> str:
    """Say how much is shown, unless that is all."""
    return f", {shown:,} of {whole:,} {unit}" * (shown < whole)
