"""The designs of a study's runs: read from the user's tables, with those that are equal merged."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxctw.base.labels import is_pandas
from jaxctw.base.tracing import float_dtype
from jaxctw.data.missing import is_none_or_na
from jaxctw.data.symbols import as_numpy

MOST_DESIGNS = 20_000
"""Distinct ones. Each takes some thousands of simulated runs, and a few kilobytes of constants."""

REPLICATES = 4
"""Runs in a row that are simulated at one design, so that their spread is that within it."""

_FEWEST_TURNS = 16  # in the order of the designs, so that a few get about their shares of the runs
_ROUNDING = 1e-3  # of a column's spread, the most by which the working precision may change it
_BY_POSITION = "To match the rows by position, pass arrays, as from .to_numpy()."


@dataclasses.dataclass(frozen=True, eq=False)
class Designs:
    """The distinct designs of some runs. Runs with no designs all have the design 0.

    Attributes:
        of_runs: the number of each run's design.
        values: a pytree of arrays with a row for each distinct design, or None if there are none.
    """

    of_runs: np.ndarray
    values: Any = None

    @staticmethod
    def none(runs: int = 1) -> "Designs":
        """Return the designs of so many runs that are all alike."""
        return Designs(np.zeros(runs, np.int32))

    @staticmethod
    def lone(design: Any) -> "Designs":
        """Return the designs of one run, from its own pytree of arrays."""
        return Designs(np.zeros(1, np.int32), jax.tree.map(lambda x: np.asarray(x)[None], design))

    @functools.cached_property
    def shares(self) -> np.ndarray:
        """The share of the runs that has each design."""
        return np.bincount(self.of_runs) / len(self.of_runs)

    @property
    def count(self) -> int:
        """The number of distinct designs."""
        return len(self.shares)

    @functools.cached_property
    def order(self) -> np.ndarray:
        """The designs in the order in which they take turns to be simulated.

        Each has turns in proportion to its share, but at least one, and they are evenly spaced. So
        any long stretch of the order is a fair sample.
        """
        turns = np.rint(self.shares * max(self.count, _FEWEST_TURNS)).clip(1).astype(int)
        turns //= np.gcd.reduce(turns)
        designs = np.arange(self.count, dtype=np.int32).repeat(turns)
        earlier = np.arange(len(designs)) - np.searchsorted(designs, designs)
        phases = np.random.default_rng(0).random(self.count)
        return designs[np.argsort((earlier + phases[designs]) / turns[designs])]

    @property
    def weights(self) -> np.ndarray:
        """Each design's share of the runs, over its share of the turns."""
        return self.shares * len(self.order) / np.bincount(self.order)

    @property
    def cycle(self) -> int:
        """How many simulated runs it takes for every design to have had all its turns."""
        return REPLICATES * len(self.order)

    def of_simulated(self, count: int) -> np.ndarray:
        """Return the design of each of so many runs that are simulated at one θ."""
        return np.resize(self.order.repeat(REPLICATES), count)

    def split_by(self, keys: np.ndarray) -> "Designs":
        """Return designs that are equal only where these were, and the runs' `keys` are too."""
        firsts, of_runs = _distinct_rows([self.of_runs, keys])
        return Designs(of_runs, jax.tree.map(lambda x: x[self.of_runs[firsts]], self.values))


def read_designs(designs: Any, index: Any = None) -> Designs:
    """Check the designs of some runs, put them in the order of their `index`, and merge them.

    Raises:
        ValueError: for a wrong length, an index that does not match, a gap, or too many designs.
        TypeError: for text, or anything else that is not a number.
    """
    tree = _as_dict(designs) if _is_frame(designs) else designs
    tree = jax.tree.map(_unpacked, tree, is_leaf=_is_list)
    named, structure = jax.tree.flatten_with_path(tree, is_leaf=_is_list)
    if not named:
        raise ValueError("designs holds no arrays. Pass one with a row for each run.")
    indexes = [leaf.index for _, leaf in named if is_pandas(leaf)]
    index = indexes[0] if index is None and indexes else index

    columns: list[np.ndarray] = []
    for path, leaf in named:
        name = "designs" + jax.tree_util.keystr(path)
        values = _numbers(_in_order(leaf, index, name) if is_pandas(leaf) else leaf, name)
        if not (values.ndim and values.size) or len(values) != len((*columns, values)[0]):
            others = f", and the arrays before it have {len(columns[0])} rows" if columns else ""
            raise ValueError(
                f"{name} has shape {values.shape}{others}. Each must have a row for every run. "
                "Close the simulator over what all runs share."
            )
        columns.append(_narrowed(values, name))

    firsts, of_runs = _distinct_rows(columns)
    if len(firsts) > MOST_DESIGNS:
        raise ValueError(
            f"There are {len(firsts):,} distinct designs, and the limit is {MOST_DESIGNS:,}. Round "
            "the covariates so that more runs share a design, drop the columns that the simulator "
            "does not read, or use a random sample of the runs."
        )
    return Designs(of_runs, jax.tree.unflatten(structure, [x[firsts] for x in columns]))


def _is_frame(value: Any) -> bool:
    return is_pandas(value) and value.ndim == 2


def _is_list(value: Any) -> bool:
    """Say whether a value lists the runs' designs. A tuple does so only if it holds numbers."""
    is_tuple = type(value) is tuple and all(map(np.isscalar, value))
    return is_tuple or isinstance(value, list)


def _as_dict(frame: Any) -> dict[Any, Any]:
    if frame.columns.has_duplicates:
        raise ValueError("designs has two columns of one name. Rename or drop one.")
    return dict(frame.items())


def _unpacked(leaf: Any) -> Any:
    """Turn a frame with named columns, or a list of dicts, into a dict of columns.

    A frame whose columns are numbered, as `pivot` leaves the steps of a run, stays one matrix.
    """
    if _is_frame(leaf) and all(isinstance(label, str) for label in leaf.columns):
        return _as_dict(leaf)
    if _is_list(leaf) and leaf and all(isinstance(row, Mapping) for row in leaf):
        return {name: [row.get(name) for row in leaf] for name in leaf[0]}
    return leaf


def _in_order(table: Any, index: Any, name: str) -> Any:
    """Put the rows of a series or a frame in the order of an index with the same labels."""
    if table.index.equals(index):
        return table
    if table.index.has_duplicates or index.has_duplicates:
        raise ValueError(
            f"The rows of {name} are matched to the runs by their index, but a label repeats. Give "
            f"each run one row, as with frame.groupby('run').first(). {_BY_POSITION}"
        )
    lacking, extra = index[~index.isin(table.index)], table.index[~table.index.isin(index)]
    faults = [
        f"{verb} {len(labels)}, such as {labels.tolist()[0]!r}"
        for verb, labels in (("it lacks", lacking), ("it has a further", extra))
        if len(labels)
    ]
    if faults:
        raise ValueError(
            f"The index of {name} does not match that of the runs. Of their labels, "
            f"{', and '.join(faults)}. Index both by the run. {_BY_POSITION}"
        )
    return table.loc[index]


def _numbers(leaf: Any, name: str) -> np.ndarray:
    """Convert to an array of finite numbers or bools."""
    try:
        values = as_numpy(leaf)
        if values.dtype == object:
            values = np.array(np.where(is_none_or_na(values), np.nan, values).tolist())
    except ValueError:
        raise ValueError(
            f"The rows of {name} differ in length. Pad the short ones with any value that the "
            "simulator can take, and mark their readings as missing."
        ) from None
    if values.dtype.kind not in "biuf":
        raise TypeError(
            f"{name} holds text, dates or other values that are not real numbers. Drop it, or code "
            "it as numbers, as pandas.factorize does for the names of groups."
        )
    is_unknown = ~np.isfinite(np.ma.filled(np.atleast_1d(values).astype(float), np.nan))
    if is_unknown.any():
        raise ValueError(
            f"{name} holds NaN, infinity or a gap, first in row {np.argwhere(is_unknown)[0, 0]}. A "
            "design must be known, so drop that run. If it is the time of a reading that was not "
            "made, fill in any time that the simulator can take."
        )
    return np.asarray(values)


def _narrowed(values: np.ndarray, name: str) -> np.ndarray:
    """Convert to the type in which JAX holds the values, unless that would change them."""
    is_real = values.dtype.kind == "f"
    dtype = float_dtype() if is_real else jax.dtypes.canonicalize_dtype(values.dtype)
    with np.errstate(over="ignore"):
        narrowed = values.astype(dtype)
    errors = np.abs(narrowed.astype(float) - values).max(0)
    spreads = np.ptp(values.astype(float), 0)
    if np.any(np.where(spreads > 0, errors > _ROUNDING * spreads * is_real, np.isinf(errors))):
        raise ValueError(
            f"{name} is too large for {dtype} to hold its differences. Subtract a constant from "
            "it, or enable jax_enable_x64."
        )
    return narrowed


def _distinct_rows(columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return a run that has each distinct row, and the number of each run's row."""
    table = np.hstack([x.reshape(len(x), -1).astype(float) for x in columns]) + 0.0  # -0.0 is 0.0
    rows = np.ascontiguousarray(table).view(f"V{table[0].nbytes}").ravel()
    _, firsts, numbers = np.unique(rows, return_index=True, return_inverse=True)
    return firsts, numbers.astype(np.int32)
