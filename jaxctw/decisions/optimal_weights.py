"""The mixture of matrices that is best by a design criterion, with a proof of how near it is.

Each candidate has a matrix at each of some values of θ, and the aim is the mean over those of the
log criterion. That is homogeneous, so the weights `x` need not sum to one while they are sought:
`Σx - mean log Φ(M(x))` is minimized. With `K` the columns of the parameters of interest,

    D: log Φ = -log det(Kᵀ M⁻¹ K) / s
    A: log Φ = -log tr(Kᵀ M⁻¹ K)
    E: log Φ = log t, subject to M ⪰ t K Kᵀ

Newton's method follows the path of a logarithmic barrier, on a working set of candidates that grows
until none outside it would help. It runs on the host in float64.
"""

import dataclasses
from typing import Any

import numpy as np

from jaxctw.base.matrices import schur_complement
from jaxctw.decisions.planning import criterion

_BARRIERS = np.geomspace(1, 1e-8, 17)  # each is about the relative gap that is left
_NEWTON_STEPS, _CENTRED = 50, 1e-6  # for one barrier; and the squared decrement that ends it
_NEGLIGIBLE = 1e-5  # a weight that only the barrier keeps from zero
_ADDED, _MOST_SETS = 40, 30  # candidates that join the working set at once; and how often they may
_ABSENT = 1e-12  # an eigenvalue at a unit diagonal


@dataclasses.dataclass(frozen=True)
class Criterion:
    """A criterion, and the parameters that it counts."""

    kind: str
    kept: np.ndarray

    def __call__(self, matrices: np.ndarray) -> np.ndarray:
        """Its geometric mean over the values of θ, for matrices `(..., values, d, d)`."""
        has_others = len(self.kept) < matrices.shape[-1]
        own = schur_complement(matrices, self.kept, _ABSENT)[0] if has_others else matrices
        return np.prod(criterion(own, self.kind) ** (1 / matrices.shape[-3]), -1)


def optimal_weights(matrices: np.ndarray, aim: Criterion) -> tuple[np.ndarray, float, np.ndarray]:
    """For candidates `(n, values, d, d)`, whose mean must determine the parameters of interest.

    Returns:
        Weights that sum to one; a lower bound on their criterion over the best possible one; and
        how much each candidate adds there, which is 1 for those in use.
    """
    white, columns = _whitened(matrices, aim)
    count, mean = len(white), white.mean(0, keepdims=True)
    working, x = np.argsort(-np.einsum("naii->n", white))[:_ADDED], np.zeros(count)
    for _ in range(_MOST_SETS):
        # The mean of all stands in the set too, so that every mixture of it is definite.
        others = mean[: len(working) < count]
        found, duals = _solved(np.concatenate([white[working], others]), columns, aim.kind)
        x = np.full(count, found[len(working) :].sum() / count)
        x[working] += found[: len(working)]
        x /= x.sum()
        # By duality, each of these matrices gives a ceiling on the criterion of every mixture.
        reaches = np.einsum("baij,naij->bn", duals, white, optimize=True) / white.shape[1]
        reach = reaches[reaches.max(1).argmin()]
        ceiling = reach.max() * aim(np.tensordot(np.full(count, 1 / count), matrices, 1))
        outside = np.setdiff1d(np.arange(count), working)
        if not len(outside) or ceiling < (1 + _NEGLIGIBLE) * aim(np.tensordot(x, matrices, 1)):
            break
        joining = outside[np.argsort(-reaches[-1, outside])[:_ADDED]]
        working = np.concatenate([working[np.argsort(-x[working])[: 3 * _ADDED]], joining])
    kept = np.where(x > _NEGLIGIBLE, x, 0) / x[x > _NEGLIGIBLE].sum()
    whole, pruned = aim(np.tensordot(np.stack([x, kept]), matrices, 1))
    x, value = (kept, pruned) if pruned > (1 - _NEGLIGIBLE) * whole else (x, whole)
    return x, min(float(value / ceiling), 1.0), reach / reach.max()


def _whitened(matrices: np.ndarray, aim: Criterion) -> tuple[np.ndarray, np.ndarray]:
    """In coordinates where the mean matrix is the identity and has a criterion of 1; and `K` there.

    A direction that no candidate informs is given to all of them, where it changes nothing.
    """
    mean = matrices.mean(0)
    diagonal = mean.diagonal(axis1=1, axis2=2)
    scale = np.where(diagonal > 0, diagonal, 1)[:, :, None] ** -0.5
    values, vectors = np.linalg.eigh(scale * mean * scale.mT)
    is_absent = values[:, None, :] < _ABSENT
    axes = scale * vectors * ~is_absent / np.sqrt(np.where(is_absent, 1, values[:, None, :]))
    white = axes.mT @ matrices @ axes + is_absent * np.eye(mean.shape[1])
    columns = axes[:, aim.kept].mT
    if aim.kind == "D":  # any basis of the same columns will do, so take one that is orthonormal
        return white, np.linalg.qr(columns)[0]
    variances = np.linalg.svd(columns, compute_uv=False) ** 2
    size = variances.sum(1) if aim.kind == "A" else variances.max(1)
    return white, columns / np.sqrt(size)[:, None, None]


def _solved(white: np.ndarray, columns: np.ndarray, kind: str) -> tuple[np.ndarray, np.ndarray]:
    """The weights; and for each barrier, matrices `N` such that `Φ(M) ≤ tr(N M)` for every `M`."""
    count, values, d, _ = white.shape
    x, metric = np.full(count, 1 / count), columns @ columns.mT
    if kind == "E":  # each bound `t` is one more weight, on a matrix that is negative
        least = np.linalg.eigvalsh(white.mean(0))[:, 0]
        x = np.append(x, least / 2)
        white = np.concatenate([white, -np.eye(values)[:, :, None, None] * metric[None]])
    duals = []
    for barrier in _BARRIERS / (count + d):
        x = _centred(x, count, white, columns, kind, barrier)
        value, dual, _ = _terms(np.tensordot(x, white, 1), columns, kind)
        size = 1 / np.einsum("aij,aij->a", dual, metric) if kind == "E" else np.exp(value)
        # Only the geometric mean of the sizes matters. Equal terms make the bound tightest.
        own = np.einsum("aij,aij->a", dual, np.tensordot(x[:count], white[:count], 1))
        duals.append(dual * (np.exp(np.mean(np.log(size * own))) / own)[:, None, None])
    return x[:count], np.array(duals)


def _terms(total: np.ndarray, columns: np.ndarray, kind: str) -> tuple[Any, ...]:
    """At each value of θ: `log Φ`, or E's barrier; its gradient in the matrix; and the inverse."""
    inverse = np.linalg.inv(total)
    if kind == "E":
        return np.linalg.slogdet(total)[1], inverse, inverse
    solved = inverse @ columns
    variance = columns.mT @ solved
    if kind == "A":
        trace = np.trace(variance, axis1=1, axis2=2)
        return -np.log(trace), solved @ solved.mT / trace[:, None, None], inverse
    s = columns.shape[2]
    return (
        -np.linalg.slogdet(variance)[1] / s,
        solved @ np.linalg.solve(variance, solved.mT) / s,
        inverse,
    )


def _centred(
    x: np.ndarray, count: int, white: np.ndarray, columns: np.ndarray, kind: str, barrier: float
) -> np.ndarray:
    """The minimum for one barrier. The first `count` weights are the candidates'."""
    values, is_candidate = white.shape[1], np.arange(len(x)) < count
    weight = (barrier if kind == "E" else 1) / values
    logs = np.where(is_candidate, barrier, 1 / values)

    def objective(x: np.ndarray) -> float:
        total = np.tensordot(x, white, 1)
        if x.min() <= 0 or np.linalg.eigvalsh(total).min() <= 0:
            return np.inf
        return x @ is_candidate - weight * _terms(total, columns, kind)[0].sum() - logs @ np.log(x)

    def traces(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.tensordot(first, second, ([1, 2, 3], [1, 3, 2]))

    for _ in range(_NEWTON_STEPS):
        _, dual, inverse = _terms(np.tensordot(x, white, 1), columns, kind)
        scaled = x[:, None, None, None] * white  # steps are relative, which balances the system
        left, slopes = dual @ scaled, np.einsum("aij,naij->na", dual, scaled)
        hessian = traces(left, inverse @ scaled)
        if kind != "E":
            own = slopes @ slopes.T if kind == "A" else columns.shape[2] * traces(left, left)
            hessian = 2 * hessian - own
        gradient = x * is_candidate - weight * slopes.sum(1) - logs
        step = -np.linalg.solve(weight * hessian + np.diag(logs), gradient)
        decrement, here, length = -gradient @ step, objective(x), 1.0
        while (
            length > _CENTRED and objective(x * (1 + length * step)) > here - length * decrement / 4
        ):
            length /= 2
        if decrement < _CENTRED * barrier or length <= _CENTRED:
            break
        x = x * (1 + length * step)
    return x
