"""Whether saved runs and runs that were made again differ by more than rounding."""

import jax.numpy as jnp
import numpy as np

# Machines and compilers round a reading differently, by less than the first share of its size. A
# gap of the second share of its spread from run to run still counts, unless it is in the last bits.
_ROUNDING, _VISIBLE, _LAST_BITS = 1e-4, 0.02, 4


def runs_agree(first: np.ndarray, second: np.ndarray, usual: np.ndarray) -> bool:
    """Whether two sets of runs differ only by rounding, or by what chaos makes of it.

    Each reading is compared on its own scale, which the `usual` runs at one point show.
    """
    is_float = jnp.issubdtype(first.dtype, jnp.floating)
    precision = float(jnp.finfo(first.dtype).eps) if is_float else 0
    first, second, usual = (np.atleast_3d(x.astype(float)) for x in (first, second, usual))
    if not np.array_equal(np.isfinite(first), np.isfinite(second)):
        return False
    first, second = (np.where(np.isfinite(x), x, 0) for x in (first, second))
    known = np.ma.masked_invalid(usual)
    spread = np.ma.median(abs(np.diff(known, axis=0)), 0).filled(0)
    size = np.maximum(abs(first), np.ma.median(abs(known), 0).filled(0))
    slack = np.minimum(_ROUNDING * size, np.where(spread > 0, _VISIBLE * spread, np.inf))
    slack = np.maximum(slack, _LAST_BITS * precision * size) + np.finfo(np.float32).tiny
    gaps = (abs(first - second) / slack).max(2)  # of each run at each step
    return all(_is_rounding(run) for run in gaps)


def _is_rounding(gaps: np.ndarray) -> bool:
    """Whether a run's gaps stay within their slack of 1, or pass it by growing from far less."""
    if gaps.max() <= 1:
        return True
    before = gaps[: np.argmax(gaps > 1)]
    return before.max(initial=0) > 0.1 > gaps[gaps > 0][0]
