"""The README's picture: estimates with their intervals, beside the truth."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import jaxctw

TITLES = {
    "channel": "ion\nchannel",
    "regime": "slow\nregime",
    "island": "GC\nislands",
    "neuron": "adapting\nneuron",
    "echo": "echo at\nlag 30",
    "wear": "machine\nwear",
    "arma": "ARMA\nsignal",
    "garch": "GARCH\nreturns",
    "ingarch": "weekly\ncases",
}
COLOURS = {"LearnedScore": "C0", "ScoreRegression": "C1"}


def draw(found: dict[str, tuple[jaxctw.Estimate, np.ndarray]], path: Path) -> None:
    """Each parameter's information, over its exact value."""
    figure, ax = plt.subplots(figsize=(9, 3.6), layout="constrained")
    handles = {"exact": ax.axhline(1, color="k", linestyle="--", linewidth=1)}
    for place, (estimate, truth) in enumerate(found.values()):
        value, lower, upper = (
            np.diag(x) / np.diag(truth) for x in (estimate.matrix, *estimate.interval())
        )
        x = place + 0.19 * (np.arange(len(truth)) - (len(truth) - 1) / 2)
        handles[f"{estimate.method}, 95% interval"] = ax.errorbar(
            x, value, [value - lower, upper - value], fmt="o", ms=4, color=COLOURS[estimate.method]
        )
        ax.axvspan(place - 0.5, place + 0.5, color="0.95" if place % 2 else "w", zorder=0)
    ax.set_xticks(range(len(found)), [TITLES[name] for name in found])
    ax.set(xlim=(-0.5, len(found) - 0.5), ylim=(0, 1.6), ylabel="estimate / exact information")
    ax.set_title("One point a parameter: no settings, 10 million simulated steps")
    ax.legend(handles.values(), handles, loc="lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=110)
    plt.close(figure)
