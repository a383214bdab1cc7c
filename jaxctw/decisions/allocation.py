"""How to divide the runs among candidate experiments."""

from __future__ import annotations

import dataclasses
import textwrap
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from jaxctw.base.checks import check_choice, check_fraction, positive_number, real_array
from jaxctw.base.tracing import is_traced
from jaxctw.base.types import Interest, Numbers
from jaxctw.decisions.combining import (
    check_known,
    comparable,
    for_each,
    unstacked,
    weighted_sum,
    with_known,
)
from jaxctw.decisions.criteria import Criterion, drawn_criteria, interval_about, ratios
from jaxctw.decisions.information import (
    Information,
    InformationLike,
    Known,
    Unusable,
    as_information,
    of_interest,
)
from jaxctw.decisions.optimal_weights import optimal_weights
from jaxctw.decisions.transforms import marginalized
from jaxctw.decisions.whole_runs import whole_runs
from jaxctw.estimate.directions import why_singular
from jaxctw.estimate.display import flag_names
from jaxctw.estimate.result import Estimate

_SHOWN = 5e-4  # a share that prints as 0.1%


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Allocation:
    """What `allocate` returns. Print it for a summary.

    Attributes:
        weights: the share of the runs that each candidate should get.
        kind: the criterion, "A", "D" or "E".
        information: the information of the average run under those shares. It is an estimate if a
            candidate is.
        efficiency: a proved lower bound on the criterion over the best that any shares reach, for
            the matrices as they were given.
        gain: the criterion over that of equal shares, at the same total cost. Equal shares would
            need this many times the budget.
        gain_interval: a confidence interval for `gain`, from the candidates' errors. The shares
            were chosen by the same estimates, so with many close candidates it is a little high.
        level: the confidence level of that interval.
    """

    weights: np.ndarray
    kind: str
    information: Any
    efficiency: float
    gain: float
    gain_interval: tuple[float, float]
    level: float
    _matrices: np.ndarray
    _known: np.ndarray
    _costs: np.ndarray
    _usefulness: np.ndarray
    _aim: Criterion

    def runs(self, total: float) -> np.ndarray:
        """Round the shares to whole runs, `total` in all. With `costs`, `total` limits their cost.

        It searches the whole numbers near the shares, and for a small total nearly all of them.
        """
        budget = positive_number(total, "total") * (1 + 1e-12)
        matrices = self._matrices + np.multiply.outer(self._costs / budget, self._known)
        counts = whole_runs(
            matrices, self._costs, self.weights, self._usefulness, budget, self._aim
        )
        if not self._aim(np.tensordot(counts, self._matrices, 1) + self._known):
            raise ValueError(f"total={total:g} is too little to learn every parameter. Raise it.")
        return counts

    def __repr__(self) -> str:
        rows = [f"{k:9d}  {w:6.1%}" for k, w in enumerate(self.weights) if w >= _SHOWN]
        low, high = self.gain_interval
        text = f"This gives {self.gain:.3g} times the information of equal shares"
        if low < high:
            text += f" ({100 * self.level:g}% interval: {low:.3g} to {high:.3g})"
            text += ", so the two cannot be told apart" * (low <= 1)
        text += f". No shares do better by more than {max(1 / self.efficiency - 1, 1e-6):.4%}."
        if flags := flag_names(getattr(self.information, "status", 0)):
            text += f" The estimates are flagged {flags}. Print its information for the remedies."
        heading = f"{self.kind}-optimal shares of the runs\ncandidate   share"
        return "\n".join([heading, *rows, textwrap.fill(text, 88)])


def allocate(
    candidates: Sequence[InformationLike] | Estimate,
    kind: Literal["A", "D", "E"] = "D",
    costs: Numbers | None = None,
    *,
    level: float = 0.95,
    of: Interest = None,
    alternatives: Sequence[Sequence[InformationLike] | Estimate] = (),
    known: Known = None,
    n: float | None = None,
) -> Allocation:
    """The shares of the runs that make `design_criterion` of their total information largest.

    Args:
        candidates: estimates or matrices, or the stack that `replicate(..., over=designs)` gives,
            whose replications are averaged. Each may be singular, but their sum must determine the
            parameters of interest.
        kind: "D" minimizes the volume of the confidence region, "A" the sum of the variances, and
            "E" the largest variance in any direction. Only "D" is free of the parameters' units.
        costs: the cost of one run of each candidate. The shares then give the most for a total
            cost.
        level: the level of the gain's confidence interval.
        of: the parameters of interest, by name or index. The others are unknown, but do not count.
        alternatives: the same candidates again, at each of some other plausible values of θ. The
            mean of the log criterion over all the values is then made largest.
        known: the whole information that is already held, such as a fit. It counts once, and the
            runs then go where it is lacking.
        n: with `known`, the runs that are still to be made; or with `costs`, their whole cost.

    Example:
        >>> import jaxctw, numpy as np
        >>> line = [np.outer([1, x], [1, x]) for x in (-1, 0, 1)]  # one reading of a + b x
        >>> plan = jaxctw.allocate(line, "D")
        >>> plan.weights.round(3).tolist(), plan.runs(10).tolist()
        ([0.5, 0.0, 0.5], [5, 0, 5])
    """
    check_choice(kind, "kind", ("A", "D", "E"))
    check_fraction(level, "level", 0.95)
    if is_traced((candidates, costs, alternatives)):
        raise TypeError("allocate runs on the host. Call it outside jit and vmap.")
    total, own = check_known(known, n), _at_each_value(candidates, alternatives)
    prices, parts = _checked_costs(candidates, costs, len(own[0])), own
    if known is not None:  # each run carries the part of it that its cost is of the whole
        parts = [
            [with_known(x, known, total / c) for x, c in zip(row, prices, strict=True)]
            for row in own
        ]
    names = next((part.names for part in parts[0] if part.row_names), parts[0][0].names)
    aim, count = Criterion(kind, of_interest(names, of)), len(prices)
    matrices = _symmetric_matrices(parts)
    for row in parts:
        _require_identified(row, names, aim.kept)

    # The weights are found as shares of the cost. A design is the runs that a cost of 1 buys.
    cost_shares, efficiency, usefulness = optimal_weights(
        matrices / prices[:, None, None, None], aim
    )
    best, equal = cost_shares / prices, np.full(count, 1 / prices.sum())
    designs = np.stack([best, equal])
    gain = float(np.divide(*aim(np.tensordot(designs, matrices, 1))))
    drawn_gains = ratios(*drawn_criteria(parts, designs, aim, level))
    weights = best / best.sum()
    return Allocation(
        weights=weights,
        kind=kind,
        information=_average_run(own[0], weights, kind),
        efficiency=efficiency,
        gain=gain,
        gain_interval=interval_about(gain, drawn_gains, level),
        level=level,
        _matrices=_symmetric_matrices(own),
        _known=(matrices - _symmetric_matrices(own))[0] * total / prices[0],
        _costs=prices,
        _usefulness=usefulness,
        _aim=aim,
    )


def _symmetric_matrices(parts: list[list[Information]]) -> np.ndarray:
    """Stack the candidates' matrices as `(candidates, values of θ, d, d)`."""
    matrices = np.array([[part.matrix for part in row] for row in parts]).swapaxes(0, 1)
    return (matrices + matrices.mT) / 2


def _checked_costs(candidates: Any, costs: Any, count: int) -> np.ndarray:
    if costs is None:
        return np.ones(count)
    prices = real_array(for_each(candidates, costs, "costs"), "costs")
    if prices.shape != (count,) or not np.all(prices > 0):
        raise ValueError(f"costs={costs!r} must be {count} positive numbers.")
    return prices


def _average_run(parts: list[Information], weights: np.ndarray, kind: str) -> Any:
    """Compute the information `Σ w_k I_k` in one run, when the candidates have the shares `w`."""
    used = np.flatnonzero(weights)
    information = parts[0].returned(weighted_sum([parts[k] for k in used], weights[used]))
    if not isinstance(information, Estimate):
        return information
    note = f"This is the average {information.per} under the {kind}-optimal shares."
    return dataclasses.replace(information, notes=(note,))


def _at_each_value(candidates: Any, alternatives: Any) -> list[list[Information]]:
    """The candidates at θ, and then at each alternative, with their rows in one order."""
    parts = [comparable(unstacked(candidates, "candidates"), "candidates")]
    names = next((part.names for part in parts[0] if part.row_names), None)
    for k, items in enumerate(() if alternatives is None else alternatives):
        name = f"alternatives[{k}]"
        row = comparable(unstacked(for_each(candidates, items, name), name), name)
        if (len(row), row[0].matrix.shape) != (len(parts[0]), parts[0][0].matrix.shape):
            raise ValueError(
                f"alternatives[{k}] must hold the same {len(parts[0])} candidates, over the same "
                "parameters, at another value of theta."
            )
        parts.append([part.in_order(names, "candidates and alternatives") for part in row])
    return parts


def _require_identified(parts: list[Information], names: Sequence[str], kept: np.ndarray) -> None:
    """Refuse candidates that leave a direction unknown even when they are all made."""
    total = as_information(weighted_sum(parts, np.ones(len(parts))))
    least = max(part.singular_below for part in parts) / 10  # rounding averages out in a sum
    total = dataclasses.replace(total, names=tuple(names), singular_below=least)
    if len(kept) < len(names):
        total = as_information(marginalized(total, kept))
        total = dataclasses.replace(
            total, names=tuple(names[k] for k in kept), singular_below=least
        )
    try:
        total.inverse()
    except Unusable:
        cause = why_singular(total.matrix, total.names, total.estimate)
        raise ValueError(
            f"No mixture of the candidates is seen to inform every direction. {cause} Or add a "
            "candidate that informs it."
        ) from None
