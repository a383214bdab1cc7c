"""Readings that were not observed."""

import math
import numbers
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxctw.base.tracing import as_float


def check_missing(missing: Any) -> float | None:
    """The value that marks a missing reading, as a Python number."""
    number = missing.item() if getattr(missing, "shape", None) == () else missing
    if number is None or (isinstance(number, numbers.Real) and not isinstance(number, bool)):
        return number if number is None else float(number)
    raise TypeError(f"missing={missing!r} must be one number, such as numpy.nan or -999.")


def is_missing(values: Array, missing: float) -> Array:
    """Which readings were not observed."""
    return jnp.isnan(values) if math.isnan(missing) else as_float(values) == missing


def marked(values: Array, missing: float) -> Array:
    """Floats, with NaN for what is missing. Any other NaN is a failure, and becomes infinite."""
    if math.isnan(missing):
        return as_float(values)
    failed = jnp.where(jnp.isnan(values), jnp.inf, as_float(values))
    return jnp.where(values == missing, jnp.nan, failed)
