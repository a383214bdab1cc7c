"""The Krichevsky-Trofimov (KT) estimator, in terms that keep their accuracy in float32.

`log P_e = max_likelihood + kt_remainder`. The first is of order n and the second of order
log n, so differences between nodes are taken term by term, never between the sums.
"""

import math

import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float, Int

from jaxctw.base.tracing import as_float

_TABULATED = 24  # Stirling's series below is exact to float64 from here on
_SERIES_RADIUS = 0.1


def kt_predictor(counts: Int[Array, "... A"]) -> Float[Array, "... A"]:
    """Compute the Krichevsky-Trofimov law `(b + 1/2) / (n + A/2)`, for counts `b` of total `n`."""
    total = as_float(counts.sum(-1, keepdims=True))
    return (as_float(counts) + 0.5) / (total + counts.shape[-1] / 2)


def frequencies(counts: Array) -> Float[Array, "... A"]:
    """Compute the relative frequencies `b / n`, which are zero where nothing was counted."""
    return as_float(counts) / as_float(jnp.maximum(counts.sum(-1, keepdims=True), 1))


def max_likelihood(counts: Int[Array, "... A"]) -> Float[Array, "..."]:
    """Compute the maximized log likelihood `Σ b log(b / n)`, with `n - b` taken in integers."""
    others = as_float(counts.sum(-1, keepdims=True) - counts)
    seen = as_float(counts)
    return -(seen * jnp.log1p(others / jnp.maximum(seen, 1))).sum(-1)


def kt_remainder(counts: Int[Array, "... A"]) -> Float[Array, "..."]:
    """Compute the KT log probability of the counts, less their maximized log likelihood."""
    per_symbol = stirling_remainder(counts, 0.5).sum(-1)
    return per_symbol - stirling_remainder(counts.sum(-1), counts.shape[-1] / 2)


def deviance(counts: Int[Array, "... A"], law: Float[Array, "... A"]) -> Float[Array, "..."]:
    """Compute the log likelihood that `law` gives away: `Σ b log(b / e) + e - b`, `e = n law`."""
    return deviance_terms(counts, as_float(counts.sum(-1, keepdims=True)) * law).sum(-1)


def deviance_terms(counts: Int[Array, "..."], expected: Float[Array, "..."]) -> Float[Array, "..."]:
    """Compute the deviance's terms `b log(b / e) + e - b`, for counts `b` with the means `e`.

    Every term is non-negative. Where `b` is near `e` it is summed as a series in
    `v = (b - e) / (b + e)`, since the direct form cancels there.
    """
    seen = as_float(counts)
    some = counts > 0
    safe_seen, safe_expected = jnp.where(some, seen, 1), jnp.where(some, expected, 1)
    v = (safe_seen - safe_expected) / (safe_seen + safe_expected)
    tail = jnp.zeros_like(v)
    for power in range(15 if v.dtype == jnp.float64 else 7, 1, -2):
        tail = (tail + 1 / power) * (v * v)
    series = v * (seen - expected + 2 * seen * tail)
    direct = seen * jnp.log(safe_seen / safe_expected) + expected - seen
    return jnp.where(some & (jnp.abs(v) < _SERIES_RADIUS), series, direct)


def stirling_remainder(counts: Array, prior: float) -> Array:
    """Compute `log Γ(x + prior) - log Γ(prior) - x log x + x`, which is small for any count `x`."""
    return _remainder(counts, prior, as_float(_remainder_table(np.array([prior]))))


def total_remainder(totals: Array, letters: Int[Array, ""], most: int) -> Array:
    """Compute `stirling_remainder(totals, letters / 2)`, for a traced `letters` up to `most`."""
    tables = as_float(_remainder_table(np.arange(1, most + 1)[:, None] / 2))
    return _remainder(totals, as_float(letters) / 2, tables[letters - 1])


def _remainder_table(prior: np.ndarray) -> np.ndarray:
    """The remainders of small counts, and then the constant term of the series for large ones."""
    few, gammaln = np.arange(_TABULATED), scipy.special.gammaln
    table = gammaln(prior + few) - gammaln(prior) - few * np.log(np.maximum(few, 1)) + few
    return np.concatenate([table, math.log(2 * math.pi) / 2 - prior - gammaln(prior)], axis=-1)


def _remainder(counts: Array, prior: Array | float, table: Array) -> Array:
    """Evaluate `stirling_remainder` from a table for small counts, and by a series for large."""
    x = as_float(jnp.maximum(counts, _TABULATED))
    z = x + prior
    w = 1 / (z * z)
    large = (
        x * jnp.log1p(prior / x)
        + (prior - 0.5) * jnp.log(z)
        + table[_TABULATED]
        + (1 / 12 - w * (1 / 360 - w * (1 / 1260 - w / 1680))) / z
    )
    small = table.at[counts].get(mode="clip", wrap_negative_indices=False)
    return jnp.where(counts < _TABULATED, small, large)
