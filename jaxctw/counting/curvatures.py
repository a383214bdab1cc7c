"""Directional curvatures of the KL rate, by finite differences of counts along each direction."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctw.base import jackknife
from jaxctw.base.tracing import as_float, einsum
from jaxctw.counting import tables as scores
from jaxctw.counting.cells import Groups, map_within_memory
from jaxctw.ctw.rates import Model, frozen_divergence, redundancy
from jaxctw.steps.stencil import lines_through_theta


@dataclasses.dataclass(frozen=True)
class Scheme:
    """`uᵀ I u ε² ≈ Σ weights[i] D(θ ‖ θ + multiples[i] ε u)`, with a bias of order `ε**order`."""

    multiples: tuple[float, ...]
    weights: tuple[float, ...]
    order: int

    def taylor_weights(self) -> np.ndarray:
        """Rows for the linear and quadratic terms of the polynomial through θ and the points."""
        offsets = np.array([0, *self.multiples])
        terms = np.linalg.inv(np.vander(offsets, increasing=True))[1:3]
        return np.pad(terms, ((0, 2 - len(terms)), (0, 0)))

    def noise_gain(self) -> float:
        """The curvature's standard error over its value, times `ε sqrt(n I)`."""
        signed = np.array(self.weights) * self.multiples
        return float(np.sqrt(np.sum(signed**2) + signed.sum() ** 2))


SCHEMES = {
    "one_sided": Scheme((1,), (2,), order=1),
    "central": Scheme((1, -1), (1, 1), order=2),
    # (4 v(ε/2) - v(ε)) / 3 for the central measurement v
    "richardson": Scheme((1, -1, 0.5, -0.5), (-1 / 3, -1 / 3, 16 / 3, 16 / 3), order=4),
}


class Curvatures(NamedTuple):
    """Measurements along each direction, in units of the step.

    Attributes:
        replicates: jackknife replicates of the curvatures.
        noise_bias: their bias from squared noise, and from the sequential code's redundancy.
        step_bias: the size of their finite-difference bias, as far as the points show it.
    """

    replicates: Float[Array, "replicates m"]
    noise_bias: Float[Array, " m"]
    step_bias: Float[Array, " m"]


class Rates(NamedTuple):
    """Jackknife replicates of means over the contexts at θ, for each of `m` directions.

    Attributes:
        curvature: the scheme's weighted sum of KL rates.
        slope: the mean square of the linear term of `log T`.
        quadratic: that of its quadratic term.
        redundancy: what the sequential entropy term takes off every curvature.
    """

    curvature: Float[Array, "replicates m"]
    slope: Float[Array, "replicates m"]
    quadratic: Float[Array, "replicates m"]
    redundancy: Float[Array, " replicates"]

    @classmethod
    def zeros(cls, groups: int, directions: int) -> "Rates":
        """To add to."""
        zeros = jnp.zeros((groups + 1, directions))
        return cls(zeros, zeros, zeros, zeros[:, 0])


def rates(groups: Groups, scheme: Scheme, model: Model, entropy: str) -> Rates:
    """The points are in the order of `lines_through_theta`."""
    totals = groups.sum(1)
    odds = model._weigh(totals)
    taylor = scheme.taylor_weights()
    others = len(scheme.multiples)
    lines = lines_through_theta((len(groups) - 1) // others, others)

    def without(left_out: Array) -> Array:
        counts = totals - left_out
        tables = model._predict(counts, odds)
        divergences = frozen_divergence(counts[:1], tables[:1], tables[1:]).reshape(len(lines), -1)
        visits = as_float(counts[0].sum(-1, keepdims=True))
        terms = scores.contrast(taylor, jnp.log(tables)[lines])
        occupancy = visits / jnp.maximum(visits.sum(), 1)
        squares = scores.mean_square(terms, occupancy[None, None], tables[None, :1])
        return jnp.vstack([einsum("mp,p->m", divergences, as_float(scheme.weights)), squares])

    left_out = jnp.pad(jnp.moveaxis(groups, 1, 0), ((1, 0), (0, 0), (0, 0), (0, 0)))
    replicates = map_within_memory(without, left_out, left_out.size)
    penalty = as_float(0)
    if entropy == "sequential":
        own = model._predict(totals[0], odds[0])
        penalty = sum(scheme.weights) * redundancy(totals[0], own, model._regret(totals[0]))
    curvature, slope, quadratic = replicates.swapaxes(0, 1)
    return Rates(curvature, slope, quadratic, jnp.full(len(replicates), penalty))


def curvatures(found: Rates, scheme: Scheme) -> Curvatures:
    """The curvatures, with the size of their two biases."""
    replicates = jnp.stack([found.curvature, found.slope, found.quadratic], axis=1)
    noise = jackknife.bias(replicates)
    curvature, slope, quadratic = replicates[0] - noise

    # The squared slope of log T estimates the same information with another finite-difference
    # bias, so their gap shows the step's. A central scheme also shows the quadratic term, from
    # which the cubic follows as in `curves.truncation_bias`.
    step_bias = jnp.abs(curvature - slope)
    if scheme.order == 2:
        step_bias = jnp.maximum(step_bias, 8 / 3 * (quadratic - 2 * noise[2]))
    penalty = found.redundancy[0]
    return Curvatures(found.curvature - penalty, noise[0] - penalty, step_bias)


def covariance(replicates: Float[Array, "replicates m"], weighting: str | None) -> Array | None:
    """The curvatures' covariance for a weighted recovery, scaled to a mean weight of 1.

    The groups may be fewer than the directions, so it is shrunk toward its diagonal, and that
    toward its mean.
    """
    if weighting is None:
        return None
    rows = jackknife.deviations(replicates)
    groups, m = rows.shape
    rows /= jnp.linalg.norm(rows) + jackknife.TINY
    variances = jnp.sum(rows**2, 0) + 1 / (m * groups**2)
    scale = jnp.mean(1 / variances)
    if weighting == "diagonal":
        return scale * variances
    shrink = m / (m + groups)
    return scale * ((1 - shrink) * einsum("gi,gj->ij", rows, rows) + shrink * jnp.diag(variances))
