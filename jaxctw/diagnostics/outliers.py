"""Readings that a simulator could hardly have made, such as a -999 that marks a gap.

The simulated readings cannot show how far their own tails go. So each tail is continued as a power
law, with Hill's estimate of its exponent. That is about right for a heavy tail, and generous for a
light one.
"""

import numpy as np

_FALSE_ALARMS = 2e-3  # in a whole data set, if the tails are power laws
_TAIL, _FEWEST_IN_TAIL = 0.025, 10  # of the simulated readings, which give the exponent
_LEAST_HILL = 0.15  # about that of a normal law, for tails whose readings are mostly tied
_PAST_FURTHEST = 2  # times as far out as any simulated reading, since a rare event has no tail
_PAST_EDGE = 8  # mean gaps among the lowest readings; an exponential tail gets there once in 3,000
_WHOLE_BY_ROUNDING = 2**20  # from about here, float32 has few fractions
_MOST_SIMULATED = 2**21  # readings


def impossible_readings(observed: np.ndarray, simulated: np.ndarray, fewest: int = 0) -> np.ndarray:
    """Mark the observed readings that the simulator could hardly have made.

    Both arrays are `(n, steps, channels)`, with NaN for gaps. Each step has a law of its own. At
    least the `fewest` simulated runs are read, so that every design has some.
    """
    simulated = simulated[: max(_MOST_SIMULATED // simulated[0].size, 200, fewest)]
    allowed = _FALSE_ALARMS / (2 * observed.size)  # for each reading, on each side
    channels = zip(observed.T, simulated.T, strict=True)
    return np.stack([_in_channel(own.T, others.T, allowed).T for own, others in channels]).T


def _in_channel(observed: np.ndarray, simulated: np.ndarray, allowed: float) -> np.ndarray:
    """Mark the readings `(n, steps)` that are far out, negative against the rule, or not whole."""
    is_known = np.sum(~np.isnan(simulated), 0) > 2 * _FEWEST_IN_TAIL
    is_impossible = np.zeros(observed.shape, bool)
    if not is_known.any():
        return is_impossible
    seen, simulated = observed[:, is_known], simulated[:, is_known]
    pooled = np.sort(simulated[~np.isnan(simulated)])
    are_whole = np.all(pooled % 1 == 0) and np.abs(pooled).max() < _WHOLE_BY_ROUNDING

    centre = np.nanmedian(simulated, 0, keepdims=True)
    rounding = 1e-6 * np.abs(pooled).max() + 1e-30
    unit = max(np.nanmean(np.abs(simulated - centre)), are_whole, rounding)
    for side in (-1, 1):
        distances = np.nan_to_num(side * (simulated - centre)).clip(0) + unit
        is_impossible[:, is_known] |= side * (seen - centre) + unit > _limits(distances, allowed)

    lowest = pooled[: 2 * _FEWEST_IN_TAIL]
    if pooled[0] >= 0:
        is_impossible |= observed < min(pooled[0] - _PAST_EDGE * (lowest[-1] - lowest.mean()), 0)
    if are_whole and pooled[-1] > pooled[0]:
        is_impossible |= np.abs(observed - np.round(observed)) > 1e-3
    return is_impossible


def _limits(distances: np.ndarray, allowed: float) -> np.ndarray:
    """Compute for each step the distance `(1, steps)` that is passed with the `allowed` chance.

    Past the `k`-th largest of `N` distances, `t`, that chance is `(k / N) (x / t)^(-1 / hill)`.
    """
    count = max(int(_TAIL * len(distances)), _FEWEST_IN_TAIL)
    tail = np.log(np.sort(distances, 0)[-count - 1 :])
    hill = tail[1:].mean(0) - tail[0]
    hill = np.maximum(hill, max(np.median(hill), _LEAST_HILL))  # few readings may agree by chance
    limits = tail[0] + hill * np.log(count / len(distances) / allowed)
    return np.exp(np.maximum(limits, tail[-1] + np.log(_PAST_FURTHEST)).clip(max=700))[None]
