"""From the information to the precision of an experiment, and to its size."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from jaxtyping import Array, Float

from jaxctw.base.checks import check_choice, check_positive, positive_number
from jaxctw.base.order import written_order
from jaxctw.base.tracing import as_float, is_traced, namespace, nan_unless, product
from jaxctw.base.types import Interest, Numbers, Parameters, PerParameter
from jaxctw.decisions.information import (
    Information,
    InformationLike,
    as_information,
    of_interest,
    over_stacks,
)
from jaxctw.decisions.transforms import marginal
from jaxctw.estimate.result import Estimate
from jaxctw.simulate.parameters import (
    as_parameters,
    by_name,
    flatten,
    is_bare,
    jacobian,
    warn_if_ambiguous,
)

_ROUNDING = 4e-6  # relative: a size this near a whole number is that number


@over_stacks
def cramer_rao(information: InformationLike, n: Numbers) -> Float[Array, "d d"]:
    """The Cramér-Rao bound `(n I)⁻¹` on the covariance of an unbiased estimate from `n` steps.

    For the information of an experiment, `n` counts runs.

    Raises:
        ValueError: if the matrix is singular, or an estimate is flagged `NEAR_SINGULAR`, naming
            the direction, and saying whether more simulation could resolve it. If it is traced, or
            is one of a stack, the result is NaN.

    Example:
        >>> import jaxctw
        >>> jaxctw.cramer_rao([[0.25]], n=16).tolist()
        [[0.25]]
    """
    checked = as_information(information)
    return checked.returned(checked.inverse() / positive_number(n, "n"))


@over_stacks
def sample_size(
    information: InformationLike,
    tolerance: PerParameter,
    quantity: Callable[[Any], Any] | None = None,
    theta: Parameters | None = None,
) -> int | Array:
    """The smallest `n` whose Cramér-Rao bound gives `sd(quantity(theta_hat)) <= tolerance`.

    That is `⌈∇gᵀ I⁻¹ ∇g / tolerance²⌉`, with every parameter unknown. It counts time steps for a
    rate, and runs for an experiment.

    Args:
        information: an estimate or a matrix. A singular one is refused, as by `cramer_rao`.
        tolerance: a standard deviation: one number, a pytree like the quantity, or a list in
            the order of its entries. For `theta` itself that is the order of the matrix.
        quantity: a differentiable JAX function of `theta`. If it has several entries, all must
            meet their tolerance. By default, `theta` itself.
        theta: where to differentiate `quantity`, in the form that `quantity` expects.

    Returns:
        An `int`; or, under a JAX transformation, a whole float that can be NaN.

    Example:
        >>> import jax, jaxctw
        >>> jaxctw.sample_size([[0.25]], 0.05, quantity=jax.nn.sigmoid, theta=0.0)
        100
    """
    needed, _ = _needed(as_information(information), tolerance, quantity, theta)
    return _whole(needed.max())


def sample_size_interval(
    estimate: Estimate,
    tolerance: PerParameter,
    quantity: Callable[[Any], Any] | None = None,
    theta: Parameters | None = None,
    *,
    level: float = 0.95,
) -> tuple[int | Array, int | Array]:
    """A confidence interval for `sample_size`, from the estimate's own errors.

    It is the delta method on `log n`, so it accounts for correlation between the entries.
    """
    if not isinstance(estimate, Estimate):
        raise TypeError("A plain matrix has no errors. Pass the result of fisher_information.")
    needed, influence = _needed(as_information(estimate, "estimate"), tolerance, quantity, theta)
    xp = namespace(needed)
    size = xp.where(needed > 0, needed, 1)[None, :]
    errors = estimate._errors.map(
        lambda m: product("ik,rkl,il->ri", influence, m, influence) / size
    )
    less, more = errors.margins(level, axis=0)  # information: more of it means fewer symbols
    return _whole((needed * xp.exp(-more)).max()), _whole((needed * xp.exp(less)).max())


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
    """`design_criterion` of matrices with any leading axes."""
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


def _needed(
    information: Information, tolerance: Any, quantity: Any, theta: Any
) -> tuple[Float[Array, " k"], Float[Array, "k d"]]:
    """The real-valued size for each entry of the quantity, and `I⁻¹ ∇g / tolerance`."""
    d = len(information.matrix)
    if quantity is not None and theta is None:
        raise TypeError("quantity needs theta=, the point at which to differentiate it.")
    if quantity is not None and information.estimate is None and information.row_names:
        names = flatten(theta)[1].names
        information = information.in_order(
            names if set(names) == set(information.names) else None, ""
        )
    gradients = np.eye(d) if quantity is None else jacobian(quantity, theta, "quantity")
    if gradients.shape[1] != d:
        raise ValueError(f"theta has {gradients.shape[1]} entries, but information is {d} x {d}.")
    if quantity is not None and is_bare(theta) and information.estimate is not None:
        point, known = flatten(theta)[0], information.estimate.theta
        if not is_traced((point, known)) and not np.allclose(point, known, atol=0):
            warn_if_ambiguous(point, "theta", information.names, written_order(information.names))
    tolerance = _in_order(tolerance, information, quantity, theta)
    check_positive(tolerance, "tolerance")
    tolerances = namespace(tolerance).asarray(tolerance).reshape(-1, 1) * 1.0
    if len(tolerances) not in (1, len(gradients)):
        raise ValueError(f"tolerance has {len(tolerances)} entries. Pass 1 or {len(gradients)}.")
    if not is_traced(gradients) and not gradients.any():
        raise ValueError("quantity has zero gradient at theta, so the bound says nothing about it.")
    gradients = gradients if is_traced(gradients) else np.asarray(gradients, float)
    gradients = gradients / (
        nan_unless(tolerances > 0, tolerances) if is_traced(tolerances) else tolerances
    )
    influence = product("ik,kl->il", gradients, information.inverse())
    return (influence * gradients).sum(1), influence


def _in_order(tolerance: Any, information: Information, quantity: Any, theta: Any) -> Any:
    """The tolerances in the order of the quantity's entries."""
    names = information.row_names
    if quantity is not None:
        names = flatten(quantity(as_parameters(theta)))[1].labels
    elif theta is not None and names is None:
        names = flatten(theta)[1].labels
    if not is_bare(tolerance):
        return by_name(tolerance, names, "tolerance")
    if names is not None and np.size(tolerance) == len(names):
        warn_if_ambiguous(as_float(tolerance).ravel(), "tolerance", names, written_order(names))
    return tolerance


def _whole(size: Array) -> int | Array:
    xp = namespace(size)
    nearest = xp.round(size)
    whole = xp.maximum(xp.where(abs(size - nearest) <= _ROUNDING * size, nearest, xp.ceil(size)), 1)
    return whole if is_traced(whole) else int(whole)
