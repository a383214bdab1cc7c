"""Could a simulator have made these data? A few statistics that a person can read, and one p-value.

Each statistic is a mean over runs, or over stretches of a series. Its law in data sets of the same
size comes from resampling simulated ones. What the score explains of it is taken off, since a fit
has matched that part. The p-value is that of the largest discrepancy, so it allows for their
number. A run that has a design is compared with the simulated runs of that design.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.special

from jaxctw.base.tracing import float_dtype
from jaxctw.data.designs import REPLICATES
from jaxctw.diagnostics.covariates import Covariate
from jaxctw.diagnostics.samples import Sample, compared, means_by_design

_DATA_SETS = 1999  # that are resampled; the least p-value is then 0.0005
_MOST_DRAWN = 500  # runs in one of them; the mean of more is about as normal, and is scaled
_TAIL = 0.01
_LAGS = 1, 4
_PERIODS = "early", "middle", "late"
# Of a statistic's deviation. What the score leaves of it may be less, but that part depends on
# where θ is in ways that a line does not follow.
_LEAST_LEFT = 0.3
_MOST_TRENDS = 96  # of all channels together, which bounds the memory
_GROSS = 1.5  # times the largest discrepancy of all the resampled data sets


class Check(NamedTuple):
    """What the check found.

    Attributes:
        names: the names of the statistics, each with its channel.
        discrepancies: the data's statistics less the simulator's, in standard deviations of data
            sets of their size.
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


def check_fit(observed: Sample, simulated: Sample, covariates: Sequence[Covariate] = ()) -> Check:
    """Compare data with many more runs or stretches, which were simulated at one θ."""
    expected = None
    if covariates:
        # Some runs are set aside to give the expected readings, whose noise must not be the rest's.
        is_aside = np.arange(len(simulated.readings)) % REPLICATES == 0
        aside, simulated = simulated.rows(is_aside), simulated.rows(~is_aside)
        expected = means_by_design(np.nan_to_num(aside.readings), aside.labels)
    names, of_observed, of_simulated = _statistics(observed, simulated, expected, covariates)
    gap, departures, values, centring = compared(observed, of_observed, simulated, of_simulated)
    score_gap, seen_scores, scores, _ = compared(
        observed, observed.scores, simulated, simulated.scores
    )
    slopes = np.linalg.lstsq(scores, values, rcond=1e-6)[0]
    # A line holds only nearby, so no more is explained than a score of one deviation could.
    score_gap = score_gap.clip(-scores.std(0), scores.std(0))
    left, gap = values - scores @ slopes, gap - score_gap @ slopes

    size = 1 / (1 / observed.size + 1 / centring)  # the simulated mean has noise too
    # An event that was never simulated may still happen once.
    one_reading = 1 / (size * simulated.block * np.count_nonzero(simulated.weights[0]))
    least = np.maximum(_LEAST_LEFT * values.std(0) / size**0.5, one_reading)
    deviations = np.maximum(left.std(0) / size**0.5, least)

    # Both samples measure the variance. With the ranks pooled, a tail that the data have too much
    # of is one that the simulated runs have too little of, and so seems steadier there than it is.
    observed_left = departures - seen_scores @ slopes
    observed_left -= np.outer(observed.weights.sum(1), observed_left.sum(0) / observed.size)
    squares = np.sum(left**2, 0) + np.sum(observed_left**2, 0)
    pooled = np.maximum(np.sqrt(squares / (simulated.size + observed.size - 1) / size), least)

    drawn, rng = int(np.clip(round(size), 1, _MOST_DRAWN)), np.random.default_rng(0)
    means = sum(left[rows] for rows in rng.integers(len(left), size=(drawn, _DATA_SETS))) / drawn
    resampled = means * (drawn / size) ** 0.5 / deviations[None]
    return Check(names, gap / pooled, np.abs(resampled).max(1))


def _statistics(
    observed: Sample,
    simulated: Sample,
    expected: np.ndarray | None,
    covariates: Sequence[Covariate],
) -> tuple[tuple[str, ...], np.ndarray, np.ndarray]:
    """Compute the check's statistics `(n, blocks, statistics)` in each sample, and name them."""
    readings = np.concatenate([observed.readings, simulated.readings])
    labels, count = np.append(observed.labels, simulated.labels), len(observed.readings)
    ranks = _ranks(readings, labels, simulated.is_stationary)
    statistics = _terms(readings, ranks, count, simulated.is_stationary)
    if expected is not None:
        statistics = itertools.chain(statistics, _trends(ranks, labels, expected, covariates))
    blocks, names, by_block = simulated.weights.shape[1], [], []
    for name, terms in statistics:
        in_blocks = terms[:, -blocks * simulated.block :].reshape(len(terms), blocks, -1)
        names.append(name)
        by_block.append(in_blocks.mean(2))
    of_observed, of_simulated = np.split(np.stack(by_block, 2), [count])
    return tuple(names), of_observed, of_simulated


def _ranks(readings: np.ndarray, labels: np.ndarray, is_stationary: bool) -> np.ndarray:
    """Compute the share of all readings of the same design, step and channel that lie below each.

    Ties count half. Ranks have no units, and no one reading dominates a mean of them. Observed and
    simulated readings are ranked together. Were the observed ranked from outside, their scores
    would be spread a little wider at every step, and a long run would add that up.
    """
    shape = readings.shape
    columns = shape[2] if is_stationary else shape[1] * shape[2]
    pooled = readings.reshape(-1, columns).astype(float_dtype())  # so that equal readings tie
    ranks, labels = np.empty(pooled.shape), labels.repeat(len(pooled) // len(labels)).astype(int)
    sizes = np.bincount(labels)
    for k, column in enumerate(pooled.T):
        by_design = labels * len(column) + np.unique(column, return_inverse=True)[1]
        _, places, counts = np.unique(by_design, return_inverse=True, return_counts=True)
        own = (counts.cumsum() - (counts - 1) / 2)[places] - (sizes.cumsum() - sizes)[labels]
        ranks[:, k] = own / (np.bincount(labels, ~np.isnan(column))[labels] + 1)
    return np.where(np.isnan(pooled), np.nan, ranks).reshape(shape)


def _terms(
    readings: np.ndarray, ranks: np.ndarray, first_simulated: int, is_stationary: bool
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each statistic's name, and the terms `(n, time)` whose mean it is. A gap adds 0."""
    steps, channels = readings.shape[1:]
    scores = scipy.special.ndtri(ranks)

    def closeness(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Compute `1 - |x - y|`, which rises with their correlation and is steadier than `x y`."""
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


def _trends(
    ranks: np.ndarray, labels: np.ndarray, expected: np.ndarray, covariates: Sequence[Covariate]
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the statistics, as `_terms` does, that show an effect which is left out or is wrong.

    The `expected` reading serves as one more covariate, which needs no knowledge of the designs.
    """
    steps, channels = ranks.shape[1:]
    for k in range(channels):
        own = [Covariate("the expected reading", expected[..., k].mean(1, keepdims=True))]
        own += [Covariate("each step's expected reading", expected[..., k])] * (steps > 1)
        scores, where = scipy.special.ndtri(ranks[..., k]), f" of channel {k}" * (channels > 1)
        trends = (x for by in (*own, *covariates) for x in _trends_in(by, scores, labels, where))
        yield from itertools.islice(trends, _MOST_TRENDS // channels)


def _trends_in(
    covariate: Covariate, scores: np.ndarray, labels: np.ndarray, where: str
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the trends of one channel's normal scores in one covariate.

    One that changes within a run is set against the run's own changes, past any random effect.
    """
    if covariate.values.shape[1] > 1:
        scores = scores - np.ma.masked_invalid(scores).mean(1, keepdims=True).filled(0)
    level = np.nan_to_num(scores)
    for name, weights in covariate.contrasts(f"level{where}"):
        yield name, level * weights[labels]
    yield f"slope of the spread{where} in {covariate.name}", np.abs(level) * covariate.ranks[labels]
