"""Readings that the working precision cannot hold."""

import numpy as np

# The mean relative change that rounding makes in the difference of two independent readings. At
# this value the rounding unit is about a third of the noise, which loses 1% of the information.
_BLURRED = 0.15
_NOISELESS = 1e-12  # a relative difference that is itself only rounding, in float64


def refuse_rounding(paths: np.ndarray, dtype: np.dtype, subject: str) -> None:
    """Refuse independent `(paths, time, channels)` whose noise `dtype` would round away."""
    if paths.dtype.kind == "b" or np.can_cast(paths.dtype, dtype) or len(paths) < 2:
        return
    with np.errstate(all="ignore"):
        wide = paths.astype(float)
        gaps, narrow_gaps = (np.diff(x, axis=0) for x in (wide, wide.astype(dtype).astype(float)))
        noisy = (np.abs(gaps) > _NOISELESS * np.abs(wide[1:])) & np.isfinite(narrow_gaps)
        blur = np.where(noisy, np.minimum(np.abs(narrow_gaps / gaps - 1), 1), 0)
    for channel in np.flatnonzero(blur.sum((0, 1)) > _BLURRED * noisy.sum((0, 1))):
        size, noise = (
            np.median(abs(x[..., channel][noisy[..., channel]])) for x in (wide[1:], gaps)
        )
        raise ValueError(
            f"{subject} has readings of about {size:.3g} that vary by about {noise:.3g}, which "
            f"{np.dtype(dtype)} cannot resolve. Subtract a fixed value from them or rescale them, "
            "which leaves the information as it is, or enable jax_enable_x64."
        )
