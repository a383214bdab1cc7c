"""What the experiments share."""

import dataclasses
from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxctw

ENTROPIES = ("frozen", "sequential")


@dataclasses.dataclass
class Reproduction:
    """Where results go, and whether to run at the paper's sizes."""

    quick: bool
    folder: Path
    rows: list[tuple[str, str, str, str, bool]] = dataclasses.field(default_factory=list)

    def size(self, full: Any, quick: Any) -> Any:
        """The paper's setting, or the quick mode's."""
        return quick if self.quick else full

    def replicate(self, fn: Any, seed: int, replications: int, **grid: Any) -> Any:
        """A study with the paper's number of replications, or ten."""
        count = self.size(replications, 10)
        return jaxctw.replicate(fn, jax.random.key(seed), count, progress=False, **grid)

    def compare(
        self, what: str, paper: str, ours: str, sequential: str = "", met: Any = True
    ) -> None:
        """A row of the table. Quick runs are too small to be judged."""
        self.rows.append((what, paper, ours, sequential, bool(met) or self.quick))

    def save(self, figure: Any, name: str) -> None:
        """Write a figure."""
        figure.savefig(self.folder / f"{name}.png", dpi=100)
        plt.close(figure)


def panels(count: int, rows: int = 1, **options: Any) -> tuple[Any, Any]:
    """Rows of `count` axes."""
    size = (4.6 * count, 3.7 * rows)
    return plt.subplots(rows, count, figsize=size, layout="constrained", **options)


def matrix_at(
    source: Any,
    theta: Any,
    key: Any,
    n: int,
    depth: int,
    path_length: int | None = None,
    **method: Any,
) -> jax.Array:
    """Algorithm 2 with `n` symbols at each point: by default in one path, up to 1e5."""
    directions = np.size(theta) ** 2
    points = 1 + directions * (1 if method.get("scheme") == "one_sided" else 2)
    return jaxctw.fisher_information(
        source,
        theta,
        key,
        depth=depth,
        budget=points * n,
        path_length=path_length or (n if n <= 100_000 else None),
        method=jaxctw.KLCurvature(**method),
    ).matrix


def band(ax: Any, x: Any, values: np.ndarray, label: str, style: str = ".-") -> None:
    """The mean over the last axis, and its 16th to 84th percentiles."""
    (line,) = ax.plot(x, values.mean(-1), style, label=label)
    ax.fill_between(
        x, *np.quantile(values, [0.16, 0.84], axis=-1), color=line.get_color(), alpha=0.15, lw=0
    )


def exponent(x: Any, y: Any) -> Any:
    """The slope of `log y` against `log x`. `y` may have one more axis, last."""
    return np.polyfit(np.log(x), np.log(y), 1)[0]
