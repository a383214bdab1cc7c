"""The README's picture: estimates with their intervals, beside the truth."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import jaxctw

FIGURES = Path(__file__).parents[1] / "docs" / "figures"

# Each case's title, and its parameters.
CASES = {
    "outbreak": ("epi-\ndemic", "infection, recovery"),
    "growth": ("growth\ncurve", "rate, capacity, inoculum, noise"),
    "dose": ("drug\nlevels", "absorption, volume, clearance, volume spread, clear. spread, noise"),
    "decision": ("response\ntimes", "first drift, second drift, boundary, delay"),
    "bandit": ("reward\nlearning", "learning rate, greed, stickiness"),
    "stimulus": ("driven\nneuron", "baseline, gain, time constant, refractoriness"),
    "induction": ("gene\ninduction", "switching on, switching off, transcription, survival"),
    "dropout": ("trial with\ndropout", "level, slope, spread, noise, leaving"),
    "births": ("births", "rate"),
}


def draw(found: dict[str, tuple[jaxctw.Estimate, np.ndarray]], title: str, name: str) -> None:
    """Each parameter's information, over its exact value."""
    figure, ax = plt.subplots(figsize=(9, 4), layout="constrained")
    ax.axhline(1, color="k", linestyle="--", linewidth=1)
    ticks, start = {}, 0.0
    for place, (case, (estimate, truth)) in enumerate(found.items()):
        value, lower, upper = (
            np.diag(x) / np.diag(truth) for x in (estimate.matrix, *estimate.interval())
        )
        x, (heading, parameters) = start + 1 + np.arange(len(truth)), CASES[case]
        ax.errorbar(x, value, [value - lower, upper - value], fmt="o", ms=4, color="C0")
        ax.axvspan(start, x[-1] + 1, color="0.95" if place % 2 else "w", zorder=0)
        ax.text(x.mean(), 1.51, heading, ha="center", va="bottom", size=9)
        ticks |= dict(zip(x, parameters.split(", "), strict=True))
        start = x[-1] + 1
    ax.set_xticks([*ticks], ticks.values(), rotation=50, ha="right", rotation_mode="anchor", size=8)
    ax.set(xlim=(0, start), ylim=(0.6, 1.5), ylabel="estimate / exact,\nwith 95% interval")
    ax.set_title(title, pad=30)
    figure.savefig(FIGURES / f"{name}.png", dpi=110)
    plt.close(figure)
