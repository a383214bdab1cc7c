"""New matrices from old. An estimate gives an estimate, with its errors carried along."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxctw.base.checks import positive_number
from jaxctw.base.errors import standard_error
from jaxctw.base.matrices import near_singular
from jaxctw.base.order import Names, written_order
from jaxctw.base.status import Status, flag_if
from jaxctw.base.tracing import as_float, einsum, is_traced, nan_unless
from jaxctw.base.types import Numbers, Parameters, PerParameter
from jaxctw.decisions.information import InformationLike, as_information
from jaxctw.estimate.result import Estimate
from jaxctw.simulate.parameters import (
    by_name,
    covers,
    flatten,
    is_bare,
    jacobian,
    warn_if_ambiguous,
)


def marginalize(information: InformationLike, nuisance: int | str | Sequence[int | str]) -> Any:
    """The information left for the other parameters when `nuisance` must be estimated too.

    This is the Schur complement `I_kk - I_kn I_nn⁺ I_nk`. If the nuisance parameters are known
    instead, take the submatrix.

    Args:
        information: an estimate or a matrix.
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
    unit, scale, _ = checked.normalized()
    inverse = jnp.linalg.pinv(
        unit[np.ix_(dropped, dropped)], rtol=checked.singular_below, hermitian=True
    )
    regression = einsum(
        "n,nm,mk,k->nk", scale[dropped], inverse, unit[np.ix_(dropped, kept)], 1 / scale[kept]
    )
    # The complement is Bᵀ I B at the B that minimizes it, so to first order B is a constant.
    basis = as_float(np.eye(len(unit))[:, kept]).at[dropped].set(-regression)
    matrix = _congruence(checked.matrix, basis)
    lost = jnp.diag(matrix) < checked.singular_below * jnp.diag(checked.matrix)[kept]
    matrix = jnp.where(lost[:, None] | lost[None, :], 0, matrix)
    if (estimate := checked.estimate) is None:
        return matrix
    names = Names((checked.names[k] for k in kept), written_order(checked.names))
    labels = {"names": names, "theta": estimate.theta[kept], "steps": estimate.steps[kept]}
    return _derived(estimate, matrix, basis, **labels)


def add_prior(information: InformationLike, covariance: PerParameter, n: Numbers) -> Any:
    """`I + (n Σ)⁻¹`: the information per step of `n` steps, or runs, and a Gaussian prior.

    `cramer_rao` of the result, at the same `n`, is the posterior covariance `(n I + Σ⁻¹)⁻¹`.

    Args:
        information: an estimate or a matrix.
        covariance: the prior's `(d, d)` covariance `Σ`, or its variances: one number, a pytree
            like `theta`, or `(d,)` in the matrix's order. An infinite variance is no prior.
        n: the number of time steps, or of runs, that are observed.

    Example:
        >>> import jaxctw
        >>> jaxctw.add_prior([[0.25]], covariance=0.5, n=8).tolist()
        [[0.5]]
    """
    checked = as_information(information)
    if is_bare(covariance):
        if as_float(covariance).shape in (checked.matrix.shape, checked.matrix.shape[:1]):
            written = written_order(checked.names)
            warn_if_ambiguous(as_float(covariance), "covariance", checked.names, written)
    else:
        covariance = by_name(covariance, checked.row_names, "covariance")
    d, shape = len(checked.names), as_float(covariance).shape
    if shape == (d, d):
        precision = as_information(covariance, "covariance").inverse()
    elif shape in ((), (d,)) and (is_traced(covariance) or np.all(np.asarray(covariance) > 0)):
        variances = jnp.broadcast_to(as_float(covariance), d)
        precision = jnp.diag(nan_unless(variances > 0, 1 / variances))
    else:
        raise ValueError(
            f"covariance={covariance!r} must be ({d}, {d}), or 1 or {d} positive variances."
        )
    matrix = checked.matrix + precision / positive_number(n, "n")
    return matrix if checked.estimate is None else _derived(checked.estimate, matrix, jnp.eye(d))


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
    matrix = _congruence(checked.matrix, basis)
    if (estimate := checked.estimate) is None:
        return matrix
    reached = flatten(to_theta(layout.unflatten(as_float(vector))))[0]
    astray = jnp.any(jnp.abs(reached - estimate.theta) > 0.01 * estimate.steps)
    if not is_traced(astray) and astray:
        raise ValueError(
            f"to_theta(phi) is {reached}, but the estimate was made at theta={estimate.theta}. "
            "Pass the map from the new parameters to the old, and the phi that gives that theta."
        )
    names: tuple[str, ...] = layout.labels
    if jax.tree_util.treedef_is_leaf(layout.treedef):
        names = tuple(name.replace("theta", "phi") for name in names)
    steps = 1 / jnp.linalg.norm(basis / estimate.steps[:, None], axis=0)
    matrix = nan_unless(~astray, matrix)
    return _derived(estimate, matrix, basis, names=names, theta=as_float(vector), steps=steps)


def parameter_indices(names: Sequence[str], chosen: Any) -> np.ndarray:
    """The positions of parameters given by index or by name, in the order given."""
    found: list[int] = []
    for item in [chosen] if isinstance(chosen, str | int | np.integer) else chosen:
        if isinstance(item, str):
            matches = [k for k, name in enumerate(names) if covers(item, name)]
        else:
            matches = [k for k in range(len(names)) if item in (k, k - len(names))]
        if not matches or isinstance(item, bool | np.bool_):
            raise ValueError(
                f"There is no parameter {item!r}. Use an index, or one of {list(names)}."
            )
        found += matches
    return np.array(list(dict.fromkeys(found)), int)


def _congruence(matrices: Array, basis: Array) -> Array:
    product = einsum("ik,...ij,jl->...kl", basis, matrices, basis)
    return (product + product.mT) / 2


def _derived(source: Estimate, matrix: Array, basis: Array, **labels: Any) -> Any:
    """The estimate of `matrix`, whose error is `basisᵀ (the source's error) basis`."""
    errors = source._errors.map(lambda rows: _congruence(rows, basis))
    status = source.status & ~int(Status.NEAR_SINGULAR)
    status |= flag_if(
        near_singular(matrix, errors.deviations, source.depth is None), Status.NEAR_SINGULAR
    )
    changes = {"matrix": matrix, "stderr": standard_error(errors.deviations), "status": status}
    return dataclasses.replace(source, _errors=errors, **changes, **labels)
