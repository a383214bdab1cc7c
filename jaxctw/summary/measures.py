"""Performance measures over replications, each with its Monte Carlo standard error.

They follow Morris, White and Crowther (2019). Arrays have an axis of points and then one of
replications, and NaN marks a run that is left out. No error assumes that the runs are normal.
"""

from typing import NamedTuple

import numpy as np

from jaxctw.summary.runs import Claims, Runs


class Figure(NamedTuple):
    """A statistic over replications, and its Monte Carlo standard error."""

    value: np.ndarray
    stderr: np.ndarray


def of_entries(runs: Runs) -> dict[str, Figure]:
    """Compute the measures of each entry at each point."""
    figures = {"mean": mean(runs.values)}
    figures["spread"] = root_mean(_centred(runs.values) ** 2, lost=1)
    if runs.claims is not None:
        figures["mean_stderr"] = mean(runs.claims.stderr)
        figures["interval_width"] = mean(runs.claims.upper - runs.claims.lower)
    if runs.truth is not None:
        errors = runs.values - runs.truth[:, None]
        bias = figures["bias"] = mean(errors)
        size = _nonzero(runs.truth)
        figures["relative_bias"] = Figure(bias.value / size, bias.stderr / np.abs(size))
        figures["rmse"] = root_mean(errors**2)
        if runs.claims is not None:
            figures["coverage"] = mean(is_covered(runs.claims, runs.truth))
    return figures


def of_whole(runs: Runs) -> dict[str, Figure]:
    """Compute the measures of a whole result with several entries, at each point.

    A size is the root mean square over the entries, so `rmse² ≈ bias² + spread²` still holds. The
    relative bias is the part along the truth, `Σ bias * truth / Σ truth²`, which has a sign.
    """
    figures = {"spread": root_mean(_mean_square(_centred(runs.values)), lost=1)}
    if runs.claims is not None:
        stderr, lower, upper = runs.claims
        figures["mean_stderr"] = mean(np.sqrt(_mean_square(stderr)))
        figures["interval_width"] = mean(np.sqrt(_mean_square(upper - lower)))
    if runs.truth is not None:
        truth = runs.truth[:, None]
        errors = runs.values - truth
        figures["bias"] = _size_of_bias(errors)
        figures["relative_bias"] = mean(
            _over_entries(errors * truth) / _nonzero(_mean_square(truth))
        )
        figures["rmse"] = root_mean(_mean_square(errors))
        if runs.claims is not None:
            distinct = (..., *np.triu_indices(truth.shape[-1]))
            figures["coverage"] = mean(is_covered(runs.claims, runs.truth)[distinct].mean(-1))
    return figures


def distances(values: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Compute each run's distance from the truth, as a root mean square over the entries."""
    return np.sqrt(_mean_square(values - truth[:, None]))


def relative_errors(values: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Compute `‖run - truth‖ / ‖truth‖` for each run, in Frobenius norm."""
    return distances(values, truth) / _nonzero(np.sqrt(_mean_square(truth[:, None])))


def is_covered(claims: Claims, truth: np.ndarray) -> np.ndarray:
    """Return 1 where an interval holds the truth, 0 where it does not, and NaN for a failed run."""
    holds = (claims.lower <= truth[:, None]) & (truth[:, None] <= claims.upper)
    return np.where(np.isnan(claims.lower), np.nan, holds)


def error_ratio(own: np.ndarray, other: np.ndarray) -> Figure:
    """Compute the ratio of two RMSEs, from the distances of runs that share their keys.

    Only the replications that succeeded on both sides count. For their squared distances `a` and
    `b`, the error of `log ratio` is half that of the mean of `a / mean(a) - b / mean(b)`.
    """
    a, b = np.where(np.isnan(own + other), np.nan, [own**2, other**2])
    mean_a, mean_b = _average(a), _nonzero(_average(b))
    ratio = np.sqrt(mean_a / mean_b)
    paired = a / np.where(mean_a > 0, mean_a, 1)[:, None] - b / mean_b[:, None]
    return Figure(ratio, ratio * mean(paired).stderr / 2)


def log_slope(x: np.ndarray, errors: np.ndarray) -> Figure:
    """Fit the slope of the logarithm of the points' mean errors against `log x`.

        slope = Σ_p w_p log(mean error_p),    w = c / ‖c‖²,    c = log x - mean(log x)

    The points share their keys, so the slope's error comes from each replication's influence on all
    the means together.
    """
    centred = np.log(x) - np.log(x).mean()
    weights, means = centred / (centred @ centred), _nonzero(_average(errors))
    counts = _nonzero(_count(errors) * (_count(errors) - 1))
    influences = (weights / means / np.sqrt(counts)) @ np.nan_to_num(_centred(errors))
    return Figure(weights @ np.log(means), np.sqrt(influences @ influences))


def mean(values: np.ndarray) -> Figure:
    """Compute the mean over replications, whose error is `sd / sqrt(n)`."""
    variance = _average(_centred(values) ** 2, lost=1)
    return Figure(_average(values), np.sqrt(variance / _nonzero(_count(values))))


def root_mean(squares: np.ndarray, lost: int = 0) -> Figure:
    """Compute the root of a mean square that has `lost` degrees of freedom, by the delta method."""
    root = np.sqrt(_average(squares, lost))
    return Figure(root, mean(squares).stderr / (2 * np.where(root > 0, root, np.inf)))


def _size_of_bias(errors: np.ndarray) -> Figure:
    """Estimate the root mean square of the entries' biases.

    The square of a measured bias holds its Monte Carlo variance too, which would show a bias where
    there is none. So that is taken off. The error is how far the root falls when the square falls
    by its own error, and the root of that error where the square is within it of zero.
    """
    bias = mean(errors)
    measured = bias.value[:, None]
    square = (_mean_square(measured) - _mean_square(bias.stderr[:, None]))[:, 0].clip(0)
    doubt = 2 * mean(_over_entries(errors * measured)).stderr
    root = np.sqrt(square)
    fall = root - np.sqrt((square - doubt).clip(0))
    return Figure(root, np.where(square > doubt, fall, np.sqrt(doubt)))


def _over_entries(values: np.ndarray) -> np.ndarray:
    return values.mean(tuple(range(2, values.ndim)))


def _mean_square(values: np.ndarray) -> np.ndarray:
    return _over_entries(values**2)


def _centred(values: np.ndarray) -> np.ndarray:
    return values - _average(values)[:, None]


def _average(values: np.ndarray, lost: int = 0) -> np.ndarray:
    return np.nansum(values, 1) / _nonzero((_count(values) - lost).clip(0))


def _count(values: np.ndarray) -> np.ndarray:
    return np.count_nonzero(~np.isnan(values), axis=1)


def _nonzero(divisor: np.ndarray) -> np.ndarray:
    """Put NaN in place of zero, so that a quotient that means nothing is NaN."""
    return np.where(divisor != 0, divisor, np.nan)
