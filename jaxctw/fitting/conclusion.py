"""Make a fit's result: from the end of its search, or from parameters that are all fixed."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxctw.base.matrices import unit_diagonal_scale
from jaxctw.base.order import Names
from jaxctw.data.axis_labels import AxisLabels
from jaxctw.decisions.information import as_information
from jaxctw.diagnostics.covariates import covariates_of
from jaxctw.diagnostics.goodness import Check, check_fit
from jaxctw.diagnostics.samples import Sample, Windows
from jaxctw.estimate.result import Estimate
from jaxctw.fitting.model import Model
from jaxctw.fitting.notes import Report, on_check, on_gaps
from jaxctw.fitting.predictive import Predictive
from jaxctw.fitting.readings import on_impossible_readings
from jaxctw.fitting.result import Fit
from jaxctw.fitting.search.agreement import Estimates
from jaxctw.fitting.search.iteration import State, Task
from jaxctw.fitting.search.visit import Visit
from jaxctw.fitting.uncertainty import Uncertainty
from jaxctw.simulate.parameters import ParameterLayout

_MOST_CHECKED = 2**16  # of the fresh runs; more only take memory
_INTERRUPTED = "It was interrupted, and this is the best point so far. Pass it as start to go on."


class Subject(NamedTuple):
    """What a fit was made to.

    Attributes:
        what: the data, in words.
        labels: the labels of their steps and channels.
        predictive: the data beside the simulator's runs, unless the search never got so far.
    """

    what: str
    labels: AxisLabels = AxisLabels()
    predictive: Predictive | None = None


def fit_of(task: Task, state: State, subject: Subject, is_interrupted: bool = False) -> Fit:
    """Make the result of a search, with its parameters in the order of the guess."""
    model, visit, layout = task.model, state.reported, task.model.problem.simulator.layout
    names = Names(layout.written_names, layout.written_names, layout.fixed_names)
    order = np.array([layout.names.index(name) for name in names])
    faults, remarks = [_INTERRUPTED] * is_interrupted, []
    precision = covariance = np.full((len(order), len(order)), np.nan)
    information, check, impossible = None, None, None
    if visit is not None and visit.fine is not None:
        precision, covariance = _precision_and_covariance(visit, state.estimates)
        check = _checked(model, visit.fine.observed, visit.fine.simulated)
        report = Report(task, state, visit, np.sqrt(np.diag(covariance)))
        faults, remarks = faults or list(report.faults()), list(report.remarks(check))
        impossible, theta = report.impossible, visit.theta if faults else state.theta
        information = _information(visit, names, theta, subject.what)

    verdict = f"It has not converged. {faults[0]}" if faults else "It has converged."
    lower, upper = _limits(model, state)
    square = np.ix_(order, order)
    known = Uncertainty(state.theta[order], covariance[square], lower[order], upper[order])
    return Fit(
        theta=layout.unflatten(state.theta),
        names=names,
        fixed=layout.fixed_names,
        stderr=known.stderr,
        covariance=known.covariance,
        information=information,
        converged=not faults,
        p_value=_p_value(check, impossible),
        spent=model.spent,
        notes=(verdict, *faults[1:], *remarks),
        _uncertainty=known,
        _precision=precision[square],
        _check=check,
        **_fields_of(subject, impossible),
    )


def fit_at_fixed(task: Task, layout: ParameterLayout, paths: np.ndarray, subject: Subject) -> Fit:
    """Make the result for a `layout` with no free parameter, by checking its `paths` alone."""
    model, observed, sizes = task.model, task.observed, task.model.stages.layout

    def unscored(windows: Windows) -> Sample:
        readings, weights, designs = windows.readings, windows.weights, windows.designs
        scores, is_stationary = np.zeros((*weights.shape, 0)), not sizes.is_experiment
        return Sample(readings, weights, scores, sizes.block, is_stationary, designs=designs)

    simulated = observed.alike(paths, sizes.blocks)
    check = _checked(model, unscored(observed.windows()), unscored(simulated))
    impossible, none, empty = on_impossible_readings(observed, paths), np.zeros(0), np.zeros((0, 0))
    return Fit(
        theta=layout.unflatten(none),
        names=(),
        fixed=layout.fixed_names,
        stderr=none,
        covariance=empty,
        information=None,
        converged=not impossible,
        p_value=_p_value(check, impossible),
        spent=model.spent,
        notes=("Every parameter is fixed.", *on_gaps(task), impossible or on_check(check)),
        _uncertainty=Uncertainty(none, empty, none, none),
        _precision=empty,
        _check=check,
        **_fields_of(subject, impossible),
    )


def _fields_of(subject: Subject, impossible: str | None) -> dict[str, Any]:
    """Return the fields of a fit that describe its data."""
    predictive = subject.predictive and subject.predictive._replace(is_impossible=bool(impossible))
    return {"_what": subject.what, "_labels": subject.labels, "_predictive": predictive}


def _checked(model: Model, observed: Sample, simulated: Sample) -> Check:
    """Check whether the simulator of these windows could have made the observed ones."""
    covariates = covariates_of(model.designs.values, model.stages.layout.block)
    checked = simulated.rows(slice(max(_MOST_CHECKED, model.centring_cost)))
    return check_fit(observed, checked, covariates)


def _p_value(check: Check | None, impossible: str | None) -> float:
    """Return the check's p-value, or the least that it can give if a reading is impossible."""
    if check is None:
        return np.nan
    return 1 / (1 + len(check.largest)) if impossible else check.p_value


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
