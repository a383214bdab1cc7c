"""A pytree's structure as JSON, so that results can be rebuilt without `fn` or pickle."""

import collections
import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

from jaxctw.base.records import RECORDS, lists_to_tuples


def describe(tree: Any) -> dict[str, Any]:
    """Describe a pytree of arrays. Children are listed in the order of `jax.tree.leaves`."""
    if tree is None:
        return {"type": "none"}
    if jax.tree_util.all_leaves([tree]):
        return {"type": "array", "shape": list(tree.shape), "dtype": jnp.dtype(tree.dtype).name}
    entries, _ = jax.tree.flatten_with_path(tree, is_leaf=lambda node: node is not tree)
    node: dict[str, Any] = {
        "keys": [_key(path[0]) for path, _ in entries],
        "children": [describe(child) for _, child in entries],
    }
    name = type(tree).__name__
    if RECORDS.get(name) is type(tree):
        # A field that has its default is left out, so that a new one changes no stored structure.
        fields = (f for f in dataclasses.fields(RECORDS[name]) if f.metadata.get("static"))
        static = [f.name for f in fields if getattr(tree, f.name) is not f.default]
        return {
            "type": "record",
            "name": name,
            "static": {n: getattr(tree, n) for n in static},
        } | node
    if isinstance(tree, tuple) and hasattr(tree, "_fields"):
        return {"type": "namedtuple", "name": name} | node
    return {"type": name if type(tree) in (list, tuple) else "dict"} | node


def rebuild(node: dict[str, Any], leaves: Iterator[Any]) -> Any:
    """The pytree that `node` describes. Classes other than this library's come back as dicts."""
    kind = node["type"]
    if kind in ("none", "array"):
        return None if kind == "none" else next(leaves)
    children = [rebuild(child, leaves) for child in node["children"]]
    if kind in ("list", "tuple"):
        return children if kind == "list" else tuple(children)
    if kind == "namedtuple":
        return collections.namedtuple(node["name"], node["keys"], rename=True)(*children)  # type: ignore[misc]
    fields = dict(zip(map(lists_to_tuples, node["keys"]), children, strict=True))
    if kind == "dict":
        return fields
    return RECORDS[node["name"]](
        **fields, **{k: lists_to_tuples(v) for k, v in node["static"].items()}
    )


def leaf_nodes(node: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The descriptions of the arrays, in order."""
    if node["type"] == "array":
        yield node
    for child in node.get("children", ()):
        yield from leaf_nodes(child)


def _key(entry: Any) -> Any:
    key = next(getattr(entry, name) for name in ("key", "name", "idx") if hasattr(entry, name))
    return key if isinstance(key, str | int | float | tuple) else str(key)
