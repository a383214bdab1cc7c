"""The two tests of whether a process is stationary.

`paths_agree` looks for a clock: an input, a season or a trend that is the same in every path. It
sees any pattern in time, but needs a clear one. `start_differs` compares the start of the paths
with the rest. It sees only that, and so sees a transient that is too faint or too short for the
first.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Bool, Float, Int

from jaxctw.base.status import START_DIFFERS, Status, flag_if
from jaxctw.base.tracing import as_float, einsum, namespace

GROUPS = 16
"""Paths are summed in this many groups. More would cost time, and hardly lower the threshold."""

_FEWEST_GROUPS = 4  # with fewer, a slow stationary process can pass for a clock
_FALSE_ALARMS = 1e-4  # of one series, at the worst; an estimate tests up to some tens of them
_FEW_EVENTS = 2  # which are never evidence, however rare they are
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
    """Flag a clock in the steps that an estimate reads, or in those that it drops at the start."""
    return flag_if(paths_agree(scored), Status.NOT_STATIONARY) | flag_if(
        paths_agree(dropped), START_DIFFERS
    )


def paths_agree(sums: Sums) -> Bool[Array, ""] | bool:
    """Whether some series rises and falls together in all groups.

    Independent paths of a stationary process are uncorrelated at equal times, whatever its memory.
    A clock gives every pair of them the same positive covariance. The test compares the mean of
    those covariances with their own scatter, so it needs no model of the memory. Groups must be
    independent of one another, but a group's points may share their random numbers.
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


def start_differs(
    early: Any, early_steps: Any, groups: Any, group_steps: Any, false_alarms: float
) -> Any:
    """Whether some event is counted early in the paths more or less often than elsewhere.

    Args:
        early: `(events,)`, their counts at the start of all paths.
        early_steps: how many steps that is.
        groups: `(G, events)`, their counts in stretches that are about independent.
        group_steps: `(G,)`, how many steps each has.
        false_alarms: the chance of one, for all the events together.
    """
    xp, total, steps = namespace(early, groups), groups.sum(0), group_steps.sum()
    scatter = groups - xp.outer(group_steps / steps, total)  # the groups may differ in size
    variance_of_total = xp.maximum(
        len(groups) * scatter.var(0, ddof=1), total * (1 - total / steps)
    )
    share = early_steps / steps
    noise = xp.sqrt(variance_of_total * share * (1 + share))
    limit = -scipy.special.stdtrit(len(groups) - 1, false_alarms / (2 * total.size))
    return xp.any(xp.abs(early - share * total) > limit * noise + _FEW_EVENTS)
