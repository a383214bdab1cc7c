"""The information of several independent experiments, which adds."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxctw.base.checks import positive_number, real_array
from jaxctw.base.errors import Errors, standard_error, summed
from jaxctw.base.labels import in_order_of, labels_and_values
from jaxctw.base.matrices import unit_diagonal_scale
from jaxctw.base.status import Status
from jaxctw.base.tracing import as_float, is_traced, namespace, nan_unless, product
from jaxctw.base.types import Numbers
from jaxctw.decisions.information import (
    Fitted,
    Information,
    InformationLike,
    as_information,
    priors_in,
    require_prior_once,
)
from jaxctw.estimate.assembly import matrix_flags
from jaxctw.estimate.result import Estimate

_ABOUT_THE_MATRIX = Status.WEAK_SIGNAL | Status.NEAR_SINGULAR | Status.CLIPPED
_SAME_POINT = 0.01  # of a step


def combine(
    experiments: Sequence[InformationLike] | Estimate, counts: Numbers | None = None
) -> Any:
    """The information `Σ counts[k] * experiments[k]` of independent experiments made together.

    If any is an estimate, so is the result, with the errors and the flags carried along. It is
    the information of the whole set, so its Cramér-Rao bound is `cramer_rao(total, 1)`.

    Args:
        experiments: estimates or matrices over the same parameters, or a stack of estimates from
            `replicate`. Estimates must be all per run or all per time step. Their errors are taken
            to be independent, so make them with different keys. Data frames are matched by their
            labels, and the result is in the order of the first estimate or frame. A dict or a
            pandas series gives each experiment a label.
        counts: how often each is made. By default, once. A dict or a series is matched by label.

    Example:
        >>> import jaxctw
        >>> jaxctw.combine([[[1, 0], [0, 0]], [[1, 1], [1, 1]]], [30, 10]).tolist()
        [[40.0, 10.0], [10.0, 10.0]]
    """
    parts = comparable(unstacked(experiments, "experiments"), "experiments")
    weights = _checked_counts(for_each(experiments, counts, "counts"), len(parts))
    require_prior_once(parts, weights, "combine")
    like = next((part for part in parts if not isinstance(part.given, jax.Array)), parts[0])
    like = next((part for part in parts if part.estimate), like)
    return like.returned(weighted_sum(parts, weights))


def weighted_sum(parts: Sequence[Information], weights: Any) -> Any:
    """Sum informations that have been checked, with these weights, and combine their errors."""
    matrices = [part.matrix for part in parts]
    xp = namespace(matrices, weights)
    matrix = product("n,nij->ij", weights, xp.stack(matrices))
    estimates = [part.estimate for part in parts if part.estimate is not None]
    counts = [n for n, part in zip(weights, parts, strict=True) if part.estimate is not None]
    if not estimates:
        return matrix

    errors = summed([_times(n, x._errors) for n, x in zip(counts, estimates, strict=True)])
    statuses = xp.stack([x.status * (n > 0) for n, x in zip(counts, estimates, strict=True)])
    inherited = xp.bitwise_or.reduce(statuses) & ~int(_ABOUT_THE_MATRIX)
    # No label may depend on the order. A sum is judged as counted if any part of it was.
    is_learned = all(x.is_learned for x in estimates)
    scale = unit_diagonal_scale(matrix)
    unit = xp.outer(scale, scale)
    own = matrix_flags(matrix * unit, matrix * unit, errors.deviations * unit[None], is_learned)

    first = next((x.estimate for x in parts if x.estimate and x.row_names), estimates[0])
    return dataclasses.replace(
        first,
        matrix=matrix,
        stderr=standard_error(errors.deviations),
        steps=xp.stack([x.steps for x in estimates]).min(0),
        status=inherited | own,
        names=next((part.names for part in parts if part.row_names), first.names),
        symbols=sum(x.symbols for x in estimates),
        depth=max((x.depth for x in estimates if x.depth is not None), default=None),
        method=" and ".join(sorted({x.method for x in estimates})),
        notes=(f"One {first.per} here is the whole set of experiments that were combined.",),
        _errors=errors,
        _priors=priors_in(parts, weights),
        _fitted_to=None,
    )


def check_known(known: Any, n: Any) -> float:
    """Check that `known` and `n` come together, and return the runs that are still to be made."""
    if (known is None) != (n is None):
        raise TypeError(
            "known and n go together: what is already known, and how many runs are still to be "
            "made. Pass both, or neither."
        )
    return 1 if n is None else positive_number(n, "n")


def with_known(information: Information, known: Any, n: Any) -> Information:
    """The information of `n` runs and of what is already `known`, for each of those runs."""
    if known is None:
        require_prior_once([information], [n], "This n")
        return information
    parts = information_and_known(information, known)
    total = weighted_sum(parts, namespace(n).asarray([1, 1 / n]))
    found = as_information(total)
    least = max(part.singular_below for part in parts)
    names = next((part.names for part in parts if part.row_names), information.names)
    return dataclasses.replace(found, names=names, singular_below=least, given=information.given)


def information_and_known(information: Information, known: Any) -> list[Information]:
    """Return the information and the sum of what is `known`, with their rows in one order.

    What is known may have been measured at another θ.
    """
    require_prior_once([information], [0], "known=")
    parts = [_whole(item) for item in _listed(known)]
    for part in parts:
        if len(part.matrix) != len(information.matrix):
            raise ValueError(
                f"known is over {len(part.matrix)} parameters, and the information over "
                f"{len(information.matrix)}. Give it a row of zeros for each that it says nothing "
                "of."
            )
    names = next((part.row_names for part in (information, *parts) if part.row_names), None)
    parts = [part.in_order(names, "information and known") for part in parts]
    held = dataclasses.replace(
        next((part for part in parts if part.row_names), parts[0]),
        matrix=sum(part.matrix for part in parts),
        estimate=None,
        singular_below=max(part.singular_below for part in parts),
    )
    return [information, held]


def _listed(known: Any) -> list[Any]:
    """Return the parts of what is known. A list of rows of numbers is one matrix."""

    def is_whole(item: Any) -> bool:
        return isinstance(item, Fitted | Estimate) or np.ndim(item) == 2

    return list(known) if isinstance(known, list | tuple) and any(map(is_whole, known)) else [known]


def _whole(known: Any) -> Information:
    """Check one part of what is known, which must be the information in all of its data."""
    if isinstance(known, Fitted):
        return known._as_known()
    if isinstance(known, Estimate) and known._fitted_to is not None:
        raise ValueError(
            f"known is a fit's information, which is per {known.per}, so it would count as one "
            f"{known.per}. Pass the fit itself, which holds all of its {known._fitted_to}."
        )
    return as_information(known, "known")


def unstacked(items: Any, name: str) -> list[Any]:
    """One item for each experiment. The replications of a study over a grid are averaged."""
    if not isinstance(items, Estimate):
        items = labels_and_values(items)[1]
        if not hasattr(items, "__len__") or not len(items):
            raise TypeError(f"{name} must be a list of estimates or matrices, with at least one.")
        return list(items)
    if items.status.ndim not in (1, 2):
        raise TypeError(
            f"{name} has the batch shape {items.status.shape}. Pass a list of estimates, or what "
            "replicate(..., over=designs) returns."
        )
    stack = items if is_traced(items) or items._groups else jax.device_get(items)
    return [mean_of(point) if point.status.ndim else point for point in stack]


def for_each(experiments: Any, values: Any, name: str) -> Any:
    """One value for each experiment, in their order. Those of a list have the labels 0, 1, 2..."""
    labels, given = labels_and_values(experiments)[0], labels_and_values(values)[0]
    if labels is None and given is not None and set(given) == set(range(len(given))):
        labels = sorted(given)
    if labels is None and isinstance(values, Mapping):
        raise TypeError(f"{name} has labels, and the experiments have none. Pass a dict of them.")
    return in_order_of(labels, values, name)


def mean_of(replications: Estimate) -> Estimate:
    """One estimate from independent ones of the same problem."""
    count = len(replications)
    mean = weighted_sum([as_information(x) for x in replications], np.full(count, 1 / count))
    return dataclasses.replace(mean, notes=())


def comparable(items: list[Any], name: str) -> list[Information]:
    """Check that the items are about the same parameters, at one point and in one unit."""
    parts = [as_information(item, f"{name}[{k}]") for k, item in enumerate(items)]
    named = sorted((x for x in parts if x.row_names), key=lambda part: part.estimate is None)
    if len({len(part.matrix) for part in parts}) > 1:
        raise ValueError(
            f"The {name} are over different parameters: {[*map(list, {x.names for x in parts})]}. "
            "Give every simulator the same theta, even if it does not use all of it."
        )
    parts = [part.in_order(named[0].names if named else None, name) for part in parts]
    estimates = [part.estimate for part in parts if part.estimate is not None]
    if len({estimate.per for estimate in estimates}) > 1:
        raise ValueError(
            f"Some of the {name} are per run and some are per time step, and a rate cannot be "
            "added to a total. For a recording of n steps, pass n * estimate.matrix."
        )
    known = [e for e in estimates if not is_traced(e) and np.isfinite(e.theta).all()]
    for estimate in known[1:]:
        if np.any(np.abs(estimate.theta - known[0].theta) > _SAME_POINT * known[0].steps):
            raise ValueError(
                f"The {name} were estimated at different points: theta={known[0].theta} and "
                f"theta={estimate.theta}. If you mean to mix those, pass their matrices."
            )
    return parts


def _times(count: Any, errors: Errors) -> Errors:
    return errors.map(lambda rows: count * rows)


def _checked_counts(counts: Any, size: int) -> Any:
    if counts is None:
        return np.ones(size)
    values = as_float(counts) if is_traced(counts) else real_array(counts, "counts")
    if values.shape != (size,) or not (is_traced(values) or (values >= 0).all()):
        raise ValueError(f"counts={counts!r} must be {size} numbers, none of them negative.")
    return nan_unless(values >= 0, values) if is_traced(values) else values
