"""From the information to the precision of an experiment, and to its size."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxctw.base.checks import check_positive, positive_number
from jaxctw.base.matrices import congruence
from jaxctw.base.order import written_order
from jaxctw.base.tracing import as_float, is_traced, namespace, nan_unless, product
from jaxctw.base.types import Numbers, Parameters, PerParameter
from jaxctw.decisions.combining import information_and_known, with_known
from jaxctw.decisions.information import (
    Information,
    InformationLike,
    Known,
    Unusable,
    as_information,
    require_prior_once,
)
from jaxctw.decisions.mapping import over_stacks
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
_LEAST_RUNS, _MOST_RUNS, _HALVINGS = 1e-9, 1e18, 32  # of the ratio of those, which leaves 2e-8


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
    checked, size = as_information(information), positive_number(n, "n")
    require_prior_once([checked], [size], "This n")
    return checked.returned(checked.inverse() / size)


@over_stacks
def sample_size(
    information: InformationLike,
    tolerance: PerParameter,
    quantity: Callable[[Any], Any] | None = None,
    theta: Parameters | None = None,
    *,
    known: Known = None,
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
        known: the whole information `K` that is already held, such as a fit, or the inverse of a
            prior's covariance. The bound is then `(n I + K)⁻¹`, and `n` is 0 if `K` alone is
            enough.

    Returns:
        An `int`; or, under a JAX transformation, a whole float that can be NaN.

    Example:
        >>> import jax, jaxctw
        >>> jaxctw.sample_size([[0.25]], 0.05, quantity=jax.nn.sigmoid, theta=0.0)
        100
    """
    checked = as_information(information)
    if known is None:
        return _whole(_needed(checked, tolerance, quantity, theta)[0].max())
    checked, gradients = _gradients(checked, tolerance, quantity, theta)
    needed = _needed_beside(checked, known, gradients)
    return _whole(needed) * (needed > 0 if is_traced(needed) else bool(needed))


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


def _needed(
    information: Information, tolerance: Any, quantity: Any, theta: Any
) -> tuple[Float[Array, " k"], Float[Array, "k d"]]:
    """The real-valued size for each entry of the quantity, and `I⁻¹ ∇g / tolerance`."""
    require_prior_once([information], [0], "sample_size")
    information, gradients = _gradients(information, tolerance, quantity, theta)
    influence = product("ik,kl->il", gradients, information.inverse())
    return (influence * gradients).sum(1), influence


def _needed_beside(information: Information, known: Any, gradients: Any) -> Any:
    """The least real `n` at which `gᵀ (n I + K)⁻¹ g ≤ 1` for every row `g` of the gradients.

    In a basis that makes both matrices diagonal, that variance is `Σ c² / (n a + b)`. It falls as
    `n` grows, so bisection finds `n`.
    """
    per_run, held = (part.matrix for part in information_and_known(information, known))
    xp = namespace(per_run, held, gradients)
    ratios = xp.diag(held) / xp.where(xp.diag(per_run) > 0, xp.diag(per_run), xp.inf)
    runs = xp.maximum(ratios.max(), 1)  # so many weigh about as much as what is held
    root = xp.linalg.cholesky(with_known(information, known, runs).inverse() / runs)
    b, vectors = xp.linalg.eigh(congruence(held, root))
    b, squares = b.clip(0, 1), product("ik,kl,lm->im", gradients, root, vectors) ** 2
    a = xp.where(1 - b > information.singular_below, 1 - b, 0) / runs

    def is_enough(n: Any) -> Any:
        return ((squares / (n * a + b)[None]).sum(1) <= 1).all()

    low, high = _LEAST_RUNS, _MOST_RUNS
    if xp is np and not is_enough(high):
        raise Unusable(
            "No number of runs meets the tolerance: they say nothing of some direction, and what "
            "is known of it is too little. Change the design, or raise the tolerance."
        )
    for _ in range(_HALVINGS):
        middle = xp.sqrt(low * high)
        low, high = xp.where(is_enough(middle), xp.array([low, middle]), xp.array([middle, high]))
    return xp.where(is_enough(_LEAST_RUNS), 0, xp.where(is_enough(_MOST_RUNS), high, xp.nan))


def _gradients(
    information: Information, tolerance: Any, quantity: Any, theta: Any
) -> tuple[Information, Float[Array, "k d"]]:
    """The information in the order of `theta`, and each entry's gradient over its tolerance."""
    if quantity is None:
        gradients = np.eye(len(information.matrix))
    else:
        information, gradients = _differentiated(information, quantity, theta)
    tolerance = _in_order(tolerance, information, quantity, theta)
    check_positive(tolerance, "tolerance")
    tolerances = namespace(tolerance).asarray(tolerance).reshape(-1, 1) * 1.0
    if len(tolerances) not in (1, len(gradients)):
        raise ValueError(f"tolerance has {len(tolerances)} entries. Pass 1 or {len(gradients)}.")
    if is_traced(tolerances):
        tolerances = nan_unless(tolerances > 0, tolerances)
    return information, gradients / tolerances


def _differentiated(information: Information, quantity: Any, theta: Any) -> tuple[Information, Any]:
    """The information in the order of `theta`, and the Jacobian of the quantity."""
    if theta is None:
        raise TypeError("quantity needs theta=, the point at which to differentiate it.")
    point, layout = flatten(theta)
    information = information.as_flattened(layout.names)
    gradients, d = jacobian(quantity, theta, "quantity"), len(information.matrix)
    if places := information.places_among(layout.names):
        gradients = gradients[:, np.array(places)]
    if gradients.shape[1] != d:
        raise ValueError(f"theta has {gradients.shape[1]} entries, but information is {d} x {d}.")
    estimate = information.estimate
    is_whole = estimate and is_bare(theta) and not places
    is_comparable = estimate and is_whole and not is_traced((point, estimate.theta))
    if estimate and is_comparable and not np.allclose(point, estimate.theta, atol=0):
        warn_if_ambiguous(point, "theta", information.names, written_order(information.names))
    if is_traced(gradients):
        return information, gradients
    if not gradients.any():
        raise ValueError("quantity has zero gradient at theta, so the bound says nothing about it.")
    return information, np.asarray(gradients, float)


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
