"""Budget planning on the pattern chain, checked on validation paths."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxctw
from benchmarks.paper.common import Reproduction, matrix_at, panels

CHAIN = jaxctw.sources.pattern_chain()
THETA = np.log([1, 3 / 7, 17 / 3, 3 / 17])
THIRD = jaxctw.sources.MarkovSource(
    lambda t: CHAIN.transition(jnp.asarray(THETA).at[2].set(t)), 2, 3
)
TOLERANCES = np.array([0.1, 0.05, 0.02, 0.01])
TARGET = 0.85
VALIDATION_LENGTH = 300_000
MODELS = {
    "CTW": {},
    "CTW, sequential": {"entropy": "sequential"},
    "counting": {"model": jaxctw.FixedOrder()},
}
PLANNERS = [("CTW", 5), ("CTW, sequential", 5), ("counting", 2), ("counting", 3), ("counting", 5)]


def frequencies(path: Any, lengths: Any) -> Any:
    """How often 011 is followed by 1, within each of the first `lengths` symbols."""
    visits = (path[:-3] == 0) & (path[1:-2] == 1) & (path[2:-1] == 1)
    ones, total = (jnp.cumsum(x)[lengths - 4] for x in (visits & (path[3:] == 1), visits))
    return ones / jnp.maximum(total, 1)


def plan(information: Any, theta: Any) -> Any:
    """The budget at each tolerance."""
    return jnp.array(
        [jaxctw.sample_size(information, t, jax.nn.sigmoid, theta) for t in TOLERANCES]
    )


def budgets(work: Reproduction) -> None:
    """Five planners and the analytic rule, on the same samples and validation paths."""
    n = work.size(100_000, 50_000)
    analytic = np.asarray(plan(THIRD.fisher_information(THETA[2]), THETA[2]))

    def run(key: Any) -> tuple[Any, Any]:
        simulation, sample, validation = jax.random.split(key, 3)
        guess = jax.scipy.special.logit(frequencies(CHAIN(sample, THETA, n), n))
        estimates = (
            matrix_at(THIRD, THETA[2], simulation, n, depth, n // 10, step=0.5, **MODELS[name])
            for name, depth in PLANNERS
        )
        planned = jnp.stack([analytic, *(plan(matrix, guess) for matrix in estimates)])
        realized = frequencies(CHAIN(validation, THETA, VALIDATION_LENGTH), planned.astype(int))
        return planned, jnp.where(planned <= VALIDATION_LENGTH, realized - TARGET, jnp.nan)

    planned, errors = work.replicate(run, 6, 1000)
    ratios = planned[:, :, -1] / analytic[-1]
    median, precision = np.median(ratios, 0), np.sqrt(np.mean(errors**2, 0)) / TOLERANCES
    listed, paper = ", ".join(map(str, analytic)), "153, 612, 3825, 15300"
    work.compare("Analytic budgets", paper, listed, met=listed == paper)
    label = "Planned over analytic budget:"
    work.compare(
        f"{label} CTW, L = 5",
        "within 3%",
        f"{median[1]:.3f}",
        f"{median[2]:.3f}",
        abs(median[1] - 1) <= 0.04,
    )
    work.compare(f"{label} counting, L = 2", "over 8", f"{median[3]:.2f}", met=median[3] > 8)
    work.compare(f"{label} counting, L = 3", "0.94", f"{median[4]:.3f}")
    work.compare(
        f"{label} counting, L = 5", "0.80", f"{median[5]:.3f}", met=abs(median[5] - 0.8) < 0.03
    )
    spans = [f"{row.min():.2f} to {row.max():.2f}" for row in precision]
    label = "Realized error over tolerance:"
    work.compare(f"{label} analytic", "within 3% of 1", spans[0])
    work.compare(f"{label} CTW, L = 5", "as with the analytic budget", spans[1], spans[2])
    work.compare(f"{label} counting, L = 5", "about 1.1", spans[5])

    figure, (left, right) = panels(2)
    names = ["analytic", *(f"{name}, L = {depth}" for name, depth in PLANNERS)]
    left.boxplot(
        ratios[:, 1:],
        tick_labels=names[1:],
        whis=(5, 95),
        showfliers=False,
        orientation="horizontal",
    )
    left.axvline(1, color="k", linestyle=":")
    left.set(xscale="log", xlabel="planned over analytic budget")
    for name, row in zip(names, precision, strict=True):
        right.plot(row, ".-", label=name)
    right.axhline(1, color="k", linestyle=":")
    right.set_xticks(range(len(TOLERANCES)), TOLERANCES)
    right.set(xlabel="tolerance", ylabel="realized error over tolerance")
    right.legend(fontsize=8, loc=(0.03, 0.1))
    work.save(figure, "planning")
