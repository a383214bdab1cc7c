"""Deal stored runs into rounds, each with its share of every point, and weigh them for slopes."""

from typing import Any, NamedTuple

import numpy as np

_INFLATION = 100  # of a slope's variance, past which a term is taken to be confounded with it


class Deal(NamedTuple):
    """The runs of each round: those at θ, and then the others. Either part may end in padding.

    Attributes:
        points: the point at which each run was made. Point 0 is θ, and padding has -1.
        slopes: each run's weight in the plain slopes, `(rounds, paths, d)`.
        corrections: each run's weight in the correction of those slopes.
        basis: orthonormal rows that span the mean at θ, and a line through the other points.
        scale: the factor with which each run's residual adds to a covariance.
    """

    points: Any
    slopes: Any
    corrections: Any
    basis: Any
    scale: Any


def slope_weights(offsets: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Compute the points' weights in the slopes of two fits by least squares.

    The first is a line. The second also has each square and cube that the offsets can tell from it.
    """
    root, d = np.sqrt(sizes / sizes.sum()), offsets.shape[1]

    def fitted(basis: np.ndarray) -> np.ndarray:
        return np.linalg.pinv(basis * root[:, None])[1 : d + 1] * root

    def variances(weights: np.ndarray) -> np.ndarray:
        return np.sum((weights / root) ** 2, 1)

    basis = np.column_stack([np.ones(len(offsets)), offsets])
    line = fitted(basis)
    for term in np.hstack([offsets**2, offsets**3]).T:
        longer = np.column_stack([basis, term])
        is_new = np.linalg.matrix_rank(longer, tol=1e-6) == longer.shape[1]
        if is_new and (variances(fitted(longer)) < _INFLATION * variances(line)).all():
            basis = longer
    curve = fitted(basis)
    return line, np.where(np.isclose(curve, line).all(1, keepdims=True), line, curve)


def deal_runs(
    counts: list[int],
    spared: np.ndarray,
    rounds: int,
    offsets: np.ndarray,
    line: np.ndarray,
    curve: np.ndarray,
) -> tuple[np.ndarray, Deal, int]:
    """Deal the runs into rounds. Return each one's rows, its `Deal`, and how many are at θ.

    Runs of equal index may have shared a seed, so they are dealt to one round. A point with too few
    for every round starts at a round of its own. The `spared` rows are left out.
    """
    sizes = np.array(counts)
    point_of_row = np.arange(len(sizes)).repeat(sizes)
    numbers = np.arange(sizes.sum())
    index = numbers - (np.cumsum(sizes) - sizes)[point_of_row]
    round_of_row = np.where(sizes[point_of_row] < rounds, numbers, index + index // rounds) % rounds
    round_of_row[spared] = -1

    def rows_by_round(is_chosen: np.ndarray) -> np.ndarray:
        own = [np.flatnonzero((round_of_row == r) & is_chosen) for r in range(rounds)]
        width = max(map(len, own))
        return np.stack([np.pad(x, (0, width - len(x)), constant_values=-1) for x in own])

    def of_round(rows: np.ndarray) -> Deal:
        points = np.where(rows < 0, -1, point_of_row[rows])
        present = np.bincount(points[points >= 0], minlength=len(sizes))
        present = np.where(sizes < rounds, sizes / rounds, present)
        slopes, corrections = (_run_weights(x, points, present) for x in (line, curve - line))
        return Deal(points, slopes, corrections, *_centring(points, offsets))

    at_theta = rows_by_round(point_of_row == 0)
    rows = np.hstack([at_theta, rows_by_round(point_of_row > 0)])
    deal = Deal(*map(np.stack, zip(*map(of_round, rows), strict=True)))
    return rows.clip(0), deal, at_theta.shape[1]


def _run_weights(weights: np.ndarray, points: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Share each point's weight among its runs. Those at θ make each round's sum zero."""
    away = (weights[:, points] / present[points] * (points > 0)).T
    return away - away.sum(0, keepdims=True) * (points == 0)[:, None] / present[0]


def _centring(points: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Compute an orthonormal basis of one round's fitted means, and the scale of its residuals."""
    at_theta, away = points == 0, points > 0
    terms = np.column_stack([at_theta, away, offsets[points] * away[:, None]])
    basis, values, _ = np.linalg.svd(terms, full_matrices=False)
    basis *= values > 1e-6 * values[0]
    freedom = 1 - np.sum(basis**2, 1)
    of_side = np.where(at_theta, freedom[at_theta].sum(), freedom[away].sum())
    return basis.T, (points >= 0) / np.sqrt(np.maximum(of_side, 1))
