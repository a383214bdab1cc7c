"""The step-size sweep on the symmetric chain, and the exponent of its minimizers."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit

import jaxctw
from benchmarks.paper import binomial
from benchmarks.paper.common import ENTROPIES, Reproduction, exponent, panels
from benchmarks.paper.symmetric import exact

RATIO = 32 ** (1 / 20)  # of neighbouring steps: 21 of them span 0.1 to 3.2
REACH = 4  # steps on each side of the model's best: two for the parabola, and two for noise
RUNS = 400  # the exponent's standard error is then 0.004, below the model's gap to -1/6 at θ = 2
SCORED = 1000  # symbols a path: many short paths are simulated side by side
PAPER = {1.0: "-0.168 [-0.202, -0.132]", 2.0: "-0.144 [-0.178, -0.080]"}


def minimizers(errors: np.ndarray, lowest: np.ndarray) -> np.ndarray:
    """For each curve `(..., steps)`: the vertex of a log-log parabola through five points."""
    centre = np.clip(errors.argmin(-1), 2, errors.shape[-1] - 3)
    window = np.take_along_axis(np.log(errors), centre[..., None] + np.arange(-2, 3), -1)
    square, linear, _ = np.polyfit(np.arange(-2, 3), window.reshape(-1, 5).T, 2)
    shift = np.clip(-linear / (2 * np.maximum(square, 1e-9)), -2, 2).reshape(centre.shape)
    return lowest * RATIO ** (centre + shift)


def model_errors(rng: Any, theta: float, steps: np.ndarray, n: int, runs: int) -> np.ndarray:
    """The mean absolute error at each step, from binomial counts."""
    return np.abs(binomial.estimates(rng, theta, steps, n, runs) - exact(theta)).mean(1)


def model(theta: float, sizes: np.ndarray, runs: int) -> tuple[np.ndarray, ...]:
    """From binomial counts, for each size: the steps around the best, their errors, the best."""
    rng, grid = np.random.default_rng(0), 0.1 * RATIO ** np.arange(-12, 21)
    errors = np.array([model_errors(rng, theta, grid, n, runs) for n in sizes])
    near = errors.argmin(1)[:, None] + np.arange(-REACH, REACH + 1)
    return grid[near], np.take_along_axis(errors, near, 1), minimizers(errors, grid[0])


def coupled_paths(key: Any, thetas: np.ndarray, n: int) -> jax.Array:
    """Stationary paths of the chain at up to 32 `thetas`, from one set of random numbers.

    A path is the running parity of its switches, so each chain takes one bit of a word.
    """
    draws = jax.random.bits(key, (SCORED + 1, n // SCORED), jnp.uint32)
    limits = (expit(thetas.ravel()) * 2**32).astype(np.uint32)
    switches = sum((draws[1:] >= limit).astype(jnp.uint32) << k for k, limit in enumerate(limits))
    later = jax.lax.scan(lambda word, switch: (word ^ switch,) * 2, draws[0], switches)[1]
    words = jnp.concatenate([draws[:1], later]).T
    bits = np.arange(thetas.size, dtype=np.uint32).reshape(thetas.shape)
    return words[(None,) * thetas.ndim] >> bits[..., None, None] & 1 == 1


def study(work: Reproduction, n: int, steps: np.ndarray, seed: int) -> dict[str, Any]:
    """Estimates `(runs, thetas, steps)`. With one parameter, Algorithm 2 is two KL rates."""
    thetas = np.array(list(PAPER))

    def rates(own: Any, other: Any) -> dict[str, Any]:
        return {entropy: jaxctw.kl_rate(own, other, 2, 1, entropy) for entropy in ENTROPIES}

    def run(key: Any) -> Any:
        points = thetas, thetas[:, None] + steps, thetas[:, None] - steps
        own, *sides = map(coupled_paths, jax.random.split(key, 3), points, [n] * 3)
        up, down = (jax.vmap(jax.vmap(rates, (None, 0)))(own, side) for side in sides)
        return {entropy: (up[entropy] + down[entropy]) / steps**2 for entropy in ENTROPIES}

    return work.replicate(run, seed, RUNS)


def sweep(work: Reproduction) -> None:
    """Every step gets the same random numbers, so the curves are paired."""
    sizes = np.array(work.size([1e4, 3e4, 1e5, 3e5, 1e6, 3e6], [1e4, 3e4]), int)
    models = [model(theta, sizes, work.size(40_000, 1000)) for theta in PAPER]
    grids = np.stack([steps for steps, _, _ in models], axis=1)
    results = [study(work, int(n), grids[i], 71 + i) for i, n in enumerate(sizes)]

    (figure, axes), rng = panels(2, rows=2), np.random.default_rng(0)
    for k, (theta, paper) in enumerate(PAPER.items()):
        (steps, curves, predicted), colour, cells = models[k], f"C{k}", []
        expected = exponent(sizes, predicted)
        for entropy in ENTROPIES:
            errors = np.abs([result[entropy][:, k] - exact(theta) for result in results])
            count = errors.shape[1]
            weights = rng.multinomial(count, np.full(count, 1 / count), (len(sizes), 2000)) / count
            best = minimizers(errors.mean(1), steps[:, 0])
            resampled = minimizers(weights @ errors, steps[:, :1])
            low, high = np.quantile(exponent(sizes, resampled), [0.025, 0.975])
            cells.append(f"{exponent(sizes, best):.3f} [{low:.3f}, {high:.3f}]")
            if entropy == "frozen":
                covered = low <= expected <= high
                draw_errors(axes[0, k], theta, sizes, steps, errors.mean(1), curves)
                axes[1, 0].loglog(sizes, best, "o", color=colour, label=f"θ = {theta:g}")
                axes[1, 0].loglog(sizes, predicted, color=colour, linewidth=1)
                aside = sizes[-1] * 1.1 ** (2 * k - 1)  # so that the two intervals do not overlap
                axes[1, 1].vlines(aside, low, high, color=colour)
                axes[1, 1].plot(aside, exponent(sizes, best), "o", color=colour)
        work.compare(f"Exponent of the best step, θ = {theta:g}", paper, *cells, met=covered)
        work.compare(f"The same from binomial counts, θ = {theta:g}", "", f"{expected:.3f}")
        approach(work, axes[1, 1], theta, sizes, colour)
    axes[1, 0].set(xlabel="n", ylabel="best step", title="the best step")
    axes[1, 0].set_yticks([0.4, 0.6, 1.0], ["0.4", "0.6", "1"])
    axes[1, 0].yaxis.set_minor_formatter("")
    axes[1, 1].axhline(-1 / 6, color="k", linestyle=":", label="-1/6")
    axes[1, 1].set(xlabel="largest n in the fit", ylabel="exponent", title="its exponent in n")
    for ax in axes[1]:
        ax.legend()
    figure.suptitle("Dots: the library. Lines: binomial counts.")
    work.save(figure, "steps")


def draw_errors(ax: Any, theta: float, sizes: Any, steps: Any, errors: Any, curves: Any) -> None:
    """The error against the step, for every other size."""
    for i in range(1, len(sizes), 2):
        ax.loglog(steps[i], curves[i], color="0.5", linewidth=1)
        ax.loglog(steps[i], errors[i], "o", color=f"C{list(PAPER).index(theta)}", markersize=4)
        label, place = f"n = {sizes[i]:,}", (steps[i, 0], curves[i, 0])
        ax.annotate(label, place, (-6, 7), textcoords="offset points")
    ax.set_xticks([0.2, 0.5, 1, 2], ["0.2", "0.5", "1", "2"])
    ax.xaxis.set_minor_formatter("")
    ax.margins(y=0.12)
    ax.set(xlabel="step", ylabel="mean absolute error", title=f"θ = {theta:g}")


def approach(work: Reproduction, ax: Any, theta: float, sizes: np.ndarray, colour: str) -> None:
    """The model's exponent as all lengths grow by factors of ten, past what can be simulated."""
    factors, runs = 10 ** np.arange(5), work.size(40_000, 1000)
    lengths = np.unique(np.outer(factors, sizes))
    # A parabola's vertex errs by where the minimum falls between two steps, which moves the
    # exponent by up to 0.002. Steps that shrink with the length keep that error the same.
    grids = np.outer(4.5 * lengths ** (-1 / 6), RATIO ** np.arange(-REACH, REACH + 1))
    rng = np.random.default_rng(0)
    errors = [model_errors(rng, theta, *pair, runs) for pair in zip(grids, lengths, strict=True)]
    best = minimizers(np.array(errors), grids[:, 0])
    slopes = [exponent(sizes, best[np.isin(lengths, sizes * factor)]) for factor in factors]
    ax.semilogx(sizes[-1] * factors, slopes, color=colour, label=f"θ = {theta:g}")
    what = f"The same at 10,000 times the lengths, θ = {theta:g}"
    # Four standard errors of the model's own exponent.
    work.compare(what, "-1/6", f"{slopes[-1]:.3f}", met=abs(slopes[-1] + 1 / 6) < 0.32 / runs**0.5)
