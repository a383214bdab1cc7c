"""The axes that a plot is drawn on, and the room that its labels and legends need."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.legend import Legend
from matplotlib.ticker import LogFormatterSciNotation, LogLocator, NullFormatter
from matplotlib.transforms import ScaledTranslation

Panels = Axes | Sequence[Axes] | np.ndarray | None

SIZE = 5.2, 3.6  # inches, of the area inside one axes
RING: dict[str, Any] = {"marker": "o", "linestyle": "", "mfc": "none", "mec": "C3", "ms": 12}
"""The mark around a flagged estimate."""
TIE = "\N{NO-BREAK SPACE}"
"""A space at which a label is not wrapped."""

_CHARACTER = 0.58  # the mean width of one, over the font's size
_HANDLE = 6  # the characters that a legend's sample of a curve is wide
_LEGEND, _SMALLEST_LEGEND = 0.85, 0.55  # its font's size, over that of the labels
_LEGEND_SHARE = 0.5  # of the height of a user's axes, beyond which a legend's font shrinks
_PAD = 0.15  # inches around each axes and its labels
_FEW_DECADES = 1.8  # with fewer, a log axis may hold only one power of ten


class Canvas:
    """The user's axes, or those of a new figure in which each has this `size` in inches.

    Attributes:
        axes: one for each panel, row by row.
        columns: how many panels a row has.
        is_own: whether the figure was made here, so that its size may be changed.
    """

    def __init__(
        self,
        ax: Panels,
        size: tuple[float, float] = SIZE,
        count: int = 1,
        columns: int = 1,
        **sharing: Any,
    ) -> None:
        self.is_own, self.columns, self._size = ax is None, columns, size
        self._rows = math.ceil(count / columns)
        if ax is None:
            whole = size[0] * columns, size[1] * self._rows
            tiled = {"left": 0, "right": 1, "bottom": 0, "top": 1, "wspace": 0, "hspace": 0}
            ax = plt.subplots(self._rows, columns, figsize=whole, gridspec_kw=tiled, **sharing)[1]
            for spare in np.ravel(ax)[count:]:
                spare.remove()
            ax = np.ravel(ax)[:count]
        self.axes: list[Axes] = list(np.ravel(np.array(ax, object)))
        if len(self.axes) != count:
            raise ValueError(
                f"This picture has {count} panels, and ax holds {len(self.axes)}. Pass an axes for "
                "each, or leave ax out."
            )
        self.figure: Any = self.axes[0].get_figure(root=True)

    @property
    def ax(self) -> Axes:
        """The first axes."""
        return self.axes[0]

    def across(self, text: str, size: float | None = None) -> str:
        """Wrap a user's text to the width of an axes."""
        return wrapped(text, self._characters(self.ax.bbox.width, size))

    def upright(self, text: str) -> str:
        """Wrap a user's text to the height of an axes."""
        return wrapped(text, self._characters(self.ax.bbox.height))

    def in_legend(self, text: str, remark: str = "") -> str:
        """Wrap a user's text for a legend, and add a remark that is kept on one line."""
        fitting = self._characters(self.ax.bbox.width, _LEGEND * plt.rcParams["font.size"])
        width = max(fitting - _HANDLE, len(remark), 8)
        if text and remark:
            has_room = len(_lines(text, width)[-1]) + len(remark) + 2 <= width
            text = wrapped(text, width) + (": " if has_room else ":\n") + remark
        else:
            text = wrapped(text, width) + remark
        return f" {text}" if text.startswith("_") else text  # which matplotlib would leave out

    def finish(self, *, one_legend: bool = False) -> None:
        """Put a legend beneath each axes, or only beneath the last, and make room for them."""
        for ax in self.axes:
            _clear_offset(ax)
        labelled = [ax for ax in self.axes if ax.get_legend_handles_labels()[0]]
        for ax in labelled[-1:] if one_legend else labelled:
            if self.is_own:
                legend_beneath(ax)
            else:
                _legend_in_place_of(ax)
        if self.is_own:
            self._fit_figure()

    def _characters(self, pixels: float, size: float | None = None) -> int:
        points = pixels / self.figure.dpi * 72
        return max(int(points / (_CHARACTER * (size or plt.rcParams["font.size"]))), 8)

    def _fit_figure(self) -> None:
        """Enlarge the figure by what stands around each row and column of axes."""
        margins = np.zeros((self._rows * self.columns, 2))
        for k, ax in enumerate(self.axes):
            whole: Any = ax.get_tightbbox()
            margins[k] = (whole.size - ax.bbox.size) / self.figure.dpi
        cells = margins.reshape(self._rows, self.columns, 2) + self._size + _PAD
        self.figure.set_size_inches(cells[..., 0].max(0).sum(), cells[..., 1].max(1).sum())
        self.figure.set_layout_engine("constrained")


def legend_beneath(ax: Axes, size: float = _LEGEND) -> Legend:
    """Put the legend under the axes' labels, in as many columns as fit in the axes' width."""
    figure: Any = ax.get_figure(root=True)
    labels = ax.xaxis.get_tightbbox()
    drop = 0 if labels is None else max(ax.bbox.y0 - labels.y0, 0) / figure.dpi
    anchor = ax.transAxes + ScaledTranslation(0, -drop, figure.dpi_scale_trans)
    place: dict[str, Any] = {"bbox_to_anchor": (0.5, 0), "bbox_transform": anchor}
    style: dict[str, Any] = {"loc": "upper center", "frameon": False, "handlelength": 3}
    style["fontsize"] = size * plt.rcParams["font.size"]
    for columns in range(min(len(ax.get_legend_handles_labels()[0]), 5), 0, -1):
        legend = ax.legend(ncols=columns, columnspacing=1, **place, **style)
        if legend.get_window_extent().width <= ax.bbox.width:
            break
    return legend


def label_log_axis(axis: Axis) -> None:
    """Label a short log axis at 1, 2 and 5, since labels at all its minor ticks would collide."""
    decades = np.log10(axis.get_view_interval())
    if np.ptp(decades) < _FEW_DECADES:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter(LogFormatterSciNotation(minor_thresholds=(np.inf, np.inf)))
    if np.abs(decades).max() < 4:
        axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())


def slant_crowded_ticks(ax: Axes) -> None:
    """Slant the labels of the horizontal axis if they would touch one another."""
    labels = ax.get_xticklabels()
    if max(x.get_window_extent().width for x in labels) > 0.85 * ax.bbox.width / len(labels):
        plt.setp(labels, rotation=45, ha="right", rotation_mode="anchor")


def wrapped(text: str, width: int) -> str:
    """Wrap a user's text, and make it `literal`."""
    return literal("\n".join(_lines(text, width)))


def literal(text: str) -> str:
    """Keep matplotlib from reading dollar signs in a user's text as mathematics."""
    return text.replace("$", r"\$")


def _lines(text: str, width: int) -> list[str]:
    """Break a text at its spaces, but not at a `TIE`, and a long name after a dot or a dash."""
    line = rf".{{1,{width}}}(?: |$)|.{{1,{width - 1}}}[._(-]|.{{{width}}}"
    return [x.strip().replace(TIE, " ") for x in re.findall(line, text, re.MULTILINE)]


def _clear_offset(ax: Axes) -> None:
    """Lower the horizontal label beneath a factor such as `1e-9`, which stands on its line."""
    ax.xaxis.get_tightbbox()  # which makes the ticks
    if (offset := ax.xaxis.get_offset_text()).get_text():
        ax.xaxis.labelpad = plt.rcParams["axes.labelpad"] + float(offset.get_fontsize())


def _legend_in_place_of(ax: Axes) -> None:
    """Give the legend the lower part of the place of a user's axes, in a font that fits there."""
    earlier = ax.get_legend()
    taken = 0 if earlier is None else earlier.get_window_extent().height
    for size in np.linspace(_LEGEND, _SMALLEST_LEGEND, 5):
        needed = legend_beneath(ax, size).get_window_extent().height
        if needed <= _LEGEND_SHARE * (ax.bbox.height + taken):
            break
    if ax.get_figure(root=True).get_layout_engine() is None:  # type: ignore[union-attr]
        left, bottom, width, height = ax.get_position().bounds
        rise = height * min((needed - taken) / ax.bbox.height, 1.5 * _LEGEND_SHARE)
        ax.set_position((left, bottom + rise, width, height - rise))
        ax.set_in_layout(True)  # so that a later tight_layout still places it
