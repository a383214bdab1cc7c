"""The numbers in the runs' designs against which the check of a fit looks for a trend."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.stats

_MOST_ENTRIES = 12  # of one array of a design; of a wider one, only the mean is taken
_MOST_LEVELS = 8  # of a covariate that may number groups, whose order means nothing


class Covariate(NamedTuple):
    """A number in each design.

    Attributes:
        name: the expression for it, as the user would write it.
        values: `(designs, 1)`, or `(designs, steps)` for one that changes from step to step.
    """

    name: str
    values: np.ndarray

    @property
    def ranks(self) -> np.ndarray:
        """The values' ranks, on a scale from -1 to 1. They have no units, and no outliers."""
        ranks = scipy.stats.rankdata(self.values).reshape(self.values.shape)
        return (2 * ranks - 1) / ranks.size - 1

    def contrasts(self, statistic: str) -> Iterator[tuple[str, np.ndarray]]:
        """Yield the name of each trend of a statistic, and the weights that measure it."""
        levels, ranks = np.unique(self.values), self.ranks
        yield f"slope of the {statistic} in {self.name}", ranks
        if len(levels) > 2:
            yield f"curvature of the {statistic} in {self.name}", ranks**2 - np.mean(ranks**2)
        if 2 < len(levels) <= _MOST_LEVELS and np.all(levels % 1 == 0):
            for level in levels:
                is_at = self.values == level
                yield f"{statistic} where {self.name} is {level:g}", is_at - is_at.mean()


def covariates_of(designs: Any, steps: int) -> list[Covariate]:
    """List the covariates that vary, in a pytree with a row for each distinct design.

    An array whose first axis is as long as a run may give each step a value, as a stimulus does.
    """
    found = []
    for path, leaf in jax.tree.leaves_with_path(designs):
        name, table = "design" + jax.tree_util.keystr(path), np.asarray(leaf, float)
        if steps > 1 and table.shape[1:2] == (steps,):
            by_step = _entries(table.swapaxes(0, 1).reshape(-1, *table.shape[2:]), f"{name}[step]")
            found += [Covariate(x.name, x.values.reshape(steps, -1).T) for x in by_step]
        found += _entries(table, name)
    return [x for x in found if np.ptp(x.values, 0).any()]


def _entries(table: np.ndarray, name: str) -> list[Covariate]:
    """Make a covariate of each entry of the table's rows, or of their mean if they are many."""
    if table[0].size > _MOST_ENTRIES:
        return [Covariate(f"the mean of {name}", table.reshape(len(table), -1).mean(1)[:, None])]
    return [
        Covariate(name + "".join(f"[{k}]" for k in place), table[(slice(None), *place, None)])
        for place in np.ndindex(table.shape[1:])
    ]
