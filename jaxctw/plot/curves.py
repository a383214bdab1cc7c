"""A grid's points as curves: which belong together, what they are called, and how they look."""

from __future__ import annotations

import collections
import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.transforms import ScaledTranslation

from jaxctw.base.point_labels import Columns, hashable, label_texts, told_apart
from jaxctw.plot.canvas import TIE

_MARKERS = "os^Dv<>ph*"
_DASHES = "-", "--", ":", "-.", (0, (7, 2)), (0, (3, 1, 1, 1, 1, 1))
_FILLS = "full", "none", "left", "right", "bottom", "top"  # they show the dash where no line does
_SHIFT, _ALL_SHIFTS = 4.5, 24  # points between two curves, and at most between the first and last
_WIDER = 1.3  # points that a line gains for each that lies on it


class Curve(NamedTuple):
    """Points that differ only along the horizontal axis.

    Attributes:
        label: the values of the fields in which it differs from other curves.
        points: the points' places in the grid, from left to right.
        style: the colour, marker and dash, as keywords for matplotlib.
        shift: how far it is drawn to the side, in points, so that equal curves stay visible.
    """

    label: str
    points: np.ndarray
    style: dict[str, Any]
    shift: float

    def within(self, chosen: np.ndarray) -> Curve:
        """Keep the points that are true in a mask over the grid."""
        return self._replace(points=self.points[chosen[self.points]])


def curves_of(fields: Columns, x: np.ndarray, panels: Any = None) -> list[Curve]:
    """Group the points by their fields. No curve has two points at one `x` of one panel."""
    places = list(zip(x.tolist(), [0] * len(x) if panels is None else panels, strict=True))
    fields = told_apart(fields | {"": places})
    del fields[""]
    fields = differing(fields)
    codes = np.array([codes_of(column) for column in fields.values()], int).reshape(-1, len(x))
    by_variety = codes[np.argsort(-codes.max(1), kind="stable")]
    colours, markers, dashes = _looks(by_variety, len(x))
    palette, labels = _palette(colours.max() + 1), point_labels(fields, len(x))

    owners = _joint_codes(codes, len(x))
    count = owners.max() + 1
    shifts = (np.arange(count) - (count - 1) / 2) * min(_SHIFT, _ALL_SHIFTS / count)
    curves = []
    for number, shift in enumerate(shifts):
        points = np.flatnonzero(owners == number)
        first = points[0]
        style = {
            "color": palette[colours[first]],
            "marker": _MARKERS[markers[first] % len(_MARKERS)],
            "linestyle": _DASHES[dashes[first] % len(_DASHES)],
            "fillstyle": _FILLS[dashes[first] % len(_FILLS) if len(fields) > 1 else 0],
        }
        curves.append(Curve(labels[first], points[np.argsort(x[points])], style, shift))
    return curves


def differing(fields: Columns) -> Columns:
    """Keep the fields that vary. Of those that always go together, keep the shortest to write."""
    alike = collections.defaultdict(list)
    for name, column in fields.items():
        if any(codes := tuple(codes_of(column))):
            alike[codes].append(name)
    shortest = (min(x, key=lambda k: len("".join(_phrases(k, fields[k])))) for x in alike.values())
    return {name: fields[name] for name in shortest}


def point_labels(fields: Columns, count: int) -> list[str]:
    """Describe each of `count` points by its values of these fields."""
    phrases = [_phrases(name, column) for name, column in fields.items()]
    return [", ".join(column[point] for column in phrases) for point in range(count)]


def follows(column: list[Any], x: np.ndarray, gap: float) -> bool:
    """Say whether a field changes only along the axis: its values lie over `gap` apart on it."""
    codes = codes_of(column)
    spans = sorted((x[codes == k].min(), x[codes == k].max()) for k in range(codes.max() + 1))
    return all(start - end > gap for (_, end), (start, _) in itertools.pairwise(spans))


def codes_of(labels: Iterable[Any]) -> np.ndarray:
    """Number the distinct labels in the order in which they first occur."""
    known: dict[Any, int] = {}
    return np.array([known.setdefault(hashable(x), len(known)) for x in labels])


def draw_bars(ax: Axes, curve: Curve, x: Any, y: Any, reach: Any, **options: Any) -> Line2D:
    """Draw a curve with error bars, and return its line. Only its picture is shifted."""
    bars = ax.errorbar(x, y, reach, capsize=2, markersize=5, **curve.style | options)
    for artist in bars.get_children():
        artist.set_transform(shifted(ax, curve))
    return bars.lines[0]


def widen_hidden(ax: Axes, lines: list[Line2D]) -> None:
    """Widen each line by those that are drawn over all of it, so that it shows beside them."""
    ax.autoscale_view()
    places = [ax.transData.transform(line.get_xydata()) for line in lines]
    for k, (line, own) in enumerate(zip(lines, places, strict=True)):
        reach = line.get_linewidth() * ax.figure.dpi / 72
        above = sum(x.shape == own.shape and np.abs(x - own).max() < reach for x in places[k + 1 :])
        line.set_linewidth(line.get_linewidth() + _WIDER * min(above, 3))


def shifted(ax: Axes, curve: Curve) -> Any:
    """Return the transform that draws data at a curve's shift."""
    figure: Any = ax.get_figure(root=True)
    return ax.transData + ScaledTranslation(curve.shift / 72, 0, figure.dpi_scale_trans)


def _phrases(name: str, column: list[Any]) -> list[str]:
    """Write a field's values. A name speaks for itself, and a number needs its field."""
    texts = zip(column, label_texts(column), strict=True)
    return [text if isinstance(x, str) and x.strip() else name + TIE + text for x, text in texts]


def _looks(codes: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Number each point's colour, marker and dash, from its fields' codes.

    With fewer than three fields the first also sets the marker, so that print in grey can be read.
    With more, the dash follows all the rest together.
    """
    if len(codes) >= 3:
        return codes[0], codes[1], _joint_codes(codes[2:], count)
    first = _joint_codes(codes[:1], count)
    return first, first, _joint_codes(codes[-1:], count)


def _joint_codes(codes: np.ndarray, count: int) -> np.ndarray:
    return codes_of(tuple(codes[:, point]) for point in range(count))


def _palette(count: int) -> list[Any]:
    """Return the style's own colours if there are enough, and else a ramp."""
    own = plt.rcParams["axes.prop_cycle"].by_key().get("color", [])
    return own if count <= len(own) else list(plt.get_cmap("turbo")(np.linspace(0.05, 0.95, count)))
