"""The uncertainty of a matrix, in a form that carries through any linear map of it."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from jaxctw.base.checks import check_fraction
from jaxctw.base.records import record, static_field
from jaxctw.base.tracing import namespace


@record
@dataclasses.dataclass(frozen=True, eq=False)
class Errors:
    """Deviations are matrices whose outer products sum to a covariance.

    An estimate may be more precise than can be proved from its data. Its interval then rests on
    a safer estimate, with less bias and more noise.

    Attributes:
        deviations: the deviations of the estimate itself.
        correction: the safer estimate less the estimate itself.
        safe_deviations: the deviations of the safer estimate.
        groups: how many independent groups the deviations rest on.
        noise: how many of the first rows are noise, if not `groups`. The rest are bias.
    """

    deviations: Float[Array, "... rows d d"]
    correction: Float[Array, "... d d"]
    safe_deviations: Float[Array, "... safe_rows d d"]
    groups: int = static_field()
    noise: int | None = static_field(None)

    def map(self, linear: Callable[[Array], Array]) -> "Errors":
        """The errors of `linear(matrix)`. The map is given stacks of matrices."""
        correction = linear(self.correction[None])[0]
        rows = linear(self.deviations), linear(self.safe_deviations)
        return Errors(rows[0], correction, rows[1], self.groups, self.noise)

    def margins(self, level: float, axis: int) -> tuple[Any, Any]:
        """How far the interval reaches below and above the estimate. `axis` is that of the rows."""
        check_fraction(level, "level", 0.95)
        quantile = float(scipy.special.stdtrit(self.groups - 1, (1 + float(level)) / 2))
        half_width = quantile * standard_error(self.safe_deviations, axis)
        return (half_width - self.correction).clip(0), (half_width + self.correction).clip(0)


def summed(parts: Sequence[Errors]) -> Errors:
    """The errors of a sum of independent estimates.

    Their noise adds in squares. Estimates of one kind share their bias, so that adds as it is.
    """
    xp, counts = namespace(parts), [part.noise or part.groups for part in parts]

    def joined(stacks: list[Array]) -> Array:
        biases = [rows[count:] for rows, count in zip(stacks, counts, strict=True)]
        most = max(map(len, biases))
        shared = sum(x if len(x) == most else _padded(x, most) for x in biases)
        return xp.concatenate([*(rows[:n] for rows, n in zip(stacks, counts, strict=True)), shared])

    return Errors(
        joined([part.deviations for part in parts]),
        xp.stack([part.correction for part in parts]).sum(0),
        joined([part.safe_deviations for part in parts]),
        min(part.groups for part in parts),
        sum(counts),
    )


def aligned(parts: Sequence[Errors]) -> list[Errors]:
    """Pad several errors with rows of zeros, so that they can be stacked."""
    counts, fewest = [part.noise or part.groups for part in parts], min(x.groups for x in parts)

    def padded(stacks: list[Any]) -> list[Any]:
        halves = [np.split(rows, [n], -3) for rows, n in zip(stacks, counts, strict=True)]
        sizes = max(counts), max(bias.shape[-3] for _, bias in halves)
        return [np.concatenate(list(map(_padded, pair, sizes)), -3) for pair in halves]

    own, safe = (
        padded([getattr(x, name) for x in parts]) for name in ("deviations", "safe_deviations")
    )
    noise = None if max(counts) == fewest else max(counts)
    return [
        Errors(a, x.correction, b, fewest, noise) for a, x, b in zip(own, parts, safe, strict=True)
    ]


def _padded(rows: Any, count: int) -> Any:
    widths = [(0, 0)] * (rows.ndim - 3) + [(0, count - rows.shape[-3]), (0, 0), (0, 0)]
    return namespace(rows).pad(rows, widths)


def standard_error(deviations: Any, axis: int = 0) -> Any:
    """The root sum of squares of the rows, safe from overflow in any units. NumPy stays NumPy."""
    largest = abs(deviations).max(axis, keepdims=True)
    scaled = deviations / largest.clip(jnp.finfo(largest.dtype).tiny)
    return largest.squeeze(axis) * (scaled**2).sum(axis) ** 0.5
