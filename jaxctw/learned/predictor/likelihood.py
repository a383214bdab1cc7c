"""The law of one channel's next reading, from the network's outputs."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxctw.base.tracing import as_float
from jaxctw.learned.predictor.encoding import Cells
from jaxctw.learned.predictor.marginal import CLASSES

# The components as they start, in innovations: centre, log rate, log weight, and a cubic term.
# With that term a logistic law is nearly normal. Without it, a normal law's scale loses about 5%.
_COMPONENTS = ((-0.45, 0.6, 0.3, 0.015), (0.0, 0.5, -1.0, 0.0), (0.45, 0.6, 0.3, 0.015))
_OUTLIER = 1e-6  # the weight of a fixed wide law, which keeps one wild value from steering
_HUGE = 1e4  # its cube is finite
_FAR = 30.0  # a logit past which a probability is 0 or 1, and its exponential still finite


def output_count(alphabet_size: int) -> int:
    """A logit for each class but 0. A number also has a location, a scale and a mixture."""
    return alphabet_size - 1 if alphabet_size else CLASSES - 1 + 2 + 3 * len(_COMPONENTS)


def log_likelihood(
    outputs: Float[Array, "C O steps"], classes: Int[Array, "C steps"], cells: Cells | None
) -> Float[Array, "C steps"]:
    """The log probability of each reading's class, and of its cell if it is an ordinary number."""
    logits = jnp.clip(outputs if cells is None else outputs[:, : CLASSES - 1], -_FAR, _FAR)
    chosen = classes[:, None, :] == np.arange(1, logits.shape[1] + 1)[None, :, None]
    of_class = jnp.where(chosen, logits, 0).sum(1) - jnp.log(1 + jnp.exp(logits).sum(1))
    if cells is None:
        return of_class
    of_cell = _logistic_mixture(jnp.unstack(outputs[:, CLASSES - 1 :], axis=1), cells)
    return of_class + jnp.where(cells.width > 0, of_cell, 0)


def _logistic_mixture(outputs: tuple[Array, ...], cells: Cells) -> Array:
    """A mixture of logistic laws, integrated over the cell.

    With `σ` the logistic function, `σ(b) - σ(a) = σ(b) σ(-a) (1 - exp(a - b))`, in which nothing
    cancels however narrow the cell is.
    """
    location, log_scale, *components = outputs
    residual, scale = cells.middle - location, _positive(log_scale)
    mass, total = as_float(0), as_float(0)
    for k, (centre, log_rate, log_weight, cubic) in enumerate(_COMPONENTS):
        weight, shift, sharpness = components[3 * k : 3 * k + 3]
        weight, rate = _positive(weight + log_weight), _positive(sharpness + log_rate)
        middle = (residual / scale - centre - shift) * rate
        half = cells.width / scale * rate / 2
        if cubic:  # the cell's ends go through `x + cubic x³`
            middle, half = jnp.clip(middle, -_HUGE, _HUGE), jnp.minimum(half, _HUGE)
            middle, half = (
                middle * (1 + cubic * (middle**2 + 3 * half**2)),
                half * (1 + cubic * (3 * middle**2 + half**2)),
            )
        upper = jnp.where(cells.open > 0, 1, 1 + jnp.exp(jnp.clip(-middle - half, max=_FAR)))
        lower = jnp.where(cells.open < 0, 1, 1 + jnp.exp(jnp.clip(middle - half, max=_FAR)))
        ratio = jnp.where(cells.open != 0, 1, jnp.tanh(half))
        mass += weight * (2 * ratio / (1 + ratio)) * (1 / upper) * (1 / lower)
        total += weight
    floor = _OUTLIER * jnp.minimum(cells.width, 1) / (1 + jnp.abs(cells.middle)) ** 2
    return jnp.log(mass / total + floor + 1e-18)


def _positive(logarithm: Array) -> Array:
    return jnp.exp(jnp.clip(logarithm, -8, 8))  # so that no product of these overflows
