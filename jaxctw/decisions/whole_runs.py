"""From optimal shares to whole numbers of runs, by a beam search."""

import numpy as np

from jaxctw.decisions.criteria import Criterion

_CANDIDATES = 32  # that are searched
_RADIUS = 4  # runs on each side of a candidate's share
_BEAM = 600  # partial plans that are kept
_TIE_BREAK = 1e-9  # of the optimal matrix, so that singular plans can be compared


def whole_runs(
    matrices: np.ndarray,
    costs: np.ndarray,
    weights: np.ndarray,
    usefulness: np.ndarray,
    budget: float,
    aim: Criterion,
) -> np.ndarray:
    """How often to run each candidate. Those with no weight are ranked by their `usefulness`."""
    leading = np.lexsort((-usefulness, -weights))[:_CANDIDATES]
    chosen = np.union1d(leading, [costs.argmin()])
    chosen = chosen[np.lexsort((weights[chosen], -costs[chosen]))]
    counts = np.zeros(len(weights), int)
    counts[chosen] = _searched(matrices[chosen], costs[chosen], weights[chosen], budget, aim)
    return counts


def _searched(
    matrices: np.ndarray, costs: np.ndarray, weights: np.ndarray, budget: float, aim: Criterion
) -> np.ndarray:
    """Fix one candidate after another. The last is the cheapest, and gets all that is left.

    A partial plan is judged as if what it leaves were spent on the rest in their own proportions.
    """
    weights = weights + _TIE_BREAK

    def runs_for_unit_cost(first: int) -> np.ndarray:
        return weights[first:] / (weights[first:] @ costs[first:])

    counts, left = np.zeros((1, 0), int), np.array([budget])
    totals = _TIE_BREAK * budget * np.tensordot(runs_for_unit_cost(0), matrices, 1)[None]
    for k, cost in enumerate(costs):
        affordable = (left // cost).astype(int)
        options, of_rest = affordable[:, None], 0 * matrices[0]
        if k < len(costs) - 1:
            share = np.rint(left * runs_for_unit_cost(k)[0]).astype(int)
            lowest = (np.minimum(share + _RADIUS, affordable) - 2 * _RADIUS).clip(0)
            options = lowest[:, None] + np.arange(2 * _RADIUS + 1)
            of_rest = np.tensordot(runs_for_unit_cost(k + 1), matrices[k + 1 :], 1)

        plans, choices = np.nonzero(options <= affordable[:, None])
        added = options[plans, choices]
        counts, left = np.column_stack([counts[plans], added]), left[plans] - added * cost
        totals = totals[plans] + np.multiply.outer(added, matrices[k])
        best = np.argsort(-aim(totals + np.multiply.outer(left, of_rest)))[:_BEAM]
        counts, left, totals = counts[best], left[best].clip(0), totals[best]
    return counts[0]
