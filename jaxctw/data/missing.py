"""Readings that were not observed."""

import math
import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxctw.base.tracing import as_float


def check_missing(missing: Any) -> float | None:
    """The value that marks a missing reading, as a Python float. Every NaN becomes one object."""
    number = missing.item() if getattr(missing, "shape", None) == () else missing
    if number is None:
        return None
    if isinstance(number, numbers.Real) and not isinstance(number, bool):
        return math.nan if math.isnan(number) else float(number)
    raise TypeError(f"missing={missing!r} must be one number, such as numpy.nan or -999.")


def is_missing(values: Array, missing: float) -> Array:
    """Which readings were not observed. Each is compared in its own type."""
    if gap_of(values.dtype) is None:
        floats = values if jnp.issubdtype(values.dtype, jnp.floating) else as_float(values)
        return jnp.isnan(values) if math.isnan(missing) else floats == missing
    limits = np.iinfo(values.dtype)
    if missing.is_integer() and limits.min <= missing <= limits.max:
        return values == values.dtype.type(missing)
    return jnp.zeros(values.shape, bool)


def is_none_or_na(objects: np.ndarray) -> np.ndarray:
    """Mark the entries of an array of objects that are None or pandas's NA."""
    return np.vectorize(lambda x: x is None or type(x).__name__ == "NAType", [bool])(objects)


def gap_of(dtype: Any) -> Any:
    """What marks a gap among integers that a float could round; None for any other type."""
    if np.dtype(dtype).kind not in "iu" or np.dtype(dtype).itemsize < 4:
        return None
    return np.dtype(dtype).type(np.iinfo(dtype).min or np.iinfo(dtype).max)


def marked(values: Array, missing: float) -> Array:
    """Mark the missing readings with NaN, or with the `gap_of` wide integers.

    Any other NaN is a failure, and becomes infinite.
    """
    if (gap := gap_of(values.dtype)) is not None:
        return jnp.where(is_missing(values, missing), gap, values)
    if math.isnan(missing):
        return as_float(values)
    failed = jnp.where(jnp.isnan(values), jnp.inf, as_float(values))
    return jnp.where(is_missing(values, missing), jnp.nan, failed)


def on_host(paths: Any) -> np.ndarray:
    """Marked paths as a NumPy array, in which every gap is NaN."""
    paths = np.asarray(paths)
    gap = gap_of(paths.dtype)
    return paths if gap is None or gap not in paths else np.where(paths == gap, np.nan, paths)


def advice_on(values: np.ndarray) -> str:
    """What to pass as `missing`, if the values that are not finite mark gaps."""
    kinds = {
        "numpy.nan": np.isnan(values),
        "numpy.inf": values == np.inf,
        "-numpy.inf": values == -np.inf,
    }
    found = [name for name, places in kinds.items() if places.any()] or ["numpy.nan"]
    if len(found) > 1:
        return f"If {' and '.join(found)} all mark gaps, use only one, and pass it as missing=."
    return f"If that marks a reading that was not observed, pass missing={found[0]}."
