"""An estimate or a plain matrix, as the functions that use the information take it."""

import dataclasses
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctw.base.checks import real_array
from jaxctw.base.matrices import unit_diagonal_scale
from jaxctw.base.status import FATAL, Status
from jaxctw.base.tracing import as_float, is_traced, nan_unless
from jaxctw.base.types import Numbers
from jaxctw.estimate.display import weakest_direction
from jaxctw.estimate.result import Estimate
from jaxctw.simulate.parameters import covers

InformationLike: TypeAlias = Estimate | Numbers
"""One estimate, or one symmetric positive semidefinite matrix."""

_SINGULAR = 1e-5  # eigenvalue at a unit diagonal: float32 input cannot tell less from zero
_SINGULAR_IN_FLOAT64 = 1e-12
_NOT_PSD = 1e-4


@dataclasses.dataclass(frozen=True)
class Information:
    """A checked matrix, with the estimate that it came from, if any."""

    matrix: Float[Array, "d d"]
    names: tuple[str, ...]
    estimate: Estimate | None
    singular_below: float

    @property
    def row_names(self) -> tuple[str, ...] | None:
        """`names`, unless they only number the rows of a matrix or of stored runs' offsets."""
        unnamed = self.estimate is None or self.estimate.method.endswith("_from_samples")
        return None if unnamed and all(covers("theta", x) for x in self.names) else self.names

    def normalized(self) -> tuple[Array, Array, Array]:
        """The matrix scaled to a unit diagonal, the scale, and whether it is singular."""
        scale = unit_diagonal_scale(self.matrix)
        unit = self.matrix * jnp.outer(scale, scale)
        return unit, scale, jnp.linalg.eigvalsh(unit)[0] < self.singular_below

    def inverse(self) -> Float[Array, "d d"]:
        """The inverse. If singular, an error that names the direction, or NaN if traced."""
        unit, scale, singular = self.normalized()
        errors: Any = np.zeros(self.matrix.shape)
        if self.estimate is not None:
            singular |= (self.estimate.status & int(Status.NEAR_SINGULAR)) > 0
            errors = self.estimate.stderr
        if not is_traced(singular) and singular:
            raise ValueError(
                "The information is singular, or cannot be told from singular: the data cannot "
                f"identify the direction {weakest_direction(self.matrix, errors, self.names)}. "
                "Fix or merge those parameters, or use jaxctw.add_prior. For an estimate, a "
                "larger budget may resolve it."
            )
        inverse = jnp.linalg.inv(unit) * jnp.outer(scale, scale)
        return nan_unless(~singular, (inverse + inverse.T) / 2)


def as_information(information: Any, name: str = "information") -> Information:
    """Check one estimate, or one symmetric positive semidefinite matrix. A number is `(1, 1)`."""
    estimate = information if isinstance(information, Estimate) else None
    matrix = information if estimate is None else estimate.matrix
    if estimate is not None and not is_traced(estimate) and not estimate.status.ndim:
        for cause in (Status(int(estimate.status)) & FATAL).explain():
            raise ValueError(f"{name} is NaN. {cause}")
    rough = getattr(matrix, "dtype", None) == np.float32 or as_float(0).dtype == np.float32
    traced = is_traced(matrix)
    array = as_float(matrix) if traced else real_array(matrix, name)
    array = array.reshape(1, 1) if array.size == 1 and array.ndim < 2 else array
    if array.ndim != 2 or array.shape[0] != array.shape[1]:
        raise ValueError(
            f"{name} has shape {array.shape}, but one (d, d) matrix is needed. "
            "For a batch use jax.vmap."
        )
    if not traced and not _is_positive_semidefinite(np.asarray(array)):
        raise ValueError(f"{name}={array} is not symmetric and positive semidefinite.")
    names = estimate.names if estimate else tuple(f"theta[{k}]" for k in range(len(array)))
    threshold = _SINGULAR if rough else _SINGULAR_IN_FLOAT64
    return Information(as_float(array), names, estimate, threshold)


def _is_positive_semidefinite(matrix: np.ndarray) -> bool:
    size = np.abs(matrix.diagonal())
    scale = np.maximum(size, 1e-2 * size.max() * (matrix.diagonal() <= 0) + 1e-300) ** -0.5
    unit = matrix * scale[:, None] * scale[None, :]
    return np.allclose(unit, unit.T, atol=_NOT_PSD) and np.linalg.eigvalsh(unit)[0] > -_NOT_PSD
