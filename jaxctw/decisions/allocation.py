"""How to divide the runs among candidate experiments."""

import dataclasses
import textwrap
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import scipy.special

from jaxctw.base.checks import check_choice, check_fraction, positive_number, real_array
from jaxctw.base.status import Status
from jaxctw.base.tracing import is_traced
from jaxctw.base.types import Numbers
from jaxctw.decisions.combining import combine, comparable, unstacked
from jaxctw.decisions.information import InformationLike, as_information
from jaxctw.decisions.optimal_weights import criterion, optimal_weights
from jaxctw.estimate.display import weakest_direction
from jaxctw.estimate.result import Estimate

_DRAWS = 4000  # of the errors; an interval's ends are then good to 2% of its half width
_SINGULAR = {4: 1e-6, 8: 1e-12}  # eigenvalues at a unit diagonal, by the bytes of the input's type
_TIE_BREAK = 1e-9  # of the optimal matrix, so that rounding can compare singular designs
_SHOWN = 5e-4  # a share that prints as 0.1%


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Allocation:
    """What `allocate` returns. Print it for a summary.

    Attributes:
        weights: the share of the runs that each candidate should get.
        kind: the criterion, "A", "D" or "E".
        information: of the average run under those shares. It is an estimate if a candidate is.
        efficiency: a proved lower bound on the criterion over the best that any shares reach, for
            the matrices as they were given.
        gain: the criterion over that of equal shares, at the same total cost. Equal shares would
            need this many times the budget.
        gain_interval: a confidence interval for `gain`, from the candidates' errors. The shares
            were chosen by the same estimates, so with many close candidates it is a little high.
        level: of that interval.
    """

    weights: np.ndarray
    kind: str
    information: Any
    efficiency: float
    gain: float
    gain_interval: tuple[float, float]
    level: float
    _matrices: np.ndarray
    _costs: np.ndarray

    def runs(self, total: float) -> np.ndarray:
        """Whole numbers of runs, `total` in all. With `costs`, `total` is the most that they cost.

        It rounds down, and then adds or moves one run at a time for as long as that helps.
        """
        budget, costs = float(positive_number(total, "total")) * (1 + 1e-12), self._costs
        ideal = self.weights * budget / (self.weights @ costs)
        base = _TIE_BREAK * np.tensordot(ideal, self._matrices, 1)

        def merit(counts: np.ndarray) -> np.ndarray:
            values = criterion(base + np.tensordot(counts, self._matrices, 1), self.kind)
            return np.where((counts @ costs <= budget) & (counts.min(-1) >= 0), values, -np.inf)

        counts, one = np.floor(ideal), np.eye(len(costs))
        while np.isfinite(added := merit(counts + one)).any():
            counts += one[np.argmax((added - merit(counts)) / costs)]
        while True:
            moves = (counts - one[counts > 0][:, None] + one).reshape(-1, len(costs))
            if not len(moves) or (moved := merit(moves)).max() <= merit(counts) * (1 + 1e-9):
                break
            counts = moves[moved.argmax()]
        if not criterion(np.tensordot(counts, self._matrices, 1), self.kind):
            raise ValueError(f"total={total:g} is too little to learn every parameter. Raise it.")
        return counts.astype(int)

    def __repr__(self) -> str:
        rows = [f"{k:9d}  {w:6.1%}" for k, w in enumerate(self.weights) if w >= _SHOWN]
        low, high = self.gain_interval
        text = f"This gives {self.gain:.3g} times the information of equal shares"
        if low < high:
            text += f" ({100 * self.level:g}% interval: {low:.3g} to {high:.3g})"
            text += ", so the two cannot be told apart" * (low <= 1)
        text += f". No shares do better by more than {max(1 / self.efficiency - 1, 1e-6):.4%}."
        if status := Status(int(getattr(self.information, "status", 0))):
            flags = ", ".join(str(flag.name) for flag in status)
            text += f" The estimates are flagged {flags}. Print its information for the remedies."
        heading = f"{self.kind}-optimal shares of the runs\ncandidate   share"
        return "\n".join([heading, *rows, textwrap.fill(text, 88)])


def allocate(
    candidates: Sequence[InformationLike] | Estimate,
    kind: Literal["A", "D", "E"] = "D",
    costs: Numbers | None = None,
    *,
    level: float = 0.95,
) -> Allocation:
    """The shares of the runs that make `design_criterion` of their total information largest.

    Args:
        candidates: estimates or matrices, or the stack that `replicate(..., over=designs)` gives,
            whose replications are averaged. Each may be singular, but their sum may not.
        kind: "D" minimizes the volume of the confidence region, "A" the sum of the variances, and
            "E" the largest variance in any direction. Only "D" is free of the parameters' units.
        costs: of one run of each candidate. The shares then give the most for a total cost.
        level: of the gain's confidence interval.

    Example:
        >>> import jaxctw, numpy as np
        >>> line = [np.outer([1, x], [1, x]) for x in (-1, 0, 1)]  # one reading of a + b x
        >>> plan = jaxctw.allocate(line, "D")
        >>> plan.weights.round(3).tolist(), plan.runs(10).tolist()
        ([0.5, 0.0, 0.5], [5, 0, 5])
    """
    check_choice(kind, "kind", ("A", "D", "E"))
    check_fraction(level, "level", 0.95)
    if is_traced((candidates, costs)):
        raise TypeError("allocate runs on the host. Call it outside jit and vmap.")
    items = unstacked(candidates, "candidates")
    d = len(comparable(items, "candidates")[0].matrix)
    matrices = np.array([np.reshape(np.asarray(item, float), (d, d)) for item in items])
    matrices = (matrices + matrices.mT) / 2
    prices = np.ones(len(items)) if costs is None else real_array(costs, "costs")
    if prices.shape != (len(items),) or not np.all(prices > 0):
        raise ValueError(f"costs={costs!r} must be {len(items)} positive numbers.")
    _require_identified(items, matrices)

    spent, efficiency = optimal_weights(matrices / prices[:, None, None], kind)
    designs = np.stack([spent / prices, np.full(len(items), 1 / prices.sum())])
    gain = float(np.divide(*criterion(np.tensordot(designs, matrices, 1), kind)))
    best, equal = drawn_criteria(items, designs, kind, level)
    ratios = np.divide(best, equal, out=np.full(len(best), np.inf), where=equal > 0)
    weights = designs[0] / designs[0].sum()
    chosen = np.flatnonzero(weights)
    information = combine([items[k] for k in chosen], weights[chosen])
    if isinstance(information, Estimate):
        note = f"This is the average {information.per} under the {kind}-optimal shares."
        information = dataclasses.replace(information, notes=(note,))
    ends = interval_about(gain, ratios, level)
    return Allocation(weights, kind, information, efficiency, gain, ends, level, matrices, prices)


def drawn_criteria(items: list[Any], designs: np.ndarray, kind: str, level: float) -> np.ndarray:
    """The criterion of each row of weights, as the matrices vary within their errors.

    The E criterion has corners, so this draws the errors in place of differentiating it.
    """
    rng, total = np.random.default_rng(0), np.zeros(())
    for item, weights in zip(items, designs.T, strict=True):
        drawn = np.atleast_2d(np.asarray(item, float))[None]
        if isinstance(item, Estimate):
            errors, upper = item._errors, (1 + level) / 2
            student = scipy.special.stdtrit(errors.groups - 1, upper) / scipy.special.ndtri(upper)
            noise = student * rng.normal(size=(_DRAWS, len(errors.safe_deviations)))
            drawn = drawn + np.asarray(errors.correction)
            drawn = drawn + np.tensordot(noise, np.asarray(errors.safe_deviations), 1)
        total = total + np.multiply.outer(weights, drawn)
    return criterion(total, kind)


def interval_about(value: float, draws: np.ndarray, level: float) -> tuple[float, float]:
    """The central share of the draws, widened if need be to hold `value`."""
    if len(draws) == 1:
        return value, value
    low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], method="nearest")
    return min(float(low), value), max(float(high), value)


def _require_identified(items: list[Any], matrices: np.ndarray) -> None:
    """Refuse candidates that leave a direction unknown even when they are all made."""
    total = as_information(combine(items))
    scale = np.diag(matrices.sum(0)).clip(1e-150) ** -0.5
    least = np.linalg.eigvalsh(matrices.sum(0) * np.outer(scale, scale))[0]
    is_rough = any(np.asarray(item).dtype == np.float32 for item in items)
    is_flagged = total.estimate is not None and total.estimate.status & int(Status.NEAR_SINGULAR)
    if least < _SINGULAR[4 if is_rough else 8] or is_flagged:
        errors = np.zeros(matrices[0].shape) if total.estimate is None else total.estimate.stderr
        raise ValueError(
            "No mixture of the candidates can identify the direction "
            f"{weakest_direction(total.matrix, errors, total.names)}. Add a candidate that does, "
            "or fix one of those parameters. For estimates, more runs may resolve it."
        )
