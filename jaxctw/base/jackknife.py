"""The delete-one-group jackknife.

Arrays of replicates have a leading axis of `G + 1`: the statistic of all the data, then the
statistic without each group in turn.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxctw.base.tracing import einsum, kept_sum

TINY = 1e-30


def leave_one_out(groups: Array) -> Array:
    """Stack the total of the groups' counts, and then that total less each group's."""
    total = groups.sum(0, keepdims=True)
    return jnp.concatenate([total, total - groups])


def deviations(replicates: Array) -> Array:
    """Compute `G` rows whose outer products sum to the statistic's covariance."""
    rest = replicates[1:] - replicates[:1]
    return (rest - kept_sum(rest, 0) / len(rest)) * ((len(rest) - 1) / len(rest)) ** 0.5


def variance(replicates: Array) -> Array:
    """Compute the jackknife variance of each entry of a statistic, from its replicates."""
    return jnp.sum(deviations(replicates) ** 2, 0)


def bias(replicates: Array) -> Array:
    """The statistic's bias of order 1/n. For a square of a mean it is exactly the squared noise."""
    return (len(replicates) - 2) * (replicates[1:] - replicates[:1]).mean(0)


class Norm(NamedTuple):
    """The squared norm of a noisy vector.

    Attributes:
        observed: the squared norm that was measured.
        noise: what it would be on average if the true vector were zero.
        dof: the effective number of independent components of the noise.
    """

    observed: Float[Array, ""]
    noise: Float[Array, ""]
    dof: Float[Array, ""]

    @property
    def null_spread(self) -> Array:
        """The standard deviation of `observed` if the true vector is zero."""
        return self.noise * jnp.sqrt(2 / self.dof)

    def excess(self, spreads: Array | float = 0) -> Array:
        """The true squared norm, lowered by `spreads` of `null_spread`, and at least 0."""
        return jnp.maximum(self.observed - self.noise - spreads * self.null_spread, 0)

    def significance(self) -> Array:
        """A one-sided normal score against zero, by the Wilson-Hilferty cube root."""
        variance = 2 / (9 * self.dof)
        return (jnp.cbrt(self.observed / (self.noise + TINY)) - 1 + variance) / jnp.sqrt(variance)


def squared_norm(replicates: Float[Array, "replicates cells"]) -> Norm:
    """The `Norm` of a vector statistic."""
    rows = deviations(replicates)
    gram = einsum("gc,hc->gh", rows, rows)
    noise, n = jnp.trace(gram), len(rows) - 1
    concentration = (jnp.sum((gram / (noise + TINY)) ** 2) - 1 / n) * n / (n - 1)
    dof = 1 / jnp.clip(concentration, 1 / jnp.maximum(jnp.any(rows != 0, 0).sum(), 1), 1)
    return Norm(jnp.sum(replicates[0] ** 2), noise, dof)
