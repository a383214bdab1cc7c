"""From replicates of the squared scores to a matrix with errors."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxctw.base import jackknife
from jaxctw.base.errors import Errors, standard_error
from jaxctw.base.matrices import clip_eigenvalues
from jaxctw.base.status import Status, flag_if
from jaxctw.counting import tuning
from jaxctw.counting.flags import depth_flag
from jaxctw.estimate.assembly import Result
from jaxctw.runtime.workarounds import unbatched_on_cpu


def from_scores(
    replicates: Float[Array, "replicates d d"],
    safe_replicates: Float[Array, "replicates d d"],
    truncation: Float[Array, " d"],
    depth_change: Float[Array, " d"],
) -> Result:
    """Remove the bias of squared noise, and widen the errors by each score's relative bias.

    `safe_replicates` come from the fit with the least bias, and `truncation` is what it has left.
    """
    both = jnp.stack([replicates, safe_replicates], axis=1)
    both = (both + both.mT) / 2
    unclipped, safe = both[0] - jackknife.bias(both)
    sampling, safe_sampling = jackknife.deviations(both).swapaxes(0, 1)
    matrix = unbatched_on_cpu(clip_eigenvalues)(unclipped)
    # A score's bias need not lie along it, so even an entry near zero can take it in full.
    norms = jnp.sqrt(jnp.maximum(jnp.diag(matrix), 0))
    reach = jnp.copysign(jnp.outer(norms, norms), matrix)
    stretch = jnp.diag(tuning.TRUNCATION * truncation)[:, :, None] * reach[None, :, :] / 2
    stretch += stretch.mT
    errors = Errors(
        jnp.concatenate([sampling, stretch, tuning.DOUBT * (safe - unclipped)[None]]),
        safe - matrix,
        jnp.concatenate([safe_sampling, stretch]),
        len(sampling),
    )
    noise = jnp.diag(standard_error(safe_sampling))
    biased = jnp.any(truncation * jnp.diag(matrix) > tuning.BIAS_ERRORS * noise)
    status = flag_if(biased, Status.STEP_BIAS) | depth_flag(depth_change, jnp.diag(matrix), noise)
    return Result(matrix, unclipped, errors, status)
