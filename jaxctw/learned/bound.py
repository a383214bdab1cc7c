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

_DAMPING = 1e-4  # of a matrix with a unit diagonal, since confounded parameters have equal scores
_CURVED = 0.35  # a relative correction past which the extrapolation is not trusted
_UNSURE = 0.25  # the relative error in some direction at which an estimate is flagged
OF_SCALE = 0.35
_OF_EFFECT = {True: 0.08, False: 3}
K = dict(eff=1, kap=0.6, ext=0.35, made=0, prior=0.6, sprior=0.3, floor=0.02, ev=2, hid=2, last=0.3, doubt=0.8, noise=1.4)


def expected_bias(stretch: Array, extent: ArrayLike, effect: Array, one_sided: Array, shape: Shape) -> Array:
    """Of the information, relative to it, at a whole step.

    The data measure curvature only roughly. So the response is taken to be exponential, at the rate
    that the variances show by their `stretch`, or at the parameter's own scale, of which the step
    is the root of `extent`. A large `effect` has a bias of its own.
    """
    of_effect = K['eff'] * _OF_EFFECT[shape.clocked] * effect / shape.unit
    square = jnp.maximum(jnp.maximum(K['kap'] * stretch, K['ext'] * extent), of_effect) + TINY
    return jnp.where(one_sided, jnp.sqrt(square), square)


def bound(solution: Solution, expected: Float[Array, " d"], corrected: Bool[Array, " d"]) -> Result:
    """The information per step along the directions.

    Each step has a relative bias that is `expected`. Not every slope could be `corrected` for it.
    """
    terms, rows = solution.terms, solution.deviations
    white, root = _whitening(terms.plain)
    clip, expected = unbatched_on_cpu(clip_eigenvalues), expected + K["floor"]
    usual = (expected[:, None] + expected[None]) / 4 * (1 + jnp.eye(len(expected)))

    def shrunk(gap: Array, deviations: Array, prior: Array) -> tuple[Array, Array, Array]:
        """A correction, as far as each entry is expected or stands out; its noise; and its doubt."""
        seen, scatter = _in_terms_of(white, gap), _in_terms_of(white, deviations)
        noise = jnp.sum(scatter**2, 0)
        signal = jnp.maximum(prior**2, seen**2 - K["ev"] * noise)
        share = signal / (signal + noise + TINY)
        parts = share * seen, share[None] * scatter, jnp.sqrt(share)[None] * scatter
        return tuple(_in_terms_of(root, x) for x in parts)

    of_slope = shrunk(terms.slope, rows.slope, K["prior"] * usual)
    of_covariance = shrunk(terms.covariance, rows.covariance, K["sprior"] * usual)
    made, noise, doubt = (x - y for x, y in zip(of_slope, of_covariance, strict=True))
    unclipped, sampling = terms.plain + made, rows.plain + noise
    gap, gap_rows = terms.slope - terms.covariance, rows.slope - rows.covariance
    matrix = clip(unclipped)

    shortfall = _in_terms_of(white, K["hid"] * terms.hidden + K["last"] * terms.last)
    shortfall = _in_terms_of(root, clip(shortfall))

    # A step leaves about the square of the bias that was corrected, or all of it if none could be.
    clear = jnp.abs(jnp.diag(gap)) - 2 * jnp.diag(standard_error(gap_rows))
    bias = jnp.where(corrected, clear.clip(0) / (jnp.diag(matrix) + TINY), expected).clip(0, 1)
    left = jnp.where(corrected, jnp.maximum(bias, expected) ** 2, expected)
    bent = jnp.diag(left / 4)[:, :, None] * matrix[None]
    bent += bent.mT
    errors = Errors(
        jnp.concatenate([sampling, bent, shortfall[None]]),
        unclipped - matrix + shortfall,
        jnp.concatenate([rows.plain + doubt, bent, K["doubt"] * shortfall[None]]),
        GROUPS,
    )
    trusted = _worst_error(matrix, jnp.concatenate([sampling, K["made"] * made[None]]), errors.correction) < _UNSURE
    status = flag_if(jnp.any(bias > _CURVED), Status.STEP_BIAS) | flag_if(
        ~trusted, Status.UNLEARNED
    )
    return Result(matrix, unclipped, errors, status)


def in_units(result: Result, inverse: Float[Array, "d d"]) -> Result:
    """For coordinates that `inverse` takes to steps along the directions."""
    matrix, unclipped = (_in_terms_of(inverse, x) for x in result[:2])
    errors = result.errors.map(lambda rows: _in_terms_of(inverse, rows))
    return Result(matrix, unclipped, errors, result.status)


def _in_terms_of(columns: Array, matrices: Array) -> Array:
    return einsum("ki,...kl,lj->...ij", columns, matrices, columns)


def _whitening(matrix: Array) -> tuple[Array, Array]:
    """The columns nearest to the axes in whose terms `matrix` is the identity; and their inverse."""
    scale = unit_diagonal_scale(matrix)[:, None]
    values, vectors = eigh(matrix * scale * scale.T)
    root = jnp.sqrt(jnp.abs(values) + _DAMPING)
    inverse, direct = (einsum("ik,k,jk->ij", vectors, x, vectors) for x in (1 / root, root))
    return scale * inverse, direct / scale.T


def _worst_error(matrix: Array, sampling: Array, correction: Array) -> Array:
    """About the largest relative error in any direction. NaN does not pass for a small one."""
    white = _whitening(matrix)[0]
    noise, bias = (_in_terms_of(white, x) for x in (sampling, correction))
    variance = eigh(einsum("rij,rjk->ik", noise, noise))[0][-1]
    return K["noise"] * jnp.sqrt(variance) + jnp.abs(eigh(bias)[0]).max()
