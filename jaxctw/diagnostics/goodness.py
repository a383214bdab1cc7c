"""Could a simulator have made these data? A few statistics that a person can read, and one p-value.

Each statistic is a mean over runs, or over stretches of a series. Its law in data sets of the same
size comes from resampling simulated ones. What the score explains of it is taken off, since a fit
has matched that part. The p-value is that of the largest discrepancy, so it allows for their
number.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.special

from jaxctw.base.tracing import float_dtype
from jaxctw.diagnostics.samples import Sample

_DATA_SETS = 1999  # that are resampled; the least p-value is then 0.0005
_MOST_DRAWN = 500  # runs in one of them; the mean of more is about as normal, and is scaled
_TAIL = 0.01
_LAGS = 1, 4
_PERIODS = "early", "middle", "late"
# Of a statistic's deviation. What the score leaves of it may be less, but that part depends on
# where θ is in ways that a line does not follow.
_LEAST_LEFT = 0.3
_GROSS = 1.5  # times the largest discrepancy of all the resampled data sets


class Check(NamedTuple):
    """What the check found.

    Attributes:
        names: of the statistics, each with its channel.
        discrepancies: of the data, in standard deviations of data sets of their size.
        largest: the largest discrepancy of each resampled data set.
    """

    names: tuple[str, ...]
    discrepancies: np.ndarray
    largest: np.ndarray

    @property
    def p_value(self) -> float:
        """The chance that simulated data have a discrepancy as large as the data's largest."""
        as_large = np.count_nonzero(self.largest >= np.abs(self.discrepancies).max())
        return (1 + as_large) / (1 + len(self.largest))

    @property
    def is_gross(self) -> bool:
        """Whether the data lie so far out that chance is no explanation."""
        return bool(np.abs(self.discrepancies).max() > _GROSS * self.largest.max())

    def verdict(self) -> str:
        """The statistic that differs most, in words."""
        k = int(np.abs(self.discrepancies).argmax())
        size, side = abs(self.discrepancies[k]), "higher" if self.discrepancies[k] > 0 else "lower"
        return (
            f"In the data, the {self.names[k]} is {side} than the simulator's, by {size:.3g} "
            "standard deviations."
        )


def check_fit(observed: Sample, simulated: Sample) -> Check:
    """Compare data with many more runs or stretches, which were simulated at one θ."""
    names, of_observed, of_simulated = _statistics(observed, simulated)
    values, scores = simulated.sums(of_simulated), simulated.sums(simulated.scores)
    gap = observed.mean(of_observed) - values.mean(0)
    score_gap = observed.mean(observed.scores) - scores.mean(0)
    values, scores = values - values.mean(0), scores - scores.mean(0)
    slopes = np.linalg.lstsq(scores, values, rcond=1e-6)[0]
    # A line holds only nearby, so no more is explained than a score of one deviation could.
    score_gap = score_gap.clip(-scores.std(0), scores.std(0))
    left, gap = values - scores @ slopes, gap - score_gap @ slopes

    size = 1 / (1 / observed.size + 1 / simulated.size)  # the simulated mean has noise too
    # An event that was never simulated may still happen once.
    one_reading = 1 / (size * simulated.block * np.count_nonzero(simulated.weights[0]))
    least = np.maximum(_LEAST_LEFT * values.std(0) / size**0.5, one_reading)
    deviations = np.maximum(left.std(0) / size**0.5, least)

    # Both samples measure the variance. With the ranks pooled, a tail that the data have too much
    # of is one that the simulated runs have too little of, and so seems steadier there than it is.
    observed_left = of_observed - observed.scores @ slopes
    observed_left = observed.sums(observed_left - observed.mean(observed_left)[None, None])
    squares = np.sum(left**2, 0) + np.sum(observed_left**2, 0)
    pooled = np.maximum(np.sqrt(squares / (simulated.size + observed.size - 1) / size), least)

    drawn, rng = int(np.clip(round(size), 1, _MOST_DRAWN)), np.random.default_rng(0)
    means = sum(left[rows] for rows in rng.integers(len(left), size=(drawn, _DATA_SETS))) / drawn
    resampled = means * (drawn / size) ** 0.5 / deviations[None]
    return Check(names, gap / pooled, np.abs(resampled).max(1))


def _statistics(
    observed: Sample, simulated: Sample
) -> tuple[tuple[str, ...], np.ndarray, np.ndarray]:
    """Their names, and their values `(n, blocks, statistics)` in each sample."""
    readings = np.concatenate([observed.readings, simulated.readings])
    ranks = _ranks(readings, simulated.is_stationary)
    blocks, names, by_block = simulated.weights.shape[1], [], []
    for name, terms in _terms(readings, ranks, len(observed.readings), simulated.is_stationary):
        in_blocks = terms[:, -blocks * simulated.block :].reshape(len(terms), blocks, -1)
        names.append(name)
        by_block.append(in_blocks.mean(2))
    of_observed, of_simulated = np.split(np.stack(by_block, 2), [len(observed.readings)])
    return tuple(names), of_observed, of_simulated


def _ranks(readings: np.ndarray, is_stationary: bool) -> np.ndarray:
    """Compute the share of all readings of the same step and channel that lie below each.

    Ties count half. Ranks have no units, and no one reading dominates a mean of them. Observed and
    simulated readings are ranked together. Were the observed ranked from outside, their scores
    would be spread a little wider at every step, and a long run would add that up.
    """
    shape = readings.shape
    columns = shape[2] if is_stationary else shape[1] * shape[2]
    pooled = readings.reshape(-1, columns).astype(float_dtype())  # so that equal readings tie
    ranks = np.empty(pooled.shape)
    for k, column in enumerate(pooled.T):
        _, places, counts = np.unique(column, return_inverse=True, return_counts=True)
        ranks[:, k] = (counts.cumsum() - (counts - 1) / 2)[places] / (np.sum(~np.isnan(column)) + 1)
    return np.where(np.isnan(pooled), np.nan, ranks).reshape(shape)


def _terms(
    readings: np.ndarray, ranks: np.ndarray, first_simulated: int, is_stationary: bool
) -> Iterator[tuple[str, np.ndarray]]:
    """For each statistic, its name and the terms `(n, time)` whose mean it is. A gap adds 0."""
    steps, channels = readings.shape[1:]
    scores = scipy.special.ndtri(ranks)

    def closeness(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """It rises with their correlation, and is less noisy than their product."""
        return np.nan_to_num(1 - np.abs(first - second))

    for k in range(channels):
        own, score, where = readings[..., k], scores[..., k], f" of channel {k}" * (channels > 1)
        level = np.nan_to_num(score)
        if is_stationary or steps < len(_PERIODS):
            yield f"level{where}", level
        else:
            for number, period in enumerate(_PERIODS):
                is_in_period = np.arange(steps) * len(_PERIODS) // steps == number
                yield f"{period} level{where}", level * is_in_period[None]
        yield f"spread{where}", np.abs(level)
        yield f"low tail{where}", ranks[..., k] < _TAIL
        yield f"high tail{where}", ranks[..., k] > 1 - _TAIL
        if np.any(own == 0):
            yield f"share of zeros{where}", own == 0
        if np.isnan(own).any():
            yield f"share of gaps{where}", np.isnan(own)
        is_fraction = np.nan_to_num(own) % 1 != 0
        if is_fraction.any() and not is_fraction[first_simulated:].any():
            yield f"share of readings{where} that are not whole numbers", is_fraction
        for lag in (lag for lag in _LAGS if lag < steps):
            terms = np.pad(closeness(score[:, lag:], score[:, :-lag]), ((0, 0), (lag, 0)))
            yield f"correlation at lag {lag}{where}", terms
    for j, k in itertools.combinations(range(channels), 2):
        yield f"correlation of channels {j} and {k}", closeness(scores[..., j], scores[..., k])
