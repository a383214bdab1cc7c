"""What `fisher_information` asks of a method."""

import abc
from collections.abc import Callable
from typing import ClassVar

from jaxtyping import Array

from jaxctw.estimate.result import Estimate
from jaxctw.steps.problem import Problem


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
