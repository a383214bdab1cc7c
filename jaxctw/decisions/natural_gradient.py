"""The information as the metric of an optax optimizer."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import optax
from jax.flatten_util import ravel_pytree

from jaxctw.base.checks import check_positive
from jaxctw.base.tracing import as_float, einsum, namespace
from jaxctw.decisions.information import InformationLike, as_information
from jaxctw.simulate.parameters import entry_names, is_bare, lists_to_arrays


def natural_gradient(damping: float = 1e-3) -> optax.GradientTransformationExtraArgs:
    """An optax transformation that turns a gradient `g` into `(I + damping diag(I))⁻¹ g`.

    Such steps do not depend on the parameters' units. If the loss is a negative log likelihood per
    run, or per time step, a learning rate of 1 makes them Fisher scoring. Pass `I` to each `update`
    as `information=`: an estimate, a matrix or a data frame. Under `jit`, a matrix that is NaN or
    that has a zero on its diagonal gives NaN. To skip such steps, wrap what follows this
    transformation in `optax.apply_if_finite`, as below. That checks only what it is given, so
    around the whole chain it would see the finite gradient, and let the NaN through.

    Args:
        damping: the share by which the diagonal is raised, which keeps the steps finite along a
            direction that the data say little about.

    Example:
        >>> import jaxctw, numpy as np, optax
        >>> guarded = optax.apply_if_finite(optax.sgd(0.5), max_consecutive_errors=5)
        >>> optimizer = optax.chain(jaxctw.natural_gradient(damping=0), guarded)
        >>> gradient, information = np.array([1.0, 1.0]), np.diag([0.25, 4.0])
        >>> state = optimizer.init(gradient)
        >>> optimizer.update(gradient, state, information=information)[0].tolist()
        [-2.0, -0.125]
    """
    check_positive(damping, "damping", or_zero=True)

    def update(
        gradient: Any, state: Any, params: Any = None, *, information: InformationLike, **_: Any
    ) -> tuple[Any, Any]:
        flat, unflatten = ravel_pytree(gradient)
        checked = as_information(information)
        if len(flat) != len(checked.names):
            raise ValueError(
                f"The gradient has {len(flat)} entries, and the information is over "
                f"{list(checked.names)}. Pass a gradient that is shaped like theta."
            )
        if not is_bare(gradient):
            checked = checked.in_order(_names(gradient), "gradient and information")
        xp = namespace(checked.matrix, damping)
        damped = checked.matrix + damping * xp.diag(xp.diag(checked.matrix))
        inverse = dataclasses.replace(checked, matrix=damped, estimate=None).inverse()
        return unflatten(einsum("kl,l->k", as_float(inverse), flat).astype(flat.dtype)), state

    return optax.GradientTransformationExtraArgs(optax.init_empty_state, update)


def _names(tree: Any) -> list[str]:
    entries, _ = jax.tree.flatten_with_path(lists_to_arrays(tree))
    return [name for path, leaf in entries for name in entry_names(path, jax.numpy.shape(leaf))]
