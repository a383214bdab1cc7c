"""New matrices from old. An estimate gives an estimate, with its errors carried along."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxctw.base.checks import positive_number
from jaxctw.base.jackknife import TINY
from jaxctw.base.labels import parameter_indices
from jaxctw.base.matrices import congruence, near_singular, schur_complement
from jaxctw.base.order import Names, written_order
from jaxctw.base.status import Status
from jaxctw.base.tracing import as_float, is_traced, namespace, nan_unless
from jaxctw.base.types import Numbers, Parameters, PerParameter
from jaxctw.decisions.information import (
    Information,
    InformationLike,
    as_information,
    require_prior_once,
    transformed,
)
from jaxctw.decisions.mapping import over_stacks
from jaxctw.estimate.result import Estimate
from jaxctw.simulate.parameters import (
    by_name,
    flatten,
    is_bare,
    jacobian,
    lists_to_arrays,
    warn_if_ambiguous,
)


@over_stacks
def marginalize(information: InformationLike, nuisance: int | str | Sequence[int | str]) -> Any:
    """The information left for the other parameters when `nuisance` must be estimated too.

    This is the Schur complement `I_kk - I_kn I_nn⁺ I_nk`. If the nuisance parameters are known
    instead, take the submatrix. For an estimate, no direction is taken to hold less than its own
    standard error, so that noise in one cannot erase a parameter that is well determined.

    Args:
        information: an estimate, a matrix, or a stack of them.
        nuisance: indices or names. The name of an array stands for all its entries.

    Example:
        >>> import jaxctw
        >>> jaxctw.marginalize([[2.0, 1.0], [1.0, 1.0]], nuisance=1).round(4).tolist()
        [[1.0]]
    """
    checked = as_information(information)
    dropped = parameter_indices(checked.names, nuisance)
    kept = np.setdiff1d(np.arange(len(checked.names)), dropped)
    if not len(kept) or not len(dropped):
        raise ValueError(f"nuisance={nuisance!r} must name some parameters, and leave some.")
    return checked.returned(marginalized(checked, kept))


def marginalized(checked: Information, kept: np.ndarray) -> Any:
    """Compute the information on the `kept` parameters, when the others are unknown."""
    matrix, basis = marginal(checked, kept)
    if (estimate := checked.estimate) is None:
        return matrix
    names = Names((checked.names[k] for k in kept), written_order(checked.names))
    labels = {"names": names, "theta": estimate.theta[kept], "steps": estimate.steps[kept]}
    found = _derived(estimate, matrix, basis, **labels)
    # The interval stays about what was measured, without what was added to clear the noise.
    correction = found._errors.correction + congruence(checked.matrix, basis) - matrix
    errors = dataclasses.replace(found._errors, correction=correction)
    return dataclasses.replace(found, _errors=errors)


def marginal(information: Information, kept: np.ndarray) -> tuple[Any, Any]:
    """The Schur complement for the `kept` parameters, as `Bᵀ I B`; and that basis `B`.

    It is the basis that minimizes the product, so to first order it is a constant.
    """
    return schur_complement(information.resolved, kept, information.singular_below)


@over_stacks
def add_prior(information: InformationLike, covariance: PerParameter, n: Numbers) -> Any:
    """Add a Gaussian prior to the information of `n` steps or runs, as `I + (n Σ)⁻¹` for each.

    `cramer_rao` of the result, at the same `n`, is the posterior covariance `(n I + Σ⁻¹)⁻¹`. Any
    other `n` would miscount the prior. An estimate remembers its `n`, and refuses another; a plain
    matrix cannot. To try several, pass `known=` to `standard_errors` or `sample_size` instead.

    Args:
        information: an estimate, a matrix, or a stack of them.
        covariance: the prior's `(d, d)` covariance `Σ`, or its variances: one number, a pytree
            like `theta`, or `(d,)` in the matrix's order. An infinite variance is no prior.
        n: the number of time steps, or of runs, that are observed.

    Example:
        >>> import jaxctw
        >>> jaxctw.add_prior([[0.25]], covariance=0.5, n=8).tolist()
        [[0.5]]
    """
    checked = as_information(information)
    precision = _prior_precision(_in_order_of(checked, covariance), len(checked.names))
    size = positive_number(n, "n")
    require_prior_once([checked], [size], "add_prior at this n")
    matrix, estimate = checked.matrix + precision / size, checked.estimate
    if estimate is None:
        return checked.returned(matrix)
    priors = None if is_traced(size) else 1 / size
    return checked.returned(_derived(estimate, matrix, np.eye(len(matrix)), _priors=priors))


def _in_order_of(information: Information, covariance: Any) -> Any:
    """A prior's covariance or variances, in the order of the matrix."""
    names, shape = information.names, information.matrix.shape
    if hasattr(covariance, "columns"):
        frame = as_information(covariance, "covariance")
        return frame.in_order(information.row_names, "information and covariance").matrix
    if not is_bare(covariance):
        return by_name(covariance, information.row_names, "covariance")
    if np.shape(values := lists_to_arrays(covariance)) in (shape, shape[:1]):
        warn_if_ambiguous(values, "covariance", names, written_order(names))
    return covariance


def _prior_precision(covariance: Any, d: int) -> Any:
    """Invert a prior's covariance, which may be a matrix, a diagonal or one variance."""
    xp = namespace(covariance)
    values = xp.asarray(covariance) * 1.0
    if values.shape == (d, d):
        return as_information(values, "covariance").inverse()
    if values.shape not in ((), (d,)) or (xp is np and not np.all(values > 0)):
        raise ValueError(
            f"covariance={covariance!r} must be ({d}, {d}), or 1 or {d} positive variances."
        )
    inverses = 1 / xp.broadcast_to(values, d)
    return xp.diag(inverses if xp is np else nan_unless(values > 0, inverses))


@over_stacks
def reparameterize(
    information: InformationLike, to_theta: Callable[[Any], Any], phi: Parameters
) -> Any:
    """The information `Jᵀ I J` about new parameters `phi`, where `J = ∂theta/∂phi`.

    Args:
        information: an estimate or a matrix, at `theta`.
        to_theta: a differentiable JAX function from the new parameters to the old.
        phi: the new parameters' value, so that `to_theta(phi)` is `theta`. It may be a pytree,
            and may have fewer entries than `theta`.

    Example:
        >>> import jax, jaxctw
        >>> jaxctw.reparameterize([[4.0]], jax.nn.sigmoid, phi=0.0).tolist()  # a coin's logit
        [[0.25]]
    """
    checked = as_information(information)
    basis, (vector, layout) = jacobian(to_theta, phi, "to_theta"), flatten(phi)
    if len(basis) != len(checked.names):
        raise ValueError(
            f"to_theta returns {len(basis)} entries, but theta has {len(checked.names)}."
        )
    xp = namespace(checked.matrix, basis)
    basis = xp.asarray(basis, float if xp is np else None)
    theta, theta_layout = flatten(to_theta(layout.unflatten(as_float(vector))))
    checked = checked.as_flattened(theta_layout.names)
    if (estimate := checked.estimate) is None:
        return checked.returned(congruence(checked.matrix, basis))

    is_elsewhere = xp.any(xp.abs(theta - estimate.theta) > 0.01 * estimate.steps)
    if not is_traced(is_elsewhere) and is_elsewhere:
        raise ValueError(
            f"to_theta(phi) is {theta}, but the estimate was made at theta={estimate.theta}. "
            "Pass the map from the new parameters to the old, and the phi that gives that theta."
        )
    matrix = congruence(checked.matrix, basis)
    names: tuple[str, ...] = layout.labels
    if jax.tree_util.treedef_is_leaf(layout.treedef):
        names = tuple(name.replace("theta", "phi") for name in names)
    steps = 1 / xp.linalg.norm(basis / estimate.steps[:, None], axis=0).clip(TINY)
    matrix = matrix if xp is np else nan_unless(~is_elsewhere, matrix)
    return checked.returned(
        _derived(estimate, matrix, basis, names=names, theta=vector, steps=steps)
    )


def _derived(source: Estimate, matrix: Any, basis: Any, **labels: Any) -> Estimate:
    """Return a transformed estimate, with the flag for a singular matrix decided again."""
    found, flag = transformed(source, matrix, basis, **labels), np.int32(Status.NEAR_SINGULAR)
    singular = near_singular(matrix, found._errors.deviations, source.is_learned)
    return dataclasses.replace(found, status=source.status & ~flag | flag * singular)
