"""Whether a process forgets its past each time that its symbol changes, as a renewal one does.

Its context tree is then a comb, with a few leaves per level, however long its memory is.
"""

import numpy as np

_LAGS = 8
_FEWEST_RUNS = 200


def run_dependence(paths: np.ndarray) -> float:
    """The largest normal score of nine rank correlations of run lengths; NaN from too few runs.

    The paths are `(points, paths, length)`.
    """
    products, counts = np.zeros(_LAGS), np.zeros(_LAGS)
    for at_point in paths:
        ranks, owners = _ranked_runs(at_point)
        for lag in range(1, _LAGS + 1):
            terms = (ranks[lag:] * ranks[:-lag])[owners[lag:] == owners[:-lag]]
            products[lag - 1] += terms.sum()
            counts[lag - 1] += np.sum(terms**2)
    if counts.max() < _FEWEST_RUNS:
        return np.nan
    scores = np.append(products, products.sum()) / np.sqrt(np.append(counts, counts.sum()) + 1)
    return float(np.abs(scores).max())


def _ranked_runs(paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each whole run's rank among those of its symbol, standardized; and the path that it is in."""
    rows, ends = np.nonzero(paths[:, 1:] != paths[:, :-1])
    whole = rows[1:] == rows[:-1]
    lengths, symbols = np.diff(ends)[whole], paths[rows, ends][1:][whole]
    ranks = np.zeros(len(lengths))
    for symbol in np.unique(symbols):
        own = lengths[symbols == symbol]
        ties = np.bincount(own)
        own = (np.cumsum(ties) - ties / 2)[own]
        ranks[symbols == symbol] = (own - own.mean()) / len(own) * 12**0.5
    return ranks, rows[1:][whole]
