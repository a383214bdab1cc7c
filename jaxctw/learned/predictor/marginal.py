"""The marginal law of one channel of counts or real values: its scale, edges, lattice and atoms."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from jaxctw.base.tracing import as_float, einsum

ATOMS = 2  # such as the two ends of a range that is clipped
_ATOM_SHARE = 0.005  # a value that repeats this often is an atom
_UNLIKELY, _NEVER = -3.0, -30.0  # first log odds of an atom on a lattice, and of none at all
_DISTINCT = 0.2  # the share of distinct values past which they lie on no lattice
_COARSE = 0.01  # a lattice's spacing, over the values' size, past which they count as discrete
_LEVELS = np.linspace(0.004, 0.996, 125, dtype=np.float32)
_SPREADS = np.geomspace(300, 1e-5, 24, dtype=np.float32)  # widest first: a tie keeps the identity
_AS_GOOD = 0.9995  # of the best correlation with normal quantiles: what noise alone can cost
# The outermost 0.4% of the values spans this share of the outer quarter: 0.014 for an exponential
# law, and 0.4 for a normal one.
_EDGE = 0.06


class Marginal(NamedTuple):
    """A map to a law with smooth tails: a sum of two terms `asinh((x - centre) / spread)`.

    As in Johnson's families, a wide spread makes a term linear, and a narrow one logarithmic.

    Attributes:
        centres: of the terms.
        spreads: of the terms. The second is infinite unless the law has two edges.
        size: the values' mean distance from their median.
        resolution: the usual gap between distinct values: 1 for counts, 0 for a continuum.
        lowest: the least of discrete values, if it is common, and otherwise minus infinity.
        atoms: the most frequent values, or infinity where none is frequent.
        log_odds: of each atom against the rest, to start from.
    """

    centres: Float[Array, "C 2"]
    spreads: Float[Array, "C 2"]
    size: Float[Array, " C"]
    resolution: Float[Array, " C"]
    lowest: Float[Array, " C"]
    atoms: Float[Array, "C ATOMS"]
    log_odds: Float[Array, "C ATOMS"]

    def __call__(self, paths: Float[Array, "C time paths"]) -> Float[Array, "C time paths"]:
        """Map the values."""
        first, second = (
            _term(paths, self.centres[:, i, None, None], self.spreads[:, i, None, None])
            for i in range(2)
        )
        return first + second


@jax.vmap
def fit_marginals(sample: Float[Array, " values"]) -> Marginal:
    """From a sample for each channel."""
    ordered, count = jnp.sort(sample), len(sample)
    gaps = jnp.diff(ordered)
    distinct = jnp.sum(gaps > 0)
    resolution = jnp.sort(jnp.where(gaps > 0, gaps, jnp.inf))[distinct // 2]
    resolution = jnp.where(distinct < _DISTINCT * count, jnp.where(distinct > 0, resolution, 1), 0)
    size = jnp.abs(ordered - ordered[count // 2]).mean() + resolution
    discrete = resolution > _COARSE * size

    runs = jnp.searchsorted(ordered, ordered, side="right") - np.arange(count)
    first_of_run = jnp.pad(gaps > 0, (1, 0), constant_values=True)
    repeats, places = jax.lax.top_k(jnp.where(first_of_run, runs, 0), ATOMS)
    frequent = repeats > max(_ATOM_SHARE * count, 1)
    atoms = jnp.where(frequent, ordered[places], jnp.inf)
    rest = discrete | jnp.all(ordered[None, :] != atoms[:, None], 0)
    odds = jnp.where(discrete, _UNLIKELY, jnp.log(as_float(repeats + 1) / (rest.sum() + 1)))
    lowest = jnp.where(discrete & (runs[0] > _ATOM_SHARE * count), ordered[0], -jnp.inf)

    quantiles = ordered[jnp.searchsorted(jnp.cumsum(rest), as_float(_LEVELS) * rest.sum())]
    terms = _terms(quantiles, ordered[np.array([0, -1])], resolution, discrete)
    return Marginal(*terms, size, resolution, lowest, atoms, jnp.where(frequent, odds, _NEVER))


def _terms(
    quantiles: Array, ends: Array, resolution: Array, discrete: Array
) -> tuple[Array, Array]:
    """Take logarithms at a hard edge, which no smooth mixture resolves. Else aim at a normal law.

    Without the first rule, a Weibull law's shape lost a third of its information.
    """
    quarter, median = len(quantiles) // 4, quantiles[len(quantiles) // 2]
    size = jnp.abs(quantiles - median).mean() + resolution
    centres = jnp.concatenate([median[None], ends]).repeat(len(_SPREADS))
    spreads = jnp.maximum(size * np.tile(_SPREADS, 3), resolution)
    mapped = _term(quantiles[None, :], centres[:, None], spreads[:, None])
    normal = as_float(scipy.special.ndtri(_LEVELS))
    fit = einsum("mq,q->m", mapped - mapped[:, :1], normal) / (mapped.std(1) + 1e-30)
    best = jnp.argmax(fit >= _AS_GOOD * fit.max())

    near, far = (jnp.abs(quantiles[np.array([i, -1 - i])] - ends) for i in (0, quarter))
    hard = ~discrete & (near < _EDGE * far)
    narrow = jnp.maximum(jnp.maximum(near / 16, resolution), 1e-7 * far)
    first = jnp.where(hard[0], 0, 1)
    return (
        jnp.stack([jnp.where(hard.any(), ends[first], centres[best]), ends[1]]),
        jnp.stack(
            [
                jnp.where(hard.any(), narrow[first], spreads[best]),
                jnp.where(hard.all(), narrow[1], jnp.inf),
            ]
        ),
    )


def _term(values: Array, centre: Array, spread: Array) -> Array:
    return jnp.arcsinh(jnp.clip((values - centre) / spread, -1e18, 1e18))  # finite stays finite
