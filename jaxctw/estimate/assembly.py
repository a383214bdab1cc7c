"""The last stage of every estimator: errors, flags, and the return to the user's units.

Estimators work in units of their steps, where all entries are of like size whatever the
parameters' own units. Clipping and the flags belong there too.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxctw.base.errors import Errors, standard_error
from jaxctw.base.matrices import near_singular
from jaxctw.base.status import FATAL, START_DIFFERS, Status, flag_if, nan_if_fatal
from jaxctw.base.tracing import namespace
from jaxctw.estimate.result import Estimate
from jaxctw.runtime.workarounds import unbatched_on_cpu

_ROUNDING = 16  # units of the last place, of the largest entry
_IDLE = 1e-4  # the squared effect of a step; a weak parameter that does act has several times more

_WEAK = 0.25  # standard error over value, on the diagonal
_CLIPPED = 0.05  # of the matrix's norm


class Result(NamedTuple):
    """What a method computes, in units of its steps. `labelled` makes an `Estimate` of it.

    Attributes:
        matrix: positive semidefinite.
        unclipped: the matrix before negative eigenvalues were clipped.
        errors: the errors of the matrix.
        status: the flags that only the method can raise.
    """

    matrix: Float[Array, "d d"]
    unclipped: Float[Array, "d d"]
    errors: Errors
    status: Int[Array, ""]


def labelled(
    result: Result, status: Array, theta: Array, steps: Array, method: str, depth: int | None = None
) -> Estimate:
    """The `Estimate` of a result. Its names and its cost are added outside the compiled program.

    A fatal flag makes it NaN, and hides the flags that follow.
    """
    errors = _with_rounding(result.errors, result.matrix)
    own_flags = matrix_flags(result.matrix, result.unclipped, errors.deviations, depth is None)
    status = _reported(status | result.status | own_flags, result.matrix)
    unit = nan_if_fatal(1 / jnp.outer(steps, steps), status)
    return Estimate(
        matrix=result.matrix * unit,
        stderr=standard_error(errors.deviations) * unit,
        steps=steps,
        status=status,
        theta=theta,
        _errors=errors.map(lambda rows: rows * unit[None]),
        names=(),
        symbols=0,
        depth=depth,
        method=method,
    )


def _with_rounding(errors: Errors, matrix: Array) -> Errors:
    """Add a row of deviations, so that no error is smaller than the arithmetic's."""
    size = _ROUNDING * jnp.finfo(matrix.dtype).eps * jnp.abs(matrix).max()
    row = jnp.full((1, *matrix.shape), size)
    return dataclasses.replace(
        errors,
        deviations=jnp.concatenate([errors.deviations, row]),
        safe_deviations=jnp.concatenate([errors.safe_deviations, row]),
    )


def _reported(status: Array, matrix: Array) -> Array:
    """The flags that a user sees: only the first cause of a failure, and no mere evidence."""
    # A start that fades is harmless, unless a parameter acts only there, as in a decay curve.
    has_idle_parameter = (status & int(Status.WEAK_SIGNAL) > 0) & (jnp.diag(matrix).min() < _IDLE)
    status |= flag_if(has_idle_parameter & (status & START_DIFFERS > 0), Status.NOT_STATIONARY)
    status &= ~START_DIFFERS
    for cause in (int(FATAL), int(Status.INVALID_ARGUMENT)):
        status = jnp.where(status & cause, status & cause, status)
    return status


@jax.jit
def failed(estimate: Estimate, flags: Int[Array, ""]) -> Estimate:
    """Give an estimate these fatal flags and NaN for its numbers, unless it has failed already."""
    status = jnp.where((flags > 0) & (estimate.status & int(FATAL) == 0), flags, estimate.status)
    return dataclasses.replace(
        estimate._map_values(lambda x: nan_if_fatal(x, status)), status=status
    )


def matrix_flags(
    matrix: Float[Array, "d d"],
    unclipped: Float[Array, "d d"],
    deviations: Float[Array, "r d d"],
    learned: bool = False,
) -> Int[Array, ""]:
    """Flag a matrix that is noisy, nearly singular or much changed by clipping."""
    xp, variance = namespace(matrix, deviations), (deviations**2).sum(0)
    weak = ~xp.all(xp.diag(variance) < (_WEAK * xp.diag(matrix)) ** 2)  # so NaN is weak too
    tolerated = xp.minimum(_CLIPPED**2 * xp.sum(matrix**2), variance.sum())
    clipped = xp.sum((matrix - unclipped) ** 2) > tolerated

    def is_singular(matrix: Array, deviations: Array) -> Array:
        return near_singular(matrix, deviations, learned)

    singular = (is_singular if xp is np else unbatched_on_cpu(is_singular))(matrix, deviations)
    flags = xp.asarray([Status.WEAK_SIGNAL, Status.CLIPPED, Status.NEAR_SINGULAR], "int32")
    return xp.sum(flags * xp.stack([weak, clipped, singular]), dtype="int32")
