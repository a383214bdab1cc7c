"""The picture of a context tree."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from jaxctw.ctw.map_tree import MapTree
from jaxctw.ctw.tree import ContextTree, SparseContextTree
from jaxctw.plot.canvas import SIZE, Canvas

_MOST_LEAVES = 256
_LEAF, _TALLEST = 0.2, 24  # inches, of a leaf's row and of the whole tree


def tree(
    model: ContextTree | SparseContextTree | MapTree,
    alphabet: Sequence[object] | np.ndarray | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the most probable context tree. Each leaf is a context, most recent symbol first."""
    best = model if isinstance(model, MapTree) else model.map_tree()
    count = len(best.leaves)
    if count > _MOST_LEAVES:
        raise ValueError(f"This tree has {count} leaves, too many to draw. Lower the depth.")
    canvas = Canvas(ax, (SIZE[0], float(np.clip(_LEAF * (count + 1), SIZE[1], _TALLEST))))
    ax, heights = canvas.ax, {leaf: float(row) for row, leaf in enumerate(best.leaves)}
    for depth in range(best.depth, 0, -1):
        for parent in {node[:-1] for node in heights if len(node) == depth}:
            rows = [
                row for node, row in heights.items() if len(node) == depth and node[:-1] == parent
            ]
            heights[parent] = float(np.mean(rows))
            for row in rows:
                ax.plot([depth - 1, depth], [heights[parent], row], color="0.5", linewidth=1)
    row_height = ax.bbox.height / canvas.figure.dpi * 72 / (count + 1)
    style = {"va": "center", "size": min(10, 0.72 * row_height), "parse_math": False}
    for leaf in best.leaves:
        text = _spelled([str(a if alphabet is None else alphabet[a]) for a in leaf]) or "no memory"
        ax.plot(len(leaf), heights[leaf], "o", color="C0", markersize=min(4, row_height / 2))
        ax.annotate(text, (len(leaf), heights[leaf]), (6, 0), textcoords="offset points", **style)
    ticks = range(0, best.depth + 1, best.depth // 12 + 1)
    room = 0.1 if canvas.is_own else 0.15 * best.depth + 1  # a new figure grows to hold the labels
    ax.set(xlabel="symbols back", xticks=ticks, yticks=[], xlim=(-0.2, best.depth + room))
    ax.set(
        ylim=(count, -1), title=f"Most probable tree (posterior {np.exp(best.log_posterior):.2g})"
    )
    ax.spines[["left", "top", "right"]].set_visible(False)
    canvas.finish()
    return ax


def _spelled(labels: list[str]) -> str:
    """Write a context's labels, with a run of five or more as `0×40`."""
    runs = [list(run) for _, run in itertools.groupby(labels)]
    return " ".join(" ".join(run) if len(run) < 5 else f"{run[0]}×{len(run)}" for run in runs)
