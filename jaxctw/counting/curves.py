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
from jaxctw.counting.tables import ReferenceLaw, contrast, linked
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
    """Tabulate, for each place of θ in the stencil, the cubic fit's bias and noise in the slope.

    The columns are the slope's errors on `x⁴` and on `x⁵`, and its noise. That is the geometric
    mean of the standard deviations for independent points and for points that share keys.
    """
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
        cubic: the cubic term relative to the slope, as far as the data show.
        cautious_cubic: a larger estimate of that term, most so next to a bound, where a missed
            curve costs far more.
        relative_noise: the standard error of the information from that slope, over its value.
    """

    linear: Bool[Array, ""]
    quadratic: Norm
    cubic: Float[Array, ""]
    cautious_cubic: Float[Array, ""]
    relative_noise: Float[Array, ""]


class _InLink(NamedTuple):
    """The cubic fit on one scale.

    Attributes:
        misfit: the size of its nonlinear terms, relative to the linear one.
        quadratic: the norm of its quadratic term.
        linear_size: the squared norm of its linear term.
        cubic: the cubic term relative to the linear one, less what noise could explain.
        relative_noise: the relative noise of the information from this fit.
    """

    misfit: Array
    quadratic: Norm
    linear_size: Array
    cubic: Array
    relative_noise: Array


def nonlinearity_of(
    tables: Array, offsets: Float[Array, " 5"], reference: ReferenceLaw
) -> Nonlinearity:
    """Fit a cubic in both links, and keep the link with the smaller nonlinear terms."""
    weights, links = _term_weights(offsets), jnp.array(tuning.LINKS)
    fits = jax.vmap(lambda linear: _fit_in_link(tables, weights, reference, linear))(links)
    is_second_better = fits.misfit[1] < fits.misfit[0]

    def of_better(both: Array) -> Array:
        return jnp.where(is_second_better, both[1], both[0])

    def implied_cubic(spreads: Array | float) -> Array:
        """Compute, in each link, the cubic term of a logarithm with the same quadratic term."""
        return 4 / 3 * fits.quadratic.excess(spreads) / fits.linear_size

    # Where neither link is straight, the better one may look nearly so by coincidence.
    implied = jnp.sqrt(of_better(implied_cubic(2)) * implied_cubic(2).max())
    cubic = jnp.maximum(of_better(fits.cubic), implied)
    centre, half_width = span(offsets)
    return Nonlinearity(
        linear=of_better(links),
        quadratic=jax.tree.map(of_better, fits.quadratic),
        cubic=cubic,
        cautious_cubic=jnp.maximum(cubic, of_better(implied_cubic(-jnp.abs(centre / half_width)))),
        relative_noise=of_better(fits.relative_noise),
    )


def _term_weights(offsets: Float[Array, " 5"]) -> Float[Array, "4 5"]:
    """The points' weights in the linear, quadratic and cubic terms, and in the outer secant.

    Each is over half the width. The quadratic one is at the centre, where its noise is least.
    """
    centre, half_width = span(offsets)
    _, linear, quadratic, cubic = cubic_weights(offsets)
    return jnp.stack(
        [
            linear * half_width,
            (quadratic + 3 * centre * cubic) * half_width**2,
            cubic * half_width**3,
            as_float(SECANTS[0]),
        ]
    )


def _fit_in_link(tables: Array, weights: Array, reference: ReferenceLaw, linear: Array) -> _InLink:
    """Fit a cubic to the tables in one link, and measure its terms against the slope."""
    terms = reference.whiten(contrast(weights, linked(tables, reference, linear)))
    norms = jax.vmap(jackknife.squared_norm)(terms)
    slope, quadratic, cubic, secant = (Norm(*(x[i] for x in norms)) for i in range(4))
    least = _LEAST_SLOPE * (norms.observed + norms.noise).sum() + TINY
    size = jnp.maximum(secant.observed, slope.excess(1)) + least

    # The part of the cubic term that lies along the secant is one number, and so is seen sooner.
    along_secant = einsum("krc,c->rk", terms, terms[3, 0]) / size
    slope_variance, _, cubic_variance, _ = jackknife.variance(along_secant)
    squared_along = along_secant[0, 2] ** 2 - tuning.CUBIC_DISCOUNT * cubic_variance
    return _InLink(
        misfit=(quadratic.observed + cubic.observed / 16) / size,
        quadratic=quadratic,
        linear_size=size,
        cubic=jnp.sqrt(jnp.maximum(squared_along, cubic.excess(3) / size)),
        relative_noise=2 * jnp.sqrt(slope_variance),
    )
