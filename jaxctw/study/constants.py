"""A short summary of many floats, which tells a change in their last bits from a larger one.

Libraries and machines round differently, so one script can trace to constants that differ in the
last bit. A hash cannot forgive that, and the constants themselves can take gigabytes.
"""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

_SUMS = 32
_ROUNDING = 16  # float32 rounding units that a sum of one term may move; it grows as √terms


def sketch(arrays: Sequence[Any]) -> dict[str, Any]:
    """Sum the numbers with fixed random weights, each counted in float32's rounding units."""
    with np.errstate(over="ignore"):
        flat = [np.asarray(array).astype(np.float32).ravel() for array in arrays]
    values = np.concatenate([np.zeros(0, np.float32), *flat])
    units = np.where(values < 0, -1.0, 1.0) * np.abs(values).view(np.int32)
    units = np.pad(units, (0, -len(units) % _SUMS))
    noise = np.frombuffer(hashlib.shake_128().digest(2 * len(units)), "<i2") / 2**15
    weights = noise + np.where(noise < 0, -1, 1)
    sums = (weights * units).reshape(-1, _SUMS).sum(0)
    return {"count": len(values), "sums": np.rint(sums).astype(np.int64).tolist()}


def differ_by_rounding(first: dict[str, Any], second: dict[str, Any]) -> bool:
    """Whether two sketches are of the same numbers, but for their last few bits."""
    allowed = _ROUNDING * max(first["count"] / _SUMS, 1) ** 0.5
    gaps = np.abs(np.subtract(first["sums"], second["sums"]))
    return first["count"] == second["count"] and bool((gaps <= allowed).all())


def fine_sketch(arrays: Sequence[Any], sums: int = _SUMS) -> dict[str, Any]:
    """Sum numbers with random signs, exactly, in rounding units of their own type. Sums wrap."""
    flat = [np.asarray(array).ravel() for array in arrays]
    signed = (np.where(x < 0, -1, 1) * np.abs(x).view(f"i{x.itemsize}") for x in flat)
    units = np.concatenate([np.zeros(0, np.int64), *signed])
    padded = np.pad(units, (0, -len(units) % sums))
    signs = np.where(np.frombuffer(hashlib.shake_128().digest(len(padded)), "i1") < 0, -1, 1)
    totals = (signs * padded).reshape(-1, sums).sum(0)
    return {"count": len(units), "sums": totals[: len(units)].tolist()}


def within_units(first: dict[str, Any], second: dict[str, Any], units: int) -> bool:
    """Whether two fine sketches are of numbers that differ by about this many units at most."""
    if first["count"] != second["count"]:
        return False
    terms = first["count"] / max(len(first["sums"]), 1)
    gaps = np.array(first["sums"], np.int64) - np.array(second["sums"], np.int64)
    return bool(np.all(np.abs(gaps.astype(float)) <= units * max(2 * terms - 1, 1) ** 0.5))
