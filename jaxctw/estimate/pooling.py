"""One estimate from independent ones of the same problem."""

import dataclasses

import jax.numpy as jnp

from jaxctw.base.errors import standard_error, summed
from jaxctw.base.status import Status
from jaxctw.estimate.assembly import matrix_flags
from jaxctw.estimate.result import Estimate

ABOUT_THE_MATRIX = Status.WEAK_SIGNAL | Status.NEAR_SINGULAR | Status.CLIPPED


def pooled(estimates: list[Estimate]) -> Estimate:
    """Their mean, weighted by their symbols. Steps and other flags are those of the largest."""
    if len(estimates) == 1:
        return estimates[0]
    total = sum(estimate.symbols for estimate in estimates)
    parts = [e._errors.map(lambda x, e=e: x * (e.symbols / total)) for e in estimates]  # type: ignore[misc]
    matrix = jnp.stack([e.matrix * (e.symbols / total) for e in estimates]).sum(0)
    largest = max(estimates, key=lambda estimate: estimate.symbols)
    errors = summed(parts)
    unit = jnp.outer(largest.steps, largest.steps)
    flags = matrix_flags(
        matrix * unit, matrix * unit, errors.deviations * unit[None], largest.depth is None
    )
    return dataclasses.replace(
        largest,
        matrix=matrix,
        stderr=standard_error(errors.deviations),
        status=largest.status & ~int(ABOUT_THE_MATRIX) | flags,
        _errors=errors,
        symbols=total,
    )
