"""The flags that depend on the matrix alone, whatever the method."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxctw.base.matrices import near_singular
from jaxctw.base.status import Status, flag_if
from jaxctw.runtime.workarounds import unbatched_on_cpu

_WEAK = 0.25  # standard error over value, on the diagonal
_CLIPPED = 0.05  # of the matrix's norm


def matrix_flags(
    matrix: Float[Array, "d d"],
    unclipped: Float[Array, "d d"],
    deviations: Float[Array, "r d d"],
    learned: bool = False,
) -> Int[Array, ""]:
    """Flags about the matrix and its errors."""
    variance = jnp.sum(deviations**2, 0)
    weak = ~jnp.all(jnp.diag(variance) < (_WEAK * jnp.diag(matrix)) ** 2)  # so NaN is weak too
    change = jnp.sum((matrix - unclipped) ** 2)
    clipped = change > jnp.minimum(_CLIPPED**2 * jnp.sum(matrix**2), variance.sum())
    singular = unbatched_on_cpu(lambda *x: near_singular(x[0], x[1], learned))(matrix, deviations)
    return (
        flag_if(weak, Status.WEAK_SIGNAL)
        | flag_if(clipped, Status.CLIPPED)
        | flag_if(singular, Status.NEAR_SINGULAR)
    )
