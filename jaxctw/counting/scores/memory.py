"""Memory that a context tree does not hold, and how much it would change the information.

If the tree holds the memory, any function of a symbol less its mean given the context is a
martingale difference: it is uncorrelated with all the past. So the correlations of such residuals,
at every lag and summed over runs of lags, are tested against zero. One FFT gives them all.

What is found matters in three ways, which are added:

- The tree's score has a long-run variance other than its variance (Godambe's `S` and `H`).
- The past predicts a part of that score, which a true score does not allow.
- The correlations move with θ, and so carry information of their own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxctw.base.jackknife import TINY
from jaxctw.base.tracing import as_float, einsum, kept_sum
from jaxctw.counting import tuning
from jaxctw.counting.scores.tables import centred
from jaxctw.ctw.candidates import CandidateTree
from jaxctw.runtime.workarounds import stored

SHORTEST_WINDOW = 16
_WIDTHS = (1, 4, 16, 64, 256)  # of the runs of lags; a smooth decay fills most of one of them
_FEWEST_STRETCHES = 64  # of a run's width in the sample; with fewer its sum is far from normal


class _Sums(NamedTuple):
    """Correlations summed over runs of lags, and their variances if there is no memory."""

    values: Float[Array, "pairs runs"]
    variances: Float[Array, "pairs runs"]
    starts: np.ndarray
    widths: np.ndarray


def window_cells(tree: CandidateTree, sample: Int[Array, "length points paths"]) -> Array:
    """The sample's cells as `(points, windows, window)`."""
    cells = tree.cells(sample.reshape(len(sample), -1))
    window = window_within(len(cells))
    return cells[len(cells) % window :].T.reshape(sample.shape[1], -1, window)


def window_within(length: int) -> int:
    """The length of the windows that `length` scored symbols are cut into."""
    return min(tuning.WINDOW, 2 ** (length.bit_length() - 1))


def missed_information(
    cells: Int[Array, "points windows window"],
    tables: Float[Array, "points leaves A"],
    visits: Int[Array, "points leaves"],
    weights: Float[Array, " points"],
) -> Float[Array, ""]:
    """By about how much unheld memory changes the information of the slope with these `weights`.

    It is zero unless the memory is significant.
    """
    if cells.shape[-1] < SHORTEST_WINDOW:
        return as_float(0)
    score = einsum("p,psa->sa", weights, jnp.log(tables / tables[:1]))
    score = centred(jnp.broadcast_to(score, tables.shape), tables)
    functions = jnp.concatenate([score[None], _residuals(tables)])
    residuals, variances = _standardized(functions, tables, visits)

    # A long step can lengthen the memory. So the score is tested without the outermost points,
    # where there are others besides θ, which is the first.
    inner = (jnp.abs(weights) < 0.9 * jnp.abs(weights).max()).at[0].set(True) | (len(weights) < 5)
    count, mean = len(residuals), inner / as_float(inner.sum())
    pairs = [(0, j) for j in range(count)]
    pairs += [(i, j) for i in range(1, count) for j in range(1, count)]
    moving = (np.arange(len(pairs)) >= count)[:, None]
    sums = _lag_sums(
        residuals, cells, np.array(pairs), jnp.where(moving, weights[None], mean[None])
    )
    explained = _explained(sums)

    # The sums from the first lag give `S / H - 1`, whose upper tail is normal on the log scale.
    # They need less evidence once memory is certain.
    first = sums.starts == 0
    drift, noise = 2 * sums.values[0, first], 2 * jnp.sqrt(sums.variances[0, first])
    evidence = jnp.maximum(jnp.log1p(jnp.maximum(drift, 0)), -drift)
    needed = jnp.where(explained.sum() > 0, 2, tuning.DRIFT_SCORE)
    drift = jnp.where(evidence > needed * noise, jnp.abs(drift) - noise, 0).max()
    return variances[0].mean() * (drift + explained[:count].sum()) + explained[count:].sum()


def predictable_share(
    cells: Int[Array, "points windows window"],
    tables: Float[Array, "points leaves A"],
    visits: Int[Array, "points leaves"],
) -> Float[Array, ""]:
    """The share of the residuals' variance that their past explains, at the worst point."""
    residuals, _ = _standardized(_residuals(tables), tables, visits)
    pairs = np.array(list(np.ndindex(len(residuals), len(residuals))))

    def at_point(own: Array, cells: Array) -> Array:
        sums = _lag_sums(own[:, None], cells[None], pairs, as_float(np.ones((len(pairs), 1))))
        return _explained(sums).sum() / len(own)

    return jax.vmap(at_point, (1, 0))(residuals, cells).max()


def _residuals(tables: Array) -> Float[Array, "channels points leaves A"]:
    """The lowest cosines over the alphabet, less their means given the context."""
    size = tables.shape[-1]
    waves = np.arange(1, min(size, tuning.RESIDUAL_CHANNELS + 1))
    cosines = as_float(np.cos(np.pi * np.outer(waves, np.arange(size) + 0.5) / size))
    shape = (len(waves), *tables.shape)
    return centred(jnp.broadcast_to(cosines[:, None, None], shape), tables[None])


def _standardized(functions: Array, tables: Array, visits: Array) -> tuple[Array, Array]:
    """Functions of a cell `(channels, points, cells)`, at unit variance; and their variances."""
    mass = as_float(visits) / as_float(jnp.maximum(visits.sum(1, keepdims=True), 1))
    flat = functions.reshape(*functions.shape[:2], -1)
    variances = kept_sum((mass[..., None] * tables).reshape(1, len(tables), -1) * flat**2, 2)
    return flat * jax.lax.rsqrt(variances + TINY), variances[..., 0]


def _lag_sums(
    residuals: Float[Array, "channels points cells"],
    cells: Int[Array, "points windows window"],
    pairs: np.ndarray,
    weights: Float[Array, "pairs points"],
) -> _Sums:
    """For pairs of a later and an earlier channel, their correlations weighted over points.

    A cell past the last marks a position that holds nothing.
    """
    count, (points, windows, window) = len(residuals), cells.shape
    # Squares show the lags at which products vary more, as in bursts. The first channel has its
    # own, and the others share theirs.
    squares = [residuals[:1] ** 2, (residuals[min(count - 1, 1) :] ** 2).mean(0, keepdims=True)]
    values = jnp.pad(jnp.concatenate([residuals, *squares]), ((0, 0), (0, 0), (0, 1)))
    places = stored(cells + values.shape[2] * np.arange(points, dtype=np.int32)[:, None, None])
    values = stored(values.reshape(count + 2, -1))
    spectra = jnp.fft.rfft(jax.vmap(lambda row: jnp.take(row, places, mode="clip"))(values))
    kinds, kind = np.unique(np.minimum(pairs, 1), axis=0, return_inverse=True)
    later, earlier = np.concatenate([pairs, count + kinds]).T
    weights = jnp.pad(weights, ((0, len(kinds)), (0, 0)), constant_values=1 / points)
    products = spectra[later] * spectra[earlier].conj() * weights[:, :, None, None]
    lagged = jnp.fft.irfft(products.sum((1, 2)))[:, 1 : window // 2 + 1] / (windows * window)
    correlations, spread = lagged[: len(pairs)], lagged[len(pairs) + kind.ravel()]

    # Shared keys couple the points, so the noise is read from the far lags. A periodic process
    # has memory there too, but no coupling can exceed that of identical paths.
    far = slice(window // 4, None)
    usual = jnp.maximum(spread[:, far].mean(1), TINY)
    most = usual * jnp.abs(weights[: len(pairs)]).sum(1) ** 2 / (windows * window)
    noise = jnp.minimum((correlations[:, far] ** 2).mean(1), most)
    variances = noise[:, None] * jnp.clip(spread / usual[:, None], 1, windows * window)

    starts, widths = _runs(windows, window)
    totals = jnp.pad(jnp.cumsum(jnp.stack([correlations, variances]), 2), ((0, 0), (0, 0), (1, 0)))
    values, variances = totals[..., starts + widths] - totals[..., starts]
    return _Sums(values, jnp.maximum(variances, noise[:, None]), starts, widths)


def _explained(sums: _Sums) -> Float[Array, " pairs"]:
    """The sum of the significant squared correlations, at the width that shows most of it."""
    widths, squares = sums.widths, sums.values**2
    found = jnp.where(squares > tuning.MEMORY_SCORE**2 * sums.variances, squares, 0)
    by_width = (widths == np.array(_WIDTHS)[:, None]) / widths
    return einsum("pr,wr->pw", found, as_float(by_width)).max(1)


def _runs(windows: int, window: int) -> np.ndarray:
    """The start and the width of every run of lags."""
    lags = window // 2
    widths = [w for w in _WIDTHS if w <= min(lags, max(windows * window // _FEWEST_STRETCHES, 1))]
    return np.array([(i, w) for w in widths for i in range(0, lags, w)], np.int32).T
