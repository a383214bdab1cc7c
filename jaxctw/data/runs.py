"""Stored runs of an experiment, and the limits on one run."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxctw.base.tracing import as_float, float_dtype, is_traced
from jaxctw.data.missing import marked
from jaxctw.data.rounding import refuse_rounding

MOST_STEPS, MOST_CHANNELS = 2000, 16
RUN = "one run, of shape (steps,) or (steps, channels)"
_INSPECTED = 64  # runs, which show how large the noise is


def as_real(values: Any, axes: int = 1) -> Any:
    """Each complex channel becomes two. Channels follow the first `axes` axes."""
    if values.dtype.kind != "c" or values.ndim > axes + 1:
        return values
    xp = np if isinstance(values, np.ndarray) else jnp
    return xp.stack([values.real, values.imag], -1).reshape(*(*values.shape, 1)[:axes], -1)


def check_run(shape: tuple[int, ...], subject: str) -> None:
    """Refuse what is not one run, or is past the limits."""
    if len(shape) not in (1, 2) or 0 in shape:
        raise ValueError(
            f"{subject} shape {shape}. Expected {RUN}, with time along the first axis."
        )
    if shape[0] > MOST_STEPS:
        raise ValueError(
            f"{subject} {shape[0]:,} steps, and a run may have at most {MOST_STEPS:,}. Keep only "
            "the readings that would be taken, or use fisher_information for a stationary process."
        )
    if shape[1:] > (MOST_CHANNELS,):
        raise ValueError(
            f"{subject} {shape[1]} channels, and a run may have at most {MOST_CHANNELS}. Put time "
            "along the first axis. For independent subjects, simulate one and count each as a run."
        )


def as_runs(runs: Any, name: str, missing: float | None, shape: tuple[int, int] | None) -> Array:
    """Floats `(n, steps, channels)`, in which NaN is missing and a failed reading is infinite.

    `shape` is the steps and the channels that each run must have, if they are known.
    """
    try:
        array = jnp.asarray(runs) if is_traced(runs) else np.asanyarray(runs)
    except ValueError:
        raise ValueError(
            f"The runs of {name} differ in length. Pad them to one length with NaN, and pass "
            "missing=numpy.nan."
        ) from None
    if array.dtype.kind not in "biufc" or np.ma.is_masked(array):
        raise TypeError(
            f"{name} must hold numbers or bools. Fill a mask with NaN, and pass missing=."
        )
    if array.ndim not in (2, 3) or not len(array):
        raise ValueError(
            f"{name} has shape {array.shape}. Pass (n, steps) or (n, steps, channels), with one "
            "run in each row."
        )
    found = as_real(array.reshape(*array.shape[:2], -1), axes=2)
    check_run(found.shape[1:], f"A run of {name} has")
    if not is_traced(found):
        refuse_rounding(found[:_INSPECTED], float_dtype(), name)
    if shape is not None and found.shape[1:] != shape:
        raise ValueError(
            f"{name} has shape {array.shape}, but each of its rows must be one run of {shape[0]} "
            f"steps and {shape[1]} channels."
        )
    values = as_float(found)
    values = (
        jnp.nan_to_num(values, nan=np.inf, posinf=np.inf, neginf=np.inf)
        if missing is None
        else marked(values, missing)
    )
    if not is_traced(values) and (failed := np.isinf(values).any((1, 2))).any():
        raise ValueError(
            f"{failed.sum()} runs of {name} hold NaN or infinity, first in row {failed.argmax()}."
            " Leaving them out would bias the result. If NaN marks a reading that was not "
            "observed, pass missing=numpy.nan."
        )
    return values
