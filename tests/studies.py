"""Made-up studies of estimates, whose laws are known and which need no simulator."""

import numpy as np

import jaxctw
from jaxctw.base.errors import Errors
from jaxctw.base.point_labels import columns_of


def study_of(matrix, stderr, over=None, *, status=0, names=None, depth=1, symbols=1000):
    """Estimates whose intervals are `matrix ± z stderr`, for the normal quantile `z`."""
    matrix = np.asarray(matrix)
    stderr, (*shape, d, _) = np.broadcast_to(stderr, matrix.shape), matrix.shape
    rows = stderr[..., None, :, :]
    return jaxctw.Estimate(
        matrix=matrix,
        stderr=stderr,
        steps=np.full((*shape, d), 0.5),
        status=np.broadcast_to(np.int32(status), shape),
        theta=np.zeros((*shape, d)),
        _errors=Errors(rows, 0 * stderr, rows, groups=10**9, noise=1),
        names=names or tuple("abcdefghijklmnop"[:d]),
        symbols=symbols,
        depth=depth,
        method="ScoreRegression",
        _columns=None if over is None else columns_of(over),
    )


def symmetric_noise(rng, *shape, d):
    """Standard normal in each distinct entry."""
    upper = np.triu(rng.normal(size=(*shape, d, d)))
    return upper + np.triu(upper, 1).swapaxes(-1, -2)
