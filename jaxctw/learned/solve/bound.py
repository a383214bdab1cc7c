"""From the bounds of the nested sets to the matrix, its interval and its flags."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxctw.base.corrections import share_to_use
from jaxctw.base.errors import Errors, standard_error
from jaxctw.base.jackknife import TINY
from jaxctw.base.matrices import clip_eigenvalues, congruence
from jaxctw.base.status import Status, flag_if
from jaxctw.base.tracing import einsum
from jaxctw.estimate.assembly import Result
from jaxctw.learned.layout import Layout
from jaxctw.learned.linear import eigh
from jaxctw.learned.solve.shrinkage import (
    Whitening,
    in_terms_of,
    symmetric_whitening_of,
    whitening_of,
)
from jaxctw.learned.solve.solving import Solution, Terms
from jaxctw.runtime.workarounds import unbatched_on_cpu

# The relative bias at a whole step, over each of its three signs.
_PER_VARIANCE_CHANGE = 0.6
PER_EXTENT = 0.35
_PER_EFFECT_IN_RUN, _PER_EFFECT_IN_STEP = 0.08, 3

# A further set is expected to gain this share of what the sets since the first have gained, or at
# least this share of the information. So an easy problem is spared the noise of the later sets.
_GAIN_TO_COME, _LEAST_GAIN = 0.5, 0.01
# Variances that a set's squared gain must pass. The jackknife counts its noise twice. The late sets
# are large, and with 4 they put a weak direction 59% off by chance, with one key in a hundred.
_GAIN_EVIDENCE, _LATE_EVIDENCE, _FIRST_LATE_SET = 1, 9, 3
_LEAK = 0.03  # of a rate, that the first set is expected to leak between blocks at any step
_POOLED = 0.6  # of the bias at the whole step, that is left when the radii are pooled
# Variances that a squared correction must pass. With 6, the noise of one entry among many passed in
# some estimates, which raised the error of rates by a twelfth.
_BIAS_EVIDENCE = 12
# What the features miss is taken to be this share of what the last set adds, and to have this
# relative error. The true share is near 1 where hidden states matter, and near 0 elsewhere.
_MISSED, _MISSED_DOUBT = 0.6, 0.6
_CURVED = 0.35  # a relative correction past which the extrapolation is not trusted
_UNSURE = 0.25  # the relative error in some direction at which an estimate is flagged
# A random symmetric matrix's norm is 1 to 2 times the root of its mean square. One number's error
# has longer tails.
_WORST_NOISE, _WORST_NOISE_OF_ONE = 1.4, 2.4


class Selection(NamedTuple):
    """How far each nested set counts, along each whitened axis. The first always does."""

    whitening: Whitening
    shares: Float[Array, "sets d"]

    def weighted(self, gains: Float[Array, "... sets d d"], power: float = 1) -> Array:
        """Each set's gain, times that `power` of its shares."""
        roots = self.shares ** (power / 2)
        on_axes = self.whitening.to_axes(gains)
        shares = jnp.broadcast_to(roots[:, :, None] * roots[:, None, :], on_axes.shape)
        return self.whitening.from_axes(shares * on_axes)

    def total(self, gains: Float[Array, "... sets d d"], power: float = 1) -> Array:
        """Sum the sets' gains, each times that `power` of its shares."""
        return self.weighted(gains, power).sum(-3)


def select_sets(solution: Solution) -> Selection:
    """Compute the share by which each nested set's gain counts, along each whitened axis.

    The share is `signal / (signal + noise)`, so a set counts as far as it stands out from its
    noise.
    """
    gains, deviations = solution.terms.plain, solution.deviations.plain
    # A direction that only the later sets inform must not seem empty.
    informed = _clipped(gains[0]) + _clipped(gains[1:].sum(0))
    whitening = symmetric_whitening_of(_above_noise(informed, deviations[:, 0]))
    measured = whitening.diagonal(gains).clip(0)  # a true gain is never negative
    noise = jnp.sum(whitening.diagonal(deviations) ** 2, 0)
    shares, gained = [jnp.ones_like(measured[0])], jnp.zeros_like(measured[0, 0])
    for number, (gain, own_noise) in enumerate(zip(measured[1:], noise[1:], strict=True), 1):
        evidence = _GAIN_EVIDENCE if number < _FIRST_LATE_SET else _LATE_EVIDENCE
        expected = jnp.maximum(_GAIN_TO_COME * gained, _LEAST_GAIN)
        shares.append(share_to_use(gain**2, own_noise, expected, evidence))
        gained += jnp.mean(shares[-1] * gain)
    return Selection(whitening, jnp.stack(shares))


def score_weights(
    solution: Solution, selection: Selection
) -> tuple[Float[Array, "m d"], Float[Array, "d d"]]:
    """Compute the features' weights in the score, and the slope of its mean, per step.

    The noise of a set's weights cancels in its gain, but not in a run's score. So there a set
    counts by its gain over the variance that it adds.
    """
    weights, (axes, inverse) = solution.weights, selection.whitening
    gains = selection.whitening.diagonal(selection.weighted(solution.terms.plain))
    variances = selection.whitening.diagonal(weights.variance)
    shares = (gains / (variances + TINY)).clip(0, 1).at[0].set(1)
    shrinking = einsum("ki,si,il->skl", axes, shares, inverse)
    return (
        einsum("smk,skl->ml", weights.values, shrinking),
        einsum("skj,skl->jl", shrinking, weights.response),
    )


def expected_bias(
    variance_change: Array,
    extent: ArrayLike,
    effect: ArrayLike,
    one_sided: ArrayLike,
    layout: Layout,
) -> Float[Array, " d"]:
    """Predict the relative bias that a step of full length puts in the information.

    On two sides it is `b = max(0.6 variance_change, 0.35 extent, c effect)`, and on one side
    `sqrt(b)`. The factor `c` is 0.08 for a run, and 3 over the length of a block for a process.

    The data measure curvature only roughly. So the response is taken to be exponential, at the rate
    that the features' variances show, or at the parameters' own scale, against which the step's
    square is `extent`. A large `effect`, the information in the step, has a bias of its own.
    """
    per_effect = _PER_EFFECT_IN_RUN if layout.is_experiment else _PER_EFFECT_IN_STEP / layout.unit
    of_curve = jnp.maximum(_PER_VARIANCE_CHANGE * variance_change, PER_EXTENT * extent)
    square = jnp.maximum(of_curve, per_effect * effect) + TINY
    return jnp.where(one_sided, jnp.sqrt(square), square)


def result_of(
    solution: Solution,
    selection: Selection,
    expected: Array,
    corrected: Bool[Array, " d"],
    is_rate: bool = False,
    unlearned: ArrayLike = 0,
) -> Result:
    """Compute the information per step along the directions, with its errors and flags.

    Each step has a relative bias that is `expected`. Not every slope could be `corrected` for it.
    Noise in the features themselves is expected to have lost the `unlearned` information.
    """
    terms: Terms = jax.tree.map(selection.total, solution.terms)
    deviations: Terms = jax.tree.map(selection.total, solution.deviations)
    correction = _correction(terms, deviations, expected + _LEAK * is_rate)
    unclipped = terms.plain + correction.made
    matrix = _clipped(unclipped)
    whitening = whitening_of(_above_noise(matrix, deviations.plain))

    def positive_part(gain: Array) -> Array:
        return whitening.from_axes(_clipped(whitening.to_axes(gain)))

    gains = solution.terms.plain
    left_out = positive_part(gains.sum(0) - terms.plain)
    last_gain = selection.weighted(gains)[solution.measured_sets - 1]
    beyond = positive_part(terms.hidden + _MISSED * last_gain) + unlearned
    missed = left_out + beyond

    # A step leaves about the square of the bias that was corrected, or all of it if none could be.
    certain = jnp.diag(jnp.abs(terms.slope) - 2 * standard_error(deviations.slope)).clip(0)
    bias = jnp.where(corrected, certain / (jnp.diag(matrix) + TINY), expected).clip(0, 1)
    remaining = jnp.where(corrected, jnp.maximum(bias, expected) ** 2, expected)
    of_bias = jnp.diag(remaining / 4)[:, :, None] * matrix[None]
    doubts = jnp.concatenate([of_bias + of_bias.mT, (left_out + _MISSED_DOUBT * beyond)[None]])

    # The interval also has the doubt about what was not used, as a posterior would.
    sampling = deviations.plain + correction.sampling
    posterior = selection.total(solution.deviations.plain, power=0.5) + correction.posterior
    errors = Errors(
        deviations=jnp.concatenate([sampling, doubts]),
        correction=missed,
        safe_deviations=jnp.concatenate([posterior, doubts]),
        groups=len(sampling),
    )

    worst = _worst_error(whitening, posterior, missed) + jnp.where(corrected, 0, expected).max()
    is_sure = (worst < _UNSURE) & (solution.measured_sets == len(gains))  # false for NaN
    status = flag_if(jnp.any(bias > _CURVED), Status.STEP_BIAS)
    status |= flag_if(~is_sure, Status.UNLEARNED)
    return Result(matrix, unclipped, errors, status)


def in_units(result: Result, to_steps: Float[Array, "d d"]) -> Result:
    """Express a result in the coordinates that `to_steps` takes to steps along the directions."""
    matrix, unclipped = (congruence(x, to_steps) for x in (result.matrix, result.unclipped))
    errors = result.errors.map(lambda rows: in_terms_of(to_steps, rows))
    return Result(matrix, unclipped, errors, result.status)


class _Correction(NamedTuple):
    """The correction that is made for the steps' bias, and the deviations that it adds."""

    made: Float[Array, "d d"]
    sampling: Float[Array, "G d d"]
    posterior: Float[Array, "G d d"]


def _correction(terms: Terms, deviations: Terms, expected: Array) -> _Correction:
    """Correct the bias of the steps, as far as it was expected or stands out from its noise.

    On the whitened axes, each entry of the measured correction counts by its `share_to_use`.
    """
    whitening = whitening_of(_above_noise(terms.plain, deviations.plain))
    along_axes = einsum("ik,ki,i->k", whitening.axes, whitening.inverse, expected)
    pooled = _POOLED * along_axes
    expected_entries = (pooled[:, None] + pooled[None]) / 4 * (1 + jnp.eye(len(expected)))

    measured = whitening.to_axes(jnp.stack([terms.slope, terms.covariance]))
    rows = whitening.to_axes(jnp.stack([deviations.slope, deviations.covariance], 1))
    shares = share_to_use(measured**2, jnp.sum(rows**2, 0), expected_entries[None], _BIAS_EVIDENCE)
    return _Correction(
        made=whitening.from_axes(jnp.sum(shares * measured, 0)),
        sampling=whitening.from_axes(jnp.sum(shares[None] * rows, 1)),
        posterior=whitening.from_axes(jnp.sum(jnp.sqrt(shares)[None] * rows, 1)),
    )


def _above_noise(matrix: Array, deviations: Array) -> Array:
    """Raise each diagonal entry to its standard error, for a matrix that is used to whiten.

    A step along a flat direction has an information that is zero but for noise. Whitening by that
    would magnify its row without limit, and the errors of the other directions with it.
    """
    return matrix + jnp.diag(jnp.diag(standard_error(deviations) - matrix).clip(0))


def _clipped(matrix: Array) -> Array:
    return unbatched_on_cpu(clip_eigenvalues)(matrix)


def _worst_error(whitening: Whitening, deviations: Array, missed: Array) -> Array:
    """Approximate the largest relative error in any direction of θ.

        error = c sqrt(λ_max(Σ_r D_r²)) + λ_max(missed)

    The deviations `D_r` and the missed information are whitened by the estimate.
    """
    noise = whitening.to_axes(deviations)
    variance = eigh(einsum("rij,rjk->ik", noise, noise))[0][-1]
    factor = _WORST_NOISE if len(missed) > 1 else _WORST_NOISE_OF_ONE
    return factor * jnp.sqrt(variance) + eigh(whitening.to_axes(missed))[0][-1]
