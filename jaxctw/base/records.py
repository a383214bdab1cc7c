"""Result types that can be stored and rebuilt by name, with no pickle."""

import dataclasses
from typing import Any, TypeVar

import jax

T = TypeVar("T", bound=type)

RECORDS: dict[str, type] = {}
"""Checkpoints store these names and the classes' field names, so neither may change."""


def record(cls: T) -> T:
    """Register a dataclass as a pytree that checkpoints can store."""
    RECORDS[cls.__name__] = cls
    fields = dataclasses.fields(cls)
    static, transient = (
        [f.name for f in fields if f.metadata.get(k)] for k in ("static", "transient")
    )
    data = [f.name for f in fields if f.name not in static + transient]
    try:
        jax.tree_util.register_dataclass(cls, data, static, drop_fields=transient)
    except ValueError:  # JAX 0.7 reads drop_fields as a list of lists
        jax.tree_util.register_dataclass(cls, data, static, drop_fields=[transient])  # type: ignore[list-item]
    return cls


def static_field(default: Any = dataclasses.MISSING) -> Any:
    """A dataclass field that is part of the pytree's structure, and not a leaf."""
    return dataclasses.field(default=default, metadata={"static": True})


def transient_field(default: Any) -> Any:
    """A dataclass field that is no part of the pytree, so that transformations drop it."""
    return dataclasses.field(default=default, metadata={"transient": True})


def lists_to_tuples(value: Any) -> Any:
    """Undo JSON's change of tuples to lists."""
    return tuple(map(lists_to_tuples, value)) if isinstance(value, list) else value
