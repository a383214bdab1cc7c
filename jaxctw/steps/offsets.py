"""The parameter offsets of stored runs: a good design, and the checks on a given one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxctw.base.checks import check_positive, real_array
from jaxctw.base.labels import matched
from jaxctw.base.tracing import as_float, is_traced
from jaxctw.base.types import Parameters
from jaxctw.estimate.directions import combination
from jaxctw.simulate.parameters import flatten
from jaxctw.steps.stencil import OFFSETS

SPANNED = 1e-3
"""The least relative singular value of the offsets, with each coordinate scaled to 1."""


def suggest_offsets(steps: Parameters) -> np.ndarray:
    """Suggest where to simulate runs to store: `±step` and `±step/2` along each coordinate.

    Args:
        steps: one for each parameter, as a vector or a pytree like `theta`. A good step has an
            effect that is plain but not large. For an experiment, it moves a run by about half of
            its own spread. For a path of symbols, it changes the chances that it acts on by about
            a third. If you can run a small trial estimate, its `steps` are the best guide.

    Returns:
        `(4d, d)` offsets, whose columns are in the matrix's order: a dict's keys are sorted. Give
        each the same length, and the reference `d` times that.

    Example:
        >>> import jaxctw
        >>> jaxctw.suggest_offsets([0.4]).ravel().tolist()
        [-0.4, -0.2, 0.2, 0.4]
    """
    leaves = [real_array(leaf, "steps").ravel() for leaf in jax.tree.leaves(steps)]
    sizes = np.concatenate([np.zeros(0), *leaves])
    if not sizes.size:
        raise ValueError(f"steps={steps!r} is empty. Pass one step for each parameter.")
    check_positive(sizes, "steps")
    return np.kron(np.diag(sizes), OFFSETS[:, None]) + 0.0  # adding 0 turns -0.0 into 0.0


def checked_offsets(
    offsets: Any, runs: int, names: Sequence[str] | None
) -> tuple[Any, tuple[str, ...]]:
    """The offsets as a `(runs, d)` array, and the parameters' names."""
    array, labels = _as_array(offsets)
    if array.ndim != 2 or len(array) != runs or not array.size:
        raise ValueError(
            f"offsets has shape {array.shape}. Pass ({runs}, d): a row for each perturbed run."
        )
    d = array.shape[1]
    if labels and all(isinstance(label, str) for label in labels):
        names = labels if names is None else names
        if set(names) & set(labels):  # names that are all new only rename the columns
            array = array[:, matched(labels, names, "offsets")]
    names = tuple(f"theta[{k}]" for k in range(d)) if names is None else tuple(map(str, names))
    if len(names) != d:
        raise ValueError(f"names has {len(names)} entries, but offsets has {d} columns.")
    if not is_traced(array):
        _require_every_direction(array, names)
    return array, names


def _as_array(offsets: Any) -> tuple[Any, list[Any]]:
    """Stack the offsets with a row for each run, and return their columns' labels, if any."""
    labels = list(getattr(offsets, "columns", ()))
    if isinstance(offsets, list | tuple) and offsets and _has_names(offsets[0]):
        layout = flatten(offsets[0])[1]
        rows = [layout.flatten_like(row, f"offsets[{j}]") for j, row in enumerate(offsets)]
        offsets, labels = (jnp if is_traced(rows) else np).stack(rows), list(layout.names)
    array = as_float(offsets) if is_traced(offsets) else real_array(offsets, "offsets")
    return array[:, None] if array.ndim == 1 else array, labels


def _require_every_direction(offsets: np.ndarray, names: Sequence[str]) -> None:
    """Refuse offsets that do not span the parameters, and name the directions that they miss."""
    reach = np.abs(offsets).max(0)
    scale = np.where(reach > 0, reach, 1)
    _, values, vectors = np.linalg.svd(offsets / scale)
    rank, d = np.count_nonzero(values > SPANNED * values[0]), len(names)
    if rank < d:
        listed = "; ".join(combination(row, scale, names) for row in vectors[rank:])
        raise ValueError(
            f"offsets cannot determine the {d} x {d} matrix: no run moves along {listed}. "
            "Add runs there; jaxctw.suggest_offsets gives a full design."
        )


def _has_names(row: Any) -> bool:
    return isinstance(row, Mapping) or hasattr(row, "_fields")
