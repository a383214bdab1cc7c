"""Check a study by its results: run some stored tasks again, at every grid point."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxctw.study.checkpoint import Part
from jaxctw.study.results import Results

_MOST_REPLICATIONS = 4  # at each point
_MOST_SHARE = 0.1  # of the stored replications, though always one
_SCALE_REPLICATIONS = 64  # enough to show the size of an entry
# Devices and releases round differently. An entry may move by this many times the root of its
# type's precision, relative to its own largest value at that grid point. That is 1e-3 in float32.
_ROUNDING = 3


def tasks_to_check(done: np.ndarray, points: int, batch: int) -> np.ndarray:
    """Which stored tasks to run again: the first few of each point, and at least a batch."""
    by_point = done.reshape(-1, points)
    count = np.clip(int(_MOST_SHARE * by_point.sum(0).max()), 1, _MOST_REPLICATIONS)
    return (by_point & (by_point.cumsum(0) <= max(count, batch // points))).ravel()


def first_difference(stored: Results, fresh: Part, structure: dict[str, Any]) -> int:
    """The first task of `fresh` whose public results are not those stored, up to rounding.

    It is -1 if there is none.
    """
    points = stored.points or 1
    rows = fresh.stop // points + _SCALE_REPLICATIONS
    agree = np.ones(fresh.stop - fresh.start, bool)
    for whole, new, public in zip(stored.leaves, fresh.leaves, _public(structure), strict=True):
        if not public or not new.size:
            continue
        old = whole[fresh.start : fresh.stop]
        same = old == new
        if old.dtype.kind not in "biu":
            wide = complex if old.dtype.kind == "c" else float
            sizes = np.abs(whole.reshape(-1, points, new[0].size)[:rows].astype(wide))
            largest = np.where(np.isfinite(sizes), sizes, 0).max(0)
            slack = _ROUNDING * float(jnp.finfo(old.dtype).eps) ** 0.5 * largest
            slack = slack[np.arange(fresh.start, fresh.stop) % points].reshape(new.shape)
            same = np.isclose(old.astype(wide), new.astype(wide), 0, slack, equal_nan=True)
        agree &= same.reshape(len(same), -1).all(1)
    return -1 if agree.all() else fresh.start + int(np.argmin(agree))


def _public(node: dict[str, Any], public: bool = True) -> Iterator[bool]:
    """For each array, whether it is outside the private fields of this library's results."""
    if node["type"] == "array":
        yield public
    for key, child in zip(node.get("keys", ()), node.get("children", ()), strict=True):
        yield from _public(child, public and not (node["type"] == "record" and key[0] == "_"))
