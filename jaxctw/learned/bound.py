"""From the solved bound to the matrix, its interval and its flags."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxctw.base.errors import Errors, standard_error
from jaxctw.base.jackknife import TINY
from jaxctw.base.matrices import clip_eigenvalues, unit_diagonal_scale
from jaxctw.base.status import Status, flag_if
from jaxctw.base.tracing import einsum
from jaxctw.estimate.assembly import Result
from jaxctw.learned.fitting import eigh
from jaxctw.learned.moments import GROUPS
from jaxctw.learned.solving import Solution
from jaxctw.learned.terms import Shape
from jaxctw.runtime.workarounds import unbatched_on_cpu

# The relative bias at a whole step: over the square of the change in a log variance, over that of
# the step on its parameter's scale, and over the information in the step, per run or time step.
_OF_STRETCH, OF_SCALE, _OF_EFFECT = 0.6, 0.35, {True: 0.08, False: 3}
_LEAST_BIAS = 0.03  # that is expected, however short the step: blocks of a process leak about this
_POOLED = 0.6  # of the bias at the whole step, that is left when the radii are pooled
_EVIDENCE = 6  # variances that are taken off a squared correction, before it stands out
# What the features miss is taken to be this share of what the finest of them add, and to have this
# relative error. The true share is near 1 where hidden states matter, and near 0 elsewhere.
_MISSED, _MISSED_DOUBT = 0.6, 0.6
_DAMPING = 1e-4  # of a matrix with a unit diagonal, since confounded parameters have equal scores
_CURVED = 0.35  # a relative correction past which the extrapolation is not trusted
_UNSURE = 0.25  # the relative error in some direction at which an estimate is flagged
_WORST_NOISE = 1.4  # a random symmetric matrix's norm is 1 to 2 times the root of its mean square


def expected_bias(
    stretch: Array, extent: ArrayLike, effect: Array, one_sided: ArrayLike, shape: Shape
) -> Float[Array, " d"]:
    """Of the information, relative to it, at a whole step.

    The data measure curvature only roughly. So the response is taken to be exponential, at the rate
    that the variances show by their `stretch`, or at the parameters' own scale, against which the
    step's square is `extent`. A large `effect` has a bias of its own.
    """
    of_effect = _OF_EFFECT[shape.clocked] * effect / shape.unit
    square = jnp.maximum(jnp.maximum(_OF_STRETCH * stretch, OF_SCALE * extent), of_effect) + TINY
    return jnp.where(one_sided, jnp.sqrt(square), square)


def bound(solution: Solution, expected: Float[Array, " d"], corrected: Bool[Array, " d"]) -> Result:
    """The information per step along the directions.

    Each step has a relative bias that is `expected`. Not every slope could be `corrected` for it.
    """
    terms, rows, clip = solution.terms, solution.deviations, unbatched_on_cpu(clip_eigenvalues)
    white, root = _whitening(terms.plain)
    pooled = _POOLED * (einsum("ik,ki,i->k", white, root, expected) + _LEAST_BIAS)
    prior = (pooled[:, None] + pooled[None]) / 4 * (1 + jnp.eye(len(expected)))

    # Each entry of a correction is made as far as it is expected, or stands out from its noise. On
    # the principal axes, a weak direction's noise stays in its own entries.
    seen = _in_terms_of(white, jnp.stack([terms.slope, -terms.covariance]))
    scatter = _in_terms_of(white, jnp.stack([rows.slope, -rows.covariance], 1))
    noise = jnp.sum(scatter**2, 0)
    signal = jnp.maximum(prior[None] ** 2, seen**2 - _EVIDENCE * noise)
    share = signal / (signal + noise + TINY)
    made = _in_terms_of(root, jnp.sum(share * seen, 0))
    # The first is the estimate's own noise. The second also has the doubt about what was not made.
    sampling, posterior = (
        rows.plain + _in_terms_of(root, jnp.sum(x[None] * scatter, 1)) for x in (share, share**0.5)
    )
    matrix = clip(terms.plain + made)
    missed = _in_terms_of(white, terms.hidden + _MISSED * terms.finest)
    missed = _in_terms_of(root, clip(missed))

    # A step leaves about the square of the bias that was corrected, or all of it if none could be.
    clear = jnp.diag(jnp.abs(terms.slope) - 2 * standard_error(rows.slope)).clip(0)
    bias = jnp.where(corrected, clear / (jnp.diag(matrix) + TINY), expected).clip(0, 1)
    left = jnp.where(corrected, jnp.maximum(bias, expected) ** 2, expected)
    bent = jnp.diag(left / 4)[:, :, None] * matrix[None]
    doubts = jnp.concatenate([bent + bent.mT, _MISSED_DOUBT * missed[None]])
    deviations, safe = (jnp.concatenate([x, doubts]) for x in (sampling, posterior))
    errors = Errors(deviations, missed, safe, GROUPS)

    worst = _worst_error(matrix, posterior, missed) + jnp.where(corrected, 0, expected).max()
    unsure = ~(worst < _UNSURE)  # so that NaN is unsure too
    status = flag_if(jnp.any(bias > _CURVED), Status.STEP_BIAS) | flag_if(unsure, Status.UNLEARNED)
    return Result(matrix, terms.plain + made, errors, status)


def in_units(result: Result, inverse: Float[Array, "d d"]) -> Result:
    """For coordinates that `inverse` takes to steps along the directions."""
    matrix, unclipped = (_in_terms_of(inverse, x) for x in result[:2])
    errors = result.errors.map(lambda rows: _in_terms_of(inverse, rows))
    return Result(matrix, unclipped, errors, result.status)


def _in_terms_of(columns: Array, matrices: Array) -> Array:
    return einsum("ki,...kl,lj->...ij", columns, matrices, columns)


def _whitening(matrix: Array) -> tuple[Array, Array]:
    """The principal axes, as columns in whose terms `matrix` is the identity; and their inverse."""
    scale = unit_diagonal_scale(matrix)[:, None]
    values, vectors = eigh(matrix * scale * scale.T)
    root = jnp.sqrt(jnp.abs(values) + _DAMPING)[None]
    return scale * vectors / root, (vectors * root / scale).T


def _worst_error(matrix: Array, deviations: Array, missed: Array) -> Array:
    """About the largest relative error in any direction, which grows with the parameters."""
    white = _whitening(matrix)[0]
    noise = _in_terms_of(white, deviations)
    variance = eigh(einsum("rij,rjk->ik", noise, noise))[0][-1]
    return _WORST_NOISE * jnp.sqrt(variance) + eigh(_in_terms_of(white, missed))[0][-1]
