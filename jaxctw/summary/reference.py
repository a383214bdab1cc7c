"""The point of a grid that each point is compared with."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxctw.base.point_labels import Columns, hashable, label, label_text, rows_of


def partners(columns: Columns, reference: Mapping[str, Any]) -> np.ndarray:
    """Find for each point the one that differs from it only as `reference` says, or else -1."""
    if not isinstance(reference, Mapping) or not reference or not set(reference) <= set(columns):
        raise ValueError(
            f"reference={reference!r} must be a dict that gives a value to fields of the grid, "
            f"which has {list(columns)}. For a plain array, pass the grid as over=."
        )
    is_reference = np.all([_matches(columns[k], k, x) for k, x in reference.items()], 0)
    others = [name for name in columns if name not in reference]
    rows = rows_of(columns, others, len(is_reference))
    place_of = {rows[place]: place for place in np.flatnonzero(is_reference)}
    found = np.array([place_of.get(row, -1) for row in rows])
    if np.all(found[~is_reference] < 0) and not is_reference.all():
        raise ValueError(
            f"No point has a partner that differs from it only as reference={reference!r} says. "
            f"If some of {others} go with those fields, give them a value in reference too."
        )
    return found


def _matches(labels: list[Any], field: str, value: Any) -> list[bool]:
    """Say which labels stand for a value: the equal ones, or else those that print as it does."""
    for key in (hashable, label_text):
        if any(found := [key(x) == key(label(value)) for x in labels]):
            return found
    known = list(dict.fromkeys(map(hashable, labels)))
    raise ValueError(f"reference has {field}={value!r}, which no point has. Use one of {known}.")
