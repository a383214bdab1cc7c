"""Let a function of one matrix take a stack of them, as a study gives."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jaxctw.base.tracing import is_traced
from jaxctw.decisions.information import Unusable
from jaxctw.estimate.result import Estimate

F = TypeVar("F", bound=Callable[..., Any])


def over_stacks(function: F) -> F:
    """Let a function of one information matrix take a stack. An unusable member gives NaN."""

    @functools.wraps(function)
    def mapped(information: Any, *args: Any, **options: Any) -> Any:
        def of_member(member: Any) -> Any:
            return mapped(member, *args, **options)

        matrices = information.matrix if isinstance(information, Estimate) else information
        if getattr(matrices, "ndim", 0) <= 2:
            return function(information, *args, **options)
        if is_traced((information, args, options)):
            return jax.vmap(of_member)(information)
        stack = jax.device_get(information) if isinstance(matrices, jax.Array) else information
        results = _each_or_nan(of_member, list(stack))
        if isinstance(results[0], Estimate):
            return Estimate._stack(results)._on_grid(information._columns)
        return np.stack(results)

    return cast(F, mapped)


def _each_or_nan(function: Callable[[Any], Any], members: list[Any]) -> list[Any]:
    """Apply a function to each member, with NaN for an unusable one, unless all are so."""
    results, failure = {}, ValueError("The stack is empty.")
    for k, member in enumerate(members):
        if isinstance(member, np.ndarray) and np.isnan(member).all():
            failure = Unusable("Every matrix of the stack is NaN.")
            continue
        try:
            results[k] = function(member)
        except Unusable as error:
            failure = error
    if not results:
        raise failure
    example = next(iter(results.values()))
    return [results[k] if k in results else _nan_like(example, x) for k, x in enumerate(members)]


def _nan_like(example: Any, member: Any) -> Any:
    if not isinstance(example, Estimate):
        return np.nan * example
    return dataclasses.replace(example._map_values(lambda x: np.nan * x), status=member.status)
