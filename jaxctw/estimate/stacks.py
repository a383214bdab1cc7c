"""Stacks of estimates, as a study gives: joining them, indexing them, and listing their entries.

The points of a grid may differ in their sizes and their method. Such a field is then a tuple with a
value for each point, and `_groups` holds each point's number of jackknife groups.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxctw.base.checks import data_frame
from jaxctw.base.errors import aligned
from jaxctw.base.tracing import is_traced
from jaxctw.estimate.display import flag_names

_PER_POINT = "symbols", "depth", "method"


def stacked(estimates: Sequence[Any]) -> Any:
    """Stack estimates along a new first axis, on the host."""
    if len({(estimate.names, estimate.per) for estimate in estimates}) > 1:
        raise ValueError("Estimates stack only if they have the same parameters, and one unit.")
    labels = {}
    for name in _PER_POINT:
        values = tuple(getattr(estimate, name) for estimate in estimates)
        labels[name] = values if len(set(values)) > 1 else values[0]
    groups = tuple(estimate._errors.groups for estimate in estimates)
    points_differ = len(set(groups)) > 1 or any(isinstance(x, tuple) for x in labels.values())

    errors = aligned([estimate._errors for estimate in estimates])
    alike = [
        dataclasses.replace(estimate, **labels, _errors=own)
        for estimate, own in zip(estimates, errors, strict=True)
    ]
    stack = jax.tree.map(lambda *arrays: np.stack(arrays), *alike)
    return dataclasses.replace(stack, _groups=groups if points_differ else None)


def member(stack: Any, index: Any) -> Any:
    """Index a stack of estimates along its leading axes."""
    index = index if isinstance(index, tuple) else (index,)
    if len(index) > stack.status.ndim or any(x is ... or x is None for x in index):
        raise IndexError(
            f"This holds estimates in the shape {stack.status.shape}, and only those axes can "
            "be indexed. For an entry, index its matrix."
        )
    if is_traced(index):
        return jax.tree.map(lambda x: jnp.asarray(x)[index], stack)
    points = np.arange(len(stack))[index[0]]
    found = dataclasses.replace(jax.tree.map(lambda x: x[index], stack), notes=stack.notes)
    if stack._groups is not None:
        found = _with_own_labels(found, stack, points)
    if stack._columns is not None and np.ndim(points) == 1:
        found = found._on_grid({name: _at(x, points) for name, x in stack._columns.items()})
    return found


def as_frame(stack: Any) -> Any:
    """Make a data frame with a row for each entry of each estimate in a stack."""
    shape, names = stack.status.shape, np.array(stack.names)
    rows, columns = np.triu_indices(len(names))
    *places, entry = (x.ravel() for x in np.indices((*shape, len(rows))))

    lower, upper = stack.interval()
    own: dict[str, Any] = {"row": names[rows[entry]], "column": names[columns[entry]]}
    matrices = {"value": stack.matrix, "stderr": stack.stderr, "lower": lower, "upper": upper}
    own |= {name: np.asarray(x)[..., rows, columns].ravel() for name, x in matrices.items()}
    symbols = np.reshape(stack.symbols, (-1,) + (1,) * (len(shape) - 1)) if shape else stack.symbols
    statuses, kinds = np.unique(stack.status, return_inverse=True)
    flags = np.array(list(map(flag_names, statuses)), object)[kinds.ravel()].reshape(shape)
    for name, per_member in {"status": stack.status, "flags": flags, "symbols": symbols}.items():
        own[name] = np.broadcast_to(per_member, shape).repeat(len(rows))
    return frame_with_grid(place_columns(stack._columns, places), own)


def frame_with_grid(grid: dict[str, Any], own: dict[str, Any]) -> Any:
    """Return a data frame of a grid's columns, and then a table's own."""
    return data_frame(with_grid(grid, own))


def with_grid(grid: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """Put a grid's columns before a table's own, and rename those whose names clash."""
    return {f"grid_{k}" if k in own else k: values for k, values in grid.items()} | own


def place_columns(columns: Any, places: list[np.ndarray]) -> dict[str, Any]:
    """Label each row with its place in a stack. A grid's `columns` stand for the first axis."""
    names = [*(f"axis_{k}" for k in range(len(places) - 2)), "point", "replication"]
    indices = list(zip(names[len(names) - len(places) :], places, strict=True))
    if not columns:
        return dict(indices)
    grid = {name: list(_at(values, places[0])) for name, values in columns.items()}
    return grid | dict(indices[1:])


def _with_own_labels(found: Any, stack: Any, points: Any) -> Any:
    """Give `found` the labels of the chosen `points`, from a stack whose points differ."""
    labels = {name: getattr(stack, name) for name in _PER_POINT}
    labels = {name: _at(x, points) for name, x in labels.items() if isinstance(x, tuple)}
    groups = _at(stack._groups, points)
    noise_rows = stack._errors.noise or stack._errors.groups
    errors = dataclasses.replace(found._errors, groups=int(np.min(groups)), noise=noise_rows)
    is_stack = np.ndim(points) > 0
    return dataclasses.replace(
        found, **labels, _errors=errors, _groups=groups if is_stack else None
    )


def _at(values: Sequence[Any], points: Any) -> Any:
    return tuple(values[i] for i in points) if np.ndim(points) else values[points]
