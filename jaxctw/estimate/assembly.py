"""The last stage of every estimator: errors, flags, and the return to the user's units.

Estimators work in units of their steps, where all entries are of like size whatever the
parameters' own units. Clipping and the flags belong there too.
"""

import dataclasses
import functools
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
    """An estimate in units of the steps."""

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
    size = _ROUNDING * jnp.finfo(steps.dtype).eps * jnp.abs(result.matrix).max()
    rounding = jnp.full((1, *result.matrix.shape), size)
    errors = dataclasses.replace(
        result.errors,
        deviations=jnp.concatenate([result.errors.deviations, rounding]),
        safe_deviations=jnp.concatenate([result.errors.safe_deviations, rounding]),
    )
    status |= result.status | matrix_flags(
        result.matrix, result.unclipped, errors.deviations, depth is None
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
        names=(),
        symbols=0,
        depth=depth,
        method=method,
    )


@jax.jit
def failed(estimate: Estimate, flags: Int[Array, ""]) -> Estimate:
    """NaN with these fatal flags, if there are any, and if it has not failed already."""
    status = jnp.where((flags > 0) & (estimate.status & int(FATAL) == 0), flags, estimate.status)
    names = "matrix", "stderr", "_errors"
    values = jax.tree.map(
        lambda x: nan_if_fatal(x, status), {x: getattr(estimate, x) for x in names}
    )
    return dataclasses.replace(estimate, status=status, **values)


def matrix_flags(
    matrix: Float[Array, "d d"],
    unclipped: Float[Array, "d d"],
    deviations: Float[Array, "r d d"],
    learned: bool = False,
) -> Int[Array, ""]:
    """Flags about the matrix and its errors."""
    xp, variance = namespace(matrix, deviations), (deviations**2).sum(0)
    weak = ~xp.all(xp.diag(variance) < (_WEAK * xp.diag(matrix)) ** 2)  # so NaN is weak too
    clipped = xp.sum((matrix - unclipped) ** 2) > xp.minimum(
        _CLIPPED**2 * xp.sum(matrix**2), variance.sum()
    )
    test = functools.partial(near_singular, learned=learned)
    singular = (test if xp is np else unbatched_on_cpu(lambda *x: test(*x)))(matrix, deviations)
    flags = Status.WEAK_SIGNAL, Status.CLIPPED, Status.NEAR_SINGULAR
    return xp.sum(xp.asarray(flags, "int32") * xp.stack([weak, clipped, singular]), dtype="int32")
