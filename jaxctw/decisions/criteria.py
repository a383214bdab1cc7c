"""Design criteria: one number for a matrix, and its uncertainty."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import scipy.special
from jaxtyping import Array, Float

from jaxctw.base.checks import check_choice
from jaxctw.base.matrices import schur_complement
from jaxctw.base.tracing import namespace
from jaxctw.base.types import Interest
from jaxctw.decisions.information import Information, InformationLike, as_information, of_interest
from jaxctw.decisions.mapping import over_stacks
from jaxctw.decisions.transforms import marginal

ABSENT = 1e-12
"""An eigenvalue at a unit diagonal, below which a direction holds no information."""

_DRAWS = 4000  # of the errors; an interval's ends are then good to 2% of its half width


@over_stacks
def design_criterion(
    information: InformationLike, kind: Literal["A", "D", "E"], *, of: Interest = None
) -> Float[Array, ""]:
    """One number by which to compare experimental designs. Larger is better.

    Each is a mean of the eigenvalues, so it is in units of information, and the ratio
    of two designs' values is their relative efficiency. A singular matrix scores 0.

    Args:
        information: an estimate, a matrix, or a stack of them.
        kind: "A" is `d / tr(I⁻¹)`, "D" is `det(I)**(1/d)`, "E" is the smallest eigenvalue.
        of: the parameters of interest, by name or index. The others are unknown, but do not count.

    Example:
        >>> import jaxctw
        >>> [round(float(jaxctw.design_criterion([[1, 0], [0, 4]], kind)), 3) for kind in "ADE"]
        [1.6, 2.0, 1.0]
    """
    check_choice(kind, "kind", ("A", "D", "E"))
    checked = as_information(information)
    kept, matrix = of_interest(checked.names, of), checked.matrix
    if len(kept) < len(matrix):
        matrix = marginal(checked, kept)[0]
    return checked.returned(criterion(matrix, kind, checked.singular_below))


def criterion(matrices: Any, kind: str, singular_below: float = 1e-13) -> Any:
    """Compute `design_criterion` for matrices with any leading axes."""
    xp, diagonal = namespace(matrices), matrices.diagonal(axis1=-2, axis2=-1)
    scale = xp.where(diagonal > 0, diagonal, 1) ** -0.5
    unit = matrices * scale[..., :, None] * scale[..., None, :]
    is_definite = xp.linalg.eigvalsh(unit)[..., 0] >= singular_below
    identity = xp.broadcast_to(xp.eye(unit.shape[-1]), unit.shape)
    unit = xp.where(is_definite[..., None, None], unit, identity)
    if kind == "D":
        value = xp.exp(xp.linalg.slogdet(unit)[1] / unit.shape[-1] - 2 * xp.log(scale).mean(-1))
    else:  # through the inverse, whose large eigenvalues are accurate in any units
        inverse = xp.linalg.inv(unit) * scale[..., :, None] * scale[..., None, :]
        variances = inverse.diagonal(axis1=-2, axis2=-1)
        value = 1 / (variances.mean(-1) if kind == "A" else xp.linalg.eigvalsh(inverse)[..., -1])
    return value * is_definite


@dataclasses.dataclass(frozen=True)
class Criterion:
    """A criterion, and the parameters that it counts."""

    kind: str
    kept: np.ndarray

    def __call__(self, matrices: np.ndarray) -> np.ndarray:
        """Compute the criterion's geometric mean over θ, for matrices `(..., values, d, d)`."""
        has_others = len(self.kept) < matrices.shape[-1]
        own = schur_complement(matrices, self.kept, ABSENT)[0] if has_others else matrices
        return np.prod(criterion(own, self.kind) ** (1 / matrices.shape[-3]), -1)


def drawn_criteria(
    parts: Sequence[Sequence[Information]], designs: np.ndarray, aim: Criterion, level: float
) -> np.ndarray:
    """The criterion of each row of weights, as the matrices vary within their errors.

    `parts` holds the candidates at each value of θ. The E criterion has corners, so this draws the
    errors in place of differentiating it.
    """
    rng = np.random.default_rng(0)
    totals = [_drawn_totals(candidates, designs, level, rng) for candidates in parts]
    return aim(np.stack(np.broadcast_arrays(*totals), 2))


def ratios(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """Divide design criteria, with infinity where the divisor is zero."""
    return np.divide(above, below, out=np.full(np.shape(above), np.inf), where=below > 0)


def interval_about(value: float, draws: np.ndarray, level: float) -> tuple[float, float]:
    """The central share of the draws, widened if need be to hold `value`."""
    if len(draws) == 1:
        return value, value
    low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], method="nearest")
    return min(float(low), value), max(float(high), value)


def _drawn_totals(
    candidates: Sequence[Information], designs: np.ndarray, level: float, rng: np.random.Generator
) -> Float[np.ndarray, "designs draws d d"]:
    """Normal draws of the designs' matrices, which are correlated through their candidates."""
    centres = np.array([candidate.matrix for candidate in candidates])
    d, upper = centres.shape[1], (1 + level) / 2
    covariance = np.zeros(2 * [len(designs) * d * d])
    for k, candidate in enumerate(candidates):
        if candidate.estimate is None:
            continue
        errors = candidate.estimate._errors
        widening = scipy.special.stdtrit(errors.groups - 1, upper) / scipy.special.ndtri(upper)
        rows = widening * np.kron(designs[:, k], errors.safe_deviations.reshape(-1, d * d))
        centres[k] += errors.correction
        covariance += rows.T @ rows

    scale = np.sqrt(np.diag(covariance)).clip(1e-150)  # the entries may differ widely in size
    values, vectors = np.linalg.eigh(covariance / scale[:, None] / scale)
    root = scale[:, None] * vectors * values.clip(0) ** 0.5
    noise = rng.normal(size=(_DRAWS if covariance.any() else 1, len(values))) @ root.T
    noise = noise.reshape(-1, len(designs), d, d).swapaxes(0, 1)
    return np.tensordot(designs, centres, 1)[:, None] + noise
