"""How much of a noisy correction counts. The methods that estimate a correction share this rule."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxctw.base.jackknife import TINY


def share_to_use(squared: Array, noise: Array, expected: Array | float, evidence: float) -> Array:
    """Compute the share of a measured correction that is taken to be real.

        share = signal / (signal + noise),    signal = max(expected², squared - evidence * noise)

    `squared` is the correction's square, and `noise` its variance. This is the posterior mean under
    a normal prior of variance `signal`, and the posterior variance is `share * noise`.
    """
    signal = jnp.maximum(expected**2, squared - evidence * noise)
    return signal / (signal + noise + TINY)
