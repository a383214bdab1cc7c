"""Directional curvatures of the KL rate, from counts at θ and along each direction."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctw.base.tracing import as_float, einsum
from jaxctw.ctw.models import Model
from jaxctw.ctw.rates import frozen_divergence, redundancy
from jaxctw.methods.kl.schemes import Scheme
from jaxctw.sampling.tally import Tally
from jaxctw.scores import tables as scores
from jaxctw.stats import jackknife


class Curvatures(NamedTuple):
    """Measurements along each direction, in units of the step.

    Attributes:
        replicates: jackknife replicates of the curvatures.
        noise_bias: their bias from squared noise, and from the sequential code's redundancy.
        step_bias: the size of their finite-difference bias, as far as the points show it.
        depth_change: how much longer contexts would change them.
    """

    replicates: Float[Array, "replicates m"]
    noise_bias: Float[Array, " m"]
    step_bias: Float[Array, " m"]
    depth_change: Float[Array, " m"]


def measure(counted: Tally, scheme: Scheme, model: Model, entropy: str, depth: int) -> Curvatures:
    """The first point is θ. The others follow by direction, then by the scheme's multiples."""
    groups, deep = counted.groups[:, :, 0], counted.deep[:, 0]
    totals = groups.sum(1)
    odds = model._weigh(totals)
    taylor = scheme.taylor_weights()
    # Row 0 is θ and the rest are one direction's points, so each row is a small stencil.
    lines = np.pad(np.arange(1, len(groups)).reshape(-1, len(scheme.multiples)), ((0, 0), (1, 0)))

    def without(left_out: Array) -> Array:
        counts = totals - left_out
        tables = model._predict(counts, odds)
        rates = frozen_divergence(counts[:1], tables[:1], tables[1:]).reshape(len(lines), -1)
        visits = as_float(counts[0].sum(-1, keepdims=True))
        terms = scores.contrast(taylor, jnp.log(tables)[lines])
        squares = scores.mean_square(terms, visits[None, None] / visits.sum(), tables[None, :1])
        return jnp.vstack([einsum("mp,p->m", rates, as_float(scheme.weights)), squares])

    left_out = jnp.pad(jnp.moveaxis(groups, 1, 0), ((1, 0), (0, 0), (0, 0), (0, 0)))
    replicates = scores.map_within_memory(without, left_out, left_out.size)
    noise = jackknife.bias(replicates)
    curvature, slope, quadratic = replicates[0] - noise

    # The squared slope of log T estimates the same information with another finite-difference
    # bias, so their gap shows the step's. A central scheme also shows the quadratic term, from
    # which the cubic follows as in `polynomial.truncation_bias`.
    step_bias = jnp.abs(curvature - slope)
    if scheme.order == 2:
        step_bias = jnp.maximum(step_bias, 8 / 3 * (quadratic - 2 * noise[2]))

    penalty = as_float(0)
    if entropy == "sequential":
        own = model._predict(totals[0], odds[0])
        penalty = sum(scheme.weights) * redundancy(totals[0], own, model._regret(totals[0]))

    def depth_change(line: Array) -> Array:
        return scores.probe(deep[line], taylor[:1], depth)[1][0]

    changes = scores.map_within_memory(depth_change, jnp.asarray(lines), 4 * deep.size)
    return Curvatures(replicates[:, 0] - penalty, noise[0] - penalty, step_bias, changes)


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
