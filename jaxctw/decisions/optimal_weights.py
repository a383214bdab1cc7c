"""The mixture of matrices that is best by a design criterion, with a proof of how near it is.

Each criterion is homogeneous, so the weights need not sum to one while they are sought:

    D: minimize Σx - log det M(x)
    A: minimize Σx + tr M(x)⁻¹
    E: minimize Σx subject to M(x) ⪰ I

Newton's method follows the path of a logarithmic barrier. It runs on the host in float64, since
the barrier's last steps are past float32.
"""

from typing import Any

import numpy as np
import scipy.linalg

_BARRIERS = np.geomspace(1, 1e-8, 17)  # each is about the relative gap that is left
_NEWTON_STEPS, _CENTRED = 50, 1e-6  # for one barrier; and the squared decrement that ends it
_NEGLIGIBLE = 1e-5  # a weight that only the barrier keeps from zero


def criterion(matrices: Any, kind: str) -> Any:
    """`design_criterion` of a stack of matrices, in float64. It is 0 unless they are definite."""
    scale = np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)).clip(1e-150) ** -0.5
    values, vectors = np.linalg.eigh(matrices * scale[..., :, None] * scale[..., None, :])
    definite = values[..., 0] > 1e-13
    values = np.where(definite[..., None], values, 1)
    root = scale[..., :, None] * vectors / np.sqrt(values)[..., None, :]  # of the inverse
    if kind == "D":
        return definite * np.exp(np.mean(np.log(values) - 2 * np.log(scale), -1))
    variances = np.linalg.svd(root, compute_uv=False) ** 2
    return definite / (variances.mean(-1) if kind == "A" else variances.max(-1))


def optimal_weights(matrices: np.ndarray, kind: str) -> tuple[np.ndarray, float]:
    """Weights that sum to one, and a lower bound on their criterion over the best possible one.

    The mean of the matrices `(n, d, d)` must be definite.
    """
    count, d, _ = matrices.shape
    whiten = scipy.linalg.solve_triangular(
        np.linalg.cholesky(matrices.mean(0)), np.eye(d), lower=True
    )
    white, metric = whiten @ matrices @ whiten.T, whiten @ whiten.T
    metric /= np.trace(metric)
    x, bound = np.full(count, 2 / count), np.inf
    for barrier in _BARRIERS / (count + d):
        x, dual = _centred(x, white, metric, kind, barrier)
        # By duality, any definite matrix gives a ceiling on the criterion of every mixture.
        reach = np.einsum("ij,nij->n", dual, white).max()
        bound = min(bound, reach / _polar(whiten.T @ dual @ whiten, kind))
    x /= x.sum()
    kept = np.where(x > _NEGLIGIBLE, x, 0) / x[x > _NEGLIGIBLE].sum()
    whole, pruned = criterion(_mixed(np.stack([x, kept]), matrices), kind)
    x, value = (kept, pruned) if pruned > (1 - _NEGLIGIBLE) * whole else (x, whole)
    return x, min(float(value / bound), 1.0)


def _mixed(x: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    return np.tensordot(x, matrices, 1)


def _polar(dual: np.ndarray, kind: str) -> float:
    """The least of `tr(dual M)` over matrices `M` whose criterion is 1."""
    if kind == "D":
        return len(dual) * float(criterion(dual, "D"))
    if kind == "E":
        return float(np.trace(dual))
    return float(np.sqrt(np.linalg.eigvalsh(dual).clip(0)).sum() ** 2 / len(dual))


def _centred(
    x: np.ndarray, white: np.ndarray, metric: np.ndarray, kind: str, barrier: float
) -> tuple[np.ndarray, np.ndarray]:
    """The minimum for one barrier, and the gradient of the criterion's term there, negated."""
    floor, weight = (metric, barrier) if kind == "E" else (0, 1.0)

    def objective(x: np.ndarray) -> float:
        values, vectors = np.linalg.eigh(_mixed(x, white) - floor)
        if x.min() <= 0 or values[0] <= 0:
            return np.inf
        term = np.diag(vectors.T @ metric @ vectors) / values if kind == "A" else -np.log(values)
        return x.sum() + weight * term.sum() - barrier * np.log(x).sum()

    for _ in range(_NEWTON_STEPS):
        inverse = np.linalg.inv(_mixed(x, white) - floor)
        dual = inverse @ metric @ inverse if kind == "A" else weight * inverse
        scaled = x[:, None, None] * white  # steps are relative, which keeps the system balanced
        gradient = x - np.einsum("ij,nij->n", dual, scaled) - barrier
        left, right = ((m @ scaled) for m in (dual, inverse))
        hessian = (1 + (kind == "A")) * np.tensordot(left, right, ([1, 2], [2, 1]))
        step = -np.linalg.solve(hessian + barrier * np.eye(len(x)), gradient)
        decrement, here, length = -gradient @ step, objective(x), 1.0
        while (
            length > _CENTRED and objective(x * (1 + length * step)) > here - length * decrement / 4
        ):
            length /= 2
        if decrement < _CENTRED * barrier or length <= _CENTRED:
            break
        x = x * (1 + length * step)
    return x, dual
