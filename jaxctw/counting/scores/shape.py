"""How far from straight the tables are along a coordinate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxctw.base import jackknife
from jaxctw.base.jackknife import TINY, Norm
from jaxctw.base.tracing import as_float, einsum
from jaxctw.counting import tuning
from jaxctw.counting.scores.polynomial import cubic_weights
from jaxctw.counting.scores.tables import Reference, contrast, linked
from jaxctw.steps.stencil import SECANTS, span

_LEAST_SLOPE = 1e-6  # of all terms, squared: a few changed symbols can leave a slope of exactly 0


class Shape(NamedTuple):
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


def shape_of(tables: Array, offsets: Float[Array, " 5"], reference: Reference) -> Shape:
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
    return Shape(linear, jax.tree.map(kept, quadratics), cubic, cautious_cubic, kept(noise))
