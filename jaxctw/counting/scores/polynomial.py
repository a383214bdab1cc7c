"""Polynomial fits through five points along a coordinate: their weights, bias and noise."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctw.base.tracing import as_float, einsum
from jaxctw.steps.stencil import OFFSETS

_NOISE_POWER = 0.75
BALANCE_POWER = 4 + _NOISE_POWER
"""The power of the width that bias over noise goes as, for centred points."""
_POSITIONS = np.linspace(0, 1, 21)


def cubic_weights(offsets: Float[Array, " 5"]) -> Float[Array, "4 5"]:
    """Row `m` gives the coefficient of `x**m` in the least-squares cubic through the points."""
    orthogonal, triangular = jnp.linalg.qr(jnp.vander(offsets, 4, increasing=True))
    return jax.scipy.linalg.solve_triangular(triangular, orthogonal.T)


def truncation_bias(centre: Array, half_width: Array, cubic: Array) -> Array:
    """The relative bias that terms past the cubic leave in the information.

    `cubic` is the cubic term relative to the linear one, over `half_width`. Later terms are taken
    to shrink as those of `log(1 + x)` do, which is as slowly as a smooth function's usually will.
    """
    fourth, fifth, _ = _slope_errors(centre / half_width)
    radius = jnp.sqrt(3 * cubic)
    return 2 * (fourth * radius**3 / 4 + fifth * radius**4 / 5)


def slope_noise(centre: Array, half_width: Array) -> Array:
    """The noise of the cubic's slope at θ, up to a factor that is the same for all stencils.

    It goes as a power of the width between -1/2, for fully coupled paths, and -1.
    """
    return _slope_errors(centre / half_width)[2] / half_width**_NOISE_POWER


def _slope_errors(position: Array) -> Array:
    """The cubic's slope at `position` in `[-1, 1]`: its error for `x**4` and `x**5`, and its noise.

    They are tabulated, so that comparing many stencils needs no batch of factorizations.
    """
    table = _slope_table()
    rows = as_float(np.expand_dims(np.arange(len(table)), tuple(range(1, position.ndim + 1))))
    place = jnp.minimum(abs(position), 1)[None] * (len(table) - 1)
    return einsum("p...,pk->k...", jnp.maximum(1 - abs(place - rows), 0), as_float(table))


@functools.cache
def _slope_table() -> np.ndarray:
    rows = []
    for at in _POSITIONS:
        offsets = np.sort(np.append(OFFSETS, at))
        slope = np.linalg.pinv(np.vander(offsets - at, 4, increasing=True))[1]
        missed = [abs(slope @ offsets**m - m * at ** (m - 1)) for m in (4, 5)]
        independent, coupled = slope @ slope, np.cumsum(slope)[:-1] ** 2 @ np.diff(offsets)
        rows.append([*missed, (independent * coupled) ** 0.25])
    table = np.array(rows)
    table[:, :2] = np.maximum.accumulate(table[:, :2])  # no real curve shares a monomial's zeros
    return table
