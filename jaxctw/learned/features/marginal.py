"""The law of one channel of counts or real values, over all steps: its atoms and its warp."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxctw.base.jackknife import TINY
from jaxctw.base.tracing import as_float
from jaxctw.learned.linear import mean_over

ORDINARY, MISSING, CLASSES = 0, 4, 5
"""A reading is ordinary, one of three atoms, or missing."""

_COMMON = 0.001  # the share of the readings that a value needs to be an atom
_SPIKE = 5  # an atom is this many times as common as its neighbours, or as far from them
_DISTINCT = 0.2  # the share of distinct values past which they lie on no lattice
_SPREADS = np.geomspace(3, 3e-4, 9, dtype=np.float32)  # of a warp, over the values' usual size
# What a warp must gain, in nats per reading, since it bends any linear dynamics. One about the
# median only shortens the tails, which the features bear unless they are as heavy as Cauchy's.
_GAINS = 0.02, 0.02, 0.4
# Of the outer quarter, the span of its outermost 0.4%: 0.014 if exponential, and 0.4 if normal.
_EDGE = 0.06
_LEVELS = np.array([0, 0.004, 0.25, 0.5, 0.75, 0.996, 1], np.float32)


class Marginal(NamedTuple):
    """A channel's description.

    Attributes:
        atoms: the least, greatest and commonest values, or NaN for one that is not an atom.
        ends: the least and greatest ordinary values.
        bulk: the values between which nearly all of those lie.
        centre: the centre of the warp `asinh((x - centre) / spread)`, a logarithm for values far
            from there.
        spread: the spread of the warp. A very wide one makes it linear.
    """

    atoms: Float[Array, " 3"]
    ends: Float[Array, " 2"]
    bulk: Float[Array, " 2"]
    centre: Float[Array, ""]
    spread: Float[Array, ""]

    def classes(self, values: Array) -> Int[Array, "..."]:
        """Which kind each reading is."""
        return _classes(values, self.atoms)

    def linear(self, values: Array) -> Array:
        """The values as the warp takes them. An atom that lies far out is brought near the rest."""
        low, high = self.ends
        margin = jnp.where(high > low, (high - low) / 4, jnp.inf)
        near = jnp.clip(values, low - margin, high + margin)
        return self.scaled(jnp.where(self.classes(values) == ORDINARY, values, near))

    def scaled(self, values: Array) -> Array:
        """Standardize values as `(values - centre) / spread`. What is finite stays finite."""
        return jnp.clip((values - self.centre) / self.spread, -1e18, 1e18)


def fit_marginal(sample: Float[Array, "steps values"]) -> Marginal:
    """Fit a channel's atoms and warp to values whose rows each share one law. NaN is a gap."""
    ordered = jnp.sort(sample.ravel())
    gaps, present = jnp.diff(ordered), jnp.sum(~jnp.isnan(ordered))
    distinct = jnp.sum(gaps > 0)
    lower_quartile_gap = jnp.sort(jnp.where(gaps > 0, gaps, jnp.inf))[distinct // 4]
    spacing = jnp.where(distinct > 0, lower_quartile_gap, 1)
    atoms = _atoms(ordered, present, distinct, spacing)

    ordinary = _classes(ordered, atoms) == ORDINARY
    lattice = jnp.where(distinct < _DISTINCT * ordinary.sum(), spacing, 0)
    ranks = as_float(_LEVELS) * (ordinary.sum() - 1) + 0.5
    places = jnp.searchsorted(jnp.cumsum(ordinary), ranks)
    quantiles = jnp.nan_to_num(ordered[jnp.where(ordinary.any(), places, 0)])
    warp = _best_warp(sample, _classes(sample, atoms) == ORDINARY, quantiles, spacing, lattice)
    if len(sample) == 1:
        warp = _at_hard_edge(warp, quantiles, lattice)
    return Marginal(atoms, quantiles[:: len(_LEVELS) - 1], quantiles[1::4], *warp)


def _classes(values: Array, atoms: Array) -> Array:
    found = jnp.where(jnp.isnan(values), MISSING, ORDINARY).astype(jnp.int8)
    for number in range(3):
        found = jnp.where(values == atoms[number], number + 1, found)
    return found


def _atoms(ordered: Array, present: Array, distinct: Array, spacing: Array) -> Array:
    """Common values that stand out. If there are at most three values, they are all atoms."""
    ends = ordered[jnp.stack([0, jnp.maximum(present - 1, 0)])]
    index = jnp.arange(len(ordered))
    firsts = jnp.pad(ordered[1:] != ordered[:-1], (1, 0), constant_values=True)
    runs = index - jax.lax.cummax(jnp.where(firsts, index, 0))
    inside = (ordered > ends[0]) & (ordered < ends[1])
    values = jnp.append(ends, ordered[jnp.where(inside, runs, 0).argmax()])
    distances = jnp.abs(ordered[None, :] - values[:, None])
    counts, near = jnp.sum(distances == 0, 1), (distances > 0) & (distances < _SPIKE * spacing)
    rivals = jnp.where(near, runs[None] + 1, 0).max(1)
    stands_out = (counts > jnp.maximum(_COMMON * present, 2)) & (counts > _SPIKE * rivals)
    return jnp.where(stands_out | (distinct < 3), values, jnp.nan)


def _best_warp(
    sample: Array, ordinary: Array, quantiles: Array, spacing: Array, lattice: Array
) -> Array:
    """Choose the warp under which the rows are most likely to be normal, as Box and Cox do."""
    low, _, lower, median, upper, _, high = quantiles
    size = jnp.maximum(upper - lower, spacing)
    centres = jnp.append(median, jnp.stack([low, high, median]).repeat(len(_SPREADS)))
    spreads = jnp.maximum(size * np.tile(_SPREADS, 3), lattice)
    spreads = jnp.append(1e3 * jnp.maximum(high - low, size), spreads)
    varies = jnp.where(ordinary, sample, low).max(1) > jnp.where(ordinary, sample, high).min(1)
    counted = ordinary & varies[:, None]

    def likelihood(warp: tuple[Array, Array]) -> Array:
        scaled = jnp.clip((sample - warp[0]) / warp[1], -1e15, 1e15)
        values = jnp.arcsinh(scaled)
        variance = mean_over((values - mean_over(values, counted, 1)) ** 2, counted, 1)
        terms = -jnp.log(warp[1]) - jnp.log((1 + scaled**2) * (variance + TINY)) / 2
        return mean_over(terms, counted, (0, 1))[0, 0]

    costs = as_float(np.append(0, np.repeat(_GAINS, len(_SPREADS))))
    best = jnp.argmax(jax.lax.map(likelihood, (centres, spreads)) - costs)
    return jnp.stack([centres[best], spreads[best]])


def _at_hard_edge(warp: Array, quantiles: Array, lattice: Array) -> Array:
    """Make the warp a logarithm at an edge of the support, where the score of a shape diverges."""
    low, lowest, lower, _, upper, highest, high = quantiles
    outermost, quarter = (
        jnp.stack([lowest - low, high - highest]),
        jnp.stack([lower - low, high - upper]),
    )
    is_hard = (lattice == 0) & (outermost < _EDGE * quarter)
    side = jnp.argmax(is_hard)
    spread = jnp.maximum(outermost / 16, 1e-7 * quarter)[side]
    return jnp.where(is_hard.any(), jnp.stack([jnp.stack([low, high])[side], spread]), warp)
