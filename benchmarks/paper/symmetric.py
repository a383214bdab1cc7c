"""The symmetric chain: the information landscape, and the two rates of convergence."""

from typing import Any

import numpy as np

from benchmarks.paper.common import ENTROPIES, Reproduction, band, exponent, matrix_at, panels
from benchmarks.report import percent
from jaxctw import sources

CHAIN = sources.symmetric_chain()
# The step is `scale * n**power`. The paper's exponent of the error follows, and then the theory's.
SCHEDULES = {"one_sided": (6, -1 / 4, -0.250, -1 / 4), "central": (4.5, -1 / 6, -0.335, -1 / 3)}


def exact(theta: Any) -> Any:
    """`p (1 - p)`."""
    return np.exp(theta) / (1 + np.exp(theta)) ** 2


def both_entropies(key: Any, point: dict[str, Any]) -> dict[str, Any]:
    """The estimate with each entropy term, from the same paths."""
    return {e: matrix_at(CHAIN, key=key, depth=1, entropy=e, **point)[0, 0] for e in ENTROPIES}


def landscape(work: Reproduction) -> None:
    """Fifteen values of theta, at three lengths."""
    thetas, sizes = np.linspace(-3, 3, 15), work.size((1000, 3000, 10_000), (1000,))
    grid = [
        {"theta": x, "n": n, "step": 6 * (np.log(n) / n) ** (1 / 3)} for n in sizes for x in thetas
    ]
    results = work.replicate(both_entropies, 1, 50, over=grid, static=("n", "step"))
    figure, axes = panels(2, sharey=True)
    for n, *curves in zip(
        sizes, *(np.split(results[e], len(sizes)) for e in ENTROPIES), strict=True
    ):
        for ax, curve in zip(axes, curves, strict=True):
            band(ax, thetas, curve, f"n = {n}")
        peak = [percent(curve[7].mean() / 0.25 - 1) for curve in curves]
        paper = {
            1000: "below the truth",
            3000: "below, by less than at n = 1000",
            10_000: "close to the truth",
        }[n]
        work.compare(f"Landscape: bias at θ = 0, n = {n}", paper, *peak)
    for ax, entropy in zip(axes, ENTROPIES, strict=True):
        ax.plot(fine := np.linspace(-3, 3, 200), exact(fine), "k", linewidth=1, label="exact")
        ax.set(xlabel="θ", ylabel="information rate", title=f"{entropy} entropy term")
        ax.legend()
    work.save(figure, "landscape")


def rates(work: Reproduction) -> None:
    """Each scheme at its own step schedule, at theta = 1."""
    sizes = np.array(work.size([1e3, 3e3, 1e4, 3e4, 1e5, 3e5, 1e6, 3e6, 1e7], [3e4, 1e5]), int)
    # At 1e4 the central step is about θ, where CTW prunes its tree and the error dips.
    (figure, axes), fitted = panels(2, sharey=True), sizes >= 3e4
    for scheme, (scale, power, paper, theory) in SCHEDULES.items():
        grid = [{"theta": 1.0, "n": n, "step": scale * n**power, "scheme": scheme} for n in sizes]
        results, slopes = work.replicate(both_entropies, 20, 100, over=grid, static=grid[0]), []
        for ax, entropy in zip(axes, ENTROPIES, strict=True):
            errors = np.abs(results[entropy] - exact(1.0))
            slopes.append(exponent(sizes[fitted], errors.mean(1)[fitted]))
            band(ax, sizes, errors, f"{scheme}: {slopes[-1]:.3f}")
            ax.plot(sizes, errors[-1].mean() * (sizes / sizes[-1]) ** theory, ":", color="0.4")
            ax.set(
                xscale="log",
                yscale="log",
                xlabel="n",
                ylabel="absolute error",
                title=f"{entropy} entropy term",
            )
            ax.legend()
        met = abs(slopes[1] - theory) <= 0.04
        what = f"Rate exponent, {scheme.replace('_', '-')}"
        work.compare(what, *(f"{x:.3f}" for x in (paper, *slopes)), met=met)
    work.save(figure, "rates")
