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

from typing import NamedTuple

import numpy as np

from jaxctw.decisions.criteria import ABSENT, Criterion

_BARRIERS = np.geomspace(1, 1e-8, 17)  # each is about the relative gap that is left
_NEWTON_STEPS, _CENTRED = 50, 1e-6  # for one barrier; and the squared decrement that ends it
_NEGLIGIBLE = 1e-5  # a weight that only the barrier keeps from zero
_ADDED, _MOST_SETS = 40, 30  # candidates that join the working set at once; and how often they may


def optimal_weights(matrices: np.ndarray, aim: Criterion) -> tuple[np.ndarray, float, np.ndarray]:
    """Find the mixture of candidates `(n, values, d, d)` that has the best criterion.

    Their mean must determine the parameters of interest.

    Returns:
        Weights that sum to one; a lower bound on their criterion over the best possible one; and
        how much each candidate adds there, which is 1 for those in use.
    """
    whitened, columns = _whitened(matrices, aim)
    count, mean = len(whitened), whitened.mean(0, keepdims=True)
    working, x = np.argsort(-np.einsum("naii->n", whitened))[:_ADDED], np.zeros(count)
    for _ in range(_MOST_SETS):
        # The mean of all stands in the set too, so that every mixture of it is definite.
        others = mean[: len(working) < count]
        found, duals = _barrier_path(np.concatenate([whitened[working], others]), columns, aim.kind)
        x = np.full(count, found[len(working) :].sum() / count)
        x[working] += found[: len(working)]
        x /= x.sum()
        # By duality, each of these matrices gives a ceiling on the criterion of every mixture.
        reaches = np.einsum("baij,naij->bn", duals, whitened, optimize=True) / whitened.shape[1]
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
    """Whiten the candidates by their mean, which gets a criterion of 1. Also return `K` there.

    A direction that no candidate informs is given to all of them, where it changes nothing.
    """
    mean = matrices.mean(0)
    diagonal = mean.diagonal(axis1=1, axis2=2)
    scale = np.where(diagonal > 0, diagonal, 1)[:, :, None] ** -0.5
    values, vectors = np.linalg.eigh(scale * mean * scale.mT)
    is_absent = values[:, None, :] < ABSENT
    axes = scale * vectors * ~is_absent / np.sqrt(np.where(is_absent, 1, values[:, None, :]))
    whitened = axes.mT @ matrices @ axes + is_absent * np.eye(mean.shape[1])
    columns = axes[:, aim.kept].mT
    if aim.kind == "D":  # any basis of the same columns will do, so take one that is orthonormal
        return whitened, np.linalg.qr(columns)[0]
    variances = np.linalg.svd(columns, compute_uv=False) ** 2
    size = variances.sum(1) if aim.kind == "A" else variances.max(1)
    return whitened, columns / np.sqrt(size)[:, None, None]


def _barrier_path(
    whitened: np.ndarray, columns: np.ndarray, kind: str
) -> tuple[np.ndarray, np.ndarray]:
    """The weights; and for each barrier, matrices `N` such that `Φ(M) ≤ tr(N M)` for every `M`."""
    count, values, d, _ = whitened.shape
    x, metric = np.full(count, 1 / count), columns @ columns.mT
    if kind == "E":  # each bound `t` is one more weight, on a matrix that is negative
        least = np.linalg.eigvalsh(whitened.mean(0))[:, 0]
        x = np.append(x, least / 2)
        whitened = np.concatenate([whitened, -np.eye(values)[:, :, None, None] * metric[None]])
    duals = []
    for barrier in _BARRIERS / (count + d):
        x = _newton(x, count, whitened, columns, kind, barrier)
        value, dual, _ = _log_criterion(np.tensordot(x, whitened, 1), columns, kind)
        size = 1 / np.einsum("aij,aij->a", dual, metric) if kind == "E" else np.exp(value)
        # Only the geometric mean of the sizes matters. Equal terms make the bound tightest.
        own = np.einsum("aij,aij->a", dual, np.tensordot(x[:count], whitened[:count], 1))
        duals.append(dual * (np.exp(np.mean(np.log(size * own))) / own)[:, None, None])
    return x[:count], np.array(duals)


class _LogCriterion(NamedTuple):
    """The value of `log Φ`, or of E's barrier, at each θ, with its gradient and the inverse."""

    value: np.ndarray
    gradient: np.ndarray
    inverse: np.ndarray


def _log_criterion(total: np.ndarray, columns: np.ndarray, kind: str) -> _LogCriterion:
    """Compute the logarithm of a design criterion, and its gradient in the information `M`.

        A:  -log tr V,    D:  -log det V / s,    E:  the barrier log det M

    Here `V = Cᵀ M⁻¹ C`, for the `s` columns of interest.
    """
    inverse = np.linalg.inv(total)
    if kind == "E":
        return _LogCriterion(np.linalg.slogdet(total)[1], inverse, inverse)
    solved = inverse @ columns
    variance = columns.mT @ solved
    if kind == "A":
        trace = np.trace(variance, axis1=1, axis2=2)
        return _LogCriterion(-np.log(trace), solved @ solved.mT / trace[:, None, None], inverse)
    s = columns.shape[2]
    gradient = solved @ np.linalg.solve(variance, solved.mT) / s
    return _LogCriterion(-np.linalg.slogdet(variance)[1] / s, gradient, inverse)


def _newton(
    x: np.ndarray, count: int, whitened: np.ndarray, columns: np.ndarray, kind: str, barrier: float
) -> np.ndarray:
    """The minimum for one barrier. The first `count` weights are the candidates'."""
    values, is_candidate = whitened.shape[1], np.arange(len(x)) < count
    weight = (barrier if kind == "E" else 1) / values
    logs = np.where(is_candidate, barrier, 1 / values)

    def objective(x: np.ndarray) -> float:
        total = np.tensordot(x, whitened, 1)
        if x.min() <= 0 or np.linalg.eigvalsh(total).min() <= 0:
            return np.inf
        value = _log_criterion(total, columns, kind).value.sum()
        return x @ is_candidate - weight * value - logs @ np.log(x)

    def traces(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.tensordot(first, second, ([1, 2, 3], [1, 3, 2]))

    def derivatives(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the Hessian, in relative changes of `x`, which balances the system."""
        _, dual, inverse = _log_criterion(np.tensordot(x, whitened, 1), columns, kind)
        scaled = x[:, None, None, None] * whitened
        left, slopes = dual @ scaled, np.einsum("aij,naij->na", dual, scaled)
        hessian = traces(left, inverse @ scaled)
        if kind == "A":
            hessian = 2 * hessian - slopes @ slopes.T
        elif kind == "D":
            hessian = 2 * hessian - columns.shape[2] * traces(left, left)
        gradient = x * is_candidate - weight * slopes.sum(1) - logs
        return gradient, weight * hessian + np.diag(logs)

    for _ in range(_NEWTON_STEPS):
        gradient, hessian = derivatives(x)
        step = -np.linalg.solve(hessian, gradient)
        decrement, here, length = -gradient @ step, objective(x), 1.0
        while length > _CENTRED:  # backtrack, by Armijo's rule
            if objective(x * (1 + length * step)) <= here - length * decrement / 4:
                break
            length /= 2
        if decrement < _CENTRED * barrier or length <= _CENTRED:
            break
        x = x * (1 + length * step)
    return x
