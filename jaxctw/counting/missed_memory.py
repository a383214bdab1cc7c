"""Memory that a context tree does not hold, and how much it would change the information.

Any function of a symbol, less its mean given the context, is a residual of the tree.
What is found matters in three ways, which are added:

- The tree's score has a long-run variance other than its variance (Godambe's `S` and `H`).
- The past predicts a part of that score, which a true score does not allow.
- The correlations move with θ, and so carry information of their own.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxctw.base.jackknife import TINY
from jaxctw.base.tracing import as_float, einsum, kept_sum
from jaxctw.counting import tuning
from jaxctw.counting.tables import centred
from jaxctw.ctw.candidates import CandidateTree
from jaxctw.diagnostics import memory
from jaxctw.diagnostics.memory import SHORTEST_WINDOW, window_within
from jaxctw.runtime.workarounds import materialized


def window_cells(tree: CandidateTree, sample: Int[Array, "length points paths"]) -> Array:
    """The sample's cells as `(points, windows, window)`."""
    cells = tree.cells(sample.reshape(len(sample), -1))
    window = window_within(len(cells))
    return cells[len(cells) % window :].T.reshape(sample.shape[1], -1, window)


def missed_information(
    cells: Int[Array, "points windows window"],
    tables: Float[Array, "points leaves A"],
    visits: Int[Array, "points leaves"],
    weights: Float[Array, " points"],
) -> Float[Array, ""]:
    """Estimate how much missed memory changes the information of the slope with these `weights`.

        change = variance × (long-run excess + predicted share) + own information

    The variance is the score's, and the three terms are those that this module lists. The change is
    zero unless the memory is significant.
    """
    if cells.shape[-1] < SHORTEST_WINDOW:
        return as_float(0)
    score = einsum("p,psa->sa", weights, jnp.log(tables / tables[:1]))
    score = centred(jnp.broadcast_to(score, tables.shape), tables)
    functions = jnp.concatenate([score[None], _residuals(tables)])
    residuals, variances = _standardized(functions, tables, visits)

    # Pairs of a later and an earlier residual. The score is residual 0.
    count = len(residuals)
    with_score = [(0, j) for j in range(count)]
    among_symbols = [(i, j) for i in range(1, count) for j in range(1, count)]
    # The first are averaged over the points, and the others differentiated along the line.
    point_weights = [_inner_mean(weights)] * len(with_score) + [weights] * len(among_symbols)
    pairs = np.array(with_score + among_symbols)
    sums = memory.lag_sums(_along(residuals, cells), pairs, jnp.stack(point_weights))
    explained = memory.explained(sums)

    predicted_share, own_information = explained[:count].sum(), explained[count:].sum()
    variance_ratio = _long_run_excess(sums, has_memory=explained.sum() > 0)
    return variances[0].mean() * (variance_ratio + predicted_share) + own_information


def _inner_mean(weights: Float[Array, " points"]) -> Float[Array, " points"]:
    """Weigh the points for a mean over them.

    A long step can lengthen the memory, so the outermost points are left out where there are others
    besides θ, which is the first.
    """
    is_inner = (jnp.abs(weights) < 0.9 * jnp.abs(weights).max()).at[0].set(True)
    is_used = is_inner | (len(weights) < 5)
    return is_used / as_float(is_used.sum())


def _long_run_excess(sums: memory.LagSums, has_memory: Array) -> Float[Array, ""]:
    """Estimate `|S / H - 1|`, the score's long-run variance over its variance, if significant.

    It sums the score's autocorrelations from the first lag.

    Its upper tail is normal on the log scale. It needs less evidence once memory is certain.
    """
    from_first_lag = sums.starts == 0
    excess = 2 * sums.values[0, from_first_lag]
    noise = 2 * jnp.sqrt(sums.variances[0, from_first_lag])
    evidence = jnp.maximum(jnp.log1p(jnp.maximum(excess, 0)), -excess)
    needed = jnp.where(has_memory, 2, tuning.DRIFT_SCORE)
    return jnp.where(evidence > needed * noise, jnp.abs(excess) - noise, 0).max()


def predictable_share(
    cells: Int[Array, "points windows window"],
    tables: Float[Array, "points leaves A"],
    visits: Int[Array, "points leaves"],
) -> Float[Array, ""]:
    """The share of the residuals' variance that their past explains, at the worst point."""
    residuals, _ = _standardized(_residuals(tables), tables, visits)
    return jax.vmap(memory.predictable_share, 1)(_along(residuals, cells)).max()


def _residuals(tables: Array) -> Float[Array, "channels points leaves A"]:
    """Compute the lowest cosines over the alphabet, less their means given each context."""
    size = tables.shape[-1]
    orders = np.arange(1, min(size, tuning.RESIDUAL_CHANNELS + 1))
    cosines = as_float(np.cos(np.pi * np.outer(orders, np.arange(size) + 0.5) / size))
    shape = (len(orders), *tables.shape)
    return centred(jnp.broadcast_to(cosines[:, None, None], shape), tables[None])


def _standardized(functions: Array, tables: Array, visits: Array) -> tuple[Array, Array]:
    """Scale functions of a cell `(channels, points, cells)` to unit variance; return that too."""
    mass = as_float(visits) / as_float(jnp.maximum(visits.sum(1, keepdims=True), 1))
    flat = functions.reshape(*functions.shape[:2], -1)
    variances = kept_sum((mass[..., None] * tables).reshape(1, len(tables), -1) * flat**2, 2)
    return flat * jax.lax.rsqrt(variances + TINY), variances[..., 0]


def _along(
    functions: Float[Array, "channels points cells"], cells: Int[Array, "points windows window"]
) -> Float[Array, "channels points windows window"]:
    """The functions' values along the paths. A cell past the last holds nothing."""
    values = jnp.pad(functions, ((0, 0), (0, 0), (0, 1)))
    firsts = values.shape[2] * np.arange(len(cells), dtype=np.int32)
    places, rows = (
        materialized(cells + firsts[:, None, None]),
        materialized(values.reshape(len(values), -1)),
    )
    return materialized(jax.vmap(lambda row: jnp.take(row, places, mode="clip"))(rows))
