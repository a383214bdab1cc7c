"""What `fisher_information` asks of a method."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import jax
from jaxtyping import Array

from jaxctw.base.status import Status
from jaxctw.base.tracing import is_traced
from jaxctw.estimate.result import Estimate
from jaxctw.runtime.callbacks import raising_host_errors
from jaxctw.runtime.compiling import working_on
from jaxctw.runtime.rehearsal import compiled_ahead
from jaxctw.steps.problem import Problem

T = TypeVar("T")


class Method(abc.ABC):
    """An estimator of the Fisher information rate. A subclass is a frozen dataclass of options.

    The command passes the option `step`, so every method takes it.

    Attributes:
        _command: its name after the command's `--method`.
        _counts_contexts: whether it needs an alphabet and a depth.
    """

    _command: ClassVar[str]
    _counts_contexts: ClassVar[bool]

    @abc.abstractmethod
    def _estimate(self, problem: Problem, key: Array) -> Estimate:
        """Spend at most `problem.budget`. This must work in a plain call and when traced."""


def known_methods() -> dict[str, Callable[..., Method]]:
    """Every method that has been defined, by its name in the command."""
    return {method._command: method for method in Method.__subclasses__()}


def check_method(method: object) -> None:
    """Refuse anything but an instance of a method."""
    if not isinstance(method, Method):
        choices = ", ".join(f"jaxctw.{cls.__name__}()" for cls in known_methods().values())
        raise TypeError(f"method={method!r} must be one of {choices}.")


def run_method(method: Callable[[Problem, Array], T], problem: Problem, key: Array) -> T:
    """`method(problem, key)`, with its programs compiled ahead and a host's errors raised."""
    if is_traced(problem.theta):
        problem = dataclasses.replace(problem, theta=_not_differentiable(problem.theta))
    with raising_host_errors(), working_on(problem.budget):
        found = compiled_ahead(method, problem, key)
        return found if is_traced(found) else jax.block_until_ready(found)


def checked(estimate: Estimate, problem: Problem) -> Estimate:
    """The estimate under the user's names. Where its flags are known, bad input raises."""
    status = Status(0 if is_traced(estimate) else int(estimate.status))
    if Status.NOT_FINITE in status:
        raise ValueError(Status.NOT_FINITE.explain()[0])
    if Status.INVALID_ARGUMENT in status:
        raise ValueError(
            f"The steps {estimate.steps} are too small to change theta={problem.theta} accurately "
            f"in {problem.theta.dtype}. Widen bounds, centre the parameter, or enable "
            "jax_enable_x64."
        )
    return dataclasses.replace(estimate, names=problem.simulator.layout.labels)


@jax.custom_jvp
def _not_differentiable(theta: Any) -> Any:
    return theta


@_not_differentiable.defjvp
def _refuse_derivative(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "An estimate is made of counts and random choices, so it has no derivative in theta. "
        "Pass jax.lax.stop_gradient(theta) to treat it as a constant."
    )
