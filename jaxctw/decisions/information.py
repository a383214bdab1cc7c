"""An estimate or a plain matrix, as the functions that use the information take it.

What is not traced is worked on in NumPy's double precision, whatever JAX's own is.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np

from jaxctw.base.checks import real_array
from jaxctw.base.errors import standard_error
from jaxctw.base.labels import covers, matched, parameter_indices
from jaxctw.base.matrices import congruence, unit_diagonal_scale
from jaxctw.base.order import fixed_names
from jaxctw.base.status import FATAL, Status
from jaxctw.base.tracing import as_float, is_traced, namespace, nan_unless
from jaxctw.base.types import Numbers
from jaxctw.estimate.directions import above_noise, why_singular
from jaxctw.estimate.display import on_host
from jaxctw.estimate.result import Estimate

InformationLike: TypeAlias = Estimate | Numbers
"""One estimate, or one symmetric positive semidefinite matrix, which may be a data frame."""


@runtime_checkable
class Fitted(Protocol):
    """A fit to observed data."""

    @property
    def theta(self) -> Any: ...

    def _as_known(self) -> "Information": ...


Known: TypeAlias = InformationLike | Fitted | Sequence[InformationLike | Fitted] | None
"""The whole information that is already held: a matrix, a data frame, a fit, or a list of those."""

_SINGULAR_IN_SINGLE, _SINGULAR_IN_DOUBLE = 1e-5, 1e-12  # eigenvalues at a unit diagonal
_NOT_PSD = 1e-4


class Unusable(ValueError):
    """A matrix that is NaN or singular. In a stack, only its own result is lost."""


@dataclasses.dataclass(frozen=True)
class Information:
    """A checked matrix.

    Attributes:
        matrix: NumPy's, unless it is traced.
        names: the name of each row.
        estimate: the estimate that it came from, if any.
        singular_below: the eigenvalue at a unit diagonal that its type cannot tell from zero.
        given: the array as it was passed.
    """

    matrix: Any
    names: tuple[str, ...]
    estimate: Estimate | None
    singular_below: float
    given: Any

    @property
    def row_names(self) -> tuple[str, ...] | None:
        """Return the names, unless they only number the rows of a matrix or of some offsets."""
        unnamed = self.estimate is None or self.estimate.method.endswith("_from_samples")
        are_numbers = all(covers("theta", x) for x in self.names) and not fixed_names(self.names)
        return None if unnamed and are_numbers else self.names

    @property
    def resolved(self) -> Any:
        """The matrix, with no direction below its noise."""
        return self.matrix if self.estimate is None else above_noise(self.matrix, self.estimate)

    def normalized(self) -> tuple[Any, Any, Any]:
        """The matrix scaled to a unit diagonal, the scale, and whether it is singular."""
        xp, scale = namespace(self.matrix), unit_diagonal_scale(self.matrix)
        unit = self.matrix * xp.outer(scale, scale)
        return unit, scale, xp.linalg.eigvalsh(unit)[0] < self.singular_below

    def inverse(self) -> Any:
        """The inverse. If singular, an error that names the direction, or NaN if traced."""
        xp, (unit, scale, singular) = namespace(self.matrix), self.normalized()
        if self.estimate is not None:
            singular = singular | (self.estimate.status & int(Status.NEAR_SINGULAR) > 0)
        if xp is np and singular:
            cause = why_singular(self.matrix, self.names, self.estimate)
            raise Unusable(f"The information in one direction cannot be told from zero. {cause}")
        inverse = xp.linalg.inv(unit) * xp.outer(scale, scale)
        inverse = (inverse + inverse.T) / 2
        return inverse if xp is np else nan_unless(~singular, inverse)

    def in_order(self, names: Sequence[str] | None, label: str) -> "Information":
        """Put the rows in the order of `names`, if both have names."""
        if names is None or self.row_names in (None, tuple(names)):
            return self
        if sorted(self.names) != sorted(names):
            is_partial = fixed_names(self.names) or fixed_names(names)
            if self.estimate is None and all(covers("theta", x) for x in names) and not is_partial:
                return dataclasses.replace(self, names=tuple(names))
            raise ValueError(
                f"The {label} are over different parameters: {list(names)} and {list(self.names)}. "
                "Give every simulator the same theta, even if it does not use all of it."
            )
        order, estimate = np.array(matched(self.names, names, label)), self.estimate
        basis = np.eye(len(order))[:, order]
        matrix = congruence(self.matrix, basis)
        if estimate is not None:
            theta, steps = estimate.theta[order], estimate.steps[order]
            estimate = transformed(estimate, matrix, basis, names=names, theta=theta, steps=steps)
        return dataclasses.replace(self, matrix=matrix, names=tuple(names), estimate=estimate)

    def as_flattened(self, names: Sequence[str]) -> "Information":
        """Put the rows in the order of a pytree's `names`, if those are the rows' own names."""
        return self.in_order(names, "rows") if set(names) == set(self.row_names or ()) else self

    def places_among(self, names: Sequence[str]) -> list[int] | None:
        """Find each row among `names`, if those add just the parameters that a fit held fixed."""
        fixed = fixed_names(self.names)
        if not fixed or set(names) != {*self.names, *fixed}:
            return None
        return [names.index(name) for name in self.names]

    def returned(self, result: Any) -> Any:
        """Convert a result to JAX arrays if the input was one, and if its type holds it."""
        if not isinstance(self.given, jax.Array) or is_traced(result):
            return result
        if not all(_fits_in(leaf, self.given.dtype) for leaf in jax.tree.leaves(result)):
            return result
        found = jax.tree.map(_on_device, result)
        if isinstance(result, Estimate):
            return dataclasses.replace(found, notes=result.notes)
        return found


def as_information(information: Any, name: str = "information") -> Information:
    """Check one estimate, or one symmetric positive semidefinite matrix. A number is `(1, 1)`."""
    if isinstance(information, Fitted):
        raise TypeError(
            f"{name} is a fit. Pass fit.information, which is per run or per time step. To count "
            "what the fit already holds, pass it as known=."
        )
    traced = is_traced(information)
    names: tuple[str, ...] | None
    if isinstance(information, Estimate):
        given, names = information.matrix, information.names
        estimate = information if traced else _checked_on_host(information, name)
    else:
        (given, names), estimate = _labelled(information, name), None

    array = as_float(given) if traced else real_array(given, name)
    array = array.reshape(1, 1) if array.size == 1 and array.ndim < 2 else array
    if array.ndim != 2 or array.shape[0] != array.shape[1]:
        raise ValueError(
            f"{name} has shape {array.shape}, but one (d, d) matrix is needed. If it is a stack, "
            "index it."
        )
    # The entry of a parameter with no effect is mere rounding, which an estimate's error includes.
    slack = 0 if traced or estimate is None else np.diag(np.nan_to_num(np.diag(estimate.stderr)))
    if not traced and not _is_positive_semidefinite(np.asarray(array) + slack):
        raise ValueError(f"{name}={array} is not symmetric and positive semidefinite.")

    dtype = array.dtype if traced else np.asarray(given).dtype
    is_single = dtype.kind == "f" and dtype.itemsize <= 4
    singular_below = _SINGULAR_IN_SINGLE if is_single else _SINGULAR_IN_DOUBLE
    names = names or tuple(f"theta[{k}]" for k in range(len(array)))
    return Information(array, names, estimate, singular_below, given)


def priors_in(parts: Sequence[Information], weights: Any) -> float | None:
    """How often a weighted sum holds a prior. None if it holds none, or if that is not known."""
    shares = [(part.estimate and part.estimate._priors) or 0 for part in parts]
    return None if is_traced(weights) else float(np.dot(shares, weights)) or None


def require_prior_once(parts: Sequence[Information], weights: Any, use: str) -> None:
    """Refuse a `use` of estimates from `add_prior` unless these `weights` count the prior once."""
    has_prior = any(part.estimate and part.estimate._priors for part in parts)
    if has_prior and not is_traced(weights) and not np.isclose(priors_in(parts, weights) or 0, 1):
        raise ValueError(
            "This estimate holds a prior from add_prior, which counts once only at the n that was "
            f"given there. {use} would miscount it. Add the prior last, with the n that you will "
            "use. Or give standard_errors and sample_size the estimate without it, and the inverse "
            "of the prior's covariance as known=."
        )


def transformed(source: Estimate, matrix: Any, basis: Any, **labels: Any) -> Estimate:
    """Wrap `matrix` as an estimate, whose errors are `basisᵀ E basis` for the source's `E`."""
    errors = source._errors.map(lambda rows: congruence(rows, basis))
    stderr = standard_error(errors.deviations)
    return dataclasses.replace(source, matrix=matrix, stderr=stderr, _errors=errors, **labels)


def entry_position(names: Sequence[str], entry: Any) -> tuple[int, int]:
    """Return the row and the column of an entry that is given by index or by name."""
    is_pair = isinstance(entry, tuple | list) and len(entry) == 2
    sides = [parameter_indices(names, side) for side in entry] if is_pair else []
    if list(map(len, sides)) != [1, 1]:
        raise ValueError(f"entry={entry!r} must name one row and one column, from {tuple(names)}.")
    return int(sides[0][0]), int(sides[1][0])


def of_interest(names: Sequence[str], of: Any) -> np.ndarray:
    """The positions of the parameters that `of` names, in ascending order. None names all."""
    kept = np.arange(len(names)) if of is None else np.sort(parameter_indices(names, of))
    if not len(kept):
        raise ValueError(
            f"of={of!r} names no parameter. Leave it out, or use some of {list(names)}."
        )
    return kept


def _checked_on_host(estimate: Estimate, name: str) -> Estimate:
    fatal = Status(0 if estimate.status.ndim else int(estimate.status)) & FATAL
    if fatal:
        raise Unusable(f"{name} is NaN. {fatal.explain()[0]}")
    return dataclasses.replace(on_host(estimate), notes=estimate.notes)


def _fits_in(values: Any, dtype: Any) -> bool:
    size, limits = np.abs(np.nan_to_num(values, posinf=0)).max(initial=0), np.finfo(dtype)
    return not (size > limits.max or 0 < size < limits.tiny)


def _on_device(values: Any) -> jax.Array:
    return as_float(values) if np.asarray(values).dtype.kind == "f" else jnp.asarray(values)


def _labelled(matrix: Any, name: str) -> tuple[Any, tuple[str, ...] | None]:
    """A data frame's values, with its rows in the order of its columns, and their names."""
    if not (hasattr(matrix, "columns") and hasattr(matrix, "loc")):
        return matrix, None
    rows, columns = list(matrix.index), list(matrix.columns)
    named = [labels for labels in (columns, rows) if all(isinstance(x, str) for x in labels)]
    if set(rows) == set(columns) and len(set(rows)) == len(rows):
        matrix = matrix.loc[columns]
    elif len(named) == 2:
        raise ValueError(f"{name} has the rows {rows} and the columns {columns}. Label both alike.")
    return matrix.to_numpy(), tuple(named[0]) if named else None


def _is_positive_semidefinite(matrix: np.ndarray) -> bool:
    size = np.abs(matrix.diagonal())
    scale = np.maximum(size, 1e-2 * size.max() * (matrix.diagonal() <= 0) + 1e-300) ** -0.5
    unit = matrix * scale[:, None] * scale[None, :]
    return np.abs(unit - unit.T).max() <= _NOT_PSD and np.linalg.eigvalsh(unit)[0] > -_NOT_PSD
