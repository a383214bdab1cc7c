"""The order in which a user wrote each dict. JAX sorts the keys of every dict that it rebuilds."""

import collections
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeVar

import jax

T = TypeVar("T")

KeyOrders = tuple[tuple[Any, ...], ...]


class Names(tuple[str, ...]):
    """Names that remember the order in which they were `written`, for the sake of a warning.

    A fit's names also remember the parameters that it held `fixed`. They equal the plain tuple, so
    they pass through `jit` and are stored as that tuple is.
    """

    written: tuple[str, ...]
    fixed: tuple[str, ...]

    def __new__(
        cls, names: Iterable[str], written: Iterable[str] = (), fixed: Iterable[str] = ()
    ) -> "Names":
        self = super().__new__(cls, names)
        self.written, self.fixed = tuple(written), tuple(fixed)
        return self


def written_order(names: Sequence[str]) -> tuple[str, ...]:
    """Return the names in the order in which the user wrote them, if that is known."""
    return getattr(names, "written", tuple(names))


def fixed_names(names: Sequence[str]) -> tuple[str, ...]:
    """Return the parameters that were held fixed, if these are the names of a fit's free ones."""
    return getattr(names, "fixed", ())


def key_orders(tree: Any) -> KeyOrders:
    """The keys of each dict in a pytree, as written."""
    return tuple(tuple(node) for node in _dicts(tree))


def restore_order(tree: T, orders: KeyOrders) -> T:
    """Reorder, in place, the dicts of a pytree that JAX has just rebuilt."""
    for node, keys in zip(list(_dicts(tree)), orders, strict=True):
        for key in keys:
            node[key] = node.pop(key)
    return tree


def written_leaves(tree: Any) -> Iterator[Any]:
    """The leaves, with each dict read in its own order."""
    for node in jax.tree.leaves(tree, is_leaf=_is_sorted_by_jax):
        yield from written_leaves(list(node.values())) if _is_sorted_by_jax(node) else [node]


def _dicts(tree: Any) -> Iterator[dict[Any, Any]]:
    for node in jax.tree.leaves(tree, is_leaf=_is_sorted_by_jax):
        if _is_sorted_by_jax(node):
            yield node
            yield from _dicts([node[key] for key in sorted(node)])


def _is_sorted_by_jax(node: Any) -> bool:
    return type(node) in (dict, collections.defaultdict)
