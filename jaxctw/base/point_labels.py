"""The labels of a grid's points, which tables, plots and checkpoints share.

A label is a plain value that JSON can hold. Points that differ never have the same labels.
"""

import collections
import dataclasses
import functools
import numbers
import re
import types
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxctw.base.order import restore_order
from jaxctw.base.points import (
    as_arrays,
    as_points,
    as_typed,
    have_fields,
    is_array,
    without_frame,
)

Columns = dict[str, list[Any]]
"""A label for each point, under the name of each field."""

_DEEPEST = 12  # levels at which two values are compared, since an object can hold itself
_DIGITS = range(6, 18)  # of a float as text; 17 tell any two apart


def columns_of(over: Any) -> Columns:
    """Label the points of a grid in any of the forms that `replicate` takes."""
    if not have_fields(points := as_points(over)):
        return leaf_columns(without_frame(over))
    return field_columns(as_typed(points, points[0]))


def field_columns(points: Sequence[Mapping[Any, Any]]) -> Columns:
    """Label points that are dicts, with a column for each of their fields."""
    return {str(name): _distinct_labels([point[name] for point in points]) for name in points[0]}


def leaf_columns(over: Any) -> Columns:
    """Label a grid of numbers, with a column for each of its arrays."""
    tree, orders = as_arrays(over)
    arrays = restore_order(jax.tree.map(np.asarray, tree, is_leaf=is_array), orders)
    first = list(map(str, arrays)) if isinstance(arrays, dict) else []
    entries = [
        (jax.tree_util.keystr(path, simple=True, separator=".") or "point", label(leaf))
        for path, leaf in jax.tree.flatten_with_path(arrays)[0]
    ]
    return dict(sorted(entries, key=lambda x: first.index(x[0]) if x[0] in first else len(first)))


def label(value: Any) -> Any:
    """Return the label of one value. A method shows the options that were set."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return value.tolist() if value.dtype.kind != "c" else np.asarray(value).astype(str).tolist()
    if value is None or isinstance(value, str | numbers.Real):
        return value
    if isinstance(value, list | tuple):
        return list(map(label, value))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = ((f.name, getattr(value, f.name), f.default) for f in dataclasses.fields(value))
        options = (f"{k}={label(x)}" for k, x, usual in fields if repr(x) != repr(usual))
        return f"{type(value).__name__}({', '.join(options)})"
    return getattr(value, "__qualname__", None) or re.sub(r" at 0x[0-9a-f]+", "", repr(value))


def is_numbered_form(numbered: Any, plain: Any) -> bool:
    """Say whether one label is another with the number that tells it from its namesakes."""
    return isinstance(numbered, str) and re.sub(r" #\d+$", "", numbered) == str(plain)


def hashable(value: Any) -> Hashable:
    """Return a label as a key of a dict, under which NaN equals itself."""
    if isinstance(value, list | tuple):
        return tuple(map(hashable, value))
    return "nan" if value != value else value


def rows_of(columns: Mapping[str, Sequence[Any]], names: Iterable[str], count: int) -> list[Any]:
    """Return a key for each of `count` points, from its labels in the fields that are named."""
    chosen = [columns[name] for name in names]
    return [tuple(hashable(column[point]) for column in chosen) for point in range(count)]


def told_apart(columns: Mapping[str, Sequence[Any]]) -> Columns:
    """Add the column `repeat`, which numbers the points that have the same labels, if any do."""
    seen: collections.Counter[Any] = collections.Counter()
    repeats = []
    for row in zip(*(map(hashable, column) for column in columns.values()), strict=True):
        seen[row] += 1
        repeats.append(seen[row])
    name = "repeat"
    while name in columns:
        name += "_"
    added = {name: repeats} if max(repeats, default=1) > 1 else {}
    return {name: list(column) for name, column in columns.items()} | added


def label_texts(labels: Sequence[Any]) -> list[str]:
    """Write a column's labels as text, with as many digits as tell its numbers apart."""
    distinct = len(set(map(hashable, labels)))
    for digits in _DIGITS:
        texts = [label_text(value, digits) for value in labels]
        if len(set(texts)) >= distinct:
            break
    return texts


def label_text(value: Any, digits: int = _DIGITS[0]) -> str:
    """Write one label as text. The default digits hide a rounding to float32."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(label_text(item, digits) for item in value)}]"
    if isinstance(value, bool | np.bool_) or not isinstance(value, numbers.Real):
        return str(value)
    number = float(value)
    is_whole = number.is_integer() and abs(number) < 2**53
    return f"{number:,.0f}" if is_whole and abs(number) >= 1e4 else f"{number:.{digits}g}"


def _distinct_labels(values: Sequence[Any]) -> list[Any]:
    """Label a column, and number the values that differ but have one label, as lambdas do."""
    labels = list(map(label, values))
    namesakes: dict[str, list[Any]] = collections.defaultdict(list)
    ranks = []
    for value, name in zip(values, labels, strict=True):
        known = namesakes[str(name)]
        rank = next((k for k, x in enumerate(known) if _are_alike(x, value, _DEEPEST)), len(known))
        if rank == len(known):
            known.append(value)
        ranks.append(rank)
    return [
        f"{name} #{rank + 1}" if len(namesakes[str(name)]) > 1 else name
        for name, rank in zip(labels, ranks, strict=True)
    ]


def _are_alike(first: Any, second: Any, depth: int) -> bool:
    """Say whether two values are made of equal parts, as copies from one line of a loop are."""
    if first is second:
        return True
    ours, theirs = _parts(first), _parts(second)
    if ours is None or theirs is None:
        return ours is theirs and hashable(_plain(first)) == hashable(_plain(second))
    if type(first) is not type(second) or len(ours) != len(theirs) or not depth:
        return False
    return all(_are_alike(x, y, depth - 1) for x, y in zip(ours, theirs, strict=True))


def _plain(value: Any) -> Any:
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value


def _parts(value: Any) -> Sequence[Any] | None:
    """List what a value is made of. None stands for one that is compared as a whole."""
    if isinstance(value, list | tuple):
        return value
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if isinstance(value, types.FunctionType):
        code, defaults = value.__code__, (value.__defaults__, value.__kwdefaults__)
        captured = [cell.cell_contents for cell in value.__closure__ or ()]
        return code.co_code, code.co_consts, code.co_names, value.__module__, defaults, captured
    is_whole = hasattr(value, "__array__") or isinstance(value, type | types.ModuleType)
    return None if is_whole or not hasattr(value, "__dict__") else list(vars(value).items())
