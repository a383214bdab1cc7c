"""The settings as they were given, checked, and the problem that they make."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from jaxctw.base.checks import real_array, whole_number
from jaxctw.base.types import Bounds, Size
from jaxctw.data.missing import check_missing
from jaxctw.regression.method import ScoreRegression
from jaxctw.simulate.readout import Readout
from jaxctw.steps.method import Method, check_method
from jaxctw.steps.problem import Problem


@dataclasses.dataclass(frozen=True)
class Settings:
    """The keyword arguments of `fisher_information` that shape an estimate. None is not set."""

    budget: int
    bounds: Bounds
    method: Method | None
    alphabet: tuple[float, ...] | None
    alphabet_size: int | None
    depth: int | None
    path_length: int | None
    burn_in: int | None
    missing: float | None = None

    @property
    def undecided(self) -> list[str]:
        """What must be chosen from a sample before there can be an estimate."""
        if self.method is not None and not self.method._counts_contexts:
            return []
        needed = ("alphabet_size", "depth") if self.method else ("method",)
        return [name for name in needed if getattr(self, name) is None]

    @property
    def symbols(self) -> int:
        """The number of symbols, with one for a missing reading. It is 0 for numbers."""
        return self.alphabet_size + (self.missing is not None) if self.alphabet_size else 0

    def keywords(self) -> dict[str, Any]:
        """Return the settings as keyword arguments of `fisher_information`."""
        return {k: v for k, v in vars(self).items() if k != "missing" or v is not None}

    def applied_to(self, problem: Problem) -> Problem:
        """Return the problem with these settings, as a method gets it."""
        return dataclasses.replace(
            problem,
            readout=Readout(self.symbols, self.alphabet, self.missing),
            depth=self.depth or 0,
            budget=self.budget,
            path_length=self.path_length,
            burn_in=self.burn_in or 0,
        )


def check_settings(
    problem: Problem,
    budget: Size,
    bounds: Bounds,
    method: Method | None,
    alphabet: Sequence[float] | None,
    alphabet_size: Size | None,
    depth: Size | None,
    path_length: Size | None,
    burn_in: Size | None,
    missing: float | None,
) -> Settings:
    """Check what was given, and add what follows from it without a sample."""
    if method is not None:
        check_method(method)
    elif depth is not None:
        method = ScoreRegression()
    depth, burn_in = _size(depth, "depth", 0), _size(burn_in, "burn_in", 0)
    path_length = _size(path_length, "path_length", 1)
    if path_length is not None and path_length <= (burn_in or 0) + (depth or 0):
        raise ValueError(
            f"path_length={path_length} leaves nothing to score after burn_in={burn_in or 0} and "
            f"depth={depth or 0} symbols of context. Use longer paths."
        )
    values = None if alphabet is None else _checked_alphabet(alphabet, alphabet_size)
    if values is not None:
        alphabet_size = len(values) + 1
    if alphabet_size is None:
        alphabet_size = getattr(problem.simulator.simulate, "alphabet_size", None)
    problem = dataclasses.replace(problem, path_length=path_length)
    if alphabet_size is None and problem.output().dtype == jnp.bool_:
        alphabet_size = 2
    return Settings(
        alphabet_size=_size(alphabet_size, "alphabet_size", 2),
        budget=whole_number(budget, "budget", 1),
        bounds=bounds,
        method=method,
        alphabet=values,
        depth=depth,
        path_length=path_length,
        burn_in=burn_in,
        missing=check_missing(missing),
    )


def _size(value: Size | None, name: str, minimum: int) -> int | None:
    return None if value is None else whole_number(value, name, minimum)


def _checked_alphabet(alphabet: Sequence[float], size: Size | None) -> tuple[float, ...]:
    """Check that an alphabet lists distinct numbers and suits `size`, and return it as a tuple."""
    array = real_array(alphabet, "alphabet")
    if array.ndim != 1 or not array.size or len(set(array)) != len(array):
        raise ValueError(f"alphabet={alphabet!r} must list the simulator's values, each once.")
    if size not in (None, len(array) + 1):
        raise ValueError(
            f"alphabet={alphabet!r} makes {len(array) + 1} symbols, with one for any other value, "
            f"but alphabet_size={size}. Pass only one of the two."
        )
    return tuple(int(value) if value.is_integer() else value for value in array.tolist())
