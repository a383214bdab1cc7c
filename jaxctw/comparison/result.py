"""The table that compares fits, and how it prints."""

import dataclasses
from typing import Any

import numpy as np

from jaxctw.base.checks import data_frame
from jaxctw.estimate.display import aligned_rows, paragraph


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FitComparison:
    """What `compare_fits` returns. Its vectors are in the order given, and it prints by AIC.

    Attributes:
        names: the names of the fits.
        parameters: how many free ones each has.
        log_likelihood: the log-likelihood of each fit, less the highest. It is NaN where it cannot
            be told.
        stderr: the Monte Carlo error of each of those. Where it is infinite, the number is only a
            bound, and the true one may be far lower.
        aic: Akaike's criterion `2 parameters - 2 log_likelihood` of each, less the least. Its error
            is twice `stderr`.
        is_clear: whether the lead of the fit with the least AIC is clear of the noise.
        notes: the verdict in words, and whatever else to know.
    """

    names: tuple[str, ...]
    parameters: np.ndarray
    log_likelihood: np.ndarray
    stderr: np.ndarray
    aic: np.ndarray
    is_clear: bool
    notes: tuple[str, ...]
    _what: str

    def to_frame(self) -> Any:
        """Make a pandas data frame with a row for each fit, in the order given."""
        columns = "parameters", "log_likelihood", "stderr", "aic"
        return data_frame({"fit": self.names} | {name: getattr(self, name) for name in columns})

    def __repr__(self) -> str:
        rows = [["", "parameters", "log-likelihood", "stderr", "AIC"]]
        for k in np.argsort(self.aic, kind="stable"):
            value, error, aic = self.log_likelihood[k], self.stderr[k], self.aic[k]
            cells = [f"{value:z.1f}", f"{error:.1f}", f"{aic:.1f}"]
            if np.isnan(value):
                cells = ["unknown", "", ""]
            elif np.isinf(error):
                cells = [f"under {_roughly(value)}", "", f"over {_roughly(aic)}"]
            rows.append([self.names[k], str(self.parameters[k]), *cells])
        heading = f"Comparison of {len(self.names)} fits to {self._what}"
        return "\n".join([heading, aligned_rows(rows), *map(paragraph, self.notes)])


def _roughly(bound: float) -> str:
    """Write the first digit of half a bound, which leaves room for the bound's own noise."""
    return f"{float(f'{bound / 2:.1g}'):z,.15g}"
