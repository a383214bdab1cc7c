"""Match the labels of an argument with those that it must have. Every argument does so here."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np


def is_pandas(value: Any) -> bool:
    """Say whether a value is a pandas series or data frame, without importing pandas."""
    return hasattr(value, "iloc")


def index_of(value: Any) -> Any:
    """Return the index of a pandas series or data frame, and None for anything else."""
    return value.index if is_pandas(value) else None


def labels_and_values(items: Any) -> tuple[list[Any] | None, Any]:
    """The keys and the values of a dict or a pandas series. Anything else has no labels."""
    if isinstance(items, Mapping):
        return list(items), list(items.values())
    if getattr(items, "ndim", None) == 1 and is_pandas(items):
        return list(items.index), list(items)
    return None, items


def matched(given: Sequence[Hashable], wanted: Sequence[Hashable], name: str) -> list[int]:
    """Find, for each label that is `wanted`, the position of the `given` one that stands for it.

    That is the same label, or else the nearest array or subtree that holds it: `rates` stands for
    `rates.on` and for `rates[0]`.

    Raises:
        ValueError: if a label is lacking, left over or repeated. `name` is that of the argument.
    """
    places = {label: k for k, label in enumerate(given)}
    found = [places.get(label, _holder(places, label)) for label in wanted]
    faults = {
        "lacks": [label for label, k in zip(wanted, found, strict=True) if k is None],
        "has": [label for label, k in places.items() if k not in found],
        "repeats": [label for k, label in enumerate(given) if places[label] != k],
    }
    if any(faults.values()):
        listed = " and ".join(f"{verb} {labels}" for verb, labels in faults.items() if labels)
        raise ValueError(
            f"{name} is matched by name. It must have each of {list(wanted)}, but it {listed}."
        )
    return [k for k in found if k is not None]


def in_order_of(wanted: Sequence[Hashable] | None, items: Any, name: str) -> Any:
    """The values of a dict or a series in the order of the `wanted` labels, if both have labels."""
    given, values = labels_and_values(items)
    if given is None or wanted is None or given == list(wanted):
        return values
    return [values[k] for k in matched(given, wanted, name)]


def covers(whole: str, name: str) -> bool:
    """Whether `name` is `whole`, or an entry of the array or subtree `whole`."""
    return name == whole or name.startswith((f"{whole}[", f"{whole}."))


def parameter_indices(names: Sequence[str], chosen: Any) -> np.ndarray:
    """The positions of parameters given by index or by name, in the order given."""
    found: list[int] = []
    for item in [chosen] if isinstance(chosen, str | int | np.integer) else chosen:
        if isinstance(item, str):
            is_exact = item in names
            matches = [
                k for k, x in enumerate(names) if (x == item if is_exact else covers(item, x))
            ]
        else:
            matches = [k for k in range(len(names)) if item in (k, k - len(names))]
        if not matches or isinstance(item, bool | np.bool_):
            raise ValueError(
                f"There is no parameter {item!r}. Use an index, or one of {list(names)}."
            )
        found += matches
    return np.array(list(dict.fromkeys(found)), int)


def _holder(places: Mapping[Hashable, int], label: Hashable) -> int | None:
    if not isinstance(label, str):
        return None
    holders = [whole for whole in places if isinstance(whole, str) and covers(whole, label)]
    return places[max(holders, key=len)] if holders else None
