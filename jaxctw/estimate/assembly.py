"""The last stage of every estimator: errors, flags, and the return to the user's units.

Estimators work in units of their steps, where all entries are of like size whatever the
parameters' own units. Clipping and the flags belong there too.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxctw.base.errors import Errors, standard_error
from jaxctw.base.status import FATAL, START_DIFFERS, Status, flag_if, nan_if_fatal
from jaxctw.estimate.flags import matrix_flags
from jaxctw.estimate.result import Estimate

_ROUNDING = 16  # units of the last place, of the largest entry
_IDLE = 1e-4  # the squared effect of a step; a weak parameter that does act has several times more


class Result(NamedTuple):
    """An estimate in units of the steps."""

    matrix: Float[Array, "d d"]
    unclipped: Float[Array, "d d"]
    errors: Errors
    status: Int[Array, ""]


class Labels(NamedTuple):
    """The static fields of an `Estimate`."""

    names: tuple[str, ...]
    symbols: int
    depth: int | None
    method: str


def labelled(result: Result, status: Array, theta: Array, steps: Array, labels: Labels) -> Estimate:
    """The `Estimate` of a result. A fatal flag makes it NaN, and hides the flags that follow."""
    size = _ROUNDING * jnp.finfo(steps.dtype).eps * jnp.abs(result.matrix).max()
    rounding = jnp.full((1, *result.matrix.shape), size)
    errors = dataclasses.replace(
        result.errors,
        deviations=jnp.concatenate([result.errors.deviations, rounding]),
        safe_deviations=jnp.concatenate([result.errors.safe_deviations, rounding]),
    )
    status |= result.status | matrix_flags(
        result.matrix, result.unclipped, errors.deviations, labels.depth is None
    )
    # A start that fades is harmless, unless a parameter acts only there, as in a decay curve.
    is_idle = (status & int(Status.WEAK_SIGNAL) > 0) & (jnp.diag(result.matrix).min() < _IDLE)
    status |= flag_if(is_idle & (status & START_DIFFERS > 0), Status.NOT_STATIONARY)
    status &= ~START_DIFFERS
    status = jnp.where(status & int(FATAL), status & int(FATAL), status)
    status = jnp.where(status & int(Status.INVALID_ARGUMENT), int(Status.INVALID_ARGUMENT), status)
    unit = nan_if_fatal(1 / jnp.outer(steps, steps), status)
    return Estimate(
        matrix=result.matrix * unit,
        stderr=standard_error(errors.deviations) * unit,
        steps=steps,
        status=status,
        theta=theta,
        _errors=errors.map(lambda rows: rows * unit[None]),
        **labels._asdict(),
    )
