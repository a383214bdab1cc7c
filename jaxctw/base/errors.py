"""The uncertainty of a matrix, in a form that carries through any linear map of it."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import scipy.special
from jaxtyping import Array, Float

from jaxctw.base.checks import check_fraction
from jaxctw.base.records import record, static_field


@record
@dataclasses.dataclass(frozen=True, eq=False)
class Errors:
    """Deviations are matrices whose outer products sum to a covariance.

    An estimate may be more precise than can be proved from its data. Its interval then rests on
    a safer estimate, with less bias and more noise.

    Attributes:
        deviations: of the estimate itself.
        correction: the safer estimate less the estimate itself.
        safe_deviations: of the safer estimate.
        groups: how many independent groups the deviations rest on.
    """

    deviations: Float[Array, "... rows d d"]
    correction: Float[Array, "... d d"]
    safe_deviations: Float[Array, "... safe_rows d d"]
    groups: int = static_field()

    def map(self, linear: Callable[[Array], Array]) -> "Errors":
        """The errors of `linear(matrix)`. The map is given stacks of matrices."""
        correction = linear(self.correction[None])[0]
        return Errors(
            linear(self.deviations), correction, linear(self.safe_deviations), self.groups
        )

    def margins(self, level: float, axis: int) -> tuple[Any, Any]:
        """How far the interval reaches below and above the estimate. `axis` is that of the rows."""
        check_fraction(level, "level", 0.95)
        quantile = float(scipy.special.stdtrit(self.groups - 1, (1 + float(level)) / 2))
        half_width = quantile * standard_error(self.safe_deviations, axis)
        return (half_width - self.correction).clip(0), (half_width + self.correction).clip(0)


def summed(parts: Sequence[Errors]) -> Errors:
    """The errors of a sum of independent estimates.

    Their noise adds in squares. The rows past `groups` are bias, which estimates of one kind
    share, so those add as they are.
    """

    def joined(stacks: list[Array]) -> Array:
        noise = [rows[: part.groups] for rows, part in zip(stacks, parts, strict=True)]
        biases = [rows[part.groups :] for rows, part in zip(stacks, parts, strict=True)]
        counts = sorted({len(rows) for rows in biases})
        shared = (jnp.stack([x for x in biases if len(x) == n]).sum(0) for n in counts)
        return jnp.concatenate([*noise, *shared])

    return Errors(
        joined([part.deviations for part in parts]),
        jnp.stack([part.correction for part in parts]).sum(0),
        joined([part.safe_deviations for part in parts]),
        min(part.groups for part in parts),
    )


def standard_error(deviations: Any, axis: int = 0) -> Any:
    """The root sum of squares of the rows, safe from overflow in any units. NumPy stays NumPy."""
    largest = abs(deviations).max(axis, keepdims=True)
    scaled = deviations / largest.clip(jnp.finfo(largest.dtype).tiny)
    return largest.squeeze(axis) * (scaled**2).sum(axis) ** 0.5
