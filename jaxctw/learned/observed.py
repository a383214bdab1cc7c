"""Whether a simulator could have made some observed runs, judged against its own runs at θ.

Both are float arrays `(n, steps, channels)`, in which NaN is a gap. The observed runs may come from
another θ nearby, so only what that cannot explain is reported.
"""

from collections.abc import Iterator

import numpy as np
import scipy.special

_CHANCE, _ERRORS = 1e-5, 4.5  # of a false alarm, for one test of one channel; and its normal score
_NEARBY = 10  # times as often as at θ, that a run from nearby may leave the range seen there
_SPREAD = 1.5  # a ratio of spreads past which a score is no longer straight in θ
_LIMIT = 4  # standard deviations, at which a reading is cut off so that none dominates a mean
# By the information inequality, no mean moves by more standard deviations than the length of the
# offset in the information's metric. That holds to first order, so it is given this much slack.
_SLACK = 1.5, 0.3


def differences(observed: np.ndarray, simulated: np.ndarray, distance: float) -> list[str]:
    """The first thing that is wrong with each channel. `distance` is that of the fit from θ."""
    found = []
    for channel in range(observed.shape[2]):
        own, theirs = observed[..., channel], simulated[..., channel]
        for text in (*_in_values(own, theirs), *_in_moments(own, theirs, distance))[:1]:
            found.append(f"In channel {channel}, {text}.")
    return found


def _in_values(observed: np.ndarray, simulated: np.ndarray) -> Iterator[str]:
    """Readings of a kind that none of the simulated runs has."""
    own, theirs = (x[~np.isnan(x)] for x in (observed, simulated))
    unseen = 2 / (len(simulated) + 1)

    def is_common(readings: np.ndarray, chance: float = _NEARBY * unseen) -> bool:
        runs = np.count_nonzero(readings.any(1))
        return bool(runs and scipy.special.bdtrc(runs - 1, len(readings), min(chance, 1)) < _CHANCE)

    if theirs.size == simulated.size and is_common(np.isnan(observed)):
        yield "some readings are missing, and the simulator's never are"
    if not (own.size and theirs.size):
        return
    low, high, values = theirs.min(), theirs.max(), np.unique(theirs)
    is_whole = np.all(values % 1 == 0)
    excess = np.nan_to_num(np.maximum(low - observed, observed - high))
    is_outside = excess > 1e-5 * max(abs(low), abs(high))
    # A tail as heavy as Cauchy's passes its sample's range by this much with about this chance.
    usual = np.median(excess.max(1)[is_outside.any(1)]) if is_outside.any() else 1
    if is_common(is_outside, _NEARBY * unseen * ((high - low) / (high - low + usual)) ** 2):
        yield (
            f"the readings run from {own.min():.4g} to {own.max():.4g}, and the simulator's from "
            f"{low:.4g} to {high:.4g}"
        )
    if is_whole and np.any(own % 1 != 0):
        yield f"a reading is {own[own % 1 != 0][0]:.4g}, and the simulator's are all whole numbers"
    is_new = ~np.isin(observed.astype(np.float32), values.astype(np.float32)) & ~np.isnan(observed)
    if is_whole and len(values) < len(simulated) / _NEARBY and is_common(is_new):
        yield f"readings such as {observed[is_new][0]:.4g} are common, and the simulator makes none"


def _in_moments(observed: np.ndarray, simulated: np.ndarray, distance: float) -> Iterator[str]:
    """A level, a spread or a share of gaps that the fitted θ does not explain."""
    known = np.ma.masked_invalid(simulated)
    mean, deviation = known.mean(0).filled(0)[None], known.std(0).filled(0)[None]
    scale = np.where(deviation > 0, deviation, np.inf)
    own, theirs = (
        np.nan_to_num((x - mean) / scale).clip(-_LIMIT, _LIMIT) for x in (observed, simulated)
    )
    allowed = _SLACK[0] * distance + _SLACK[1]
    if _shift(own.mean(1), theirs.mean(1)) > allowed:
        means = (np.ma.masked_invalid(x).mean() for x in (observed, simulated))
        yield "the mean reading is {:.4g}, and the simulator's is {:.4g}".format(*means)
    gaps = [np.isnan(x).mean(1) for x in (observed, simulated)]
    if _shift(*gaps) > allowed:
        yield "{:.0%} of the readings are missing, and {:.0%} of the simulator's".format(
            *map(np.mean, gaps)
        )
    if len(own) > 2 and theirs.any():
        rng = np.random.default_rng(0)  # the runs may be sorted
        apart = [np.abs(np.diff(rng.permutation(x), axis=0)).mean(1) for x in (own, theirs)]
        ratio = apart[0].mean() / apart[1].mean()
        if _shift(*apart) > 0 and not 1 / _SPREAD < ratio < _SPREAD:
            yield f"the readings spread {ratio:.2g} times as widely as the simulator's"


def _shift(own: np.ndarray, theirs: np.ndarray) -> float:
    """How far the means are apart beyond doubt, in standard deviations of `theirs`.

    The doubt is Bernstein's bound, since the mean of a few runs is far from normal.
    """
    if not (deviation := theirs.std()):
        return 0
    error = np.sqrt(max(own.var(), deviation**2) / len(own) + deviation**2 / len(theirs))
    doubt = _ERRORS * error + _ERRORS**2 / 6 * np.abs(own - theirs.mean()).max() / len(own)
    return (abs(own.mean() - theirs.mean()) - doubt) / deviation
