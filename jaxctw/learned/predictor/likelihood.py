"""The law of one channel's next value, from the predictor's outputs."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctw.base.tracing import as_float
from jaxctw.learned.predictor.encoding import Cells
from jaxctw.learned.predictor.marginal import ATOMS

# The components as they start, in innovations: centre, log rate, log weight, and a cubic term.
# With that term a logistic law is nearly normal. Without it, a normal law's scale loses about 5%.
_COMPONENTS = ((-0.45, 0.6, 0.3, 0.015), (0.0, 0.5, -1.0, 0.0), (0.45, 0.6, 0.3, 0.015))
_OUTLIER = 1e-6  # the weight of a fixed wide law, which keeps one wild value from steering
_HUGE = 1e4  # its cube is finite
_FAR = 30.0  # a logit past which a probability is 0 or 1, and its exponential still finite


def output_count(alphabet_size: int) -> int:
    """A logit for each symbol but 0; or one an atom, a location, a scale, and three a component."""
    return alphabet_size - 1 if alphabet_size else ATOMS + 2 + 3 * len(_COMPONENTS)


def log_likelihood(
    outputs: Float[Array, "C O steps"], targets: Cells | Array
) -> Float[Array, "C steps"]:
    """The log probability of each symbol, or of each value's cell."""
    if isinstance(targets, Cells):
        return _logistic_mixture(jnp.unstack(outputs, axis=1), targets)
    logits = jnp.clip(outputs, -_FAR, _FAR)
    chosen = targets[:, None, :] == np.arange(1, logits.shape[1] + 1)[None, :, None]
    return jnp.where(chosen, logits, 0).sum(1) - jnp.log(1 + jnp.exp(logits).sum(1))


def _logistic_mixture(outputs: tuple[Array, ...], cells: Cells) -> Array:
    """A mixture of logistic laws, integrated over the cell, and of atoms.

    With `σ` the logistic function, `σ(b) - σ(a) = σ(b) σ(-a) (1 - exp(a - b))`, in which nothing
    cancels however narrow the cell is.
    """
    location, log_scale, *components = outputs[ATOMS:]
    residual, scale = cells.middle - location, _positive(log_scale)
    mass, total = as_float(0), as_float(0)
    for number, logit in enumerate(outputs[:ATOMS]):
        weight = len(_COMPONENTS) * _positive(logit)
        mass, total = mass + jnp.where(cells.atom == number, weight, 0), total + weight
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
        upper = 1 + jnp.exp(jnp.clip(-middle - half, max=_FAR))
        lower = jnp.where(cells.open_below, 1, 1 + jnp.exp(jnp.clip(middle - half, max=_FAR)))
        ratio = jnp.where(cells.open_below, 1, jnp.tanh(half))
        mass += weight * (2 * ratio / (1 + ratio)) * (1 / upper) * (1 / lower)
        total += weight
    floor = _OUTLIER * jnp.minimum(cells.width, 1) / (1 + jnp.abs(cells.middle)) ** 2
    return jnp.log(mass / total + floor + 1e-18)


def _positive(logarithm: Array) -> Array:
    return jnp.exp(jnp.clip(logarithm, -8, 8))  # so that no product of these overflows
