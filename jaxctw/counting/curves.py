"""The cubic through five points along a coordinate, and how far from straight the tables are."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxctw.base import jackknife
from jaxctw.base.jackknife import TINY, Norm
from jaxctw.base.tracing import as_float, einsum
from jaxctw.counting import tuning
from jaxctw.counting.tables import Reference, contrast, linked
from jaxctw.steps.stencil import OFFSETS, SECANTS, span

_NOISE_POWER = 0.75
BALANCE_POWER = 4 + _NOISE_POWER
"""The power of the width that bias over noise goes as, for centred points."""
_POSITIONS = np.linspace(0, 1, 21)

_LEAST_SLOPE = 1e-6  # of all terms, squared: a few changed symbols can leave a slope of exactly 0


def cubic_weights(offsets: Float[Array, " 5"]) -> Float[Array, "4 5"]:
    """Row `m` gives the coefficient of `x**m` in the least-squares cubic through the points."""
    orthogonal, triangular = jnp.linalg.qr(jnp.vander(offsets, 4, increasing=True))
    return jax.scipy.linalg.solve_triangular(triangular, orthogonal.T)


def truncation_bias(centre: Array, half_width: Array, cubic: Array) -> Array:
    """The relative bias that terms past the cubic leave in the information.

    `cubic` is the cubic term relative to the linear one, over `half_width`. Later terms are taken
    to shrink as those of `log(1 + x)` do, which is as slowly as a smooth function's usually will.
    """
    fourth, fifth, _ = _slope_errors(centre / half_width)
    radius = jnp.sqrt(3 * cubic)
    return 2 * (fourth * radius**3 / 4 + fifth * radius**4 / 5)


def slope_noise(centre: Array, half_width: Array) -> Array:
    """The noise of the cubic's slope at θ, up to a factor that is the same for all stencils.

    It goes as a power of the width between -1/2, for fully coupled paths, and -1.
    """
    return _slope_errors(centre / half_width)[2] / half_width**_NOISE_POWER


def _slope_errors(position: Array) -> Array:
    """The cubic's slope at `position` in `[-1, 1]`: its error for `x**4` and `x**5`, and its noise.

    They are tabulated, so that comparing many stencils needs no batch of factorizations.
    """
    table = _slope_table()
    rows = as_float(np.expand_dims(np.arange(len(table)), tuple(range(1, position.ndim + 1))))
    place = jnp.minimum(abs(position), 1)[None] * (len(table) - 1)
    return einsum("p...,pk->k...", jnp.maximum(1 - abs(place - rows), 0), as_float(table))


@functools.cache
def _slope_table() -> np.ndarray:
    rows = []
    for at in _POSITIONS:
        offsets = np.sort(np.append(OFFSETS, at))
        slope = np.linalg.pinv(np.vander(offsets - at, 4, increasing=True))[1]
        missed = [abs(slope @ offsets**m - m * at ** (m - 1)) for m in (4, 5)]
        independent, coupled = slope @ slope, np.cumsum(slope)[:-1] ** 2 @ np.diff(offsets)
        rows.append([*missed, (independent * coupled) ** 0.25])
    table = np.array(rows)
    table[:, :2] = np.maximum.accumulate(table[:, :2])  # no real curve shares a monomial's zeros
    return table


class Nonlinearity(NamedTuple):
    """How the tables vary along a coordinate, in the link that makes them straighter.

    Attributes:
        linear: whether that link is the linear one.
        quadratic: the norm of the cubic fit's quadratic term.
        cubic: its cubic term relative to its slope, as far as the data show.
        cautious_cubic: the same with less benefit of the doubt, most so next to a bound, where a
            missed curve costs far more.
        relative_noise: the standard error of the information from that slope, over its value.
    """

    linear: Bool[Array, ""]
    quadratic: Norm
    cubic: Float[Array, ""]
    cautious_cubic: Float[Array, ""]
    relative_noise: Float[Array, ""]


def nonlinearity_of(
    tables: Array, offsets: Float[Array, " 5"], reference: Reference
) -> Nonlinearity:
    """Fit a cubic in both links, and keep the link with the smaller nonlinear terms."""
    # Curvature is measured at the centre of the points, where its noise is least.
    (centre, half_width), (_, *rows) = span(offsets), cubic_weights(offsets)
    weights = jnp.stack(
        [
            rows[0] * half_width,
            (rows[1] + 3 * centre * rows[2]) * half_width**2,
            rows[2] * half_width**3,
            as_float(SECANTS[0]),
        ]
    )

    def in_link(linear: Array) -> tuple[Array, Norm, Array, Array, Array]:
        terms = reference.whiten(contrast(weights, linked(tables, reference, linear)))
        norms = jax.vmap(jackknife.squared_norm)(terms)
        slope, quadratic, odd, chord = (Norm(*(x[i] for x in norms)) for i in range(4))
        least = _LEAST_SLOPE * (norms.observed + norms.noise).sum() + TINY
        size = jnp.maximum(chord.observed, slope.excess(1)) + least
        along = einsum("krc,c->rk", terms, terms[3, 0]) / size
        spread = jnp.sqrt(jackknife.variance(along))
        certain = along[0, 2] ** 2 - tuning.CUBIC_DISCOUNT * spread[2] ** 2
        seen = jnp.sqrt(jnp.maximum(certain, odd.excess(3) / size))
        misfit = (quadratic.observed + odd.observed / 16) / size
        return misfit, quadratic, size, seen, 2 * spread[0]

    misfits, quadratics, sizes, seen, noise = jax.vmap(in_link)(jnp.array(tuning.LINKS))
    second = misfits[1] < misfits[0]

    def kept(both: Array) -> Array:
        return jnp.where(second, both[1], both[0])

    def implied(spreads: Array | float) -> Array:
        """In each link, the cubic term of a logarithm that has the same quadratic term."""
        return 4 / 3 * quadratics.excess(spreads) / sizes

    # Where neither link is straight, the better one may look nearly so by coincidence.
    cubic = jnp.maximum(kept(seen), jnp.sqrt(kept(implied(2)) * implied(2).max()))
    cautious_cubic = jnp.maximum(cubic, kept(implied(-jnp.abs(centre / half_width))))
    linear = kept(jnp.array(tuning.LINKS))
    return Nonlinearity(linear, jax.tree.map(kept, quadratics), cubic, cautious_cubic, kept(noise))
