"""Whether a process has a clock: an input, a season or a trend that is the same in every path.

Independent paths of a stationary process are uncorrelated at equal times, whatever its memory. A
clock gives every pair of them the same positive covariance. The test compares the mean of those
covariances with their own scatter, so it needs no model of the memory.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Bool, Float, Int

from jaxctw.base.status import START_DIFFERS, Status, flag_if
from jaxctw.base.tracing import as_float, einsum

GROUPS = 16
"""Paths are summed in this many groups. More would cost time, and hardly lower the threshold."""

_FEWEST_GROUPS = 4  # with fewer, a slow stationary process can pass for a clock
_FALSE_ALARMS = 1e-4  # of one series, at the worst; an estimate tests up to some tens of them
_FAINT = 1e-3  # of the mean square: the last trace of a start, or rounding, is no clock

Sums = Float[Array, "series time points groups"] | Int[Array, "series time points groups"]


def symbol_sums(symbols: Int[Array, "time points paths"], groups: int, alphabet_size: int) -> Sums:
    """Three series, summed by group: the symbol, whether it has changed, and its parity.

    Path `i` is in group `i % groups`. With two letters the parity adds nothing, and is left out.
    """
    by_group = symbols.reshape(*symbols.shape[:2], symbols.shape[2] // groups, groups)
    now, before = by_group[1:], by_group[:-1]
    series = [now, now != before, now & 1][: 2 if alphabet_size == 2 else 3]
    return jnp.stack([as_float(values).sum(2) for values in series])


def clock_flags(scored: Sums, dropped: Sums) -> Int[Array, ""]:
    """From the steps that an estimate reads, and from those that it drops at a path's start."""
    return flag_if(paths_agree(scored), Status.NOT_STATIONARY) | flag_if(
        paths_agree(dropped), START_DIFFERS
    )


def paths_agree(sums: Sums) -> Bool[Array, ""] | bool:
    """Whether some series rises and falls together in all groups.

    Groups must be independent of one another. A group's points may share their random numbers.
    """
    _, steps, _, groups = sums.shape
    if groups < _FEWEST_GROUPS or steps < 2:
        return False

    def products(curves: Array) -> tuple[Array, Array]:
        """Centring afterwards saves two passes, and its rounding is far under the floor."""
        flat = as_float(curves).reshape(-1, groups)
        totals = einsum("t,tn->n", as_float(np.ones(steps)), flat.reshape(steps, -1))
        totals, raw = totals.reshape(-1, groups), einsum("ng,nh->gh", flat, flat)
        return raw - einsum("pg,ph->gh", totals, totals) / steps, jnp.trace(raw)

    centred, squares = jax.lax.map(products, sums)
    first, second = np.triu_indices(groups, 1)
    covariances = centred[:, first, second]
    # The worst case is a process so slow that each curve is one number times a common shape. The
    # share of their squares that their mean explains then has a beta law.
    share = scipy.special.betaincinv(0.5, (groups - 1) / 2, 1 - _FALSE_ALARMS)
    limit = float(groups * share - 1) / (groups - 1)
    floor = _FAINT * squares / groups
    return jnp.any(covariances.mean(1) > limit * jnp.sqrt(jnp.mean(covariances**2, 1)) + floor)
