"""The limits on one run of an experiment: its size, and what the working precision can hold."""

from typing import Any

import jax.numpy as jnp
import numpy as np

# The mean relative change that rounding makes in the difference of two independent readings. At
# this value the rounding unit is about a third of the noise, which loses 1% of the information.
_BLURRED = 0.15
_LOST, _FEWEST_PAIRS = 0.4, 5  # the same at one step, where so few pairs give only a rough mean
_NOISELESS = 1e-12  # a relative difference that is itself only rounding, in float64

MOST_STEPS, MOST_CHANNELS = 2000, 16
RUN = "one run, of shape (steps,) or (steps, channels)"


def refuse_rounding(paths: np.ndarray, dtype: np.dtype, subject: str) -> None:
    """Refuse independent `(paths, time, channels)` whose noise `dtype` would round away."""
    if paths.dtype.kind == "b" or np.can_cast(paths.dtype, dtype) or len(paths) < 2:
        return
    with np.errstate(all="ignore"):
        wide = paths.astype(float)
        gaps, narrow_gaps = (np.diff(x, axis=0) for x in (wide, wide.astype(dtype).astype(float)))
        noisy = (np.abs(gaps) > _NOISELESS * np.abs(wide[1:])) & np.isfinite(narrow_gaps)
        blur = np.where(noisy, np.minimum(np.abs(narrow_gaps / gaps - 1), 1), 0)
    # Rounding counts if it blurs a whole channel a little, or any one of its steps badly.
    is_lost = (blur.sum(0) > _LOST * noisy.sum(0)) & (noisy.sum(0) >= _FEWEST_PAIRS)
    is_lost |= (blur.sum((0, 1)) > _BLURRED * noisy.sum((0, 1))) & noisy.any(0) & (blur.sum(0) > 0)
    for step, channel in np.argwhere(is_lost)[:1]:
        size, noise = (
            np.median(abs(x[noisy[:, step, channel], step, channel])) for x in (wide[1:], gaps)
        )
        raise ValueError(
            f"{subject} has readings of about {size:.3g} that vary by about {noise:.3g}, which "
            f"{np.dtype(dtype)} cannot resolve, first at step {step} of channel {channel}. "
            "Subtract a fixed value from them or rescale them, which leaves the information as it "
            "is, or enable jax_enable_x64."
        )


def as_real(values: Any, axes: int = 1) -> Any:
    """Split each complex channel into two real ones. Channels follow the first `axes` axes."""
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
            f"{subject} {shape[1]} channels, and a run may have at most {MOST_CHANNELS}. If that "
            "axis is time, transpose the run. For independent subjects, simulate one and count "
            "each as a run."
        )
