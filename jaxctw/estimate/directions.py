"""The principal directions of a matrix, and what its errors let one say about each."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxctw.base.errors import standard_error
from jaxctw.base.matrices import is_resolved, principal_axes
from jaxctw.base.tracing import namespace, product

# A direction that cannot be told from zero is flat if its interval ends below this share of its
# parameters' own information. Its error is then at least ten times theirs. At the default budget,
# the interval of an exact zero reaches 0.003 to 0.006, so a stricter rule would seldom decide.
_FLAT = 0.01
_INVOLVED = 0.01  # a parameter's share of some directions; noise tilts those by less
_LEFT_OUT = 0.05  # a parameter's share in a direction, below which it is not printed
# A parameter with no effect has no information of its own to be measured against. So a step in it
# is taken to hold at least this share of the information in the strongest step.
_LEAST_OWN = 0.03
_MOST_GROWTH = 10  # of the budget that is advised, since a value within its noise says no more


class Directions(NamedTuple):
    """Directions whose scores are uncorrelated, the weakest first.

    Attributes:
        scale: the scale of the parameters, under which the information of each by itself is 1.
        vectors: a column for each direction, on that scale.
        values: the information along each.
        errors: the errors of the values, or None for a plain matrix.
    """

    scale: Any
    vectors: Any
    values: Any
    errors: Any

    @property
    def noise(self) -> Any:
        """The standard error of each value."""
        return 0 * self.values if self.errors is None else standard_error(self.errors.deviations)

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """Compute an interval for the information along each direction."""
        below, above = (0, 0) if self.errors is None else self.errors.margins(level, axis=0)
        return (self.values - below).clip(0), (self.values + above).clip(0)

    def verdicts(self, learned: bool) -> list[str]:
        """Call each direction of an estimate "identified", "flat" or "unresolved"."""
        weak = np.where(self.interval()[1] < _FLAT, "flat", "unresolved")
        return np.where(is_resolved(self.values, self.noise, learned), "identified", weak).tolist()

    def raising_to(self, floors: Any) -> Any:
        """What to add to the matrix, so that no value is below its floor."""
        columns = self.vectors / self.scale[:, None]
        return product("ik,k,jk->ij", columns, (floors - self.values).clip(0), columns)

    def involves(self, chosen: np.ndarray) -> np.ndarray:
        """Which parameters have a share in the `chosen` directions."""
        return np.sum(self.vectors[:, chosen] ** 2, 1) > _INVOLVED

    def growth(self, k: int) -> float:
        """Approximate the factor on the budget that puts a direction four errors from zero."""
        ratio = 4 * self.noise[k] / max(self.values[k], _FLAT)
        return float(np.clip(ratio**2, 2, _MOST_GROWTH))

    def spelled(self, k: int, names: Sequence[str]) -> str:
        """A direction, with its coefficients."""
        return combination(self.vectors[:, k], self.scale, names)


def directions_of(matrix: Any, estimate: Any = None) -> Directions:
    """Find the principal directions of a matrix, with the errors of its `estimate`, if any."""
    if estimate is None:
        axes = principal_axes(matrix)
        return Directions(axes.scale, axes.vectors, axes.values, None)
    xp = namespace(matrix, estimate)
    squared_steps = xp.where(xp.isfinite(estimate.steps), estimate.steps, 1) ** 2
    least = _LEAST_OWN * xp.max(xp.diag(matrix) * squared_steps) / squared_steps
    axes = principal_axes(matrix, xp.maximum(xp.maximum(matrix, estimate.stderr), xp.diag(least)))
    return Directions(axes.scale, axes.vectors, axes.values, estimate._errors.map(axes.along))


def above_noise(matrix: Any, estimate: Any) -> Any:
    """The matrix, with no direction's information below its own standard error.

    An eigenvalue that noise has taken to zero would otherwise erase every parameter that has any
    share in its direction, however well that parameter is determined.
    """
    axes = directions_of(matrix, estimate)
    return matrix + axes.raising_to(axes.noise)


def why_singular(matrix: Any, names: Sequence[str], estimate: Any = None) -> str:
    """What is wrong with the weakest direction, and the remedy."""
    axes = directions_of(matrix, estimate)
    remedy = "Fix or merge those parameters, use jaxctw.add_prior, or change the design."
    verdicts = ["flat"] if estimate is None else axes.verdicts(estimate.is_learned)
    if "flat" in verdicts:
        direction = axes.spelled(verdicts.index("flat"), names)
        return f"The direction is {direction}, and the data cannot identify it. {remedy}"
    k = verdicts.index("unresolved") if "unresolved" in verdicts else 0
    unit = "runs" if estimate.per == "run" else "steps"
    return (
        f"The direction is {axes.spelled(k, names)}. It is unresolved: too few {unit} were "
        f"simulated to say how much it holds. Try about {axes.growth(k):.0f} times as many."
    )


def combination(shares: np.ndarray, scale: np.ndarray, names: Sequence[str]) -> str:
    """The unit direction along `shares * scale`, in words, without its negligible shares."""
    direction = np.where(np.abs(shares) > _LEFT_OUT * np.abs(shares).max(), shares * scale, 0)
    direction /= np.linalg.norm(direction) * np.sign(direction[np.flatnonzero(direction)[0]])
    terms = [f"{c:+.2g}·{name}" for c, name in zip(direction, names, strict=True) if c]
    return " ".join(terms).removeprefix("+").removeprefix("1·" if len(terms) == 1 else "")
