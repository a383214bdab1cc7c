"""The result of a fit, and how it prints."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.special

from jaxctw.base.checks import check_fraction, data_frame
from jaxctw.base.matrices import unit_diagonal_scale
from jaxctw.base.status import Status
from jaxctw.decisions.information import Information, as_information
from jaxctw.diagnostics.goodness import Check, check_fit
from jaxctw.estimate.display import aligned_rows, paragraph
from jaxctw.estimate.result import Estimate
from jaxctw.fitting.model import Model
from jaxctw.fitting.scoring import Search
from jaxctw.fitting.visit import Visit

_MOST_STRETCH = 2.5  # of an interval's side; a logarithmic scale has no limit right beside a bound
_SIGNIFICANT = 0.05
_NOTABLE_NOISE = 0.2  # of the variance, from the fit's own simulation
_INVALIDATING = Status.NOT_STATIONARY | Status.SUPPORT_MOVES


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What `fit_experiment` and `fit_process` return. Print it for a summary.

    Attributes:
        theta: the estimate, shaped like `start`.
        names: of the parameters, in the order of the vectors and matrices.
        stderr: of each, with the fit's own Monte Carlo noise. It is infinite for a parameter that
            the data cannot determine.
        covariance: of the estimate.
        information: the `Estimate` at `theta`, per run or per time step. It is None if the fit was
            interrupted before its first iteration, and the errors are then NaN.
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
    _heading: str
    _precision: np.ndarray
    _check: Check | None
    _last: Visit | None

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
        return "\n".join([self._heading, aligned_rows(rows), *map(paragraph, self.notes)])

    def _as_known(self) -> Information:
        """The whole information in the data, for `known=`."""
        if not self.converged:
            raise ValueError(
                "known is a fit that has not converged, so its errors are not to be trusted. Print "
                "it for the remedy."
            )
        return dataclasses.replace(as_information(self._precision, "known"), names=self.names)


def fit_of(search: Search, model: Model, what: str, is_interrupted: bool) -> Fit:
    """The result of a search. `what` says what was observed."""
    problem, last, d = model.problem, search.last, model.problem.d
    layout, check = problem.simulator.layout, None
    precision = covariance = np.full((d, d), np.nan)
    if last is not None:
        precision = last.precision / (1 / last.observed.size + 1 / search.fresh)
        covariance = _covariance(precision, last.is_flat | last.is_unresolved)
        check = check_fit(last.observed, last.simulated)

    budget_name = "runs" if model.stages.layout.is_experiment else "budget"
    faults = list(_faults(search, layout.names, budget_name, is_interrupted))
    verdict = [f"It has not converged. {fault}" for fault in faults[:1]] or ["It has converged."]
    remarks = _remarks(search, layout.names, budget_name, check)
    return Fit(
        theta=layout.unflatten(search.theta),
        names=layout.labels,
        stderr=np.sqrt(np.diag(covariance)),
        covariance=covariance,
        information=last.information if last else None,
        converged=not faults,
        p_value=check.p_value if check else np.nan,
        spent=model.spent,
        notes=(*verdict, *faults[1:], *remarks),
        _vector=search.theta,
        _bounds=(np.asarray(problem.lower, float), np.asarray(problem.upper, float)),
        _heading=f"Fit to {what}",
        _precision=(precision + precision.T) / 2,
        _check=check,
        _last=last,
    )


def _covariance(precision: np.ndarray, is_unknown: np.ndarray) -> np.ndarray:
    scale = np.outer(*2 * [unit_diagonal_scale(precision)])
    covariance = np.linalg.pinv(precision * scale, hermitian=True, rcond=1e-12) * scale
    covariance[is_unknown] = covariance[:, is_unknown] = np.nan
    covariance[is_unknown, is_unknown] = np.inf
    return covariance


def _faults(
    search: Search, names: tuple[str, ...], budget_name: str, is_interrupted: bool
) -> Iterator[str]:
    """Each reason why the result cannot be used, with its remedy."""
    last = search.last
    if is_interrupted:
        yield "It was interrupted, and this is the best point so far. Pass it as start to go on."
    if last is None:
        return
    if not (search.has_converged or is_interrupted):
        errors = (last.observed.size * last.squared_move) ** 0.5
        failed = " The simulator failed nearby, so give it bounds." * (search.failure is not None)
        yield (
            f"The budget ended while the data still pointed {errors:.2g} standard errors away. "
            f"Pass this theta as start, or raise {budget_name}.{failed}"
        )
    if last.is_unresolved.any():
        yield (
            "Too little was simulated to say how well the data determine "
            f"{_listed(names, last.is_unresolved)}. Raise {budget_name}."
        )
    yield from (Status(int(last.information.status)) & _INVALIDATING).explain()


def _remarks(
    search: Search, names: tuple[str, ...], budget_name: str, check: Check | None
) -> Iterator[str]:
    last = search.last
    if last is None or check is None:
        return
    if last.is_flat.any():
        yield (
            f"The data cannot determine {_listed(names, last.is_flat)}. Fix or merge those "
            "parameters, or change the design. jaxctw.identifiability(fit.information) shows the "
            "direction."
        )
    if (share := last.observed.size / (last.observed.size + search.fresh)) > _NOTABLE_NOISE:
        yield f"The fit's own simulation makes {share:.0%} of the variance. Raise {budget_name}."
    if check.p_value > _SIGNIFICANT:
        yield f"The fitted simulator could have made these data (p = {check.p_value:.2g})."
    else:
        yield (
            f"The fitted simulator seldom makes such data (p = {check.p_value:.2g}). "
            f"{check.verdict()} The errors assume that the model is right, so check it, and the "
            "units and the coding of the data. jaxctw.plot.fit shows more."
        )


def _listed(names: tuple[str, ...], chosen: np.ndarray) -> str:
    return ", ".join(np.array(names)[chosen])


def _digits(value: float, error: float) -> int:
    """Those that reach the second digit of the error, and at least four."""
    if not (0 < error < abs(value)):
        return 4
    return max(2 + int(np.floor(np.log10(abs(value))) - np.floor(np.log10(error))), 4)
