"""The main entry function: a simulator goes in, its Fisher information rate comes out."""

from typing import Any

import jax

from jaxctw.base.callbacks import raising_host_errors
from jaxctw.base.checks import whole_number
from jaxctw.base.keys import as_key
from jaxctw.base.status import Status
from jaxctw.base.tracing import is_traced
from jaxctw.ctw.limits import tree_shape
from jaxctw.design.problem import Problem
from jaxctw.estimate.result import Estimate
from jaxctw.methods.protocol import Method, check_method
from jaxctw.methods.score.regression import ScoreRegression
from jaxctw.sampling.parameters import flatten, flatten_bounds
from jaxctw.sampling.protocol import Simulate
from jaxctw.sampling.simulator import Simulator


def fisher_information(
    simulate: Simulate,
    theta: Any,
    key: Any,
    *,
    alphabet_size: int | None = None,
    depth: int,
    budget: int | float = 1_000_000,
    method: Method = ScoreRegression(),
    path_length: int | float | None = None,
    burn_in: int | float = 0,
    bounds: Any = None,
) -> Estimate:
    """Estimate the Fisher information rate of a simulator's output, per symbol.

    The first call compiles, and later ones with the same `simulate` object and sizes do not. As
    with `jax.jit`, values that `simulate` reads from outside its arguments are fixed then.

    Args:
        simulate: a JAX function `simulate(key, theta, length)` that returns `length` symbols.
            Wrap any other kind in `host_simulator`.
        theta: a scalar, a vector or a pytree, flattened as `ravel_pytree` does.
        key: a JAX random key.
        alphabet_size: symbols are `0..alphabet_size-1`. Optional if the simulator carries it.
        depth: the longest context. Be generous: too much costs time, too little costs accuracy.
        budget: simulated symbols in all, pilot and burn-in included. Never exceeded.
        method: `ScoreRegression` or `KLCurvature`.
        path_length: the length of every simulator call. By default the library chooses.
        burn_in: symbols dropped from the start of each path.
        bounds: `(lower, upper)`, each a number, None, or shaped like `theta`. The simulator is
            only called inside. Without them the pilot may try values far from `theta`.

    Example:
        >>> import jax, jaxctw
        >>> def coin(key, p, length):
        ...     return jax.random.bernoulli(key, p, (length,))
        >>> estimate = jaxctw.fisher_information(
        ...     coin, 0.5, jax.random.key(0), alphabet_size=2, depth=0, bounds=(0, 1)
        ... )
        >>> round(float(estimate.matrix[0, 0]))  # 1 / (p (1 - p))
        4
    """
    check_method(method)
    key = as_key(key)
    alphabet_size, depth = tree_shape(_alphabet_size(simulate, alphabet_size), depth)
    burn_in = whole_number(burn_in, "burn_in", 0)
    if path_length is not None:
        path_length = whole_number(path_length, "path_length", 1)
        if path_length <= burn_in + depth:
            raise ValueError(
                f"path_length={path_length} leaves nothing to score after burn_in={burn_in} and "
                f"depth={depth} symbols of context. Use longer paths."
            )
    vector, layout = flatten(theta)
    problem = Problem(
        _not_differentiable(vector) if is_traced(vector) else vector,
        *flatten_bounds(bounds, vector, layout),
        simulator=Simulator(simulate, layout, alphabet_size),
        depth=depth,
        budget=whole_number(budget, "budget", 1),
        path_length=path_length,
        burn_in=burn_in,
    )
    with raising_host_errors():
        estimate = method._estimate(problem, key)
        status = Status(0 if is_traced(estimate) else int(estimate.status))
    if Status.INVALID_SYMBOLS in status:
        raise ValueError(
            f"The simulator's output does not fit alphabet_size={alphabet_size}. "
            f"{Status.INVALID_SYMBOLS.explain()[0]} If it fails only away from theta, pass bounds."
        )
    if Status.INVALID_ARGUMENT in status:
        raise ValueError(
            f"The steps {estimate.steps} are too small to change theta={vector} accurately in "
            f"{vector.dtype}. Widen bounds, centre the parameter, or enable jax_enable_x64."
        )
    return estimate


def _alphabet_size(simulate: Any, given: Any) -> Any:
    carried = getattr(simulate, "alphabet_size", None)
    if given is None and carried is None:
        raise TypeError("alphabet_size is missing, and the simulator carries none. Pass it.")
    return carried if given is None else given


@jax.custom_jvp
def _not_differentiable(theta: Any) -> Any:
    return theta


@_not_differentiable.defjvp
def _refuse_derivative(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "An estimate is made of integer counts, so it has no derivative in theta. "
        "Pass jax.lax.stop_gradient(theta) to treat it as a constant."
    )
