"""The result of a fit, and how it prints."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import scipy.special

from jaxctw.base.checks import check_fraction, data_frame
from jaxctw.base.matrices import unit_diagonal_scale
from jaxctw.decisions.information import Information, as_information
from jaxctw.diagnostics.covariates import covariates_of
from jaxctw.diagnostics.goodness import Check, check_fit
from jaxctw.diagnostics.samples import Sample
from jaxctw.estimate.display import aligned_rows, paragraph
from jaxctw.estimate.result import Estimate
from jaxctw.fitting.agreement import Estimates
from jaxctw.fitting.model import Model
from jaxctw.fitting.notes import Report
from jaxctw.fitting.search import State, Task
from jaxctw.fitting.visit import Visit

_MOST_STRETCH = 2.5  # of an interval's side; a logarithmic scale has no limit right beside a bound
_MOST_CHECKED = 2**16  # of the fresh runs, which are also kept for the plot; more only take memory
_INTERRUPTED = "It was interrupted, and this is the best point so far. Pass it as start to go on."


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What `fit_experiment` and `fit_process` return. Print it for a summary.

    Attributes:
        theta: the estimate, shaped like `start`.
        names: of the parameters, in the order in which `start` was written. Every vector and
            matrix of the fit has that order, and so has `information`.
        stderr: of each, with the fit's own Monte Carlo noise. It is infinite for a parameter that
            the data cannot determine.
        covariance: of the estimate.
        information: the `Estimate` at `theta`, per run or per time step. It is None if the fit was
            interrupted before it had one, and the errors are then NaN.
        converged: whether the estimate and its errors can be used.
        p_value: of the check that the fitted simulator could have made these data.
        spent: the runs, or the time steps, that were simulated.
        notes: why it has not converged, and whatever else to know.
    """

    theta: Any
    names: tuple[str, ...]
    stderr: np.ndarray
    covariance: np.ndarray
    information: Estimate | None
    converged: bool
    p_value: float
    spent: int
    notes: tuple[str, ...]
    _vector: np.ndarray
    _bounds: tuple[np.ndarray, np.ndarray]
    _what: str
    _precision: np.ndarray
    _check: Check | None
    _samples: tuple[Sample, Sample] | None
    _has_covariates: bool

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """A confidence interval `(low, high)` for each parameter, inside the bounds.

        Errors tend to grow away from a bound, so that side is stretched as on a logarithmic scale.
        """
        check_fraction(level, "level", 0.95)
        (lower, upper), theta = self._bounds, self._vector
        half_width = scipy.special.ndtri((1 + level) / 2) * self.stderr
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            skew = np.nan_to_num(half_width * (1 / (theta - lower) - 1 / (upper - theta)))
        below, above = scipy.special.exprel([-skew, skew]).clip(1, _MOST_STRETCH) * half_width[None]
        return np.maximum(theta - below, lower), np.minimum(theta + above, upper)

    def to_frame(self) -> Any:
        """A pandas data frame with a row for each parameter, and its 95% interval."""
        lower, upper = self.interval()
        own = {"parameter": self.names, "estimate": self._vector, "stderr": self.stderr}
        return data_frame(own | {"lower": lower, "upper": upper})

    def __repr__(self) -> str:
        rows = [["", "estimate", "stderr", "95% interval"]]
        for name, value, error, low, high in zip(
            self.names, self._vector, self.stderr, *self.interval(), strict=True
        ):
            digits = _digits(value, error)
            ends = f"[{low:.{digits}g}, {high:.{digits}g}]"
            rows.append([name, f"{value:.{digits}g}", f"{error:.2g}", ends])
        return "\n".join([f"Fit to {self._what}", aligned_rows(rows), *map(paragraph, self.notes)])

    def _as_known(self) -> Information:
        """Return the whole information in the data, for `known=` and `standard_errors`."""
        if not self.converged:
            raise ValueError(
                "This fit has not converged, so its errors are not to be trusted. Print it for the "
                "remedy."
            )
        return dataclasses.replace(as_information(self._precision, "known"), names=self.names)


def fit_of(task: Task, state: State, what: str, is_interrupted: bool = False) -> Fit:
    """Make the result of a search, in the order of the guess. `what` says what was observed."""
    model, visit, layout = task.model, state.reported, task.model.problem.simulator.layout
    names = layout.written_names
    order = np.array([layout.names.index(name) for name in names])
    faults = [_INTERRUPTED] * is_interrupted
    precision = covariance = np.full((len(order), len(order)), np.nan)
    information, check, samples, remarks, p_value = None, None, None, [], np.nan
    covariates = covariates_of(model.designs.values, model.stages.layout.block)
    if visit is not None and visit.fine is not None:
        precision, covariance = _precision_and_covariance(visit, state.estimates)
        checked = visit.fine.simulated.rows(slice(max(_MOST_CHECKED, model.centring_cost)))
        samples = visit.fine.observed, checked
        check = check_fit(*samples, covariates)
        report = Report(task, state, visit, np.sqrt(np.diag(covariance)))
        faults, remarks = faults or list(report.faults()), list(report.remarks(check))
        p_value = 1 / (1 + len(check.largest)) if report.impossible else check.p_value
        information = _information(visit, names, visit.theta if faults else state.theta, what)

    verdict = f"It has not converged. {faults[0]}" if faults else "It has converged."
    lower, upper = _limits(model, state)
    return Fit(
        theta=layout.unflatten(state.theta),
        names=names,
        stderr=np.sqrt(np.diag(covariance))[order],
        covariance=covariance[np.ix_(order, order)],
        information=information,
        converged=not faults,
        p_value=p_value,
        spent=model.spent,
        notes=(verdict, *faults[1:], *remarks),
        _vector=state.theta[order],
        _bounds=(lower[order], upper[order]),
        _what=what,
        _precision=precision[np.ix_(order, order)],
        _check=check,
        _samples=samples,
        _has_covariates=bool(covariates),
    )


def _precision_and_covariance(visit: Visit, estimates: Estimates) -> tuple[np.ndarray, np.ndarray]:
    """Compute the sandwich `J⁻¹ V J⁻ᵀ (1/n + 1/N)` and its inverse, for `N` fresh windows.

    The inverse is a mean over the visits that agree. It is zero along each flat direction, and the
    errors are infinite there.
    """
    equations = visit.equations
    noise = 1 / equations.observed + 1 / (estimates.fresh or equations.simulated)
    if len(estimates.precisions) > 1 and not visit.flat:
        precision = np.mean(estimates.precisions, 0) / noise
        units = np.outer(scale := unit_diagonal_scale(precision), scale)
        return precision, np.linalg.inv(precision * units) * units
    root, is_unknown = equations.slope * equations.is_free[None], ~equations.is_free
    for flat in visit.flat:
        root[:, flat.held] = -root @ flat.move / flat.move[flat.held]
        is_unknown |= flat.move != 0
    covariance = equations.covariance * noise
    covariance[is_unknown] = covariance[:, is_unknown] = np.nan
    covariance[is_unknown, is_unknown] = np.inf
    return root.T @ root / noise, covariance


def _information(visit: Visit, names: tuple[str, ...], theta: Any, what: str) -> Estimate:
    """Label the last visit's information for a fit, with its rows in the order of `names`.

    A converged θ is within noise of that visit, and far within the steps that measured it.
    """
    assert visit.fine is not None
    measured = visit.fine.information
    checked = as_information(dataclasses.replace(measured, theta=theta))
    information = checked.returned(checked.in_order(names, "parameters").estimate)
    return dataclasses.replace(information, names=names, _fitted_to=what)


def _limits(model: Model, state: State) -> tuple[np.ndarray, np.ndarray]:
    """Return the bounds, narrowed to what the data allow of each parameter that is flat alone."""
    limits = model.lower.copy(), model.upper.copy()
    for flat in state.reported.flat if state.reported else ():
        if flat.is_alone and flat.parameters in state.views:
            for side, value in zip(limits, state.views[flat.parameters].limits, strict=True):
                side[flat.held] = side[flat.held] if value is None else value
    return limits


def _digits(value: float, error: float) -> int:
    """Those that reach the second digit of the error, and at least four."""
    if not (0 < error < abs(value)):
        return 4
    return max(2 + int(np.floor(np.log10(abs(value))) - np.floor(np.log10(error))), 4)
