"""What a matrix says of each parameter's precision, and of what can be known at all."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxctw.base.checks import data_frame, positive_number
from jaxctw.base.labels import is_pandas
from jaxctw.base.matrices import congruence
from jaxctw.base.order import fixed_names, written_order
from jaxctw.base.status import Status
from jaxctw.base.tracing import is_traced
from jaxctw.base.types import Parameters
from jaxctw.decisions.combining import with_known
from jaxctw.decisions.information import Fitted, Information, InformationLike, Known, as_information
from jaxctw.decisions.result_stacks import for_each_member
from jaxctw.decisions.transforms import marginal
from jaxctw.estimate.directions import Directions, directions_of
from jaxctw.estimate.display import aligned_rows, flag_names, paragraph
from jaxctw.simulate.fixed import exact_values
from jaxctw.simulate.parameters import by_name, flatten, is_bare, warn_if_ambiguous


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class StandardErrors:
    """What `standard_errors` returns. Print it for a table.

    Attributes:
        names: the names of the parameters.
        theta: the parameters' values. NaN where they are not known.
        n: the runs, or time steps, that are observed.
        absolute: each one's standard error, with all the others unknown. It is infinite for a
            parameter that the data cannot identify.
        relative: each absolute error over `abs(theta)`.
    """

    names: tuple[str, ...]
    theta: np.ndarray
    n: float
    absolute: np.ndarray
    relative: np.ndarray
    _information: Information

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Compute an interval for each absolute error. Its upper end may be infinite.

        It reflects the Monte Carlo errors of the estimate.
        """
        _, lower, upper = _marginal_information(self._information, level)
        return _deviations(upper, self.n), _deviations(lower, self.n)

    def to_frame(self) -> Any:
        """A pandas data frame with a row for each parameter, and the 95% interval of `absolute`."""
        columns = {name: getattr(self, name) for name in ("theta", "absolute", "relative")}
        ends = dict(zip(("lower", "upper"), self.interval(), strict=True))
        return data_frame({"parameter": self.names} | columns | ends)

    def __repr__(self) -> str:
        estimate, (lower, upper) = self._information.estimate, self.interval()
        columns: dict[str, Any] = {"": self.names}
        if not np.isnan(self.theta).all():
            columns["value"] = [f"{x:.4g}" for x in self.theta]
            columns["relative"] = [f"{x:.1%}" if np.isfinite(x) else f"{x}" for x in self.relative]
        columns["absolute"] = [f"{x:.3g}" for x in self.absolute]
        if estimate is not None:
            ends = zip(lower, upper, strict=True)
            columns["95% interval"] = [f"[{low:.3g}, {high:.3g}]" for low, high in ends]
        source = (
            f"n = {self.n:,g}"
            if estimate is None
            else f"{self.n:,g} {estimate.per}{'s' * (self.n != 1)}"
        )
        table = aligned_rows([list(columns), *zip(*columns.values(), strict=True)])
        lines, is_flat = [f"Standard errors from {source}", table], np.isinf(self.absolute)
        if is_flat.any():
            lines.append(paragraph(f"The data cannot identify {self._listed(is_flat)}."))
        if (is_open := np.isinf(upper) & ~is_flat).any():
            lines.append(
                paragraph(
                    f"The error of {self._listed(is_open)} is unresolved: too little was simulated "
                    "to bound it. jaxctw.identifiability says about how much more is needed."
                )
            )
        return "\n".join(lines + _other_flags(estimate))

    def _listed(self, chosen: np.ndarray) -> str:
        return ", ".join(np.array(self.names)[chosen])


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Identifiability:
    """What `identifiability` returns. Print it for a table.

    Attributes:
        names: the names of the parameters.
        directions: a row of unit length for each, in the parameters' own units, the weakest first.
        information: the information along each, over what its parameters would hold there if each
            acted alone.
        verdicts: a word for each direction: "identified", if it is clear of zero; "flat", if even
            the upper end of its interval is under a hundredth; or "unresolved", if more simulation
            is needed.
    """

    names: tuple[str, ...]
    directions: np.ndarray
    information: np.ndarray
    verdicts: tuple[str, ...]
    _axes: Directions
    _estimate: Any

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Compute an interval for the information along each direction."""
        return self._axes.interval(level)

    def to_frame(self) -> Any:
        """A pandas data frame with a row for each direction, and a column for each coefficient."""
        lower, upper = self.interval()
        own = {
            "verdict": self.verdicts,
            "information": self.information,
            "lower": lower,
            "upper": upper,
        }
        names = (f"theta.{name}" if name in own else name for name in self.names)
        return data_frame(own | dict(zip(names, self.directions.T, strict=True)))

    def __repr__(self) -> str:
        rows, directions = [["verdict", "information", "95% interval"]], ["direction"]
        for k, (lower, upper) in enumerate(zip(*self.interval(), strict=True)):
            rows.append(
                [self.verdicts[k], f"{self.information[k]:.2g}", f"[{lower:.2g}, {upper:.2g}]"]
            )
            directions.append(self._axes.spelled(k, self.names))
        table = map("  ".join, zip(aligned_rows(rows).splitlines(), directions, strict=True))
        notes = [*map(paragraph, self._advice()), *_other_flags(self._estimate)]
        return "\n".join(["Directions of theta, the weakest first", *table, *notes])

    def _advice(self) -> Iterator[str]:
        """Yield a remedy for the flat directions, and one for those that are unresolved."""
        if "flat" in self.verdicts:
            yield (
                "The data cannot identify a flat direction. Fix or merge its parameters, add a "
                "prior, or change the design."
            )
        if unresolved := [k for k, verdict in enumerate(self.verdicts) if verdict == "unresolved"]:
            growth = max(map(self._axes.growth, unresolved))
            unit = "runs" if self._estimate.per == "run" else "steps"
            yield (
                f"Too few {unit} were simulated to judge an unresolved direction. Try about "
                f"{growth:.0f} times as many: {growth * self._estimate.symbols:,.0f}."
            )


@for_each_member
def standard_errors(
    information: InformationLike | Fitted,
    n: float = 1,
    *,
    theta: Parameters | None = None,
    known: Known = None,
) -> StandardErrors:
    """How precisely `n` runs, or `n` time steps, can determine each parameter.

    These are the roots of the Cramér-Rao bound's diagonal. Unlike `cramer_rao`, this takes a
    singular matrix, and still gives the errors of the parameters that are well determined.

    Args:
        information: an estimate or a matrix. A stack of them gives a stack of results. A fit gives
            the errors of its own data, and takes no `n`.
        n: how many runs, or time steps, are observed.
        theta: the parameters' values, for the relative errors of a plain matrix or of stored runs.
        known: the whole information that is already held, such as a fit, or the inverse of a
            prior's covariance, or a list of those. It counts once, whatever `n` is.

    Example:
        >>> import jaxctw
        >>> jaxctw.standard_errors([[4.0, 0], [0, 0]], n=25, theta={"a": 2, "b": 1})
        Standard errors from n = 25
           value  relative  absolute
        a      2      5.0%       0.1
        b      1       inf       inf
        The data cannot identify b.
    """
    size = positive_number(n, "n")
    if isinstance(information, Fitted):
        if size != 1:
            raise TypeError(
                "A fit holds all of its data, so it takes no n. For the errors after n more runs "
                "or time steps, use standard_errors(fit.information, n, known=fit)."
            )
        checked, theta = information._as_known(), information.theta if theta is None else theta
    else:
        checked = _on_host(information, "standard_errors")
    checked = with_known(checked, known, size)
    names, values = _names_and_values(checked, theta)
    absolute = _deviations(_marginal_information(checked, 0.95)[0], size)
    with np.errstate(divide="ignore"):
        return StandardErrors(tuple(names), values, size, absolute, absolute / abs(values), checked)


@for_each_member
def identifiability(information: InformationLike) -> Identifiability:
    """Which combinations of the parameters the data determine, and which they cannot.

    The directions are the principal axes of the matrix, once each parameter is scaled by its own
    information. So the verdicts do not depend on the parameters' units. A stack of
    estimates gives a stack of results.

    Example:
        >>> import jaxctw
        >>> found = jaxctw.identifiability([[1.0, 2], [2, 4]])
        >>> found.verdicts, found.directions[0].round(2).tolist()
        (('flat', 'identified'), [0.89, -0.45])
    """
    checked = _on_host(information, "identifiability")
    axes = directions_of(checked.matrix, checked.estimate)
    rows = (axes.scale[:, None] * axes.vectors).T
    signs = np.sign(rows[np.arange(len(rows)), np.abs(rows).argmax(1)])
    rows *= (signs / np.linalg.norm(rows, axis=1))[:, None]
    verdicts = _verdicts(checked, axes)
    return Identifiability(
        checked.names, rows, axes.values.clip(0), verdicts, axes, checked.estimate
    )


def _on_host(information: Any, name: str) -> Information:
    if is_traced(information):
        raise TypeError(f"{name} runs on the host. Call it outside jit and vmap.")
    return as_information(information)


def _verdicts(information: Information, axes: Directions) -> tuple[str, ...]:
    if information.estimate is not None:
        return tuple(axes.verdicts(information.estimate.is_learned))
    return tuple("flat" if x < information.singular_below else "identified" for x in axes.values)


def _names_and_values(information: Information, theta: Any) -> tuple[Sequence[str], np.ndarray]:
    """Return the parameters' names and values, from `theta` if given. An unknown value is NaN."""
    names, estimate, d = information.names, information.estimate, len(information.names)
    if theta is None:
        return names, np.full(d, np.nan) if estimate is None else np.asarray(estimate.theta)
    tree = dict(theta) if is_pandas(theta) else theta
    if fixed_names(names) and (places := information.places_among(flatten(tree)[1].names)):
        values = exact_values(tree)[places]
    elif is_bare(theta):
        values = np.asarray(theta, float).ravel()
        if len(values) == d:
            warn_if_ambiguous(values, "theta", names, written_order(names))
    else:
        names = information.row_names or flatten(tree)[1].names
        values = np.asarray(by_name(theta, names, "theta"), float)
    if len(values) != d:
        raise ValueError(f"theta has {len(values)} entries, but the matrix is {d} x {d}.")
    return names, values


def _marginal_information(information: Information, level: float) -> np.ndarray:
    """Compute each parameter's information `1 / (I⁻¹)_kk`, and the two ends of its interval."""
    estimate = information.estimate
    axes = directions_of(information.matrix, estimate)
    is_in_flat_direction = axes.involves(np.array(_verdicts(information, axes)) == "flat")

    def about(k: int) -> tuple[float, float, float]:
        matrix, basis = marginal(information, np.array([k]))
        value = matrix.item()
        if estimate is None:
            return value, value, value
        below, above = estimate._errors.map(lambda rows: congruence(rows, basis)).margins(level, 0)
        measured = congruence(information.matrix, basis)
        lower, upper = max((measured - below).item(), 0), max((measured + above).item(), value)
        return (0, 0, upper) if is_in_flat_direction[k] else (value, lower, upper)

    return np.transpose([about(k) for k in range(len(information.names))])


def _deviations(information: np.ndarray, n: float) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return (n * information.clip(0)) ** -0.5


def _other_flags(estimate: Any) -> list[str]:
    status = 0 if estimate is None else estimate.status & ~int(Status.NEAR_SINGULAR)
    note = f"The estimate is flagged {flag_names(status)}. Print it for the remedy."
    return [paragraph(note)] if status else []
