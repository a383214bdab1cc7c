"""Functions of a fit's parameters, with their errors and intervals."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import scipy.special

from jaxctw.base.checks import check_fraction, data_frame
from jaxctw.base.order import written_leaves
from jaxctw.base.tracing import as_float, namespace
from jaxctw.estimate.display import aligned_rows, paragraph
from jaxctw.fitting.table import estimate_rows
from jaxctw.fitting.uncertainty import Uncertainty
from jaxctw.simulate.parameters import flatten, is_bare

_DRAWS = 9999  # their normal scores lie at k / 10,000, and so at the ends of the usual intervals
_STEP = 0.1  # standard errors to each side, for a slope
_AT_ONCE = 512  # draws, which bounds the memory of a function that simulates
_NONLINEAR = 0.5  # a delta method's error under this share of the draws' spread is no measure
_DECADES = 6  # to each side of its own size, over which an undetermined parameter is tried


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Derived:
    """What `fit.derive` returns. Print it for a table.

    Attributes:
        names: the names of the quantities, in the order in which the function wrote them.
        value: the value of each, at the estimate.
        stderr: the standard error of each, by the delta method. Where the slopes say little, as at
            a peak or a step, it is the spread over the plausible parameters. It is infinite for a
            quantity that depends on a parameter which the data cannot determine.
        notes: whatever else to know.
    """

    names: tuple[str, ...]
    value: np.ndarray
    stderr: np.ndarray
    notes: tuple[str, ...]
    _draws: np.ndarray

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Compute an interval `(low, high)` for each quantity, over the plausible parameters.

        For a monotone function of one parameter, it is the function of that one's interval.
        """
        check_fraction(level, "level", 0.95)
        return _central(self._draws, np.where(np.isinf(self.stderr), 1, level))

    def to_frame(self) -> Any:
        """Make a pandas data frame with a row for each quantity, and its 95% interval."""
        lower, upper = self.interval()
        columns = {"quantity": self.names, "estimate": self.value, "stderr": self.stderr}
        return data_frame(columns | {"lower": lower, "upper": upper})

    def __repr__(self) -> str:
        rows = estimate_rows(self.names, self.value, self.stderr, self.interval())
        return "\n".join([aligned_rows(rows), *map(paragraph, self.notes)])


def derive(
    function: Callable[[Any], Any], known: Uncertainty, notes: tuple[str, ...] = ()
) -> Derived:
    """Apply a function of the vector of free parameters to the estimate, and to plausible ones."""

    def flat(vector: Any) -> Any:
        leaves = list(written_leaves(function(vector)))
        xp = namespace(leaves)
        return xp.concatenate([xp.ravel(leaf) for leaf in leaves], dtype=vector.dtype)

    names, value = _names_of(function(known.estimate)), flat(known.estimate)
    scores = _normal_scores(known)
    plausible = np.where(known.is_determined, known.quantiles(scores), known.estimate)
    draws = _at_each(flat, plausible)
    low, high = _central(draws, scipy.special.erf(0.5**0.5))
    spread = np.nan_to_num((high - low) / 2, nan=np.inf, posinf=np.inf)
    stderr = _delta_method(flat, known, len(value))
    stderr = np.where(stderr >= _NONLINEAR * spread, stderr, spread)
    is_undefined, is_open = np.isnan(draws).any(0), np.zeros(len(value), bool)

    if not known.is_determined.all():
        tried = np.where(known.is_determined, plausible, _far_and_wide(known, scores))
        moved = _at_each(flat, tried)
        is_open = np.any((moved != draws) & ~(np.isnan(moved) & np.isnan(draws)), 0)
        moved[:2] = _at_each(flat, _at_limits(known))
        draws = np.where(is_open, np.where(np.isnan(moved), value, moved), draws)
    notes = (*notes, *_notes(names, is_open, is_undefined))
    return Derived(names, value, np.where(is_open, np.inf, stderr), notes, draws)


def _names_of(result: Any) -> tuple[str, ...]:
    """Name the entries of what the user's function returned at the estimate."""
    try:
        names = flatten(result)[1].written_names
    except (TypeError, ValueError):
        raise ValueError(
            f"The function returned {result!r} at the estimate. It must return finite real "
            "numbers: one, an array, or a dict of them."
        ) from None
    return tuple(x.replace("theta", "value", 1) for x in names) if is_bare(result) else names


def _normal_scores(known: Uncertainty) -> np.ndarray:
    """Draw correlated normal scores, and move each parameter's to exactly even quantiles."""
    normals = np.random.default_rng(0).normal(size=(_DRAWS, len(known.estimate)))
    ranks = known.correlated(normals).argsort(0).argsort(0)
    return scipy.special.ndtri((ranks + 1) / (_DRAWS + 1))


def _at_each(flat: Callable[[Any], Any], points: np.ndarray) -> np.ndarray:
    """Apply a function to each row: in batches if JAX can trace it, and otherwise one by one."""
    try:
        batches = np.split(points, range(_AT_ONCE, len(points), _AT_ONCE))
        batched = jax.jit(jax.vmap(flat))
        return np.concatenate([batched(as_float(batch)) for batch in batches], dtype=float)
    except (TypeError, ValueError, IndexError):  # it has worked on the estimate, a NumPy array
        with np.errstate(all="ignore"):
            return np.array([flat(point) for point in points], float)


def _central(draws: np.ndarray, level: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends of the central share of each column. NaN may lie beyond either end."""
    tail = np.rint((1 - level) / 2 * (len(draws) + 1) - 1).clip(0).astype(int)
    columns = np.arange(draws.shape[1])
    low, high = (np.sort(np.where(np.isnan(draws), -np.inf, x), 0) for x in (draws, -draws))
    return low[tail, columns], -high[tail, columns]


def _delta_method(flat: Callable[[Any], Any], known: Uncertainty, size: int) -> np.ndarray:
    """Compute `sqrt(gᵀ C g)`, with slopes `g` from differences that stay inside the bounds."""
    theta, moved = known.estimate, np.flatnonzero(known.is_determined)
    below = np.minimum(_STEP * known.stderr, (theta - known.lower) / 4)
    above = np.minimum(_STEP * known.stderr, (known.upper - theta) / 4)
    slopes, axes = np.zeros((len(moved), size)), np.eye(len(theta))
    with np.errstate(all="ignore"):
        for row, k in enumerate(moved):
            rise = flat(theta + above[k] * axes[k]) - flat(theta - below[k] * axes[k])
            slopes[row] = rise / (above[k] + below[k])
        variances = np.einsum("ik,ij,jk->k", slopes, known.covariance[np.ix_(moved, moved)], slopes)
    return np.sqrt(variances.clip(0))


def _far_and_wide(known: Uncertainty, scores: np.ndarray) -> np.ndarray:
    """Spread each parameter over many orders of magnitude, within its limits."""
    sizes = np.where(known.estimate == 0, 1, np.abs(known.estimate))
    factors = np.sinh(scores / scores.max() * _DECADES * np.log(10))
    return np.clip(known.estimate + sizes * factors, known.lower, known.upper)


def _at_limits(known: Uncertainty) -> np.ndarray:
    """Return the estimate with the undetermined parameters at their lower, and upper, limits."""
    return np.where(known.is_determined, known.estimate, [known.lower, known.upper])


def _notes(names: tuple[str, ...], is_open: np.ndarray, is_undefined: np.ndarray) -> Iterator[str]:
    """Name the derived quantities that the data leave open, and those that can be NaN."""

    def listed(chosen: np.ndarray) -> str:
        found = [names[k] for k in np.flatnonzero(chosen)]
        return ", ".join(found[:3]) + f" and {len(found) - 3} more" * (len(found) > 3)

    if is_open.any():
        yield f"A parameter that the data cannot determine changes {listed(is_open)}."
    if is_undefined.any():
        yield (
            f"Some plausible parameters give NaN for {listed(is_undefined)}, which widens the "
            "interval. If they are impossible, fit with bounds that rule them out."
        )
