"""How to divide the runs among candidate experiments."""

from __future__ import annotations

import dataclasses
import textwrap
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import scipy.special

from jaxctw.base.checks import check_choice, check_fraction, positive_number, real_array
from jaxctw.base.tracing import is_traced
from jaxctw.base.types import Interest, Numbers
from jaxctw.decisions.combining import comparable, for_each, unstacked, weighted_sum
from jaxctw.decisions.information import (
    Information,
    InformationLike,
    Unusable,
    as_information,
    of_interest,
)
from jaxctw.decisions.optimal_weights import Criterion, optimal_weights
from jaxctw.decisions.transforms import marginalized
from jaxctw.estimate.directions import why_singular
from jaxctw.estimate.display import flag_names
from jaxctw.estimate.result import Estimate

_DRAWS = 4000  # of the errors; an interval's ends are then good to 2% of its half width
# Whole runs are sought among so many candidates, this far from each share, in so many partial
# plans.
_SEARCHED, _REACH, _PLANS = 32, 4, 600
_TIE_BREAK = 1e-9  # of the optimal matrix, so that singular plans can be compared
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
    _reach: np.ndarray
    _aim: Criterion

    def runs(self, total: float) -> np.ndarray:
        """Whole numbers of runs, `total` in all. With `costs`, `total` is the most that they cost.

        It searches the whole numbers near the shares, and for a small total nearly all of them.
        """
        budget = positive_number(total, "total") * (1 + 1e-12)
        chosen = np.lexsort((-self._reach, -self.weights))[:_SEARCHED]
        chosen = np.union1d(chosen, [self._costs.argmin()])
        chosen = chosen[np.lexsort((self.weights[chosen], -self._costs[chosen]))]
        counts = np.zeros(len(self.weights), int)
        given = self._matrices[chosen], self._costs[chosen], self.weights[chosen]
        counts[chosen] = _whole_runs(*given, budget, self._aim)
        if not self._aim(np.tensordot(counts, self._matrices, 1)):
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
) -> Allocation:
    """The shares of the runs that make `design_criterion` of their total information largest.

    Args:
        candidates: estimates or matrices, or the stack that `replicate(..., over=designs)` gives,
            whose replications are averaged. Each may be singular, but their sum must determine the
            parameters of interest.
        kind: "D" minimizes the volume of the confidence region, "A" the sum of the variances, and
            "E" the largest variance in any direction. Only "D" is free of the parameters' units.
        costs: of one run of each candidate. The shares then give the most for a total cost.
        level: of the gain's confidence interval.
        of: the parameters of interest, by name or index. The others are unknown, but do not count.
        alternatives: the same candidates again, at each of some other plausible values of θ. The
            mean of the log criterion over all the values is then made largest.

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
    parts = _at_each_value(candidates, alternatives)
    names = next((part.names for part in parts[0] if part.row_names), parts[0][0].names)
    aim, count = Criterion(kind, of_interest(names, of)), len(parts[0])
    matrices = np.array([[part.matrix for part in row] for row in parts]).swapaxes(0, 1)
    matrices = (matrices + matrices.mT) / 2
    prices = (
        np.ones(count)
        if costs is None
        else real_array(for_each(candidates, costs, "costs"), "costs")
    )
    if prices.shape != (count,) or not np.all(prices > 0):
        raise ValueError(f"costs={costs!r} must be {count} positive numbers.")
    for row in parts:
        _require_identified(row, names, aim.kept)

    spent, efficiency, reach = optimal_weights(matrices / prices[:, None, None, None], aim)
    designs = np.stack([spent / prices, np.full(count, 1 / prices.sum())])
    gain = float(np.divide(*aim(np.tensordot(designs, matrices, 1))))
    ends = interval_about(gain, ratios(*drawn_criteria(parts, designs, aim, level)), level)
    weights = designs[0] / designs[0].sum()
    chosen = np.flatnonzero(weights)
    information = parts[0][0].returned(weighted_sum([parts[0][k] for k in chosen], weights[chosen]))
    if isinstance(information, Estimate):
        note = f"This is the average {information.per} under the {kind}-optimal shares."
        information = dataclasses.replace(information, notes=(note,))
    public = weights, kind, information, efficiency, gain, ends, level
    return Allocation(*public, matrices, prices, reach, aim)


def drawn_criteria(
    parts: Sequence[Sequence[Information]], designs: np.ndarray, aim: Criterion, level: float
) -> np.ndarray:
    """The criterion of each row of weights, as the matrices vary within their errors.

    `parts` holds the candidates at each value of θ. The E criterion has corners, so this draws the
    errors in place of differentiating it.
    """
    rng, totals, upper = np.random.default_rng(0), [], (1 + level) / 2
    for row in parts:
        d = len(row[0].matrix)
        centres = np.array([part.matrix for part in row])
        covariance = np.zeros(2 * [len(designs) * d * d])
        for k, part in enumerate(row):
            if part.estimate is not None:
                errors = part.estimate._errors
                student = scipy.special.stdtrit(errors.groups - 1, upper) / scipy.special.ndtri(
                    upper
                )
                rows = student * np.kron(designs[:, k], errors.safe_deviations.reshape(-1, d * d))
                centres[k], covariance = centres[k] + errors.correction, covariance + rows.T @ rows
        scale = np.sqrt(np.diag(covariance)).clip(1e-150)  # the entries may differ widely in size
        values, vectors = np.linalg.eigh(covariance / scale[:, None] / scale)
        noise = (
            rng.normal(size=(_DRAWS, len(values)))
            @ (scale[:, None] * vectors * values.clip(0) ** 0.5).T
        )
        noise = noise[: _DRAWS if covariance.any() else 1].reshape(-1, len(designs), d, d)
        totals.append(np.tensordot(designs, centres, 1)[:, None] + noise.swapaxes(0, 1))
    return aim(np.stack(np.broadcast_arrays(*totals), 2))


def ratios(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """Of criteria. They are infinite where the second is zero."""
    return np.divide(above, below, out=np.full(np.shape(above), np.inf), where=below > 0)


def interval_about(value: float, draws: np.ndarray, level: float) -> tuple[float, float]:
    """The central share of the draws, widened if need be to hold `value`."""
    if len(draws) == 1:
        return value, value
    low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], method="nearest")
    return min(float(low), value), max(float(high), value)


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


def _whole_runs(
    matrices: np.ndarray, costs: np.ndarray, weights: np.ndarray, budget: float, aim: Criterion
) -> np.ndarray:
    """A beam search that fixes one candidate after another, of which the last is the cheapest.

    A partial plan is judged as if what it leaves were spent on the rest in their own proportions.
    """
    weights = weights + _TIE_BREAK
    counts, left = np.zeros((1, 0), int), np.array([budget])
    totals = _TIE_BREAK * np.tensordot(weights / (weights @ costs) * budget, matrices, 1)[None]
    for k, cost in enumerate(costs):
        most, shares = (left // cost).astype(int), weights[k:] / (weights[k:] @ costs[k:])
        if k == len(costs) - 1:
            options, rest = most[:, None], 0 * matrices[0]
        else:
            start = np.minimum(np.rint(left * shares[0]).astype(int) + _REACH, most) - 2 * _REACH
            options = start.clip(0)[:, None] + np.arange(2 * _REACH + 1)
            rest = np.tensordot(shares[1:] / (shares[1:] @ costs[k + 1 :]), matrices[k + 1 :], 1)
        plans, choices = np.nonzero(options <= most[:, None])
        added = options[plans, choices]
        counts, left = np.column_stack([counts[plans], added]), left[plans] - added * cost
        totals = totals[plans] + np.multiply.outer(added, matrices[k])
        best = np.argsort(-aim(totals + np.multiply.outer(left, rest)))[:_PLANS]
        counts, left, totals = counts[best], left[best].clip(0), totals[best]
    return counts[0]
