"""Names for the kinds of argument that the public functions take."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import jax
import numpy as np
from numpy.typing import ArrayLike

Key: TypeAlias = jax.Array | np.ndarray
"""One JAX random key, from `jax.random.key` or `jax.random.PRNGKey`."""

Size: TypeAlias = int | float
"""A whole number that is known before tracing. `1e6` counts as one."""

Numbers: TypeAlias = jax.Array | ArrayLike
"""A number, or an array or nested list of them."""

Parameters: TypeAlias = Numbers | Mapping[Any, "Parameters"] | Sequence["Parameters"]
"""`theta`: a number, a vector, or any pytree of them, such as a dict."""

PerParameter: TypeAlias = Parameters
"""One number for all parameters, one for each in the matrix's order, or a pytree like `theta`."""

Bounds: TypeAlias = tuple[PerParameter | None, PerParameter | None] | None
"""`(lower, upper)`. None is no bound."""

Step: TypeAlias = PerParameter | Callable[[int], PerParameter] | None
"""Steps, or a function that gives them from the symbols per parameter point. None is automatic."""

PathData: TypeAlias = Numbers | Sequence[Numbers]
"""One path `(n,)`, several `(paths, n)`, or a list of paths of any lengths."""

Interest: TypeAlias = int | str | Sequence[int | str] | None
"""Parameters, by index or by name. The name of an array stands for all its entries. None is all."""

Entry: TypeAlias = tuple[int | str, int | str]
"""A row and a column of the matrix, each by its index or by its parameter's name."""


class Table(Protocol):
    """A data frame."""

    columns: Any
