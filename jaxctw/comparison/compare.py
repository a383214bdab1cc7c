"""The entry function that ranks fits to the same data."""

import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from jaxctw.base.labels import labels_and_values
from jaxctw.comparison.ratio import Ratio, log_ratio
from jaxctw.comparison.result import FitComparison
from jaxctw.fitting.predictive import Predictive
from jaxctw.fitting.result import Fit

# An estimate lies up to about half a standard error from the exact maximum in each parameter. Its
# log-likelihood then falls short by 1/8 of a χ² variable, whose variance is this for each.
_FIT_VARIANCE = 2 / 8**2
_CLEAR = 2.5  # standard errors
_WEAK_LEAD = 4  # in AIC; Burnham and Anderson find considerably less support only past it
_SAME = 1e-6  # the share by which a reading may differ between fits, as single precision rounds it

_UNKNOWN = (
    "The ratio cannot be trusted for {}: the data lie outside the runs of both simulators, or each "
    "explains readings that the other cannot. Print the fits for their checks."
)
_BOUND = "Only a bound can be given for {}, since the data lie outside its runs."
_NOT_CONVERGED = "The search has not converged for {}, so a better fit may exist."


def compare_fits(fits: Mapping[str, Fit] | Sequence[Fit]) -> FitComparison:
    """Rank fits to the same data by their log-likelihood ratios and AIC, with no likelihood.

    A logistic regression learns to tell the runs of two fitted simulators apart, and its log odds
    on the data estimate their log-likelihood ratio. It reads the runs that each fit has kept, so no
    simulator is called.

    Args:
        fits: two or more results of `fit_experiment`, or of `fit_process`, in a list or in a dict
            by their names. Their simulators, parameters and designs may differ.

    Raises:
        ValueError: if the fits are of different data, or treat the data's gaps differently.
    """
    names, members = _named(fits)
    runs, rounded = _on_one_scale(_comparable(names, members))
    parameters = np.array([len(fit.names) for fit in members])

    values, errors = _against_the_best(runs)
    if np.isfinite(values).sum() < 2:
        values, errors = np.full(len(runs), np.nan), np.full(len(runs), np.inf)
    best = np.nan_to_num(values, nan=-np.inf).argmax()
    variances = errors**2 + errors[best] ** 2 + _FIT_VARIANCE * (parameters + parameters[best])
    stderr = np.sqrt(variances)
    stderr[best] = 0 if np.isfinite(values[best]) else np.inf
    values -= values[best]
    aic = 2 * (parameters - values)
    aic -= np.sort(aic)[0]

    is_clear, verdict = _verdict(names, aic, stderr)
    notes = verdict, *_remarks(names, members, values, stderr), *rounded
    return FitComparison(names, parameters, values, stderr, aic, is_clear, notes, members[0]._what)


def _named(fits: Mapping[str, Fit] | Sequence[Fit]) -> tuple[tuple[str, ...], list[Fit]]:
    """Check that there are several fits, and name those of a list by their places."""
    labels, members = labels_and_values(fits)
    if not isinstance(members, Sequence) or not all(isinstance(fit, Fit) for fit in members):
        raise TypeError(
            "compare_fits takes a dict or a list of results of fit_experiment or fit_process."
        )
    if len(members) < 2:
        raise ValueError(f"compare_fits needs at least two fits, and it got {len(members)}.")
    labels = labels or [f"fit {k}" for k in range(len(members))]
    return tuple(map(str, labels)), list(members)


def _comparable(names: tuple[str, ...], fits: list[Fit]) -> list[Predictive]:
    """Return each fit's runs, once it is sure that all the likelihoods are of the same data."""
    runs = []
    for name, fit in zip(names, fits, strict=True):
        if fit._predictive is None or not fit._predictive.is_fresh:
            raise ValueError(
                f"{name!r} has no runs at its estimate, since it was interrupted or its simulator "
                "failed there. Fit it again, from its theta."
            )
        runs.append(fit._predictive)
    for name, own in zip(names[1:], runs[1:], strict=True):
        pair = f"{names[0]!r} and {name!r}"
        if own.is_stationary != runs[0].is_stationary:
            raise ValueError(
                f"One of {pair} reads its data as runs, and the other as a series, so they are "
                "fits of different data. Make both with fit_experiment, or both with fit_process."
            )
        if not _are_same(own, runs[0]):
            raise ValueError(
                f"{pair} are fits of different data, so their likelihoods cannot be compared. Fit "
                "both to the same readings, in the same order and units. To compare a model of "
                "logarithms, let its simulator return their exponentials."
            )
        if own.blanked != runs[0].blanked:
            raise ValueError(
                f"Of {pair}, one simulator makes gaps that the other does not. The gaps count as "
                "data for that one alone, so the likelihoods are of different data. Let both make "
                "the gaps, or neither."
            )
    return runs


def _are_same(first: Predictive, second: Predictive) -> bool:
    """Say whether two fits have the same observed readings and gaps."""
    if [x.shape for x in first.observed] != [x.shape for x in second.observed]:
        return False
    one, other = np.concatenate(first.observed), np.concatenate(second.observed)
    return np.allclose(one, other, _SAME, 0, equal_nan=True)


def _on_one_scale(runs: list[Predictive]) -> tuple[list[Predictive], tuple[str, ...]]:
    """Round all the paths on a channel of counts, since a density is no rival for a probability.

    Returns:
        The runs, and a note if any were changed.
    """

    def is_whole(readings: np.ndarray) -> np.ndarray:
        return np.all(np.nan_to_num(readings).reshape(-1, readings.shape[-1]) % 1 == 0, 0)

    are_whole = np.array([is_whole(x.paths) for x in runs])
    is_mixed = are_whole.any(0) & ~are_whole.all(0) & is_whole(np.concatenate(runs[0].observed))
    if not is_mixed.any():
        return runs, ()
    note = "Some simulators make only whole numbers, as the data are, so the others' were rounded."
    return [x._replace(paths=np.where(is_mixed, x.paths.round(), x.paths)) for x in runs], (note,)


def _against_the_best(runs: list[Predictive]) -> np.ndarray:
    """Find the best fit, and compute the log-likelihood ratio of each to it, with its error.

    Each pair has its own classifier, so a poor fit does not blur the ratio of two good ones.
    """

    @functools.cache
    def ratio(first: int, second: int) -> Ratio:
        if first < second:
            reverse = ratio(second, first)
            return Ratio(-reverse.value, reverse.stderr)
        return Ratio(0, 0) if first == second else log_ratio(runs[first], runs[second])

    best = 0
    for challenger in range(1, len(runs)):
        if ratio(challenger, best).value > 0:
            best = challenger
    return np.array([ratio(k, best) for k in range(len(runs))], float).T


def _verdict(names: tuple[str, ...], aic: np.ndarray, stderr: np.ndarray) -> tuple[bool, str]:
    """Say whether the fit with the least AIC leads every other by more than the noise."""
    first, *others = np.argsort(aic, kind="stable")
    if np.isnan(aic[first]):
        return False, "The fits cannot be ranked."
    leads, noises = aic[others], 2 * np.hypot(stderr[first], stderr[others])
    is_bound = np.isinf(stderr[others])
    is_doubtful = ~np.where(is_bound, leads > _WEAK_LEAD, leads > _CLEAR * noises)
    k = is_doubtful.argmax()  # the nearest rival that is in doubt, or else the nearest
    leader = f"{names[first]!r} has the least AIC"
    lead = f"its lead over {names[others[k]]!r}"
    if np.isfinite(noises[k]):
        lead += f", {leads[k]:.1f} ± {noises[k]:.1f},"
    if is_doubtful.any():
        return False, f"{leader}, but {lead} is not clear of the noise."
    weak = f" Yet a lead of under {_WEAK_LEAD} is weak evidence." * bool(leads[k] < _WEAK_LEAD)
    return True, f"{leader}, and {lead} is clear of the noise.{weak}"


def _remarks(
    names: tuple[str, ...], fits: list[Fit], values: np.ndarray, stderr: np.ndarray
) -> Iterator[str]:
    """Yield a sentence for each reason to doubt some rows of the table."""
    is_unknown = np.isnan(values)
    reasons = [
        (_UNKNOWN, is_unknown),
        (_BOUND, np.isinf(stderr) & ~is_unknown),
        (_NOT_CONVERGED, [bool(fit.names) and not fit.converged for fit in fits]),
    ]
    for sentence, applies in reasons:
        if listed := ", ".join(map(repr, itertools.compress(names, applies))):
            yield sentence.format(listed)
