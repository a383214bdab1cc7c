"""The result of a fit: how it prints, and what can be computed from it."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxctw.base.checks import as_key, data_frame, warn, whole_number
from jaxctw.base.order import restore_order
from jaxctw.base.tracing import as_float, is_traced
from jaxctw.base.types import Key, Size
from jaxctw.data.axis_labels import AxisLabels
from jaxctw.decisions.information import Information, as_information
from jaxctw.diagnostics.goodness import Check
from jaxctw.estimate.display import aligned_rows, paragraph
from jaxctw.estimate.result import Estimate
from jaxctw.fitting.derived import Derived, derive
from jaxctw.fitting.predictive import Predictive
from jaxctw.fitting.table import estimate_rows
from jaxctw.fitting.uncertainty import Uncertainty
from jaxctw.simulate.fixed import PartlyFixed, partly_fixed
from jaxctw.simulate.parameters import flatten

_NOT_CONVERGED = "This fit has not converged, so its errors are not to be trusted."


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What `fit_experiment` and `fit_process` return. Print it for a summary.

    Attributes:
        theta: the estimate, shaped like `start`.
        names: the names of the free parameters, in the order in which `start` was written. Every
            vector and matrix of the fit has that order, and so has `information`.
        fixed: the names of the parameters that were held at their values in `start`.
        stderr: the standard error of each free one, with the fit's own Monte Carlo noise. It is
            infinite for a parameter that the data cannot determine.
        covariance: the covariance matrix of the estimate.
        information: the `Estimate` at `theta`, per run or per time step. It is None if nothing is
            free, or if the fit was interrupted before it had one, when the errors are NaN.
        converged: whether the estimate and its errors can be used.
        p_value: the p-value of the check that the fitted simulator could have made these data.
        spent: the runs, or the time steps, that were simulated.
        notes: why it has not converged, and whatever else to know.
    """

    theta: Any
    names: tuple[str, ...]
    fixed: tuple[str, ...]
    stderr: np.ndarray
    covariance: np.ndarray
    information: Estimate | None
    converged: bool
    p_value: float
    spent: int
    notes: tuple[str, ...]
    _uncertainty: Uncertainty
    _precision: np.ndarray
    _check: Check | None
    _what: str
    _labels: AxisLabels
    _predictive: Predictive | None

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Compute a confidence interval `(low, high)` for each free parameter, inside the bounds.

        Errors tend to grow away from a bound, so that side is stretched as on a logarithmic scale.
        """
        return self._uncertainty.interval(level)

    def derive(self, function: Callable[[Any], Any]) -> Derived:
        """Compute functions of the parameters, with their standard errors and intervals.

        Args:
            function: takes parameters shaped like `theta`, and returns a number, an array, or a
                dict of those. It is called at about 10,000 plausible values, which is quickest if
                JAX can trace it.
        """
        if not callable(function):
            raise TypeError(f"function={function!r} is not callable. Pass a function of theta.")
        self._require_errors()
        layout, order = self._layout()
        notes = () if self.converged else (_NOT_CONVERGED,)
        return derive(lambda x: function(layout.unflatten(x[order])), self._uncertainty, notes)

    def sample(self, key: Key, count: Size) -> Any:
        """Draw plausible parameters, stacked along a first axis in a pytree like `theta`.

        They have the fit's correlations, lie inside the bounds, and have `interval` as their
        quantiles. Map a simulator over them to predict. A fixed parameter keeps its value.

        Raises:
            ValueError: if the data cannot determine a parameter, which then has no such law.
        """
        key, count, known = as_key(key), whole_number(count, "count", 1), self._uncertainty
        if is_traced(key):
            raise TypeError("fit.sample runs on the host. Call it outside jit and vmap.")
        self._require_errors()
        if unknown := [self.names[k] for k in np.flatnonzero(~known.is_determined)]:
            raise ValueError(
                f"The data cannot determine {', '.join(unknown)}, so plausible values cannot be "
                f"drawn. Fit again with a value of your choice, and fixed={unknown[:1]}."
            )
        if not self.converged:
            warn(f"{_NOT_CONVERGED} Nor are these draws. Print it for the remedy.")
        normals = np.asarray(jax.random.normal(key, (count, len(self.names))), float)
        (layout, order), vectors = self._layout(), known.quantiles(known.correlated(normals))
        return restore_order(jax.vmap(layout.unflatten)(as_float(vectors[:, order])), layout.orders)

    def to_frame(self) -> Any:
        """Make a pandas data frame with a row for each free parameter, and its 95% interval."""
        (lower, upper), estimate = self.interval(), self._uncertainty.estimate
        columns = {"parameter": list(self.names), "estimate": estimate, "stderr": self.stderr}
        return data_frame(columns | {"lower": lower, "upper": upper})

    def __repr__(self) -> str:
        estimate, layout = self._uncertainty.estimate, self._layout()[0]
        heading, *free = estimate_rows(self.names, estimate, self.stderr, self.interval())
        values = zip(layout.whole.names, layout.values, strict=True)
        rows = {name: [name, f"{value:.7g}", "fixed", ""] for name, value in values}
        rows |= {row[0]: row for row in free}
        table = aligned_rows([heading, *(rows[name] for name in layout.whole.written_names)])
        return "\n".join([f"Fit to {self._what}", table, *map(paragraph, self.notes)])

    def _layout(self) -> tuple[PartlyFixed, np.ndarray]:
        """Return the layout of `theta`, and the places in `names` of its flat vector's entries."""
        layout = partly_fixed(self.theta, np.isin(flatten(self.theta)[1].names, self.names))
        return layout, np.array([self.names.index(name) for name in layout.names], int)

    def _require_errors(self) -> None:
        if np.isnan(self.stderr).any():
            raise ValueError(
                "This fit was interrupted before it had errors. Pass its theta as start to go on."
            )

    def _as_known(self) -> Information:
        """Return the whole information in the data, for `known=` and `standard_errors`."""
        if not self.names:
            raise ValueError("This fit has no free parameter, so it holds no information.")
        if not self.converged:
            raise ValueError(f"{_NOT_CONVERGED} Print it for the remedy.")
        return dataclasses.replace(as_information(self._precision, "known"), names=self.names)
