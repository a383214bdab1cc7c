"""The working depth: CTW against counting, on the parity chain and behind a hidden state.

With one parameter, Algorithm 2 is two KL rates. Taking them from `kl_rate` lets every model and
depth read the very same paths, and compiles far less than one whole estimator for each.
"""

import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxctw
from benchmarks.paper.common import ENTROPIES, Reproduction, band, panels
from benchmarks.report import percent

MODELS = {"CTW": ".-", "CTW, sequential": "x:", "counting": "+--"}


def simulate(
    work: Reproduction, source: Any, theta: float, step: float, shape: tuple
) -> np.ndarray:
    """Paths `(replications, 3, paths, length)` at θ and at `θ ± step`."""

    def run(key: Any) -> Any:
        paths = jax.vmap(jax.vmap(lambda k, x: source(k, x, shape[1]), (0, None)))
        keys = jax.random.split(key, (3, shape[0]))
        return paths(keys, theta + step * jnp.array([0, 1, -1])).astype(jnp.int8)

    return work.replicate(run, 4, 100)


@functools.partial(jax.jit, static_argnums=1)
def summed_rates(paths: Any, depth: int) -> Any:
    """`D(θ + step) + D(θ - step)` under each model."""

    def rates(other: Any) -> Any:
        own, theirs = (jaxctw.context_tree(x, 2, depth).counts[depth] for x in (paths[0], other))
        first, second = ((x + 0.5) / (x.sum(1, keepdims=True) + 1) for x in (own, theirs))
        weighted = (jaxctw.kl_rate(paths[0], other, 2, depth, entropy) for entropy in ENTROPIES)
        return jnp.array([*weighted, jnp.sum(own * jnp.log(first / second)) / own.sum()])

    return jax.vmap(rates)(paths[1:]).sum(0)


def sweep(
    work: Reproduction, ax: Any, source: Any, theta: float, step: float, shape: tuple, depths: Any
) -> np.ndarray:
    """The mean relative error, `(models, depths)`."""
    runs = simulate(work, source, theta, step, shape)
    truth = source.fisher_information(theta).item()
    sums = np.array([[summed_rates(paths, int(depth)) for paths in runs] for depth in depths])
    errors = np.abs(np.maximum(sums, 0) / step**2 / truth - 1).transpose(2, 0, 1)
    for (name, style), values in zip(MODELS.items(), errors, strict=True):
        band(ax, depths, values, name, style)
    ax.set(xlabel="depth", ylabel="relative error", yscale="log", xticks=depths[1::2])
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=2, frameon=False)
    return errors.mean(2)


def parity(work: Reproduction) -> None:
    """Depths 1 to 18, for a source of order 4."""
    depths, (figure, axes) = np.array(work.size(range(1, 19), [4])), panels(2, sharey=True)
    for ax, n in zip(axes, work.size((30_000, 100_000), (3000,)), strict=False):
        errors = sweep(
            work, ax, jaxctw.sources.parity_chain(), -1.7, 7.5 * n ** (-1 / 6), (1, n), depths
        )
        ax.set_title(f"parity chain, n = {n}")
        frozen, sequential, counting = errors[:, depths >= 4]
        what, flat = f"Parity, n = {n}:", frozen.max() < 1.5 * frozen[0]
        work.compare(
            f"{what} CTW at L = 4 to {depths[-1]}",
            "the same error at every depth",
            percent(frozen),
            percent(sequential),
            flat,
        )
        worst = counting[-1]
        work.compare(
            f"{what} counting at L = {depths[-1]}", "over 100%", percent(worst, 0), met=worst > 1
        )
    work.save(figure, "parity_depth")


def deep(work: Reproduction) -> None:
    """Depths to 100 on the same paths, in the form that the library chooses, and the time taken."""
    depths, n = np.array(work.size([4, 8, 12, 16, 25, 50, 100], [4, 100])), work.size(30_000, 3000)
    source, step = jaxctw.sources.parity_chain(), 7.5 * n ** (-1 / 6)
    runs = simulate(work, source, -1.7, step, (1, n))
    sums, seconds = np.empty((2, len(depths), len(runs)))
    for i, run in np.ndindex(sums.shape):
        (own, *others), began = runs[run], time.process_time()
        sums[i, run] = sum(float(jaxctw.kl_rate(own, other, 2, depths[i])) for other in others)
        seconds[i, run] = time.process_time() - began
    errors = np.abs(np.maximum(sums, 0) / step**2 / source.fisher_information(-1.7).item() - 1)
    milliseconds = 1e3 * np.median(seconds, axis=1)  # the median leaves out compiling

    figure, (left, right) = panels(2)
    band(left, depths, 100 * errors, "CTW")
    left.set(xlabel="depth", ylabel="relative error, %", title=f"parity chain, n = {n}")
    right.plot(depths, milliseconds, ".-")
    right.set(xlabel="depth", ylabel="CPU time of one estimate, ms", title="its cost")
    for ax in (left, right):
        ax.set(xlim=(0, None), ylim=(0, None))
    work.save(figure, "deep")
    means, growth = errors.mean(1), milliseconds[-1] / milliseconds[-2]
    what = f"Parity, n = {n}: CTW at L = 4 to 100"
    work.compare(
        what, "the same error at every depth", percent(means), met=means.max() < 1.5 * means[0]
    )
    what = f"Time at L = 100 over that at L = {depths[-2]}"
    work.compare(what, "linear in L", f"{growth:.1f}", met=growth <= 2.3)


def hidden(work: Reproduction) -> None:
    """Depths 1 to 12, for a source whose memory has no end."""
    depths, (figure, ax) = np.array(work.size(range(1, 13), [7])), panels(1)
    shape = (20, work.size(50_000, 1000))
    errors = sweep(work, ax, jaxctw.sources.hidden_markov(), 0.0, 0.18, shape, depths)
    ax.set_title("hidden Markov source")
    frozen, sequential, counting = errors[:, depths >= 7]
    what = f"Hidden Markov: CTW at L = 7 to {depths[-1]}"
    work.compare(what, "near 1%", percent(frozen), percent(sequential), frozen.max() <= 0.017)
    work.compare("Hidden Markov: counting at L = 7", "the same error as CTW", percent(counting[0]))
    work.compare(
        f"Hidden Markov: counting at L = {depths[-1]}", "over 100%", percent(counting[-1], 0)
    )
    work.save(figure, "hidden_depth")
